// A shared Gaussian process trend, and for each group an offset and a Gaussian process of its own.
data {
  int<lower=1> N;
  int<lower=1> N_times;
  int<lower=1> N_groups;
  array[N_times] real times;
  array[N] int<lower=1, upper=N_times> time_index;
  array[N] int<lower=1, upper=N_groups> group;
  vector[N] y;
}
parameters {
  real mu;
  real<lower=0> rho_trend;
  real<lower=0> alpha_trend;
  real<lower=0> rho_group;
  real<lower=0> alpha_group;
  real<lower=0> tau;
  real<lower=0> sigma;
  vector[N_times] z_trend;
  matrix[N_times, N_groups] z_group;
  vector[N_groups] z_offset;
}
transformed parameters {
  vector[N_times] f_trend;
  matrix[N_times, N_groups] f_group;
  vector[N_groups] group_offset = tau * z_offset;
  {
    matrix[N_times, N_times] K_trend = add_diag(gp_exp_quad_cov(times, alpha_trend, rho_trend), 1e-6);
    matrix[N_times, N_times] K_group = add_diag(gp_exp_quad_cov(times, alpha_group, rho_group), 1e-6);
    f_trend = cholesky_decompose(K_trend) * z_trend;
    f_group = cholesky_decompose(K_group) * z_group;
  }
}
model {
  vector[N] y_hat;
  for (n in 1:N) {
    y_hat[n] = mu + group_offset[group[n]] + f_trend[time_index[n]] + f_group[time_index[n], group[n]];
  }
  mu ~ normal(0, 2);
  rho_trend ~ inv_gamma(10, 30);
  rho_group ~ inv_gamma(8, 12);
  alpha_trend ~ normal(0, 0.75);
  alpha_group ~ normal(0, 1);
  tau ~ normal(0, 1);
  sigma ~ normal(0, 1);
  z_trend ~ std_normal();
  to_vector(z_group) ~ std_normal();
  z_offset ~ std_normal();
  y ~ normal(y_hat, sigma);
}
