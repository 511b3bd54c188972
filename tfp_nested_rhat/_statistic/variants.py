"""The split and rank-normalized forms of nested R-hat, after Vehtari et al. (2021) and as ArviZ defines them."""

import math
from typing import Any

from tfp_nested_rhat._backends import Array, backend_of, quietly
from tfp_nested_rhat._base.blocks import map_columns
from tfp_nested_rhat._base.nests import join_columns, shape_of, split_columns
from tfp_nested_rhat._statistic import ranks
from tfp_nested_rhat._statistic.moments import of_draws
from tfp_nested_rhat._statistic.rhat import rhat_of_moments

METHODS = ("split", "z_scale", "folded", "rank")


def rhat(draws: Array, num_superchains: Any, method: str) -> Array:
    """From float draws of shape `[N, K * M, ...]` to `[...]`."""
    columns = backend_of(draws, num_superchains).asarray(join_columns(draws, 2))
    (columns,) = map_columns(lambda block: [_rhat(num_superchains, method, block)], columns)
    return split_columns(columns, draws, 2)


@quietly
def _rhat(num_superchains: Any, method: str, draws: Array) -> Array:
    xp, halves = backend_of(draws), _split(draws)
    num_draws, num_chains, num_columns = shape_of(halves)

    def plain(x: Array) -> Array:
        return rhat_of_moments(of_draws(x), num_superchains)

    def ranked(rows: Array) -> Array:
        scores = ranks.normal_scores(ranks.without_nans(rows))
        return plain(xp.reshape(xp.transpose(scores), [num_draws, num_chains, num_columns]))

    if method == "split":
        value = plain(halves)
    else:
        rows = ranks.as_rows(halves)
        value = ranked(ranks.fold(rows) if method == "folded" else rows)
        if method == "rank":
            # Folding can leave a constant, and its NaN must not hide the bulk value.
            tail = ranked(ranks.fold(rows))
            value = xp.where(tail > value, tail, value)
    return xp.where(xp.any(xp.isnan(draws), (0, 1)), math.nan, value)


def _split(draws: Array) -> Array:
    """Makes the halves of each chain subchains of its superchain. One draw stays whole; an odd middle one goes."""
    num_draws, num_chains, num_columns = shape_of(draws)
    xp = backend_of(draws)
    length, num_halves = xp.maximum(num_draws // 2, 1), xp.minimum(num_draws, 2)
    halves = xp.stack([draws[:length], draws[num_draws - length :]], axis=2)[:, :, :num_halves]
    return xp.reshape(halves, [length, num_chains * num_halves, num_columns])
