// Non-linear mixed model: a logistic growth curve for each plant, with correlated coefficients.
data {
  int<lower=1> N;
  int<lower=1> J;  // plants
  array[N] int<lower=1, upper=J> plant;
  vector[N] day;
  vector<lower=0>[N] height;  // cm
}
parameters {
  vector[3] mu;  // logs of the final height, the day of half that height, and the time scale
  vector<lower=0>[3] tau;
  cholesky_factor_corr[3] L;
  matrix[3, J] z;
  real<lower=0> sigma;
}
transformed parameters {
  matrix[J, 3] theta = exp(rep_matrix(mu, J) + diag_pre_multiply(tau, L) * z)';
}
model {
  vector[N] expected = theta[plant, 1] .* inv_logit((day - theta[plant, 2]) ./ theta[plant, 3]);
  mu[1] ~ normal(log(150), 1);
  mu[2] ~ normal(log(40), 0.5);
  mu[3] ~ normal(log(10), 0.5);
  tau ~ normal(0, 0.5);
  L ~ lkj_corr_cholesky(2);
  to_vector(z) ~ std_normal();
  sigma ~ exponential(2);
  height ~ lognormal(log(expected), sigma);
}
generated quantities {
  matrix[3, 3] Omega = multiply_lower_tri_self_transpose(L);
}
