"""Functions of many chains, traced for a block of them, so that memory does not grow as chains times rows."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._sampling.density import graph_costs
from tfp_nested_rhat._sampling.machine import memory_bytes

# For all the intermediate arrays of one block together, although they are never all held at once.
_MAX_BYTES = 2**29
# A block of one would hide a model's mistakes in broadcasting.
_MIN_SIZE = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    size: int
    function: Any
    """A concrete function, whose first argument has `size` rows."""
    costs: graph_costs.Costs

    @functools.cached_property
    def num_threads(self) -> int:
        """How many blocks may run at once."""
        if self.costs.has_side_effects or not on_cpu():
            return 1
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return int(max(1, min(cores, memory_bytes() / 4 / max(self.costs.num_bytes, 1))))


class Blocks:
    """The traces of one function.

    Args:
      trace: Returns a concrete function for a number of chains.
      size: The number to try first.
      whole: The number of chains on a replica. A function with that number written into it accepts no other.
    """

    def __init__(self, trace: Callable[[int], Any], size: int, whole: int) -> None:
        self._trace, self._blocks = trace, dict[int, Block]()
        try:
            self.first = self._block(size)
            self._most = max(
                _MIN_SIZE, int(size * min(_MAX_BYTES, memory_bytes() / 8) / max(self.first.costs.num_bytes, 1))
            )
            self.first = self._block(_even_size(size, self._most))
            self.is_fixed = False
        except Exception:
            # If the size was not at fault, the error comes again, in terms of the number that the user chose.
            if size == whole and not self._blocks:
                raise
            self.is_fixed = True
        if self.is_fixed:
            self.first = self._block(whole)
        if self.first.costs.largest_bytes > memory_bytes() / 2:
            raise MemoryError(
                f"`model` or `derived_fn` needs arrays of {self.first.costs.largest_bytes / 1e9:,.3g} GB for "
                f"{self.first.size} chains, and this process may use {memory_bytes() / 1e9:,.3g} GB. Look for a "
                "broadcast of rows against rows, as from mixing shapes [n] and [n, 1]. Otherwise reduce the data to "
                "sufficient statistics, or use float32."
            )
        self.reuse_first = self.is_fixed

    def block_for(self, num_chains: int) -> Block:
        if self.reuse_first or num_chains <= self.first.size or self._most < 2 * self.first.size:
            return self.first
        return self._block(_even_size(num_chains, self._most))

    def _block(self, size: int) -> Block:
        if size not in self._blocks:
            function = self._trace(size)
            self._blocks[size] = Block(size, function, graph_costs.measure(function.graph))
        return self._blocks[size]


def _even_size(num_chains: int, most: int) -> int:
    """A divisor wastes nothing on padding, so one is taken if it is not much smaller."""
    most = min(most, num_chains)
    return next((size for size in range(most, max(most // 2, 1), -1) if num_chains % size == 0), most)


def split_rows(num_rows: int, size: int) -> np.ndarray:
    """`[blocks, size]` indices. The last block is filled up with the first rows."""
    return np.arange(math.ceil(num_rows / size) * size).reshape(-1, size) % num_rows


def on_cpu() -> bool:
    return "CPU" in (tf.zeros([]) + 0).device
