"""Models in JAX, for a sampler that runs on TensorFlow."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import tensorflow as tf

from tfp_nested_rhat._backends import Array, jax_backend
from tfp_nested_rhat._base.nests import Nest, flatten, map_structure, unflatten
from tfp_nested_rhat._sampling.density import graph_costs
from tfp_nested_rhat._sampling.model.framework import Framework

# Routines that live in jaxlib and not in XLA, such as LAPACK's and callbacks to Python.
_FOREIGN_CALL = re.compile(r"custom_call @\w*(ffi|callback)")


class Jax(Framework):
    name, xp = "jax", jax_backend

    def _prepare(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        return fn

    def seed(self, pair: Any) -> Array:
        return jax.random.wrap_key_data(jax_backend.asarray(pair).astype(np.uint32), impl="threefry2x32")

    def map(self, fn: Callable[..., Nest], *arguments: Nest) -> Nest:
        flat = _Flat(fn, arguments)
        parts = jax.lax.map(lambda row: flat(*row), flatten(arguments))
        return unflatten(flat.like, parts)

    def convert(self, fn: Callable[..., Nest]) -> Callable[..., Nest]:
        return lambda *arguments: _in_tensorflow(fn, arguments, may_compile=False)

    def differentiate(
        self, log_prob: Callable[[Nest], Array], free: Nest, weights: tf.Tensor, for_xla: bool
    ) -> tuple[tf.Tensor, list[tf.Tensor | None]]:
        def both(parts: list[Array], weights: Array) -> tuple[Array, list[Array]]:
            value, pull_back = jax.vjp(lambda parts: log_prob(unflatten(free, parts)), parts)
            return value, pull_back(weights)[0]

        return _in_tensorflow(both, (flatten(free), weights), may_compile=for_xla)

    def on_host(self) -> contextlib.AbstractContextManager[Any]:
        return jax.default_device("cpu")


class _Flat:
    """A function of nests as one of their parts. JAX would sort the keys of a dict that passed through it."""

    def __init__(self, fn: Callable[..., Nest], arguments: Nest) -> None:
        self._fn, self._arguments = fn, arguments
        self.like: Nest = None

    def __call__(self, *parts: Array) -> list[Array]:
        # Accelerators round float32 products by default.
        with jax.default_matmul_precision("highest"):
            result = self._fn(*unflatten(self._arguments, parts))
        self.like = map_structure(lambda _: 0, result)
        return flatten(result)


def _in_tensorflow(fn: Callable[..., Nest], arguments: Nest, may_compile: bool) -> Nest:
    """Hands `fn` to TensorFlow's XLA where that can run it, and otherwise has TensorFlow call JAX."""
    flat, parts = _Flat(fn, arguments), flatten(arguments)
    jitted = jax.jit(flat)
    traced = jitted.trace(*(jax.ShapeDtypeStruct(tuple(x.shape), x.dtype.as_numpy_dtype) for x in parts))
    lowered = traced.lower()
    compiles = may_compile and not _FOREIGN_CALL.search(lowered.as_text())
    graph_costs.declare(list(_sizes(traced.jaxpr.jaxpr, traced.jaxpr.jaxpr.invars)), calls_back=not compiles)
    return unflatten(flat.like, _jax2tf()(jitted)(*parts) if compiles else _call_back(lowered, parts))


@functools.cache
def _jax2tf() -> Callable[..., Any]:
    """JAX promises only for weeks that an older TensorFlow can read what it writes, so that is tried first."""
    try:
        from jax.experimental import jax2tf

        convert = functools.partial(jax2tf.convert, with_gradient=False)
        with tf.init_scope():
            convert(jax.numpy.exp)(tf.zeros([]))
    except Exception as error:
        raise ImportError(
            f"JAX {jax.__version__} cannot hand a function to TensorFlow {tf.__version__} ({str(error)[:300]}). Run "
            "`pip install --upgrade tensorflow tf-keras`, install a JAX of TensorFlow's age, or pass "
            "`jit_compile=False`."
        ) from error
    return convert


def _call_back(lowered: Any, parts: list[tf.Tensor]) -> list[tf.Tensor]:
    compiled, is_x64 = functools.cache(lowered.compile), jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        # TensorFlow calls from threads of its own, which do not see a setting that the caller made for a block.
        with _x64(is_x64):
            return list(map(np.array, compiled()(*arrays)))

    outputs = tf.numpy_function(call, parts, [tf.as_dtype(x.dtype) for x in lowered.out_info], stateful=False)
    return [tf.ensure_shape(x, info.shape) for x, info in zip(flatten(outputs), lowered.out_info, strict=True)]


def _x64(enabled: bool) -> Any:
    return vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"](enabled)


def _sizes(jaxpr: Any, varying: list[Any], turns: int = 1) -> Iterator[int]:
    """The bytes of each array that depends on the chains. The body of a `scan` counts once for each turn."""
    known = set(map(id, varying))
    for equation in jaxpr.eqns:
        if any(id(x) in known for x in equation.invars):
            known.update(map(id, equation.outvars))
            arrays = (x.aval for x in equation.outvars if hasattr(x.aval, "dtype"))
            yield from (turns * math.prod(x.shape) * x.dtype.itemsize for x in arrays)
            for inner in _inner_jaxprs(equation):
                yield from _sizes(inner, inner.invars, turns * equation.params.get("length", 1))


def _inner_jaxprs(equation: Any) -> list[Any]:
    found = (getattr(x, "jaxpr", x) for x in jax.tree_util.tree_leaves(list(equation.params.values())))
    return [x for x in found if hasattr(x, "eqns")]
