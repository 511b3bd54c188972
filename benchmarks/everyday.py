"""Models that analysts write every day, on simulated data in raw units."""

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from cases import by_importance_sampling

tfd = tfp.distributions
ZERO = np.float64(0)


def customers(num_rows):
    rng = np.random.default_rng(10)
    age, income = rng.uniform(18, 80, num_rows), rng.lognormal(10.8, 0.5, num_rows)
    return age, income, rng.logistic(size=num_rows) < -3 + 0.04 * age + 2e-5 * income


def logistic_model(num_rows, dtype=np.float64):
    age, income, bought = (x.astype(dtype) for x in customers(num_rows))

    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        base = yield tfd.Normal(dtype(0), 5, name="base")
        per_year = yield tfd.Normal(dtype(0), 1, name="per_year")
        per_dollar = yield tfd.Normal(dtype(0), 1, name="per_dollar")
        yield tfd.Bernoulli(base + per_year * age + per_dollar * income, name="bought")

    return joint.experimental_pin(bought=bought)


def logistic(num_rows=2000, dtype=np.float64, size=100_000):
    age, income, bought = customers(num_rows)
    units, design = np.array([1, 1e-2, 1e-5]), np.array([np.ones(num_rows), age, income])

    def log_prob(x):
        logits = x * units @ design
        return logits @ bought - np.logaddexp(0, logits).sum(-1) - np.sum((x * units / [5, 1, 1]) ** 2, -1) / 2

    return by_importance_sampling(logistic_model(num_rows, dtype), log_prob, np.zeros(3), lambda x: x * units, size)


def logistic_float32():
    return logistic(dtype=np.float32)


def varying_slopes(num_groups=60, num_rows=900):
    """Correlated intercepts and slopes. They integrate out, which gives the moments of the other six parameters."""
    rng = np.random.default_rng(11)
    group, x = rng.integers(num_groups, size=num_rows), np.float64(rng.random(num_rows) < 0.3)
    effects = rng.multivariate_normal([1.5, -0.7], [[0.16, -0.05], [-0.05, 0.09]], num_groups)
    y = rng.normal(effects[group, 0] + effects[group, 1] * x, 0.7)

    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        mean = yield tfd.Sample(tfd.Normal(ZERO, 5), 2, name="mean")
        scale = yield tfd.Sample(tfd.HalfNormal(np.float64(1)), 2, name="scale")
        factor = yield tfd.CholeskyLKJ(2, np.float64(2), name="factor")
        noise = yield tfd.Exponential(np.float64(1), name="noise")
        z = yield tfd.Sample(tfd.Normal(ZERO, 1), [num_groups, 2], name="z")
        own = tf.gather(mean + scale * tf.linalg.matvec(factor, z), group)
        yield tfd.Normal(own[:, 0] + own[:, 1] * x, noise, name="y")

    def natural(v):
        return np.column_stack([v[:, :2], np.exp(v[:, 2:4]), np.tanh(v[:, 4]), np.exp(v[:, 5])])

    def log_prob(v):
        a, b, s, t, r, noise = natural(v).T[..., None]
        n, nx, sy, sxy, syy = (np.bincount(group, w, num_groups) for w in (x**0, x, y, x * y, y * y))
        u, w = (sy - a * n - b * nx) / noise**2, (sxy - (a + b) * nx) / noise**2
        squares = (syy - 2 * (a * sy + b * sxy) + a * a * n + (2 * a + b) * b * nx) / noise**2
        det = (s * t) ** 2 * (1 - r * r)
        p, q, c = t * t / det + n / noise**2, s * s / det + nx / noise**2, nx / noise**2 - r * s * t / det
        explained = (q * u * u - 2 * c * u * w + p * w * w) / (p * q - c * c)
        likelihood = -n * np.log(noise) - (squares - explained + np.log(det * (p * q - c * c))) / 2
        prior = -(a * a + b * b) / 50 - (s * s + t * t) / 2 - noise + 2 * np.log1p(-r * r) + np.log(s * t * noise)
        return likelihood.sum(-1) + prior[:, 0]

    with np.errstate(all="ignore"):
        case = by_importance_sampling(joint.experimental_pin(y=y), log_prob, [1, -1, -1, -1, 0, 0], natural)
    return case._replace(quantities=lambda d: (d.mean, d.scale, d.factor[:, 1, 0], d.noise))


def horseshoe_model(num_rows=100, size=30):
    rng = np.random.default_rng(12)
    design = rng.normal(size=(num_rows, size))
    y = rng.normal(design[:, :3] @ [3, -2, 1.5])

    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        overall = yield tfd.HalfCauchy(ZERO, 0.1, name="overall")
        local = yield tfd.Sample(tfd.HalfCauchy(ZERO, 1), size, name="local")
        z = yield tfd.Sample(tfd.Normal(ZERO, 1), size, name="z")
        noise = yield tfd.HalfNormal(np.float64(2), name="noise")
        yield tfd.Normal(tf.linalg.matvec(design, overall * local * z), noise, name="y")

    return joint.experimental_pin(y=y)


def time_series_model(length=100):
    rng = np.random.default_rng(13)
    y = rng.normal(10 + rng.normal(0, 0.3, length).cumsum() + np.resize([2, -1, 0.5, -1.5], length), 0.5)
    parts = [tfp.sts.LocalLevel(observed_time_series=y), tfp.sts.Seasonal(4, observed_time_series=y)]
    return tfp.sts.Sum(parts, observed_time_series=y).joint_distribution(y)
