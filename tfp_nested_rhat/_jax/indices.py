"""Finding an index that is out of range. JAX takes the nearest element instead, or NaN, or drops the update."""

import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import Nest
from tfp_nested_rhat._jax import jaxprs

_CLIP, _FILL = jax.lax.GatherScatterMode.CLIP, jax.lax.GatherScatterMode.FILL_OR_DROP


class Checked:
    """A compiled function that raises `IndexError` if such an index has any effect on what it returns.

    Padding that is masked out has none. To tell, the function is run again with other values in those places.
    """

    def __init__(self, fn: Callable[..., Nest]) -> None:
        self._compiled = jax.jit(jaxprs.without_deadlock(jaxprs.rewritten(fn, self._rule)))
        self._lock, self._faults, self._nudged = threading.Lock(), dict[int, str](), -1
        self._num_places = 0

    def __call__(self, *arguments: Nest) -> Nest:
        with self._lock:
            self._faults.clear()
            found = self._run(-1, arguments)
            for place, fault in sorted(self._faults.items()):
                pairs = zip(jax.tree.leaves(found), jax.tree.leaves(self._run(place, arguments)), strict=True)
                if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
                    raise IndexError(
                        f"{fault}. Indices count from 0, and a new group needs a variable of its own. If the nearest "
                        "element is what you want, clip the index."
                    )
        return found

    def check(self, *arguments: Nest) -> None:
        """It is not even compiled if it has no index."""
        self._compiled.trace(*arguments)
        if self._num_places:
            self(*arguments)

    def _run(self, nudged: int, arguments: Nest) -> Nest:
        self._nudged = nudged
        return jax.block_until_ready(self._compiled(*arguments))

    def _rule(self, equation: Any) -> Callable[..., Array] | None:
        name, params, operand = equation.primitive.name, equation.params, equation.invars[:1]
        if name == "dynamic_slice":
            checked = _slice
        elif name == "gather" and not _asks_to_clip(params) and _has_default_fill(params, operand[0].aval.dtype):
            checked = _gather
        elif name.startswith("scatter") and params["mode"] != _CLIP and _is(operand[0].aval.dtype, jnp.floating):
            checked = _scatter
        else:
            return None
        if not _is(operand[0].aval.dtype, jnp.number, jnp.bool):
            return None
        self._num_places += 1
        report = functools.partial(self._report, self._num_places, _line_of(equation))
        return functools.partial(checked, equation.primitive.bind, params, report)

    def _report(self, place: int, line: str, index: Array, size: Array, outside: Array) -> Array:
        """Says whether to nudge. Python is called only for a fault."""

        def note(index: Array, size: Array) -> np.bool_:
            # JAX has added the size to a negative index.
            given = int(index) - int(size) * (int(index) < 0)
            self._faults.setdefault(place, f"`model` takes index {given} of an axis of size {int(size)}{line}")
            return np.bool_(place == self._nudged)

        def call() -> Array:
            first, like = outside.argmax(), jax.ShapeDtypeStruct((), bool)
            pair = (jnp.broadcast_to(x, outside.shape).ravel()[first] for x in (index, size))
            return jax.pure_callback(note, like, *pair)

        return jax.lax.cond(outside.any(), call, lambda: jnp.array(False)) if outside.size else jnp.array(False)


def _gather(bind: Any, params: Any, report: Any, x: Array, index: Array) -> Array:
    axes = params["dimension_numbers"].start_index_map
    size, width = (_vector([shape[i] for i in axes]) for shape in (x.shape, params["slice_sizes"]))
    nudges = report(index, size, (index < 0) | (index > size - width))
    inside = bind(jnp.ones(x.shape, bool), index, **params | {"mode": _FILL, "fill_value": False})
    return _nudged(bind(x, index, **params), nudges & ~inside)


def _slice(bind: Any, params: Any, report: Any, x: Array, *starts: Array) -> Array:
    index, size, width = map(_vector, (starts, x.shape, params["slice_sizes"]))
    return _nudged(bind(x, *starts, **params), report(index, size, (index < 0) | (index > size - width)))


def _scatter(bind: Any, params: Any, report: Any, x: Array, index: Array, updates: Array) -> Array:
    """A negative index is the documented way to leave a row out of a `segment_sum`."""
    size = _vector([x.shape[i] for i in params["dimension_numbers"].scatter_dims_to_operand_dims])
    return bind(x, jnp.where(report(index, size, index >= size) & (index >= size), 0, index), updates, **params)


def _vector(numbers: Any) -> Array:
    return jnp.array([jnp.asarray(x, int) for x in numbers], int)


def _nudged(x: Array, where: Array) -> Array:
    """To a value that is likely to be allowed too."""
    if _is(x.dtype, jnp.inexact):
        return jnp.where(where, jnp.where(jnp.isfinite(x), 1.01 * x + 0.01, 0.5), x)
    return jnp.where(where, jnp.where(x > 0, x - 1, 1).astype(x.dtype), x)


def _asks_to_clip(params: Any) -> bool:
    """Under `vmap` a scalar index becomes a gather that clips too, but that collapses no axis."""
    return params["mode"] == _CLIP and bool(params["dimension_numbers"].collapsed_slice_dims)


def _has_default_fill(params: Any, dtype: Any) -> bool:
    fill = params["fill_value"]
    return fill is None or np.isnan(fill) or (_is(dtype, jnp.signedinteger) and fill == jnp.iinfo(dtype).min)


def _is(dtype: Any, *kinds: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in kinds)


def _line_of(equation: Any) -> str:
    """The innermost that is not in a library."""
    libraries = {"jax", "numpyro", __name__.split(".")[0]}
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if not libraries & set(Path(frame.file_name).parts[-5:-1]) and "contextlib" not in frame.file_name:
            return f", at line {frame.line_num} of {Path(frame.file_name).name}"
    return ""
