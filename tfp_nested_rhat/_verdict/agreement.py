"""The test that superchains agree: an analysis of variance on one number per chain.

docs/calibration.md explains each part, and measures the error rates.
"""

from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of, quietly
from tfp_nested_rhat._statistic import ranks
from tfp_nested_rhat._statistic.moments import unit_of
from tfp_nested_rhat._statistic.rhat import Variances, variances

# The share of the error rate spent on one superchain that stands apart from many.
_OUTLIER_SHARE = 0.02
# Skew inflates the test on raw values, so it counts only when it is this many times more significant.
_RAW_PENALTY = 1e3


@quietly
def p_value(values: Array, tolerance: Array, order: Array | None = None) -> Array:
    """Tests "the scaled nonstationary variance is at most `tolerance`" on float64 `[K, M, d]` values.

    `order` is the `[d, K * M]` order that sorts the chains, if that is known already.
    """
    xp = backend_of(values)
    num_superchains, num_subchains, num_quantities = xp.shape(values)
    k, m = xp.astype(num_superchains, np.float64), xp.astype(num_subchains, np.float64)
    allowance = 1 + m * tolerance

    scores = ranks.normal_scores(ranks.as_rows(values), order)
    squares = _squared_deviations(xp.reshape(scores, [num_quantities, num_superchains, num_subchains]))
    explained = xp.minimum(xp.mean(squares, axis=1), 1)
    overall = f_tail(explained / (1 - explained) * k * (m - 1) / (k - 1) / allowance, k, m)
    largest = xp.max(squares, axis=1) * (k * m - 1) / (k - 1) / allowance
    outlier = xp.minimum(k * xp.erfc(xp.sqrt(largest / 2)), 1)
    ranked = xp.minimum(any_of(overall, 1 / (1 - _OUTLIER_SHARE)), any_of(outlier, 1 / _OUTLIER_SHARE))

    # Ranks cannot tell "above the others" from "far above", which matters when there are few chains.
    values, num_replaced = _without_wild_chain(values, m)
    raw = f_ratio(variances(values / unit_of(values, (0, 1)), xp.zeros_like(values[:1, :1])), m)
    # A replaced chain takes one degree of freedom with it, and its share of its superchain's weight.
    m_left = m - num_replaced / k
    raw = raw * ((m_left - 1) / (m - 1) * (m - num_replaced) / m)
    gross = raw > allowance + m
    return xp.where(gross, xp.minimum(ranked, _RAW_PENALTY * f_tail(raw / allowance, k, m_left)), ranked)


def _without_wild_chain(values: Array, m: Array) -> tuple[Array, Array]:
    """Gives a chain that is over twice as large as any other, and would swamp them, the mean of its siblings."""
    xp = backend_of(values)
    size = abs(values)
    large = size >= xp.max(size, (0, 1)) / 2
    alone = xp.count_nonzero(large, (0, 1)) == 1
    wild = large & alone
    siblings = xp.sum(xp.where(wild, 0, values), axis=1, keepdims=True) / (m - 1)
    return xp.where(wild, siblings, values), xp.astype(alone, np.float64)


def _squared_deviations(scores: Array) -> Array:
    """Each superchain's squared distance from the rest, in standard deviations: `[d, K, M]` to `[d, K]`.

    Ties leave scores skewed, and sums of rare events have Poisson tails. Bennett's function, fitted to the third
    and fourth cumulants, shrinks a distance to its Gaussian equivalent. Without ties it changes nothing.
    """
    xp, axes = backend_of(scores), (1, 2)
    scores = scores - scores[:, :1, :1]
    scores = scores - xp.mean(scores, axes, keepdims=True)
    z = xp.divide_no_nan(scores, xp.sqrt(xp.mean(xp.square(scores), axes, keepdims=True)))
    square = xp.square(z)
    skewness, kurtosis = xp.mean(square * z, axes), xp.mean(square * square, axes) - 3
    jump = xp.sqrt(xp.maximum(xp.square(skewness), kurtosis))
    distance = abs(xp.mean(z, axis=2))
    t = distance * jump[:, None]
    shrinkage = xp.where(t < 1e-4, 1 - t / 3, 2 * ((1 + t) * xp.log1p(t) - t) / xp.square(t))
    return shrinkage * xp.square(distance)


def f_ratio(variances: Variances, m: Array) -> Array:
    """Follows F(K - 1, K (M - 1)) for converged chains with Gaussian means."""
    return m * variances.between_superchains / variances.between_chains


@quietly
def f_tail(f: Array, k: Array, m: Array) -> Array:
    """The chance that `f_ratio` exceeds `f`."""
    between, within = _degrees_of_freedom(k, m)
    return backend_of(f, k, m).betainc(within / 2, between / 2, within / (within + between * f))


@quietly
def f_quantile(probability: Any, k: Array, m: Array) -> Array:
    between, within = _degrees_of_freedom(k, m)
    xp = backend_of(probability, k, m)
    share = xp.betaincinv(between / 2, within / 2, xp.astype(probability, np.float64))
    return within / between * share / (1 - share)


def _degrees_of_freedom(k: Array, m: Array) -> tuple[Array, Array]:
    return k - 1, backend_of(k, m).maximum(k * (m - 1), 1)


@quietly
def any_of(p: Array, num_tests: Any) -> Array:
    """Sidak's correction: the chance that any of `num_tests` tests gives a p-value as small as `p`."""
    xp = backend_of(p, num_tests)
    return -xp.expm1(num_tests * xp.log1p(-p))
