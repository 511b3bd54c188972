"""Reading stored draws: their type, their axes and their grouping."""

import math
from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of, numpy_backend
from tfp_nested_rhat._base.arguments import check_count, require, static_value
from tfp_nested_rhat._base.floats import as_float
from tfp_nested_rhat._base.nests import Nest, flatten, map_structure, on_host
from tfp_nested_rhat._draws import labelled
from tfp_nested_rhat._draws.labels import Labelled, Names
from tfp_nested_rhat._draws.parts import map_parts
from tfp_nested_rhat._draws.per_quantity import PerQuantity, regroup
from tfp_nested_rhat._draws.superchains import (
    check_num_superchains,
    common_shape,
    count_subchains,
    merge_axes,
    number_labels,
    order_by_superchain,
)


class Draws(NamedTuple):
    """Stored draws whose shapes and grouping have been checked."""

    values: Nest
    """Arrays of shape `[N, chain axes..., ...]`, not copied."""
    chain_ndims: int
    order: Array | None
    """The order of chains that makes each superchain contiguous, if they are not so already."""
    num_superchains: Any
    run_statuses: set[str]
    """What the sampler said of each variable, if these draws are its export."""
    names: Names

    def group(self, x: Array, axis: int) -> Array:
        """Makes the chain axes of `x`, which start at `axis`, one axis in superchain order."""
        x = merge_axes(x, axis, self.chain_ndims)
        return x if self.order is None else backend_of(x, self.order).take(x, self.order, axis=axis)

    def floats(self) -> Nest:
        """Float arrays of shape `[N, K * M, ...]`."""
        return map_structure(lambda x: self.group(as_float(x), 1), self.values)


def read_draws(
    chains_states: Nest,
    num_superchains: Any,
    superchain_ids: Any = None,
    independent_chain_ndims: int = 1,
    draw_axis: int | None = None,
    chain_axis: int | None = None,
) -> Draws:
    chain_ndims = check_count(independent_chain_ndims, "independent_chain_ndims", 1)

    def read(x: Any) -> Nest:
        x = labelled.read(x, chain_ndims)
        return x if isinstance(x, dict | Labelled) else _as_array(x)

    chains_states = map_parts(read, chains_states)
    parts = flatten(chains_states)
    chain_ndims = labelled.chain_ndims(parts, chain_ndims)
    values = map_structure(lambda x: _order_axes(x, draw_axis, chain_axis, chain_ndims), chains_states)
    num_draws, *chain_shape = common_shape(values, "chains_states", ["draws"] + ["chains"] * chain_ndims)
    require(num_draws > 0, "`chains_states` has {} draws per chain. Pass at least one.", num_draws)
    if isinstance(superchain_ids, PerQuantity) and num_superchains is None and not labelled.grouping(parts):
        values, num_superchains = regroup(values, chain_ndims, superchain_ids)
        superchain_ids, chain_ndims, chain_shape = None, 1, [math.prod(chain_shape)]
    if grouped := labelled.grouping(parts):
        num_superchains, superchain_ids = _reconcile(grouped, num_superchains, superchain_ids)

    order = None
    if superchain_ids is not None:
        if num_superchains is not None:
            raise ValueError(
                f"Both `superchain_ids` and `num_superchains={num_superchains}` were given. Pass only one."
            )
        chain_shape = [math.prod(chain_shape)]
        order, num_superchains = order_by_superchain(superchain_ids, chain_shape[0])
    elif num_superchains is None and chain_ndims == 1:
        other_way = (
            "add a 'superchain' coordinate or column, or give that name to the dimension that groups the chains"
            if any(isinstance(x, Labelled) for x in parts)
            else "`independent_chain_ndims=2` for draws of shape [N, K, M, ...]"
        )
        raise ValueError(
            "Neither `num_superchains` nor `superchain_ids` was given. Pass one of them to say which chains "
            f"share a start point, or {other_way}. If every chain had its own start, get `superchain_ids` from "
            "`cluster_superchains`: arbitrary groups of such chains agree, converged or not."
        )
    num_superchains = check_num_superchains(chain_shape[0] if num_superchains is None else num_superchains)
    num_subchains = count_subchains(chain_shape, num_superchains)
    require(
        num_draws + num_subchains > 2,
        "`chains_states` has one draw per chain and one chain in each of its {} superchains, so no variance "
        "within a superchain can be measured. Use more draws, or more subchains, or group independent starts with "
        "`cluster_superchains`.",
        num_superchains,
    )
    statuses = {x.run_status for x in parts if isinstance(x, Labelled)}
    return Draws(values, chain_ndims, order, num_superchains, statuses, Names.of(parts))


def read_joint_draws(chains_states: Nest, num_superchains: Any, **layout: Any) -> Draws:
    """For a diagnostic that takes all quantities together."""
    if isinstance(layout.get("superchain_ids"), PerQuantity):
        raise ValueError(
            "`superchain_ids` groups the chains anew for each quantity, and this diagnostic needs whole chains. Call "
            "`cluster_superchains` without `per_quantity`."
        )
    return read_draws(chains_states, num_superchains, **layout)


def _reconcile(grouped: Labelled, num_superchains: Any, superchain_ids: Any) -> tuple[Any, Any]:
    """The grouping arguments that follow from the given ones and from the superchain labels."""
    if isinstance(superchain_ids, PerQuantity):
        raise ValueError(
            "`chains_states` has 'superchain' labels of its own. Drop them, or leave out `superchain_ids`."
        )
    if superchain_ids is not None and grouped.can_regroup:
        return num_superchains, superchain_ids
    own = number_labels(grouped.superchains)
    num_labels = own.max(initial=-1) + 1
    if superchain_ids is not None:
        ids = static_value(superchain_ids)
        if not np.array_equal(number_labels(ids), own):
            raise ValueError(
                "`superchain_ids` groups the chains otherwise than the 'superchain' labels of `chains_states` do. "
                "Leave it out."
            )
    if num_superchains is None or (k := check_num_superchains(num_superchains)) == num_labels:
        return None, own
    if grouped.can_regroup and not labelled.cuts_across(own, int(k)):
        return k, None
    raise ValueError(
        f"`num_superchains` is {k}, but the 'superchain' labels of `chains_states` name {num_labels} superchains. "
        "Leave it out."
    )


def _as_array(x: Any) -> Array:
    """A NumPy view of whatever NumPy can work on, and otherwise the framework's array."""
    if backend_of(x) is not numpy_backend and backend_of(viewed := on_host(x)) is not numpy_backend:
        return viewed
    if np.ma.is_masked(x):
        return x.astype(np.result_type(x.dtype, np.float32)).filled(np.nan)
    array = np.asarray(x)
    if array.dtype.kind in "OSUMm":
        raise ValueError(
            f"`chains_states` must hold real numbers, but has a {type(x).__name__} of dtype {array.dtype}. "
            "Convert it to a numeric array."
        )
    return array


def _order_axes(x: Any, draw_axis: int | None, chain_axis: int | None, chain_ndims: int) -> Array:
    """Puts the draws first and the chains next. An axis that is not given is the first one left."""
    if draw_axis is None and chain_axis is None:
        return _as_array(x.values) if isinstance(x, Labelled) else x
    given = f"`draw_axis={draw_axis}` and `chain_axis={chain_axis}`"
    if isinstance(x, Labelled):
        raise ValueError(f"{given} do not apply to an xarray object or a table, which has labels. Leave them out.")
    axes = list(range(len(x.shape)))
    try:
        draw = [] if draw_axis is None else [axes[draw_axis]]
        start = next(a for a in axes if a not in draw) if chain_axis is None else axes[chain_axis]
        chains = [axes[start + i] for i in range(chain_ndims)]
        draw = draw or [next(a for a in axes if a not in chains)]
        for axis in draw + chains:
            axes.remove(axis)
    except (IndexError, StopIteration, TypeError, ValueError):
        raise ValueError(f"{given} must be different axes of `chains_states`, of shape {x.shape}.") from None
    return backend_of(x).transpose(x, draw + chains + axes)
