// Multi-species occupancy with imperfect detection. Whether a species is present at a site is summed out.
data {
  int<lower=1> S;  // species
  int<lower=1> J;  // sites
  int<lower=1> K;  // visits to each site
  vector[J] forest;
  array[S, J] int<lower=0, upper=K> y;  // visits with a detection
}
parameters {
  vector[3] mu;  // community means: occupancy, effect of forest, detection
  vector<lower=0>[3] sigma;
  vector[S] z_psi;
  vector[S] z_forest;
  vector[S] z_p;
}
transformed parameters {
  vector[S] a_psi = mu[1] + sigma[1] * z_psi;
  vector[S] b_forest = mu[2] + sigma[2] * z_forest;
  vector[S] logit_p = mu[3] + sigma[3] * z_p;
}
model {
  mu ~ normal(0, 1.5);
  sigma ~ normal(0, 1);
  z_psi ~ std_normal();
  z_forest ~ std_normal();
  z_p ~ std_normal();
  for (s in 1:S) {
    vector[J] logit_psi = a_psi[s] + b_forest[s] * forest;
    for (j in 1:J) {
      real lp_present = log_inv_logit(logit_psi[j]) + binomial_logit_lpmf(y[s, j] | K, logit_p[s]);
      if (y[s, j] > 0) {
        target += lp_present;
      } else {
        target += log_sum_exp(lp_present, log1m_inv_logit(logit_psi[j]));
      }
    }
  }
}
