"""Functions of many chains, traced for a block of them. Sizes come from the trace, since a stopwatch would let timing
change the draws of a seed."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base import machine

# For all the intermediate arrays of one block together, although they are never all held at once.
_MAX_BYTES = 2**29
# Compiled code on a CPU gains nothing from more chains than these, and slows once its largest array outgrows the cache.
_NARROW_SIZE, _CACHE_BYTES = 64, 2**21
# Handing work to another thread takes about as long as going through this many bytes.
_BYTES_PER_THREAD = 2**22
# A block of one would hide a model's mistakes in broadcasting.
_MIN_SIZE = 2


class Costs(NamedTuple):
    """Of the arrays that depend on the chains. The body of a loop counts once for each turn."""

    num_bytes: int = 0
    largest_bytes: int = 0
    shared_bytes: int = 0
    """Of the largest array of data, which each block must read."""
    is_compiled: bool = False
    has_side_effects: bool = True


class Traced(NamedTuple):
    """Two forms of a function from arrays to a list of them."""

    inline: Callable[..., list[Array]]
    """For use inside another trace."""
    run: Callable[..., list[np.ndarray]]
    costs: Costs


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    size: int
    dtype: np.dtype
    traced: Traced

    @functools.cached_property
    def num_threads(self) -> int:
        """How many blocks may run at once on a CPU."""
        costs = self.traced.costs
        fitting = machine.memory_bytes() / 4 / max(costs.num_bytes, 1)
        return 1 if costs.has_side_effects else int(max(1, min(machine.num_cores(), fitting)))

    def threads_for(self, num_chains: int, repeats: int) -> int:
        """How many are worth waking, for calling it `repeats` times on each chain."""
        num_bytes = self.traced.costs.num_bytes / self.size * num_chains * repeats
        return int(max(1, min(self.num_threads, num_bytes / _BYTES_PER_THREAD)))

    def map(self, rows: np.ndarray, *shared: Array) -> list[np.ndarray]:
        """For any number of `rows`, one block after another."""
        found = [self.traced.run(rows[index], *shared) for index in split_rows(len(rows), self.size)]
        return [np.concatenate(x)[: len(rows)] for x in zip(*found, strict=True)]


class Blocks:
    """The traces of one function.

    Args:
      trace: Traces it for a number of chains.
      dtype: Of its first argument.
      size: The number of chains with which a replica starts.
      whole: The number with which it ends. A function with that number written into it accepts no other.
      narrow: Whether to size blocks for the cache of a CPU, if the function compiles.
    """

    def __init__(self, trace: Callable[[int], Traced], dtype: np.dtype, size: int, whole: int, narrow: bool) -> None:
        self._trace, self._dtype, self._few, self._whole, self._blocks = trace, dtype, size, whole, dict[int, Block]()
        size = _even_size(size, _NARROW_SIZE) if narrow else size
        try:
            self._most = _most_chains(size, self._block(size).traced.costs, narrow)
            self.first, self.is_fixed = self._block(_even_size(size, self._most)), False
        except Exception as error:
            if size == whole and not self._blocks:
                raise
            self.is_fixed, cause = True, f"{type(error).__name__}: {error}".splitlines()[0]
        if self.is_fixed:
            # If the size was not at fault, the error comes again, in terms of the number that the user chose.
            self.first, self._most = self._block(whole), whole
            warnings.warn(
                f"`model` or `derived_fn` works only for all {whole:,} chains at once, which is slower. Take their "
                f"number from the shape of the state. For fewer, it raised {cause}",
                stacklevel=2,
            )
        if (largest := self.first.traced.costs.largest_bytes) > machine.memory_bytes() / 2:
            raise MemoryError(
                f"`model` or `derived_fn` needs arrays of {largest / 1e9:,.3g} GB for {self.first.size} chains, and "
                f"this process may use {machine.memory_bytes() / 1e9:,.3g} GB. Look for a broadcast of rows against "
                "rows, as from mixing shapes [n] and [n, 1]. Otherwise reduce the data to sufficient statistics, or "
                "use float32."
            )

    def block_for(self, num_chains: int) -> Block:
        """One of two sizes, since each must be compiled: the first for a few chains, and another for most or all."""
        if num_chains <= max(self._few, self._whole // 4) or self._most < 2 * self.first.size:
            return self.first
        return self._block(_even_size(self._whole, self._most))

    def _block(self, size: int) -> Block:
        if size not in self._blocks:
            self._blocks[size] = Block(size, self._dtype, self._trace(size))
        return self._blocks[size]


def _most_chains(size: int, costs: Costs, narrow: bool) -> int:
    """For a function that has these `costs` at this `size`. If they are unknown, that is the most."""
    growth = min(_MAX_BYTES, machine.memory_bytes() / 8) / costs.num_bytes if costs.num_bytes else 1
    if narrow and costs.is_compiled and not costs.has_side_effects:
        growth = min(growth, 1, max(_CACHE_BYTES, costs.shared_bytes) / max(costs.largest_bytes, 1))
    return max(_MIN_SIZE, int(size * growth))


def _even_size(num_chains: int, most: int) -> int:
    """A divisor wastes nothing on padding, so one is taken if it is not much smaller."""
    most = min(most, num_chains)
    return next((size for size in range(most, max(most // 2, 1), -1) if num_chains % size == 0), most)


def split_rows(num_rows: int, size: int, num_blocks: int | None = None) -> np.ndarray:
    """`[blocks, size]` indices. The last blocks are filled up with the first rows."""
    return np.arange((num_blocks or math.ceil(num_rows / size)) * size).reshape(-1, size) % num_rows
