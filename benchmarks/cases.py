"""A model with known moments, and the errors of a fit against them."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import optimize, stats

DATA = Path(os.environ.get("TFP_NESTED_RHAT_DATA", "data"))


def flat(nest):
    return np.concatenate([np.ravel(x) for x in tf.nest.flatten(nest)]).astype(float)


def side_by_side(nest):
    """Arrays of shape [n, ...] as one of shape [n, quantities]."""
    return np.hstack([np.reshape(x, (len(x), -1)) for x in tf.nest.flatten(nest)]).astype(float)


class Case(NamedTuple):
    model: Any
    mean: Any
    stddev: Any
    starts: Callable[[np.random.Generator, int], Any] = lambda rng, k: None
    """The sampler's own defaults, unless given."""
    mean_error: Any = 0.0
    """The standard error of `mean`. That of the variance is taken to rest on as many effective draws."""
    square_stddev: Any = None
    """Of the squared deviations, if known."""
    quantities: Callable[[Any], Any] = lambda draws: draws
    """From a batch of states to the quantities that have the moments."""
    bijector: Any = None

    def table(self, result):
        """`[draws, quantities]`."""
        draws = tf.nest.map_structure(lambda x: np.reshape(x, (-1, *x.shape[2:])), result.draws)
        return side_by_side(self.quantities(draws))

    def squared_errors(self, mean, ess):
        """E² of Section 4.1, allowing for the error of the ground truth."""
        truth, stddev, error = map(flat, (self.mean, self.stddev, self.mean_error))
        free = stddev > 0
        return (flat(mean) - truth)[free] ** 2 / (stddev**2 / ess + error**2)[free]

    def errors(self, tables):
        """E² of means and of variances, as `[2, runs, quantities]`, for tables of independent draws."""
        truth, stddev, error = map(flat, (self.mean, self.stddev, self.mean_error))
        free, n = stddev > 0, len(tables[0])
        squares = (np.array(tables) - truth) ** 2
        spread = squares.std(axis=(0, 1)) if self.square_stddev is None else flat(self.square_stddev)
        with np.errstate(invalid="ignore", divide="ignore"):
            of_variances = (squares.mean(axis=1) - stddev**2) ** 2 / (spread**2 * (1 / n + (error / stddev) ** 2))
        return np.array([[self.squared_errors(x.mean(axis=0), n) for x in tables], of_variances[:, free]])


def by_importance_sampling(model, log_prob, guess, quantities=lambda x: x, size=200_000, **options):
    """A case whose moments come from a NumPy `log_prob` of a few unconstrained parameters, with no MCMC."""
    fit = optimize.minimize(lambda x: -log_prob(x[None])[0], guess)
    loc, shape = fit.x, fit.hess_inv
    for n in (size // 20, size // 20, size):
        proposal = stats.multivariate_t(loc, 1.3 * shape, df=5, seed=0)
        x = proposal.rvs(n)
        log_weights = np.concatenate([log_prob(block) for block in np.array_split(x, 100)]) - proposal.logpdf(x)
        weights = np.nan_to_num(np.exp(log_weights - np.nanmax(log_weights)))
        loc, shape = np.average(x, 0, weights), np.cov(x.T, aweights=weights)
    values = quantities(x)
    mean = np.average(values, 0, weights)
    variance = np.average((values - mean) ** 2, 0, weights)
    square_variance = np.average(((values - mean) ** 2 - variance) ** 2, 0, weights)
    error = np.sqrt(variance * np.sum(weights**2)) / weights.sum()
    return Case(model, mean, variance**0.5, mean_error=error, square_stddev=square_variance**0.5, **options)
