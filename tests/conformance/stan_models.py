"""Stan programs. Each case gives the text, the data, and the data that it observes."""

import numpy as np

RNG = np.random.default_rng(0)
X, Y, COUNTS, GROUP = RNG.normal(size=(6, 2)), RNG.normal(size=6), RNG.poisson(3, 6), np.arange(6) % 3 + 1


def _with_terms(parameters, model, term, declared="vector[N] y;", functions="", **data):
    """The likelihood is `term` of each row `n`."""
    program = f"""
    functions {{ {functions} }} data {{ int N; {declared} }} parameters {{ {parameters} }}
    model {{ {model} for (n in 1:N) target += {term}; }}
    generated quantities {{ vector[N] log_lik; for (n in 1:N) log_lik[n] = {term}; }}
    """
    return program, {"N": 6, "y": Y} | data, ["y"]


def regression():
    term = "normal_lpdf(y[n] | x[n] * b, s)"
    return _with_terms("vector[2] b; real<lower=0> s;", "s ~ cauchy(0, 1);", term, "vector[N] y; matrix[N, 2] x;", x=X)


def bounds():
    parameters = "real<upper=3> a; real<lower=a, upper=4> b; real<offset=a, multiplier=b - a> c;"
    return _with_terms(parameters, "c ~ normal(a, b - a);", "student_t_lpdf(y[n] | 3, c, b - a)")


def bounds_that_vary():
    return _with_terms("vector<lower=y>[N] top;", "top ~ normal(0, 2);", "gumbel_lpdf(y[n] | top[n], 1)")


def counts():
    term, declared = "neg_binomial_2_log_lpmf(y[n] | a[g[n]], phi)", "array[N] int y, g;"
    return _with_terms("array[3] real a; real<lower=0> phi;", "phi ~ gamma(2, 1);", term, declared, y=COUNTS, g=GROUP)


def ordinal():
    term = "ordered_logistic_lpmf(y[n] | 0.3, cuts)"
    return _with_terms("ordered[2] cuts;", "cuts ~ normal(0, 2);", term, "array[N] int y;", y=GROUP)


def simplexes():
    model, term = "for (k in 1:2) w[k] ~ dirichlet([1, 2, 3]');", "categorical_lpmf(y[n] | w[1 + n % 2])"
    return _with_terms("array[2] simplex[3] w;", model, term, "array[N] int y;", y=GROUP)


def mixture():
    term = "log_mix(w, normal_lpdf(y[n] | 0, s[1]), normal_lpdf(y[n] | 1, s[2]))"
    return _with_terms("real<lower=0, upper=1> w; positive_ordered[2] s;", "w ~ beta(2, 3);", term)


def correlations():
    parameters = "cholesky_factor_corr[2] L; array[2] corr_matrix[3] R;"
    model = "L ~ lkj_corr_cholesky(2); R[1] ~ lkj_corr(1); R[2] ~ lkj_corr(3);"
    term = "multi_normal_cholesky_lpdf(y[n] | [0, 0]', L)"
    return _with_terms(parameters, model, term, "array[N] vector[2] y;", y=X)


def covariances():
    model, term = "S ~ inv_wishart(4, identity_matrix(2));", "multi_normal_lpdf(y[n] | L[3], S)"
    return _with_terms("cov_matrix[2] S; cholesky_factor_cov[3, 2] L;", model, term, "matrix[N, 2] y;", y=X)


def sums_to_zero():
    parameters = "sum_to_zero_vector[3] a; sum_to_zero_matrix[3, 4] b;"
    return _with_terms(parameters, "to_vector(b) ~ std_normal();", "logistic_lpdf(y[n] | a[1] + b[2, 3], 1)")


def arrays_of_matrices():
    parameters = "array[2] matrix[2, 3] m; array[2, 3] row_vector[2] r; array[2, 3] real<lower=0> s;"
    return _with_terms(parameters, "", "normal_lpdf(y[n] | m[2, 1, 3] + r[1, 3, 2], s[2, 1])")


def truncated_and_censored():
    return _with_terms("real m;", "1.5 ~ normal(m, 1) T[0, 3];", "normal_lpdf(y[n] | m, 1) + normal_lccdf(2 | m, 1)")


def own_density():
    functions = "real peak_lpdf(real x, real m) { return -abs(x - m) - log(2); }"
    return _with_terms("real m;", "m ~ peak(1);", "peak_lpdf(y[n] | m)", functions=functions)


def differential_equation():
    functions = "vector decay(real t, vector z, real k) { return -k * z; }"
    term = "normal_lpdf(y[n] | ode_rk45(decay, [1]', 0, {0.5 * n}, k)[1, 1], 1)"
    return _with_terms("real<lower=0> k;", "k ~ lognormal(0, 1);", term, functions=functions)


def gaussian_process():
    program = """
    data { array[6] real t; vector[6] y; } parameters { real<lower=0> ell, s; }
    model { y ~ multi_normal_cholesky(zeros_vector(6), cholesky_decompose(add_diag(gp_exp_quad_cov(t, 1, ell), s))); }
    """
    return program, {"t": X[:, 0], "y": Y}, ["y"]


def partial_sums():
    program = """
    functions { real part_lpmf(array[] int slice, int start, int end, matrix x, vector b) {
      return poisson_log_lupmf(slice | x[start:end] * b); } }
    data { array[6] int k; matrix[6, 2] x; } parameters { vector[2] b; }
    model { target += reduce_sum(part_lupmf, k, 1, x, b); }
    """
    return program, {"k": COUNTS, "x": X}, ["k"]


def partial_sums_over_an_index():
    program = """
    functions {
      real rows_of(vector v, real m) { return normal_lpdf(v | m, 1); }
      real part_lpdf(array[] real rows, int start, int end, real m, vector x) { return rows_of(x[start:end], m); } }
    data { array[6] real index; vector[6] x, y; } parameters { real m; }
    model { target += reduce_sum_static(part_lpdf, index, 2, m, y); }
    """
    return program, {"index": np.arange(6), "x": X[:, 0], "y": Y}, ["y"]


def ragged_series():
    program = """
    data { int<lower=1> K; array[K] int<lower=K> sizes; vector[sum(sizes)] y; matrix[sizes[1], K] z; array[0] real no; }
    transformed data { real centre = mean(y); }
    parameters { real<lower=-1, upper=1> keep; }
    transformed parameters { vector[2] pair = [keep, centre]', other = -pair; }
    model { /* z ~ */ if (K > 1) head(y, sizes[1]) ~ normal(keep, 1); else to_vector(z) ~ std_normal(); }
    """
    return program, {"K": 2, "sizes": [4, 2], "y": Y, "z": X[:4], "no": []}, ["y", "z"]
