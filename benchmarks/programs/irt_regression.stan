// Two-parameter logistic item response model with a latent regression on ability.
data {
  int<lower=1> I;  // items
  int<lower=1> J;  // persons
  int<lower=1> N;  // responses
  array[N] int<lower=1, upper=I> ii;
  array[N] int<lower=1, upper=J> jj;
  array[N] int<lower=0, upper=1> y;
  int<lower=1> K;  // person covariates, with the intercept
  matrix[J, K] W;
}
parameters {
  vector<lower=0>[I] alpha;  // discriminations
  vector[I - 1] beta_free;
  vector[J] theta;  // abilities
  vector[K] lambda;
}
transformed parameters {
  vector[I] beta = append_row(beta_free, -sum(beta_free));  // difficulties, which sum to zero
}
model {
  alpha ~ lognormal(0.5, 1);
  target += normal_lpdf(beta | 0, 3);
  lambda ~ student_t(3, 0, 1);
  theta ~ normal(W * lambda, 1);
  y ~ bernoulli_logit(alpha[ii] .* theta[jj] - beta[ii]);
}
