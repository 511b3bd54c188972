// In the style of brms: bf(count ~ s(x1) + s(x2) + offset(log(effort)), shape ~ habitat), family = negbinomial().
data {
  int<lower=1> N;
  array[N] int Y;
  int Ks;
  matrix[N, Ks] Xs;  // unpenalized parts of the splines
  int nb_1;
  array[nb_1] int knots_1;
  matrix[N, knots_1[1]] Zs_1_1;
  int nb_2;
  array[nb_2] int knots_2;
  matrix[N, knots_2[1]] Zs_2_1;
  vector[N] offsets;
  int<lower=1> K_shape;
  matrix[N, K_shape] X_shape;
  int<lower=1> Kc_shape;
  int prior_only;
}
transformed data {
  matrix[N, Kc_shape] Xc_shape;
  vector[Kc_shape] means_X_shape;
  for (i in 2:K_shape) {
    means_X_shape[i - 1] = mean(X_shape[:, i]);
    Xc_shape[:, i - 1] = X_shape[:, i] - means_X_shape[i - 1];
  }
}
parameters {
  real Intercept;
  vector[Ks] bs;
  vector[knots_1[1]] zs_1_1;
  vector<lower=0>[nb_1] sds_1;
  vector[knots_2[1]] zs_2_1;
  vector<lower=0>[nb_2] sds_2;
  vector[Kc_shape] b_shape;
  real Intercept_shape;
}
transformed parameters {
  vector[knots_1[1]] s_1_1 = sds_1[1] * zs_1_1;
  vector[knots_2[1]] s_2_1 = sds_2[1] * zs_2_1;
  real lprior = 0;
  lprior += student_t_lpdf(Intercept | 3, 1.6, 2.5);
  lprior += student_t_lpdf(sds_1 | 3, 0, 2.5) - 1 * student_t_lccdf(0 | 3, 0, 2.5);
  lprior += student_t_lpdf(sds_2 | 3, 0, 2.5) - 1 * student_t_lccdf(0 | 3, 0, 2.5);
  lprior += normal_lpdf(b_shape | 0, 1);
  lprior += student_t_lpdf(Intercept_shape | 3, 0, 2.5);
}
model {
  if (!prior_only) {
    vector[N] mu = rep_vector(0.0, N);
    vector[N] shape = rep_vector(0.0, N);
    mu += Intercept + Xs * bs + offsets + Zs_1_1 * s_1_1 + Zs_2_1 * s_2_1;
    shape += Intercept_shape + Xc_shape * b_shape;
    shape = exp(shape);
    target += neg_binomial_2_log_lpmf(Y | mu, shape);
  }
  target += lprior;
  target += std_normal_lpdf(zs_1_1);
  target += std_normal_lpdf(zs_2_1);
}
generated quantities {
  real b_Intercept = Intercept;
  real b_shape_Intercept = Intercept_shape - dot_product(means_X_shape, b_shape);
}
