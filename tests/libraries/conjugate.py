"""A regression in natural units whose posterior is known, and comparisons with it and with a library's own NUTS."""

import arviz as az
import numpy as np
from arviz_stats.base import array_stats
from helpers import assert_shares
from scipy import stats

PROBS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
X = np.linspace(150, 190, 20)
Y, OTHER_Y = 3400 + 12 * (X - 170) + np.random.default_rng(0).normal(0, 80, (2, 20)) + [[0], [500]]
NEW_X = np.array([140.0, 200.0, 210.0])


class Posterior:
    """Of y ~ normal(a + b (x - 170), sqrt(variance)), with a and b flat and an inverse gamma(3, 10,000) variance."""

    def __init__(self, y):
        design = np.column_stack([np.ones_like(X), X - 170])
        self._inverse = np.linalg.inv(design.T @ design)
        self._mean = self._inverse @ design.T @ y
        self._shape, self._scale = 3 + len(y) / 2 - 1, 1e4 + np.sum((y - design @ self._mean) ** 2) / 2

    def _linear(self, rows, noise=0):
        spread = np.sqrt(self._scale / self._shape * (noise + np.sum(rows @ self._inverse * rows, axis=1)))
        return stats.t(2 * self._shape, rows @ self._mean, spread)

    def check(self, result):
        assert result.converged
        draws = {name: np.asarray(x)[0] for name, x in result.draws.items()}
        ranks = [
            *self._linear(np.eye(2)).cdf(np.column_stack([draws["a"], draws["b"]])).T,
            stats.invgamma(self._shape, scale=self._scale).cdf(draws["variance"]),
        ]
        assert_shares(np.transpose(ranks)[..., None] < PROBS, PROBS)
        np.testing.assert_allclose(draws["sd"] ** 2, draws["variance"], rtol=1e-5)

    def check_predictions(self, x, y):
        assert y.shape == (1, 2048, len(x))
        ranks = self._linear(np.column_stack([np.ones_like(x), x - 170]), noise=1).cdf(y[0])
        assert_shares(ranks[..., None] < PROBS, PROBS)


def log_likelihood(result, y):
    a, b, sd = (np.asarray(result.draws[name], float)[0, :, None] for name in ("a", "b", "sd"))
    return stats.norm.logpdf(y, a + b * (X - 170), sd)


def elpd(data, **options):
    """ArviZ 1 renamed it."""
    found = az.loo(data, **options)
    return found.elpd_loo if az.__version__.startswith("0.") else found.elpd


def assert_agrees_with_nuts(result, theirs):
    """The shares of our draws below the quantiles of `[chains, draws, ...]` ones, within 4.5 joint standard errors."""
    assert result.converged
    for name, other in theirs.items():
        ours = np.asarray(result.draws[name])[0]
        assert ours.shape[1:] == other.shape[2:]
        for index in np.ndindex(*ours.shape[1:]):
            x, y = ours[(..., *index)], np.asarray(other)[(..., *index)]
            for p in (0.05, 0.5, 0.95) if np.std(y) > 1e-6 * np.abs(y).max() else ():
                ess = array_stats.ess(y, method="quantile", prob=p)
                assert abs(np.mean(x < np.quantile(y, p)) - p) < 4.5 * np.sqrt(p * (1 - p) * (1 / len(x) + 1 / ess)), (
                    name
                )
