"""Every evaluation of the model: compiled for blocks of chains, shared among cores and replicas, and counted."""

import contextlib
import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from tfp_nested_rhat._backends import Array, numpy_backend
from tfp_nested_rhat._base.nests import flatten
from tfp_nested_rhat._engines.blocks import Block, split_rows
from tfp_nested_rhat._engines.engine import Engine, Spread
from tfp_nested_rhat._engines.replicas import Replicas
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.counter import Cost, GradientCounter, OutOfGradientsError
from tfp_nested_rhat._sampling.density.target import Target
from tfp_nested_rhat._sampling.transforms.reparameterization import Reparameterization, reparameterized

_Found = TypeVar("_Found")

Evaluate: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From `[n, D]` points to their log densities and gradients."""


class Inlined(NamedTuple):
    """The model inside code that is being compiled."""

    engine: Engine
    evaluate: Callable[..., list[Array]]
    """From a position and the `data` to the log density and its gradient."""
    data: Sequence[Array]
    count: Array
    """How many calls have been paid for."""


Routine: TypeAlias = Callable[[Inlined, Sequence[Array], Any], list[Array]]
"""From matrices with a row for each chain, and what all chains share, to other such matrices, on any engine."""


class Density:
    """The posterior in the coordinates of a `reparameterization`.

    It divides the work among the `replicas`, so every worker must make the same calls. One that is `alone`, or among
    the `shares`, does it all on one replica.
    """

    def __init__(
        self,
        target: Target,
        replicas: Replicas | None = None,
        counter: GradientCounter | None = None,
        reparameterization: Reparameterization = (),
    ) -> None:
        self.target, self.replicas, self.counter = target, replicas or Replicas(), counter or GradientCounter()
        self._replica = None if self.replicas.count > 1 else 0
        self._layers: Any = tuple(type(layer)(*map(self._rounded, layer)) for layer in reparameterization)
        self._placed = dict[Any, list[Array]]()

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density and its gradient at any number of `[n, D]` points, in the model's float type."""
        points = points.astype(self.target.dtype, copy=False)
        if self.target.model.spreads_itself:
            log_density, gradient = self.run(_evaluation, [points], (1, self.target.size), 1)
            return log_density[:, 0], gradient
        # In NumPy, so that the model is compiled for this only once, however often its coordinates change.
        log_density, gradient = reparameterized(numpy_backend, self._layers, self._of_model)(points)
        return log_density.astype(points.dtype, copy=False), gradient.astype(points.dtype, copy=False)

    def in_float64(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_density, gradient = self(points)
        return log_density.astype(float, copy=False), gradient.astype(float, copy=False)

    def at(self, points: np.ndarray) -> State:
        """The log density is finite, or else -inf."""
        log_density, gradient = self(points := points.astype(self.target.dtype, copy=False))
        usable = np.isfinite(log_density) & np.isfinite(points).all(axis=1)
        return State(points, np.where(usable, log_density, -np.inf), np.where(usable[:, None], gradient, 0))

    def run(
        self, routine: Routine, rows: Sequence[Array], widths: Sequence[int], count: int, shared: Any = ()
    ) -> list[Array]:
        """A `routine` that evaluates the model `count` times. `shared` is a named tuple of float arrays.

        Its results have these `widths`, and may be left on a device.
        """
        if self._replica is None:
            return self._run_everywhere(routine, rows, widths, count, shared)
        target, num_chains, device = self.target, rows[0].shape[0], self.device
        block = target.density.block_for(num_chains)
        # An engine fills up the last block.
        size = 1 if target.model.spreads_itself else block.size
        self.counter.spend(Cost(count, count * math.ceil(num_chains / size) * size))
        key = routine, block, type(shared), *((type(layer), *(x.shape for x in layer)) for layer in self._layers)
        own = [np.array(count, np.int32), *map(self._rounded, shared)]
        spread = target.once(key, lambda: self._compile(routine, block, rows, widths, own, shared))
        if device not in self._placed:
            self._placed[device] = [target.engine.place(x, device) for layer in self._layers for x in layer]
        arrays = [*own, *self._placed[device], *target.data_on(device)]
        found = spread(rows, arrays, device, block.threads_for(num_chains, count))
        return list(map(np.asarray, found)) if target.engine.works_on_host(device) else found

    def normal(self, random: np.random.Generator, num_chains: int) -> Array:
        """`[chains, D]` noise, drawn where the work is done."""
        return self.target.engine.normal(random, (num_chains, self.target.size), self.target.dtype, self.device)

    @property
    def device(self) -> Any:
        return None if self._replica is None else self.replicas.device(self._replica, self.target.engine.name)

    def under(self, reparameterization: Reparameterization) -> "Density":
        """In other coordinates, with the same counter."""
        other = Density(self.target, self.replicas, self.counter, reparameterization)
        other._replica = self._replica
        return other

    def alone(self) -> "Density":
        """For this worker by itself, with a counter of its own."""
        return self._on(self.replicas.local_ids[0], GradientCounter())

    def shares(self) -> dict[int, "Density"]:
        """One for each local replica, with an equal share of the budget. `settle` must follow."""
        return {i: self._on(i, self.counter.share(self.replicas.count)) for i in self.replicas.local_ids}

    def each(self, fn: Callable[[int], _Found], shares: dict[int, "Density"]) -> list[_Found | None]:
        """`fn` of each local replica, or None if its share has run out. The others cannot know of that yet."""

        def attempt(replica: int) -> _Found | None:
            if not shares[replica].counter.has_refused:
                with contextlib.suppress(OutOfGradientsError), self.target.engine.on(shares[replica].device):
                    return fn(replica)
            return None

        return self.replicas.each(attempt, self.target.engine)

    def settle(self, shares: dict[int, "Density"]) -> None:
        """Counts what all the replicas have spent. If any has run out, it raises on every worker."""
        own = [[np.array([[*x.counter.spent, x.counter.has_refused]])] for x in shares.values()]
        in_sequence, in_total, has_refused = self.replicas.gather(own)[0].T
        self.counter.spend(Cost(int(in_sequence.max()), int(in_total.sum())))
        if has_refused.any():
            raise OutOfGradientsError

    def _on(self, replica: int, counter: GradientCounter) -> "Density":
        other = copy.copy(self)
        other._replica, other.counter = replica, counter
        return other

    def _rounded(self, x: np.ndarray) -> np.ndarray:
        return x.astype(np.int32 if x.dtype.kind == "i" else self.target.dtype, copy=False)

    def _of_model(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In batches as large as the whole ensemble."""
        plain, widths = self.under(()), (1, self.target.size)
        count = math.ceil(len(points) / self.target.whole / self.replicas.count)
        batches = np.array_split(points.astype(self.target.dtype, copy=False), count)
        found = zip(*(plain.run(_evaluation, [batch], widths, 1) for batch in batches), strict=True)
        log_density, gradient = (np.concatenate(x) if count > 1 else np.asarray(x[0]) for x in found)
        return log_density[:, 0].copy(), gradient

    def _run_everywhere(
        self, routine: Routine, rows: Sequence[Array], widths: Sequence[int], count: int, shared: Any
    ) -> list[Array]:
        rows, replicas, shares = list(map(np.asarray, rows)), self.replicas, self.shares()
        index = split_rows(len(rows[0]), math.ceil(len(rows[0]) / replicas.count), replicas.count)
        found: Any = self.each(
            lambda i: shares[i].run(routine, [x[index[i]] for x in rows], widths, count, shared), shares
        )
        self.settle(shares)
        return [x[: len(rows[0])] for x in replicas.gather(found)]

    def _compile(
        self, routine: Routine, block: Block, rows: Sequence[Array], widths: Sequence[int], own: list[Any], shared: Any
    ) -> Spread:
        target, kinds = self.target, tuple(type(layer) for layer in self._layers)
        job = functools.partial(_job, target.engine, routine, kinds, getattr(type(shared), "_make", tuple), len(own))
        if target.model.spreads_itself:
            return target.model.spread(job)
        like, of_block = [*own, *itertools.chain(*self._layers), *flatten(target.data)], block.traced.inline
        widths_before = [x.shape[1] for x in rows]
        return target.engine.spread(functools.partial(job, of_block), block, widths_before, widths, like)


def _job(
    engine: Engine,
    routine: Routine,
    kinds: Sequence[Any],
    pack: Callable[..., Any],
    num_own: int,
    of_model: Callable[..., list[Array]],
    rows: Sequence[Array],
    flat: Sequence[Array],
) -> list[Array]:
    """`flat` holds the count and the routine's own arrays, then those of layers of these `kinds`, and then the data."""

    def evaluate(position: Array, *data: Array) -> list[Array]:
        arrays = iter(data)
        layers = tuple(kind(*itertools.islice(arrays, len(kind._fields))) for kind in kinds)
        return reparameterized(engine.xp, layers, of_model)(position, *arrays)

    return routine(Inlined(engine, evaluate, flat[num_own:], flat[0]), rows, pack(flat[1:num_own]))


def _evaluation(model: Inlined, rows: Sequence[Array], shared: Any) -> list[Array]:
    xp, (log_density, gradient) = model.engine.xp, model.evaluate(rows[0], *model.data)
    return [xp.astype(log_density, xp.dtype(rows[0]))[:, None], gradient]
