"""Everyday models, with their data and priors in units from 1e-6 to 1e6, against exact answers."""

import functools

import numpy as np
from helpers import assert_shares
from scipy import stats

RNG = np.random.default_rng(0)
X = RNG.uniform(20, 80, 50)
Y, WAITS = RNG.normal(3 + 0.02 * X, 0.5), RNG.exponential(2, 30)
LEVELS = np.array([0.05, 0.5, 0.95])


def regression(tfd, unit, dtype):
    """The slope is in the unit of the data too. Returns the model, and the distribution function of its noise."""
    x = dtype(X)

    def model():
        base = yield tfd.Normal(dtype(0), 10 * unit, name="base")
        slope = yield tfd.Normal(dtype(0), unit, name="slope")
        noise = yield tfd.HalfNormal(2 * unit, name="scale")
        yield tfd.Normal(base + slope * x, noise, name="y")

    grid = np.linspace(0.2, 1.2, 500)
    prior = 100 + np.outer(X, X)
    log_prob = [stats.multivariate_normal(cov=prior + s**2 * np.eye(50)).logpdf(Y) - s**2 / 8 for s in grid]
    mass = np.exp(log_prob - np.max(log_prob))
    return model, Y, functools.partial(np.interp, xp=grid, fp=(mass.cumsum() - mass / 2) / mass.sum())


def waiting_times(tfd, unit, dtype):
    def model():
        mean = yield tfd.InverseGamma(dtype(2), 3 * unit, name="scale")
        yield tfd.Sample(tfd.Exponential(1 / mean), 30, name="y")

    return model, WAITS, stats.invgamma(32, scale=3 + WAITS.sum()).cdf


def check_units(front_door, tfd, make, dtype):
    costs = {}
    for unit in 1.0, 1e-6, 1e6:
        model, y, cdf = make(tfd, dtype(unit), dtype)
        sampler = front_door.Sampler(
            tfd.JointDistributionCoroutineAutoBatched(model).experimental_pin(y=dtype(y * unit))
        )
        results = [sampler.run(seed=seed) for seed in range(5)]
        assert all(results), unit
        draws = np.concatenate([result.draws.scale[0] for result in results]) / unit
        assert_shares(cdf(draws)[:, None] < LEVELS, LEVELS)
        costs[unit] = np.median([(r.num_gradient_evals, r.total_gradient_evals) for r in results], axis=0)
    assert np.all(np.max(list(costs.values()), axis=0) < 3 * costs[1.0]), costs
