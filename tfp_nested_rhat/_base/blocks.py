"""Working on large arrays a piece at a time, which bounds the scratch memory and keeps every core busy."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of, numpy_backend, quietly
from tfp_nested_rhat._base.machine import num_cores

# Values in one piece: enough to hide the cost of Python.
_HOST_BLOCK_SIZE, _DEVICE_BLOCK_SIZE, _TILE_SIZE = 2**17, 2**19, 2**20
# A thread for this many tiles at most keeps the scratch memory a small share of the input.
_TILES_PER_THREAD = 16


def map_columns(fn: Callable[..., Sequence[Array]], *arrays: Array, is_light: bool = False) -> Sequence[Array]:
    """`fn(*arrays)`, for an `fn` that treats each index of the last axis alone and returns a tuple of arrays.

    An `fn` that `is_light` does so little with each value that it needs larger pieces.
    """
    xp = backend_of(*arrays)
    if any(map(xp.is_traced, arrays)):
        return fn(*arrays)
    *rows, num_columns = arrays[0].shape
    on_host = xp is numpy_backend
    host_size = _HOST_BLOCK_SIZE * (2 if is_light else 1)
    step = max(1, (host_size if on_host else _DEVICE_BLOCK_SIZE) // math.prod(rows))

    def block(start: int) -> Sequence[Array]:
        pieces = [x[..., start : start + step] for x in arrays]
        return fn(*map(_long_axis_innermost, pieces) if on_host else pieces)

    # A framework's device scope and gradient tape hold only in the caller's thread.
    blocks = _map_in_threads(block, range(0, max(num_columns, 1), step), math.inf if on_host else 1)
    return blocks[0] if len(blocks) == 1 else [xp.concatenate(pieces, -1) for pieces in zip(*blocks, strict=True)]


def _long_axis_innermost(x: np.ndarray) -> np.ndarray:
    """The same values, laid out so that NumPy's inner loops are long."""
    if x.shape[-1] >= 128 or x.shape[-1] ** 2 >= x.size:
        return x
    return np.moveaxis(np.ascontiguousarray(np.moveaxis(x, -1, 0)), 0, -1)


def reduce_in_tiles(fn: Callable[[np.ndarray], Sequence[Any]], x: np.ndarray, outputs: Sequence[np.ndarray]) -> None:
    """Fills `outputs` with `fn(x)`, for an `fn` that reduces the first axis. It never copies the whole of `x`."""

    def reduce(tile: tuple[slice, ...]) -> None:
        for output, value in zip(outputs, fn(x[(slice(None), *tile)]), strict=True):
            output[tile] = value

    tiles = list(_tiles(x.shape[1:], max(1, _TILE_SIZE // len(x)))) if x.size else []
    _map_in_threads(reduce, tiles, 1 + len(tiles) // _TILES_PER_THREAD)


def _tiles(shape: tuple[int, ...], size: int) -> Iterator[tuple[slice, ...]]:
    """Slices that cover `shape`, each with at most `size` elements."""
    row = math.prod(shape[1:])
    step = max(1, size // row)
    for start in range(0, shape[0], step):
        for rest in _tiles(shape[1:], size) if row > size else [()]:
            yield (slice(start, start + step), *rest)


def _map_in_threads(fn: Callable[[Any], Any], items: Sequence[Any], max_threads: float) -> list[Any]:
    num_threads = int(min(num_cores(), len(items), max_threads))
    if num_threads < 2:
        return list(map(quietly(fn), items))
    with ThreadPoolExecutor(num_threads) as pool:
        return list(pool.map(quietly(fn), items))
