"""JAX, for traces, gradients and other devices. `numpy_backend` documents each operation."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import (
    all,
    any,
    arange,
    asarray,
    concatenate,
    exp,
    isfinite,
    isnan,
    log,
    max,
    mean,
    median,
    min,
    ones_like,
    reshape,
    sqrt,
    square,
    stack,
    sum,
    take,
    transpose,
    where,
    zeros_like,
)
from jax.scipy.special import ndtri

from tfp_nested_rhat._backends.walker import Opened, Walker, open_builtin


def owns(x: Any) -> bool:
    return isinstance(x, jax.Array)


def astype(x: Any, dtype: Any) -> jax.Array:
    return asarray(x, jax.dtypes.canonicalize_dtype(dtype))


def dtype(x: jax.Array) -> np.dtype:
    return x.dtype


def widest_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def shape(x: jax.Array) -> list[int]:
    return list(x.shape)


def static_shape(x: jax.Array) -> tuple[int, ...]:
    return x.shape


def is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def static_value(x: Any) -> Any:
    return None if is_traced(x) or not x.is_fully_addressable else np.asarray(x)


def is_on_host(x: jax.Array) -> bool:
    """An array that is sharded stays so."""
    return not is_traced(x) and [device.platform for device in x.devices()] == ["cpu"]


def ensure_shape(x: jax.Array, like: jax.Array) -> jax.Array:
    return x


def split(x: jax.Array, sizes: Sequence[int]) -> list[jax.Array]:
    return jnp.split(x, np.cumsum(sizes)[:-1], axis=-1)


def maximum(x: Any, y: Any) -> Any:
    """Sizes stay Python's numbers."""
    return jnp.maximum(x, y) if owns(x) or owns(y) else np.maximum(x, y).tolist()


def minimum(x: Any, y: Any) -> Any:
    return jnp.minimum(x, y) if owns(x) or owns(y) else np.minimum(x, y).tolist()


def subtract(x: jax.Array, y: jax.Array) -> jax.Array:
    return x.astype(y.dtype) - y


def divide_no_nan(x: jax.Array, y: jax.Array) -> jax.Array:
    return where(y == 0, 0, x / where(y == 0, 1, y))


def mean_and_squares(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    centre = mean(x, axis=0)
    return centre, sum(square(x - centre), axis=0)


def argsort(x: jax.Array) -> jax.Array:
    return jnp.argsort(x, stable=True)


def doubled_ranks(x: jax.Array, order: jax.Array) -> jax.Array:
    def of_row(row: jax.Array, order: jax.Array) -> jax.Array:
        return jnp.searchsorted(row[order], row, "left") + jnp.searchsorted(row[order], row, "right") - 1

    return jax.vmap(of_row)(x, order)


def assert_that(condition: jax.Array, message: str, values: Sequence[Any]) -> None:
    raise ValueError(
        f"An argument is traced, so JAX cannot make this check on it: {message.replace(' (shown below)', ' ...')} Pass "
        "counts, labels and levels as plain values, or name them in `static_argnames`."
    )


def drops_assertions() -> bool:
    return True


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """Under a mesh that the user has set, nothing can be computed on one device."""
    is_set = hasattr(jax, "set_mesh") and not jax.sharding.get_abstract_mesh().empty
    return jax.set_mesh(None) if is_set else contextlib.nullcontext()


def is_container(x: Any) -> bool:
    """Whether JAX takes apart what `tf.nest` takes for a leaf."""
    return not jax.tree_util.all_leaves([x])


def _open(x: Any) -> Opened:
    if type(x) in (dict, list, tuple) or (isinstance(x, tuple) and hasattr(x, "_fields")) or not is_container(x):
        return open_builtin(x)
    keyed, tree = jax.tree_util.tree_flatten_with_path(x, is_leaf=lambda child: child is not x)
    # Each kind of key has one field: a name, an index or the key of a mapping.
    found = {getattr(key, key.__match_args__[0]): child for (key,), child in keyed}
    children = {key: found[key] for key in sorted(found)} if isinstance(x, Mapping) else found
    return children, lambda children: jax.tree_util.tree_unflatten(tree, [children[key] for key in found])


_walker = Walker(_open)
flatten, unflatten, paths, map_up_to = _walker.flatten, _walker.unflatten, _walker.paths, _walker.map_up_to
