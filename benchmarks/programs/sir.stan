// An outbreak in a closed population: the SIR equations, with negative binomial counts of the infected.
functions {
  vector sir(real t, vector y, real beta, real gamma, real N) {
    real infections = beta * y[1] * y[2] / N;
    real recoveries = gamma * y[2];
    vector[3] dydt;
    dydt[1] = -infections;
    dydt[2] = infections - recoveries;
    dydt[3] = recoveries;
    return dydt;
  }
}
data {
  int<lower=1> n_days;
  vector[3] y0;
  real t0;
  array[n_days] real ts;
  real<lower=0> N;
  array[n_days] int<lower=0> cases;
}
parameters {
  real<lower=0> beta;
  real<lower=0> gamma;
  real<lower=0> phi_inv;
}
transformed parameters {
  real phi = 1 / phi_inv;
  array[n_days] vector[3] y = ode_rk45(sir, y0, t0, ts, beta, gamma, N);
}
model {
  beta ~ normal(2, 1);
  gamma ~ normal(0.4, 0.5);
  phi_inv ~ exponential(5);
  cases ~ neg_binomial_2(y[:, 2], phi);
}
generated quantities {
  real R0 = beta / gamma;
  real recovery_time = 1 / gamma;
}
