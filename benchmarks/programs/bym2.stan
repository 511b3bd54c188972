// Disease mapping: Poisson counts with the BYM2 mixture of spatial (ICAR) and independent effects.
data {
  int<lower=0> N;
  int<lower=0> N_edges;
  array[N_edges] int<lower=1, upper=N> node1;
  array[N_edges] int<lower=1, upper=N> node2;
  array[N] int<lower=0> y;
  vector[N] x;
  vector<lower=0>[N] E;  // expected counts
  real<lower=0> scaling_factor;  // geometric mean of the ICAR's variances
}
transformed data {
  vector[N] log_E = log(E);
}
parameters {
  real beta0;
  real beta1;
  real<lower=0> sigma;
  real<lower=0, upper=1> rho;  // spatial share of the variance
  vector[N] theta;  // independent effects
  vector[N] phi;  // spatial effects
}
transformed parameters {
  vector[N] convolved_re = sqrt(1 - rho) * theta + sqrt(rho / scaling_factor) * phi;
}
model {
  y ~ poisson_log(log_E + beta0 + beta1 * x + sigma * convolved_re);
  target += -0.5 * dot_self(phi[node1] - phi[node2]);
  sum(phi) ~ normal(0, 0.001 * N);  // soft sum-to-zero constraint
  beta0 ~ normal(0, 5);
  beta1 ~ normal(0, 5);
  theta ~ std_normal();
  sigma ~ normal(0, 1);
  rho ~ beta(0.5, 0.5);
}
