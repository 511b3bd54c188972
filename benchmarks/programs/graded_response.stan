// Graded response model for a questionnaire of Likert items.
data {
  int<lower=1> I;  // items
  int<lower=1> J;  // persons
  int<lower=2> K;  // categories
  array[I, J] int<lower=1, upper=K> y;
}
parameters {
  vector[J] theta;  // traits
  vector<lower=0>[I] alpha;  // discriminations
  array[I] ordered[K - 1] kappa;  // thresholds
  real mu_kappa;
  real<lower=0> sigma_kappa;
}
model {
  theta ~ std_normal();
  alpha ~ lognormal(0, 0.5);
  mu_kappa ~ normal(0, 5);
  sigma_kappa ~ cauchy(0, 2.5);
  for (i in 1:I) {
    kappa[i] ~ normal(mu_kappa, sigma_kappa);
    y[i] ~ ordered_logistic(alpha[i] * theta, kappa[i]);
  }
}
