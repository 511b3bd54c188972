"""What the sampler asks of a framework. As it stands this is the engine for NumPy, which compiles nothing."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from tfp_nested_rhat._backends import Array, Backend, numpy_backend
from tfp_nested_rhat._base import machine
from tfp_nested_rhat._base.nests import Nest, flatten, map_structure
from tfp_nested_rhat._engines.blocks import Block, Costs, Traced, split_rows

_NOISE_PER_THREAD, _MOST_PIECES = 2**16, 16

_Item = TypeVar("_Item")
_Found = TypeVar("_Found")

OfBlock: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], list[Array]]
"""From matrices with a row for each chain, and arrays that all chains share, to other such matrices."""

OfModel: TypeAlias = Callable[[Callable[..., list[Array]], Sequence[Array], Sequence[Array]], list[Array]]
"""An `OfBlock` that first takes the model's density. The first shared array says how often it calls that."""


class Spread(Protocol):
    """An `OfBlock` for any number of chains. Unless the engine `works_on_host`, the results are left on the device.

    On a CPU, the number of `threads` is worth using.
    """

    def __call__(self, rows: Sequence[Array], shared: Sequence[Array], device: Any, threads: int) -> list[Array]: ...


class Engine:
    name = "numpy"
    xp: Backend = numpy_backend
    compiles = False

    # A model's own code.

    def call(self, fn: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
        """Calls a user's function. It gets copies of the `arguments`, since it may write into them."""
        return fn(*copy.deepcopy(arguments), **named)

    def differentiate(self, log_prob: Callable[[Nest], Array], free: Nest) -> tuple[Array, list[Array | None] | str]:
        """The log density of each chain, and its gradient for each part, or else why there is none."""
        raise NotImplementedError

    def seed(self, pair: Any) -> Array:
        """As the framework's own random functions take it."""
        return np.asarray(pair, np.int32)

    def fresh_seed(self) -> Any:
        """For a run that is given none."""
        return None

    def map(self, fn: Callable[..., Nest], *arguments: Nest) -> Nest:
        """`fn` of one row of the `arguments` at a time."""
        rows = (map_structure(lambda x, i=i: x[i], arguments) for i in range(len(flatten(arguments)[0])))
        return map_structure(lambda *x: np.stack(x), *(fn(*row) for row in rows))

    def vectorize(self, fn: Callable[..., Nest]) -> Callable[..., Nest]:
        """From a function of one chain to one of many."""
        return functools.partial(self.map, fn)

    def map_draws(self, fn: Callable[[Nest, Array], Nest], draws: Nest, seed: np.ndarray) -> Nest:
        """`fn` of each of `[N, chains, ...]` `draws` and of a seed of its own, as NumPy arrays."""
        shape = tuple(flatten(draws)[0].shape[:2])
        rows = map_structure(lambda x: self.xp.asarray(np.reshape(x, [math.prod(shape), *x.shape[2:]])), draws)
        seeds = np.random.default_rng([*seed.view(np.uint32), 0]).integers(2**31, size=(math.prod(shape), 2))
        found = self.map(fn, rows, self.seed(seeds.astype(np.int32)))
        return map_structure(lambda x: np.asarray(x).reshape(*shape, *x.shape[1:]), found)

    # Compiling.

    def trace(self, fn: Callable[..., list[Array]], *like: np.ndarray) -> Traced:
        """For arguments of these shapes and types, of which the first belongs to the chains."""
        return Traced(fn, fn, Costs())

    def compile(self, fn: Callable[..., Nest]) -> Callable[..., Nest]:
        """For arguments of any shape."""
        return fn

    def shapes_of(self, fn: Callable[..., Nest], *arguments: Nest) -> Nest:
        """What `fn` would return, as things with a shape and a dtype. It is run only if it cannot be traced."""
        return fn(*arguments)

    def forget_traces(self, objects: Iterable[Any]) -> None:
        """Those of the user's own functions among the `objects`, which hold old data too."""

    def repeat(self, count: Array, fn: Callable[[Nest, Nest], Nest], state: Nest, fixed: Nest) -> Nest:
        """`state = fn(state, fixed)`, `count` times."""
        for _ in range(count):
            state = fn(state, fixed)
        return state

    def spread(
        self, fn: OfBlock, block: Block, widths: Sequence[int], new_widths: Sequence[int], shared_like: Sequence[Array]
    ) -> Spread:
        """Compiles `fn`, which takes one `block` of matrices with these `widths`, and gives some of `new_widths`."""

        def run(rows: Sequence[Array], shared: Sequence[Array], device: Any, threads: int) -> list[Array]:
            blocks = [fn([x[index] for x in rows], shared) for index in split_rows(len(rows[0]), block.size)]
            return [np.concatenate(x)[: len(rows[0])] for x in zip(*blocks, strict=True)]

        return run

    # Devices.

    def on_cpu(self) -> bool:
        return True

    def works_on_host(self, device: Any) -> bool:
        """Whether chains are NumPy arrays between steps. The default `device` is None."""
        return device is None and self.on_cpu()

    def place(self, x: np.ndarray, device: Any) -> Array:
        """Where many calls can read it without a copy."""
        return x

    def normal(self, random: np.random.Generator, shape: tuple[int, int], dtype: np.dtype, device: Any) -> Array:
        noise = np.empty(shape, np.promote_types(dtype, np.float32))
        # The pieces do not depend on the number of cores, and so neither do the draws.
        pieces = np.array_split(noise, min(1 + noise.size // _NOISE_PER_THREAD, _MOST_PIECES))
        streams = random.spawn(len(pieces)) if len(pieces) > 1 else [random]
        self.in_threads(lambda i: streams[i].standard_normal(dtype=noise.dtype, out=pieces[i]), range(len(pieces)))
        return noise.astype(dtype, copy=False)

    def present(self, x: np.ndarray) -> Array:
        """As users get it."""
        return self.xp.asarray(x)

    def on(self, device: Any) -> contextlib.AbstractContextManager[Any]:
        """Within it, operations run on the `device`."""
        return contextlib.nullcontext()

    def on_host(self) -> contextlib.AbstractContextManager[Any]:
        """Within it, new arrays are made in host memory."""
        return contextlib.nullcontext()

    def running(self) -> contextlib.AbstractContextManager[Any]:
        """The settings that a run needs. Chains far from the posterior overflow, and every rule allows for that."""
        return np.errstate(all="ignore")

    def rounds_products(self) -> bool:
        """Whether float32 products lose bits even while `running`."""
        return False

    def in_threads(self, fn: Callable[[_Item], _Found], items: Sequence[_Item]) -> list[_Found]:
        """All at once, each `running`."""

        def job(item: _Item, settings: contextlib.AbstractContextManager[Any]) -> _Found:
            with settings:
                return fn(item)

        others = [machine.threads().submit(job, item, self.running()) for item in items[1:]]
        return [fn(items[0]), *(future.result() for future in others)]


class OneBlasThread(Engine):
    """For a model that shares its chains among the cores by itself."""

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with super().running(), machine.one_blas_thread:
            yield
