"""A grouping of the chains that differs from one quantity to the next."""

from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of
from tfp_nested_rhat._base.arguments import static_value
from tfp_nested_rhat._base.nests import Nest, flatten, shape_of, unflatten, variable_names
from tfp_nested_rhat._draws.superchains import merge_axes


class PerQuantity(NamedTuple):
    """What `cluster_superchains(..., per_quantity=True)` returns, for `superchain_ids=`."""

    ids: Nest
    """The structure of a state, with the superchain of each chain for each quantity."""


def regroup(values: Nest, chain_ndims: int, grouping: PerQuantity) -> tuple[Nest, int]:
    """The draws as `[N, K * M, ...]`, with each quantity's chains in its own superchain order, and K."""
    parts, ids = (
        [merge_axes(x, 1, chain_ndims) for x in flatten(values)],
        list(map(static_value, flatten(grouping.ids))),
    )
    if any(x is None for x in ids):
        raise ValueError("`superchain_ids` is traced. A grouping for each quantity must be known when tracing.")
    found = dict(zip(variable_names(values), (tuple(x.shape[1:]) for x in parts), strict=True))
    expected = dict(zip(variable_names(grouping.ids), (x.shape for x in ids), strict=True))
    if found != expected:
        raise ValueError(
            f"`superchain_ids` groups quantities of shapes {expected}, and one draw of `chains_states` has {found}. "
            "Pass the same variables to both, with the chains first."
        )
    ids = [dict(zip(expected, ids, strict=True))[name] for name in found]
    return unflatten(values, list(map(_reorder, parts, ids))), int(max(x.max(initial=0) for x in ids)) + 1


def _reorder(x: Array, ids: np.ndarray) -> Array:
    xp, order = backend_of(x), np.argsort(ids.reshape(len(ids), ids[0].size), axis=0, kind="stable")
    index = order * order.shape[1] + np.arange(order.shape[1])
    return xp.reshape(xp.take(xp.reshape(x, [shape_of(x)[0], ids.size]), index.ravel(), axis=1), shape_of(x))
