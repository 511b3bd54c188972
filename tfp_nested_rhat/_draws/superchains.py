"""Arranging chains into superchains: chain `c` belongs to superchain `c // M`."""

import math
import warnings
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of, numpy_backend
from tfp_nested_rhat._base.arguments import check_count, require, static_value
from tfp_nested_rhat._base.nests import Nest, flatten, map_structure, part_names, shape_of
from tfp_nested_rhat._draws.parts import map_arrays

# With fewer chains than this, a warm discrete state often forms a repeating pattern by chance.
_MIN_DISCRETE_CHAINS = 16
_AXIS_HINT = "Plain arrays are read as [draws, chains, ...]; for ArviZ's order pass `chain_axis=0, draw_axis=1`."


def init_superchains(start_points: Nest, num_subchains: int) -> Nest:
    """Gives each start point to `num_subchains` consecutive chains.

    Args:
      start_points: Nest of arrays of any dtype, each of shape `[K, ...]`: one point per superchain. Spread
        them wider than the posterior.
      num_subchains: M, the number of chains in each superchain.

    Returns:
      The same nest with arrays of shape `[K * M, ...]`, in which chain `c` is in superchain `c // M`.
    """
    num_subchains = check_count(num_subchains, "num_subchains", 1)
    start_points = map_arrays(lambda x: backend_of(x).asarray(x), start_points)
    common_shape(start_points, "start_points", ["superchains"])

    def repeat(points: Array) -> Array:
        xp = backend_of(points, num_subchains)
        return xp.take(points, xp.arange(shape_of(points)[0] * num_subchains) // num_subchains, axis=0)

    return map_structure(repeat, start_points)


def common_shape(state: Nest, name: str, axes: list[str]) -> list[Any]:
    """The sizes of the leading `axes`, on which all parts of `state` must agree."""
    parts, names = flatten(state), part_names(state, name)
    layout = f"[{', '.join(axes)}, ...]"
    if not parts:
        raise ValueError(f"`{name}` is empty: {state!r}. Pass at least one array of shape {layout}.")
    for part, part_name in zip(parts, names, strict=True):
        if backend_of(part).static_shape(part) is None or len(part.shape) < len(axes):
            raise ValueError(
                f"`{part_name}` has shape {part.shape}, but must have shape {layout}. Add the missing axis. "
                "A list of arrays is read as separate parts of the state: stack it if it is one array."
            )
    sizes = shape_of(parts[0])[: len(axes)]
    for part, part_name in zip(parts[1:], names[1:], strict=True):
        for axis, size, other in zip(axes, sizes, shape_of(part), strict=False):
            require(
                size == other,
                f"The parts of `{name}` disagree on the number of {axis}: "
                f"`{{}}` has {{}} and `{{}}` has {{}}. Give every part the shape {layout}.",
                *(names[0], size, part_name, other),
            )
    return sizes


def check_num_superchains(num_superchains: Any) -> Any:
    return check_count(
        num_superchains,
        "num_superchains",
        2,
        "Nested R-hat compares superchains, so start them from several points; 16 is a good number.",
    )


def count_subchains(chain_shape: list[Any], num_superchains: Any) -> Any:
    """M, for chains laid out as `[K * M]` or as `[K, M, ...]`."""
    if len(chain_shape) > 1:
        require(
            chain_shape[0] == num_superchains,
            "`num_superchains` is {}, but the first chain axis has size {}. With `independent_chain_ndims` "
            "above 1, lay the chains out as [superchains, subchains].",
            num_superchains,
            chain_shape[0],
        )
    num_chains = math.prod(chain_shape)
    require(
        (num_chains % num_superchains == 0) & (num_chains > 0),
        "The number of chains, {}, is not a positive multiple of `num_superchains`, {}. Build the start "
        f"state with `init_superchains`, or group independent starts with `cluster_superchains`. {_AXIS_HINT}",
        num_chains,
        num_superchains,
    )
    return num_chains // num_superchains


def order_by_superchain(superchain_ids: Any, num_chains: Any) -> tuple[Array, Any]:
    """Returns the order of chains that makes each superchain contiguous, and K."""
    known = static_value(superchain_ids)
    xp = backend_of(superchain_ids) if known is None else numpy_backend
    if known is None:
        ids = xp.reshape(superchain_ids, [-1])
        require(xp.all(ids == ids), "`superchain_ids` has a missing label: {}.", ids)
        index, sizes = xp.unique_inverse_counts(ids)
    else:
        index = number_labels(known)
        sizes = np.bincount(index)
    num_ids, num_superchains = shape_of(index)[0], shape_of(sizes)[0]
    require(
        num_ids == num_chains,
        "`superchain_ids` has {} labels for {} chains. Give one label to each chain. " + _AXIS_HINT,
        num_ids,
        num_chains,
    )
    require(
        num_superchains > 1,
        "`superchain_ids` names {} superchain, and nested R-hat compares at least 2. Start the chains from "
        "several points, and label each chain by its start.",
        num_superchains,
    )
    require(
        xp.all(sizes == sizes[0]),
        "`superchain_ids` gives superchains of unequal sizes {}. Drop chains until all have the same size.",
        sizes,
    )
    return xp.argsort(index), num_superchains


def number_labels(superchain_ids: Any) -> np.ndarray:
    """Numbers the labels from 0, in order of first appearance."""
    labels = np.ma.asarray(superchain_ids, dtype=object).ravel().tolist()
    numbers: dict[Any, int] = {}
    for chain, label in enumerate(labels):
        if label is None or label != label:
            raise ValueError(f"`superchain_ids` is {label} for chain {chain}. Give every chain a label.")
        numbers.setdefault(label, len(numbers))
    return np.array([numbers[label] for label in labels], dtype=np.int32)


def check_start_state(state: Nest, name: str, chain_ndims: int, num_subchains: Any) -> None:
    """Refuses shared start points that do not line up with the superchains, if their values are known."""
    if not isinstance(num_subchains, int):
        return
    identical = 0
    for part, part_name in zip(flatten(state), part_names(state, name), strict=True):
        values = static_value(part)
        if values is None or values.dtype == object or values.size == 0:
            continue
        rows = values.reshape(math.prod(values.shape[:chain_ndims]), -1)
        if values.dtype.kind in "biu" and len(rows) < _MIN_DISCRETE_CHAINS:
            continue
        start = number_labels([row.tobytes() for row in rows])
        num_starts, chain = start.max() + 1, np.arange(len(rows))
        identical += num_starts == 1
        copies, extra = divmod(len(rows), num_starts)
        if copies == 1 or extra or np.all(start.reshape(-1, num_subchains) == start[::num_subchains, None]):
            continue
        if np.array_equal(start, chain % num_starts):
            raise ValueError(
                f"`{part_name}` cycles through {num_starts} start points, as `tf.tile` would make it. Each "
                "superchain then mixes several starts, and nested R-hat would pass unconverged chains. Use "
                "`init_superchains`, which gives each start point to consecutive chains."
            )
        if np.array_equal(start, chain // copies):
            raise ValueError(
                f"`{part_name}` has {num_starts} start points with {copies} chains each, but the superchains "
                f"have {num_subchains} chains each. Set `num_superchains={num_starts}`."
            )
    if identical == len(flatten(state)):
        warnings.warn(
            f"Every chain of `{name}` is at the same point, so the superchains will agree however short the warmup. "
            "Give `init_superchains` points that are spread wider than the posterior.",
            stacklevel=5,
        )


def merge_axes(x: Array, axis: int, ndims: int) -> Array:
    """Flattens `ndims` axes of `x`, from `axis` on."""
    if ndims == 1:
        return x
    shape = shape_of(x)
    return backend_of(x).reshape(x, [*shape[:axis], math.prod(shape[axis : axis + ndims]), *shape[axis + ndims :]])
