"""Multivariate nested R-hat, after Brooks and Gelman (1998)."""

import math
from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of, quietly
from tfp_nested_rhat._base.arguments import check_count, require
from tfp_nested_rhat._base.nests import (
    Nest,
    dtype_of,
    join_columns,
    shape_of,
    split_columns,
)
from tfp_nested_rhat._draws.layout import read_joint_draws
from tfp_nested_rhat._statistic.moments import central_value, of_draws, unit_of
from tfp_nested_rhat._statistic.rhat import rhat_of_moments

# Directions with less than this share of the largest variance are exact constraints, such as a simplex's sum.
_NULL_VARIANCE = 1e-12
# A draw this many times as far out as all other chains would push real directions towards that limit.
_WILD = 100.0


class MultivariateNestedRhat(NamedTuple):
    rhat: Array
    """The largest nested R-hat of any linear combination of the quantities."""
    direction: Nest
    """The weights of that combination: a unit vector with the structure of one chain's state."""
    p_value: Array
    """How often chains dealt to superchains at random give as large a value; NaN if M is 1."""


@quietly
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
    draws = read_joint_draws(chains_states, num_superchains, **layout)
    values = draws.floats()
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
    xp, dtype = backend_of(columns, draws.num_superchains, num_permutations), dtype_of(columns)
    rhat, direction, p_value = _multivariate(xp.astype(columns, np.float64), draws.num_superchains, num_permutations)
    return MultivariateNestedRhat(
        xp.astype(rhat, dtype), split_columns(direction, values, 2), xp.astype(p_value, dtype)
    )


def _multivariate(draws: Array, num_superchains: Any, num_permutations: Any) -> tuple[Array, ...]:
    xp = backend_of(draws)
    num_draws, num_chains, num_columns = shape_of(draws)
    n, k, m = (xp.astype(x, np.float64) for x in (num_draws, num_superchains, num_chains // num_superchains))
    finite = xp.all(xp.isfinite(draws))
    # A quarter leaves room for the differences of the largest floats.
    draws = xp.where(finite, draws / 4, xp.zeros_like(draws))
    draws, basis = _balance(draws - central_value(draws[0], np.float64))
    means = xp.mean(draws, axis=0)
    residuals = xp.reshape(draws - means, [num_draws * num_chains, num_columns])
    means = means - xp.mean(means, axis=0)

    # This is W plus a multiple of B, so it has the same worst direction as W. Unlike W it does not depend on
    # the grouping, so one whitening serves every permutation.
    total = xp.transpose(means) @ means / (k * xp.maximum(m - 1, 1))
    total = total + xp.transpose(residuals) @ residuals / (k * m * xp.maximum(n - 1, 1))
    variances, axes = xp.eigh(total)
    kept = variances > _NULL_VARIANCE * variances[-1]
    whitening = axes * xp.where(kept, 1 / xp.sqrt(variances), 0)
    white = means @ whitening

    def superchain_means(x: Array) -> Array:
        return xp.mean(xp.reshape(x, [num_superchains, num_chains // num_superchains, num_columns]), axis=1)

    def disagreement(x: Array) -> Array:
        return xp.singular_values(superchain_means(x))[0]

    chance = xp.map_permutations(
        lambda order: disagreement(xp.take(white, order, axis=0)), num_chains, num_permutations
    )
    # The margin counts ties, which rounding would otherwise break.
    as_large = xp.sum(xp.astype(chance >= disagreement(white) * (1 - 1e-9), np.float64))
    p_value = (1 + as_large) / xp.astype(1 + num_permutations, np.float64)

    weights = whitening @ xp.right_singular_vectors(superchain_means(white))[:, :1]
    rhat = rhat_of_moments(of_draws((draws @ weights)[..., 0]), num_superchains)
    direction = (basis @ weights)[:, 0]
    direction = direction / xp.take(direction, xp.argmax(abs(direction)))
    p_value = xp.where((m > 1) & ~xp.isnan(rhat), p_value, math.nan)
    return rhat, direction / xp.sqrt(xp.sum(xp.square(direction))), p_value


def _balance(draws: Array) -> tuple[Array, Array]:
    """Returns `draws @ basis`, whose columns have like sizes, and that basis. The statistic is the same in any.

    A chain that is huge in several quantities makes them look like one. Gaussian elimination confines it to as few
    columns as it spans, so that the rest still show the other chains.
    """
    xp, num_columns = backend_of(draws), shape_of(draws)[2]
    top, _ = xp.top_k(xp.transpose(xp.max(abs(draws), axis=0)), 2)
    largest, second = top[:, 0], top[:, 1]
    usual = xp.where(second > 0, second, largest)

    def excess(rows: Array, free: Array) -> Array:
        log_ratio = xp.log(xp.max(abs(rows), axis=0)) - xp.log(usual)
        return xp.where(free & (usual > 0), log_ratio, xp.zeros_like(usual))

    def eliminate(rows: Array, basis: Array, free: Array) -> tuple[Array, ...]:
        pivot = xp.argmax(excess(rows, free))
        free = free & (xp.arange(num_columns) != pivot)
        column = xp.take(rows, pivot, axis=1)
        wild = xp.take(rows, xp.argmax(abs(column)), axis=0)
        # Both are scaled first, since XLA would let the reciprocal of a huge pivot underflow.
        wild = wild / unit_of(xp.take(wild, [pivot]), 0)
        factors = xp.where(free, wild / xp.take(wild, pivot), xp.zeros_like(wild))
        left = rows - column[:, None] * factors
        # What rounding leaves of a huge value could still be huge.
        left = xp.where(abs(left) < 1e-15 * abs(rows), xp.zeros_like(left), left)
        return left, basis - xp.take(basis, pivot, axis=1)[:, None] * factors, free

    start = xp.reshape(draws, [-1, num_columns]), xp.eye(num_columns, dtype=np.float64), xp.ones_like(usual, bool)
    rows, basis, _ = xp.while_loop(lambda rows, _, free: xp.max(excess(rows, free)) > math.log(_WILD), eliminate, start)
    # Elimination leaves only rounding of an exact constraint, and that must stay small.
    unit = unit_of(xp.concatenate([rows, usual[None]], axis=0), axis=0)
    return xp.reshape(rows / unit, shape_of(draws)), basis / unit
