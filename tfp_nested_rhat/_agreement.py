"""The test that superchains agree: an analysis of variance on one number per chain.

docs/calibration.md explains each part, and measures the error rates.
"""

from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat import _moments, _ranks, _statistic
from tfp_nested_rhat._nests import shape_of

# The share of the error rate spent on one superchain that stands apart from many.
_OUTLIER_SHARE = 0.02
# Skew inflates the test on raw values, so it counts only when it is this many times more significant.
_RAW_PENALTY = 1e3


def p_value(values: tf.Tensor, tolerance: tf.Tensor, order: tf.Tensor | None = None) -> tf.Tensor:
    """Tests "the scaled nonstationary variance is at most `tolerance`" on float64 `[K, M, d]` values.

    `order` is the `[d, K * M]` order that sorts the chains, if that is known already.
    """
    num_superchains, num_subchains, num_quantities = shape_of(values)
    k, m = tf.cast(num_superchains, tf.float64), tf.cast(num_subchains, tf.float64)
    allowance = 1 + m * tolerance

    rows = tf.transpose(tf.reshape(values, [num_superchains * num_subchains, num_quantities]))
    scores = _ranks.normal_scores(_ranks.without_nans(rows), order)
    squares = _squared_deviations(tf.reshape(scores, [num_quantities, num_superchains, num_subchains]))
    explained = tf.minimum(tf.reduce_mean(squares, axis=1), 1)
    overall = f_tail(explained / (1 - explained) * k * (m - 1) / (k - 1) / allowance, k, m)
    largest = tf.reduce_max(squares, axis=1) * (k * m - 1) / (k - 1) / allowance
    outlier = tf.minimum(k * tf.math.erfc(tf.sqrt(largest / 2)), 1)
    ranked = tf.minimum(any_of(overall, 1 / (1 - _OUTLIER_SHARE)), any_of(outlier, 1 / _OUTLIER_SHARE))

    # Ranks cannot tell "above the others" from "far above", which matters when there are few chains.
    values, num_replaced = _without_wild_chain(values, m)
    raw = f_ratio(_statistic.variances(values / _moments.unit_of(values, [0, 1]), tf.zeros_like(values[:1, :1])), m)
    # A replaced chain takes one degree of freedom with it, and its share of its superchain's weight.
    m_left = m - num_replaced / k
    raw *= (m_left - 1) / (m - 1) * (m - num_replaced) / m
    gross = raw > allowance + m
    return tf.where(gross, tf.minimum(ranked, _RAW_PENALTY * f_tail(raw / allowance, k, m_left)), ranked)


def _without_wild_chain(values: tf.Tensor, m: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Gives a chain that is over twice as large as any other, and would swamp them, the mean of its siblings."""
    size = tf.abs(values)
    large = size >= tf.reduce_max(size, [0, 1]) / 2
    alone = tf.math.count_nonzero(large, [0, 1], dtype=tf.int32) == 1
    wild = large & alone
    siblings = tf.reduce_sum(tf.where(wild, tf.constant(0, tf.float64), values), axis=1, keepdims=True) / (m - 1)
    return tf.where(wild, siblings, values), tf.cast(alone, tf.float64)


def _squared_deviations(scores: tf.Tensor) -> tf.Tensor:
    """Each superchain's squared distance from the rest, in standard deviations: `[d, K, M]` to `[d, K]`.

    Ties leave scores skewed, and sums of rare events have Poisson tails. Bennett's function, fitted to the third
    and fourth cumulants, shrinks a distance to its Gaussian equivalent. Without ties it changes nothing.
    """
    axes = [1, 2]
    scores -= scores[:, :1, :1]
    scores -= tf.reduce_mean(scores, axes, keepdims=True)
    z = tf.math.divide_no_nan(scores, tf.sqrt(tf.reduce_mean(tf.square(scores), axes, keepdims=True)))
    square = tf.square(z)
    skewness, kurtosis = tf.reduce_mean(square * z, axes), tf.reduce_mean(square * square, axes) - 3
    jump = tf.sqrt(tf.maximum(tf.square(skewness), kurtosis))
    distance = tf.abs(tf.reduce_mean(z, axis=2))
    t = distance * jump[:, None]
    shrinkage = tf.where(t < 1e-4, 1 - t / 3, 2 * ((1 + t) * tf.math.log1p(t) - t) / tf.square(t))
    return shrinkage * tf.square(distance)


def f_ratio(variances: _statistic.Variances, m: tf.Tensor) -> tf.Tensor:
    """Follows F(K - 1, K (M - 1)) for converged chains with Gaussian means."""
    return m * variances.between_superchains / variances.between_chains


def f_tail(f: tf.Tensor, k: tf.Tensor, m: tf.Tensor) -> tf.Tensor:
    """The chance that `f_ratio` exceeds `f`."""
    between, within = _degrees_of_freedom(k, m)
    return tf.math.betainc(within / 2, between / 2, within / (within + between * f))


def f_quantile(probability: Any, k: tf.Tensor, m: tf.Tensor) -> tf.Tensor:
    between, within = _degrees_of_freedom(k, m)
    share = tfp.math.betaincinv(between / 2, within / 2, tf.convert_to_tensor(probability, tf.float64))
    return within / between * share / (1 - share)


def _degrees_of_freedom(k: tf.Tensor, m: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    return k - 1, tf.maximum(k * (m - 1), 1)


def any_of(p: tf.Tensor, num_tests: Any) -> tf.Tensor:
    """Sidak's correction: the chance that any of `num_tests` tests gives a p-value as small as `p`."""
    return -tf.math.expm1(num_tests * tf.math.log1p(-p))
