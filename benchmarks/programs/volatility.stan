// Stochastic volatility: the log variance of daily returns is a stationary AR(1) process.
data {
  int<lower=0> T;
  vector[T] y;  // mean-corrected returns
}
parameters {
  real mu;  // mean log variance
  real<lower=-1, upper=1> phi;  // persistence
  real<lower=0> sigma;  // scale of the shocks
  vector[T] h_std;
}
transformed parameters {
  vector[T] h = h_std * sigma;
  h[1] /= sqrt(1 - phi * phi);
  h += mu;
  for (t in 2:T) {
    h[t] += phi * (h[t - 1] - mu);
  }
}
model {
  target += beta_lpdf((phi + 1) / 2 | 20, 1.5);
  sigma ~ normal(0, 0.5);
  mu ~ normal(0, 2);
  h_std ~ std_normal();
  y ~ normal(0, exp(h / 2));
}
