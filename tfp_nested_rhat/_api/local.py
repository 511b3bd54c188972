"""Local nested R-hat, after Moins, Arbel, Dutfoy and Girard (2022)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of, quietly
from tfp_nested_rhat._base.arguments import check_tolerance
from tfp_nested_rhat._base.blocks import map_columns
from tfp_nested_rhat._base.nests import (
    Nest,
    flatten,
    join_columns,
    shape_of,
    split_columns,
)
from tfp_nested_rhat._draws.layout import read_draws
from tfp_nested_rhat._statistic import ranks
from tfp_nested_rhat._statistic.rhat import variances
from tfp_nested_rhat._verdict import agreement

_QUANTILES = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99)


class LocalNestedRhat(NamedTuple):
    quantiles: Array
    """`[Q]` probabilities."""
    rhat: Nest
    """`[Q, ...]`: nested R-hat of being at most each quantile; NaN where every draw is."""
    max_rhat: Nest
    """`[...]`: the largest of them."""
    p_value: Nest
    """`[...]`: against agreement at every quantile. It allows for the Q looks, but not for other quantities."""


def local_nested_rhat(
    chains_states: Nest,
    num_superchains: int | None = None,
    *,
    quantiles: Sequence[float] = _QUANTILES,
    tolerance: float = 1e-4,
    **layout: Any,
) -> LocalNestedRhat:
    """Finds where in its distribution the superchains disagree about each quantity.

    Args:
      chains_states: Nest of arrays of shape `[N, K * M, ...]`.
      num_superchains: K.
      quantiles: Probabilities strictly between 0 and 1, at which to cut the pooled draws.
      tolerance: As for `diagnose`.
      **layout: `superchain_ids` and the other arguments with which `nested_rhat` finds the chains.
    """
    probabilities = np.asarray(quantiles, np.float64)
    if probabilities.ndim != 1 or not probabilities.size or not np.all((probabilities > 0) & (probabilities < 1)):
        raise ValueError(f"`quantiles` must list probabilities strictly between 0 and 1, but is {quantiles}.")
    allowed = check_tolerance(tolerance)
    draws = read_draws(chains_states, num_superchains, **layout)
    values = draws.floats()
    columns = backend_of(*flatten(values), draws.num_superchains, allowed).asarray(join_columns(values, 2))
    fields = map_columns(lambda block: _local(block, draws.num_superchains, probabilities, allowed), columns)
    return LocalNestedRhat(probabilities.copy(), *(split_columns(x, values, 2) for x in fields))


@quietly
def _local(draws: Array, num_superchains: Any, probabilities: np.ndarray, tolerance: Array) -> tuple[Array, ...]:
    xp = backend_of(draws)
    num_draws, num_chains, num_columns = shape_of(draws)
    num_subchains, n = num_chains // num_superchains, xp.astype(num_draws, np.float64)
    places = xp.astype(probabilities * xp.astype(num_draws * num_chains - 1, np.float64), np.int32)
    cuts = xp.take(xp.sort(ranks.as_rows(draws)), places, axis=1)
    shares = [xp.astype(xp.count_nonzero(draws <= cuts[:, i], 0), np.float64) / n for i in range(len(probabilities))]
    mean = xp.reshape(xp.stack(shares, axis=1), [num_superchains, num_subchains, len(shares) * num_columns])
    rhat = variances(mean, mean * (1 - mean) * n / xp.maximum(n - 1, 1)).rhat()
    rhat, p_value = (xp.reshape(x, [len(shares), num_columns]) for x in (rhat, agreement.p_value(mean, tolerance)))
    largest = xp.max(ranks.without_nans(rhat), axis=0)
    p_value = agreement.any_of(xp.min(p_value, axis=0), len(shares))
    defined = xp.all(xp.isfinite(draws), axis=(0, 1)) & (largest > 0)
    return (
        xp.where(defined, rhat, math.nan),
        xp.where(defined, largest, math.nan),
        xp.where(defined & (num_subchains > 1), p_value, math.nan),
    )
