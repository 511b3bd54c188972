"""Multivariate nested R-hat, after Brooks and Gelman (1998)."""

import math
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_nested_rhat import _moments, _statistic
from tfp_nested_rhat._arguments import check_count, require
from tfp_nested_rhat._draws import read_draws
from tfp_nested_rhat._graphs import graph_when_eager, plain_python
from tfp_nested_rhat._nests import Nest, join_columns, shape_of, split_columns

# Directions with less than this share of the largest variance are exact constraints, such as a simplex's sum.
_NULL_VARIANCE = 1e-12
# A draw this many times as far out as all other chains would push real directions towards that limit.
_WILD = 100.0


class MultivariateNestedRhat(NamedTuple):
    rhat: tf.Tensor
    """The largest nested R-hat of any linear combination of the quantities."""
    direction: Nest
    """The weights of that combination: a unit vector with the structure of one chain's state."""
    p_value: tf.Tensor
    """How often chains dealt to superchains at random give as large a value; NaN if M is 1."""


@plain_python
def multivariate_nested_rhat(
    chains_states: Nest, num_superchains: int | None = None, *, num_permutations: int = 999, **layout: Any
) -> MultivariateNestedRhat:
    """Finds the direction in which the superchains disagree most.

    The value grows with the number of quantities even for converged chains, so judge it by its p-value.

    Args:
      chains_states: Nest of arrays of shape `[N, K * M, ...]`. All their quantities are taken together.
      num_superchains: K.
      num_permutations: The smallest p-value is `1 / (num_permutations + 1)`. The permutations are always the same.
      **layout: `superchain_ids` and the other arguments with which `nested_rhat` finds the chains.
    """
    num_permutations = check_count(num_permutations, "num_permutations", 1)
    draws = read_draws(chains_states, num_superchains, **layout)
    values = draws.tensors()
    columns = join_columns(values, 2)
    num_draws, num_chains, num_columns = shape_of(columns)
    degrees_of_freedom = num_draws * num_chains - draws.num_superchains
    require(
        degrees_of_freedom > num_columns,
        "`chains_states` has too few chains for {} quantities: {} chains leave {} degrees of freedom within "
        "superchains, and their covariance needs more than one per quantity. Run more chains, or pass fewer "
        "quantities.",
        *(num_columns, num_chains, degrees_of_freedom),
    )
    rhat, direction, p_value = _multivariate(tf.cast(columns, tf.float64), draws.num_superchains, num_permutations)
    return MultivariateNestedRhat(
        tf.cast(rhat, columns.dtype), split_columns(direction, values, 2), tf.cast(p_value, columns.dtype)
    )


@graph_when_eager
def _multivariate(draws: tf.Tensor, num_superchains: Any, num_permutations: Any) -> tuple[tf.Tensor, ...]:
    num_draws, num_chains, num_columns = shape_of(draws)
    n, k, m = (tf.cast(x, tf.float64) for x in (num_draws, num_superchains, num_chains // num_superchains))
    finite = tf.reduce_all(tf.math.is_finite(draws))
    # A quarter leaves room for the differences of the largest floats.
    draws = tf.where(finite, draws / 4, tf.zeros_like(draws))
    draws, basis = _balance(draws - _moments.central_value(draws[0]))
    means = tf.reduce_mean(draws, axis=0)
    residuals = tf.reshape(draws - means, [num_draws * num_chains, num_columns])
    means -= tf.reduce_mean(means, axis=0)

    # This is W plus a multiple of B, so it has the same worst direction as W. Unlike W it does not depend on
    # the grouping, so one whitening serves every permutation.
    total = tf.matmul(means, means, transpose_a=True) / (k * tf.maximum(m - 1, 1))
    total += tf.matmul(residuals, residuals, transpose_a=True) / (k * m * tf.maximum(n - 1, 1))
    variances, axes = tf.linalg.eigh(total)
    kept = variances > _NULL_VARIANCE * variances[-1]
    whitening = axes * tf.where(kept, tf.math.rsqrt(variances), tf.zeros_like(variances))
    white = tf.matmul(means, whitening)

    def superchain_means(x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(tf.reshape(x, [num_superchains, num_chains // num_superchains, num_columns]), axis=1)

    def shuffled(seed: tf.Tensor) -> tf.Tensor:
        order = tf.argsort(tf.random.stateless_uniform([num_chains], tf.stack([seed, 0]), alg="philox"))
        return tf.linalg.svd(superchain_means(tf.gather(white, order)), compute_uv=False)[0]

    sizes, _, directions = tf.linalg.svd(superchain_means(white))
    chance = tf.map_fn(shuffled, tf.range(num_permutations), fn_output_signature=tf.float64)
    # The margin counts ties, which rounding would otherwise break.
    as_large = tf.reduce_sum(tf.cast(chance >= sizes[0] * (1 - 1e-9), tf.float64))
    p_value = (1 + as_large) / tf.cast(1 + num_permutations, tf.float64)

    weights = tf.linalg.matvec(whitening, directions[:, 0])
    rhat = _statistic.rhat_of_moments(_moments.of_draws(tf.linalg.matvec(draws, weights)), num_superchains)
    direction = tf.linalg.matvec(basis, weights)
    direction /= tf.gather(direction, tf.argmax(tf.abs(direction)))
    p_value = tf.where((m > 1) & ~tf.math.is_nan(rhat), p_value, tf.constant(math.nan, tf.float64))
    return rhat, direction / tf.norm(direction), p_value


def _balance(draws: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns `draws @ basis`, whose columns have like sizes, and that basis. The statistic is the same in any.

    A chain that is huge in several quantities makes them look like one. Gaussian elimination confines it to as few
    columns as it spans, so that the rest still show the other chains.
    """
    num_columns = shape_of(draws)[2]
    largest, second = tf.unstack(tf.math.top_k(tf.transpose(tf.reduce_max(tf.abs(draws), axis=0)), 2).values, 2, 1)
    usual = tf.where(second > 0, second, largest)

    def excess(rows: tf.Tensor, free: tf.Tensor) -> tf.Tensor:
        log_ratio = tf.math.log(tf.reduce_max(tf.abs(rows), axis=0)) - tf.math.log(usual)
        return tf.where(free & (usual > 0), log_ratio, tf.zeros_like(usual))

    def eliminate(rows: tf.Tensor, basis: tf.Tensor, free: tf.Tensor) -> tuple[tf.Tensor, ...]:
        pivot = tf.argmax(excess(rows, free), output_type=tf.int32)
        free &= tf.range(num_columns) != pivot
        column = tf.gather(rows, pivot, axis=1)
        wild = tf.gather(rows, tf.argmax(tf.abs(column)))
        # Both are scaled first, since XLA would let the reciprocal of a huge pivot underflow.
        wild /= _moments.unit_of(tf.gather(wild, [pivot]), 0)
        factors = tf.where(free, wild / tf.gather(wild, pivot), tf.zeros_like(wild))
        left = rows - column[:, None] * factors
        # What rounding leaves of a huge value could still be huge.
        left = tf.where(tf.abs(left) < 1e-15 * tf.abs(rows), tf.zeros_like(left), left)
        return left, basis - tf.gather(basis, pivot, axis=1)[:, None] * factors, free

    start = tf.reshape(draws, [-1, num_columns]), tf.eye(num_columns, dtype=tf.float64), tf.ones_like(usual, tf.bool)
    rows, basis, _ = tf.while_loop(
        lambda rows, _, free: tf.reduce_max(excess(rows, free)) > math.log(_WILD), eliminate, start
    )
    # Elimination leaves only rounding of an exact constraint, and that must stay small.
    unit = _moments.unit_of(tf.concat([rows, usual[None]], axis=0), axis=0)
    return tf.reshape(rows / unit, tf.shape(draws)), basis / unit
