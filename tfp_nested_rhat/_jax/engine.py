"""The engine for JAX."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.forks import require_threads
from tfp_nested_rhat._base.machine import one_blas_thread
from tfp_nested_rhat._base.nests import Nest, flatten, map_structure, unflatten
from tfp_nested_rhat._engines.blocks import Block, Traced
from tfp_nested_rhat._engines.doors import noticing_the_other
from tfp_nested_rhat._engines.engine import Engine, OfBlock, Spread
from tfp_nested_rhat._jax import backend, jaxprs

# A call from Python costs about as much as one narrow block of a cheap model, so it does the work of several.
_CHAINS_PER_CALL = 256
# JAX finds that a function has no gradient only while it differentiates, and says so in these words.
_NO_GRADIENT = "Reverse-mode differentiation", "do not support JVP", "Differentiation rule", "Transpose rule"


class Jax(Engine):
    """With `x64` it runs in 64 bits whatever JAX's mode is, and hands back NumPy arrays, which keep them.

    With `exact_branches`, gradients go through a `where` as they do in PyTensor.
    """

    name, xp, compiles = "jax", backend, True

    def __init__(self, x64: bool = False, exact_branches: bool = False) -> None:
        self._x64, self._exact_branches = x64, exact_branches
        require_threads("JAX", _compile_something)

    def call(self, fn: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
        with noticing_the_other(fn, self.name):
            return fn(*arguments, **named)

    def differentiate(self, log_prob: Callable[[Nest], Array], free: Nest) -> tuple[Array, list[Array | None] | str]:
        try:
            value, pull_back = jax.vjp(lambda parts: log_prob(unflatten(free, parts)), flatten(free))
            pull_back = jaxprs.with_exact_branches(pull_back) if self._exact_branches else pull_back
            return value, pull_back(jnp.ones_like(value))[0]
        except (NotImplementedError, ValueError) as error:
            if not any(words in str(error) for words in _NO_GRADIENT):
                raise
            return log_prob(free), str(error).split(". ")[0]

    def seed(self, pair: Any) -> Array:
        return jax.random.wrap_key_data(backend.asarray(pair).astype(np.uint32), impl="threefry2x32")

    def map(self, fn: Callable[..., Nest], *arguments: Nest) -> Nest:
        """Nests pass as their parts, since JAX would sort the keys of a dict."""
        like = []

        def of_row(row: list[Array]) -> list[Array]:
            found = fn(*unflatten(arguments, row))
            like.append(map_structure(lambda _: 0, found))
            return flatten(found)

        parts = self.compile(functools.partial(jax.lax.map, of_row))(flatten(arguments))
        return unflatten(like[0], parts)

    def vectorize(self, fn: Callable[..., Nest]) -> Callable[..., Nest]:
        return jax.vmap(fn)

    def compile(self, fn: Callable[..., Nest]) -> Callable[..., Nest]:
        return jax.jit(jaxprs.without_deadlock(fn) if self.on_cpu() else fn)

    def shapes_of(self, fn: Callable[..., Nest], *arguments: Nest) -> Nest:
        return jax.eval_shape(fn, *arguments)

    def trace(self, fn: Callable[..., list[Array]], *like: np.ndarray) -> Traced:
        jitted: Any = self.compile(lambda *arrays: fn(*arrays))
        running = self._settings()
        jaxpr = jitted.trace(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in like)).jaxpr.jaxpr

        def run(*arrays: Array) -> list[np.ndarray]:
            # A user's kernel calls it from TensorFlow's threads.
            with running():
                return list(map(np.asarray, jitted(*arrays)))

        return Traced(jitted, run, jaxprs.measure(jaxpr))

    def forget_traces(self, objects: Iterable[Any]) -> None:
        """JAX also keeps the traces of loop bodies and branches, which cannot be cleared one by one."""
        jax.clear_caches()

    def repeat(self, count: Array, fn: Callable[[Nest, Nest], Nest], state: Nest, fixed: Nest) -> Nest:
        return jax.lax.fori_loop(0, count, lambda _, state: fn(state, fixed), state)

    def spread(
        self, fn: OfBlock, block: Block, widths: Sequence[int], new_widths: Sequence[int], shared_like: Sequence[Array]
    ) -> Spread:
        """Every call has room for the same number of blocks, and is told how many are in use. So it compiles once.

        The matrices travel as one, since passing each costs as much as a cheap step.
        """
        size, most = block.size, max(_CHAINS_PER_CALL // max(block.size, 64), 1)
        cuts, edges = np.cumsum(widths[:-1], dtype=int).tolist(), np.cumsum(new_widths).tolist()

        # XLA's own threads only get in the way of those that run a block each.
        @functools.partial(jax.jit, compiler_options={"xla_cpu_multi_thread_eigen": False} if self.on_cpu() else None)
        def of_blocks(count: Array, packed: Array, *shared: Array) -> Array:
            def of_block(i: Array, found: Array) -> Array:
                rows = jnp.split(jax.lax.dynamic_slice_in_dim(packed, i * size, size), cuts, axis=1)
                return jax.lax.dynamic_update_slice_in_dim(found, jnp.hstack(fn(rows, shared)), i * size, 0)

            return jax.lax.fori_loop(0, count, of_block, jnp.zeros([len(packed), edges[-1]], packed.dtype))

        def run(rows: Sequence[Array], shared: Sequence[Array], device: Any, threads: int) -> list[Array]:
            total, on_host = len(rows[0]), self.works_on_host(device)
            xp, place = (np, np.asarray) if on_host else (jnp, functools.partial(self.place, device=device))
            packed, threads = xp.hstack([place(x) for x in rows]), threads if on_host else 1
            stride = size * min(most, math.ceil(total / size / threads))

            def call(start: int) -> Array:
                stop, used = start + most * size, min(stride, total - start)
                some = packed[start:stop] if stop <= total else packed.take(np.arange(start, stop) % total, axis=0)
                return xp.asarray(of_blocks(np.int32(math.ceil(used / size)), some, *shared))[:used]

            starts = range(0, total, stride)
            found = self.in_threads(lambda i: list(map(call, starts[i::threads])), range(min(threads, len(starts))))
            pieces = [found[i % threads][i // threads] for i in range(len(starts))]
            return [xp.concatenate([x[:, a:b] for x in pieces]) for a, b in itertools.pairwise([0, *edges])]

        return run

    def on_cpu(self) -> bool:
        return jax.default_backend() == "cpu"

    def place(self, x: np.ndarray, device: Any) -> Array:
        return jax.device_put(x, device)

    def normal(self, random: np.random.Generator, shape: tuple[int, int], dtype: np.dtype, device: Any) -> Array:
        if self.works_on_host(device):
            return super().normal(random, shape, dtype, device)
        return jax.random.normal(self.seed(self.place(random.integers(2**31, size=2), device)), shape, dtype)

    def present(self, x: np.ndarray) -> Array:
        return np.asarray(x) if self._x64 else super().present(x)

    def on(self, device: Any) -> contextlib.AbstractContextManager[Any]:
        return super().on(device) if device is None else jax.default_device(device)

    def on_host(self) -> contextlib.AbstractContextManager[Any]:
        return jax.default_device("cpu")

    def running(self) -> contextlib.AbstractContextManager[Any]:
        require_threads("JAX", _compile_something)
        return self._settings()()

    def _settings(self) -> Callable[[], contextlib.AbstractContextManager[Any]]:
        """JAX keeps them for each thread, so those of this one are carried to any other."""
        is_x64, quietly = self._x64 or backend.widest_float() == np.float64, super().running

        @contextlib.contextmanager
        def running() -> Iterator[None]:
            # Accelerators round float32 products by default.
            with (
                quietly(),
                one_blas_thread,
                x64(is_x64),
                jax.default_matmul_precision("highest"),
                backend.without_mesh(),
            ):
                yield

        return running


def x64(enabled: bool) -> Any:
    return vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"](enabled)


def _compile_something() -> None:
    jax.jit(lambda x: jax.lax.fori_loop(0, x, lambda _, y: jnp.sin(y), 1.0))(2).block_until_ready()
