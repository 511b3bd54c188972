"""Per-chain moments: the one summary of the draws that everything downstream reads."""

import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._nests import Array, Nest, shape_of

# Values that one thread reduces at a time: small enough to stay in cache, large enough to hide Python.
_TILE_SIZE = 2**20
# A one-pass variance loses more to rounding as N grows, so longer chains are summed in float64.
_MAX_FLOAT32_DRAWS = 1024


class Moments(NamedTuple):
    """The mean and spread of each chain. The last three fields are nests of `[K * M, ...]` tensors.

    The mean is split in two so that a large location costs no precision, and the spread is a root so that a
    large or small scale neither overflows nor underflows.
    """

    count: tf.Tensor
    """N, the number of draws in each chain."""
    origin: Nest
    """A value among the draws."""
    offset: Nest
    """The mean, less `origin`."""
    spread: Nest
    """The root of the summed squared deviations from the mean."""


def working_dtype(dtype: Any) -> tf.DType:
    """The float type that holds values of `dtype` without loss; int64 is exact up to 2**53."""
    dtype = tf.as_dtype(dtype.newbyteorder("=") if isinstance(dtype, np.dtype) else dtype)
    if not (dtype.is_floating or dtype.is_integer or dtype.is_bool):
        raise ValueError(
            f"Nested R-hat needs real numbers, but the chains hold {dtype.name}. Convert each quantity to "
            "real numbers first."
        )
    return tf.float64 if dtype.size >= (4 if dtype.is_integer else 8) else tf.float32


def no_draws(like: Nest) -> Moments:
    """The moments of no draws, for states shaped `like` the given one."""
    zeros = tf.nest.map_structure(lambda x: tf.zeros_like(x, working_dtype(x.dtype)), like)
    return Moments(tf.constant(0), zeros, zeros, zeros)


def add_draw(moments: Moments, draw: Nest) -> Moments:
    """Welford's update."""

    def update(x: tf.Tensor, origin: tf.Tensor, offset: tf.Tensor, spread: tf.Tensor) -> tuple[tf.Tensor, ...]:
        x = tf.cast(x, origin.dtype)
        weight = 1 / tf.cast(moments.count + 1, x.dtype)
        origin = tf.where(moments.count == 0, x, origin)
        delta = (x - origin) - offset
        offset += weight * delta
        # The origin follows the mean, or else a wild first draw would round away all later ones.
        moved = origin + offset
        return moved, offset - (moved - origin), hypot(spread, tf.abs(delta) * tf.sqrt(1 - weight))

    parts = map(update, tf.nest.flatten(draw), *map(tf.nest.flatten, moments[1:]))
    return _pack(moments.count + 1, moments.origin, list(parts))


def hypot(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """`sqrt(a**2 + b**2)` for `a, b >= 0`, as an increment, so that rounding does not build up one way."""
    large, small = tf.maximum(a, b), tf.minimum(a, b)
    ratio = tf.math.divide_no_nan(small, large)
    return large + small * ratio / (1 + tf.sqrt(1 + ratio * ratio))


def unit_of(x: tf.Tensor, axis: Any) -> tf.Tensor:
    """A divisor that brings the largest magnitude along `axis` near 1, so that squares do not overflow."""
    largest = tf.reduce_max(tf.abs(x), axis)
    # XLA multiplies by the reciprocal, which must not underflow.
    limit = 1 / np.finfo(x.dtype.as_numpy_dtype).tiny
    return tf.where(largest == 0, tf.ones_like(largest), tf.where(largest > limit, limit, largest))


def central_value(x: Array) -> Array:
    """The median of the first, middle and last along axis 0: a centre that no one value can pull away."""
    maximum, minimum = (np.maximum, np.minimum) if isinstance(x, np.ndarray) else (tf.maximum, tf.minimum)
    first, middle, last = x[0], x[shape_of(x)[0] // 2], x[-1]
    return maximum(minimum(first, last), minimum(maximum(first, last), middle))


def of_draws(draws: Nest) -> Moments:
    """The moments of a nest of `[N, ...]` arrays."""
    parts = tf.nest.flatten(draws)
    reduced = [_reduce_array(x) if isinstance(x, np.ndarray) else _reduce_tensor(x) for x in parts]
    return _pack(tf.convert_to_tensor(shape_of(parts[0])[0]), draws, reduced)


def _pack(count: tf.Tensor, structure: Nest, parts: list[tuple[Array, ...]]) -> Moments:
    return Moments(count, *(tf.nest.pack_sequence_as(structure, field) for field in zip(*parts, strict=True)))


def _reduce_tensor(draws: tf.Tensor) -> tuple[tf.Tensor, ...]:
    draws = tf.cast(draws, working_dtype(draws.dtype))
    origin = central_value(draws)
    shifted = draws - origin
    unit = unit_of(shifted, axis=0)
    shifted /= unit
    offset = tf.reduce_mean(shifted, axis=0)
    return origin, unit * offset, unit * tf.sqrt(tf.reduce_sum(tf.square(shifted - offset), axis=0))


def _reduce_array(draws: np.ndarray) -> tuple[tf.Tensor, ...]:
    """`_reduce_tensor` for an array in host memory, which it reads once and never copies."""
    dtype = working_dtype(draws.dtype).as_numpy_dtype
    sum_dtype = dtype if len(draws) <= _MAX_FLOAT32_DRAWS else np.float64
    # An origin far from the other draws would make the one-pass variance cancel.
    origin = np.array(central_value(draws) if len(draws) > 2 else draws[0], dtype)
    offset, spread = np.empty_like(origin), np.empty_like(origin)
    safe_minimum = np.sqrt(np.finfo(sum_dtype).tiny)

    def reduce(tile: tuple[slice, ...]) -> None:
        with np.errstate(all="ignore"):
            shifted = np.subtract(draws[(slice(None), *tile)], origin[tile], dtype=sum_dtype)
            squares, unit = np.einsum("n...,n...->...", shifted, shifted), 1
            if not safe_minimum < squares.min() <= squares.max() < np.inf:
                unit = np.abs(shifted).max(axis=0)
                shifted /= np.where(unit == 0, 1, unit)
                squares = np.einsum("n...,n...->...", shifted, shifted)
            mean = np.einsum("n...->...", shifted) / len(draws)
            offset[tile] = unit * mean
            spread[tile] = unit * np.sqrt(np.maximum(squares - len(draws) * mean * mean, 0))

    tiles = list(_tiles(origin.shape, max(1, _TILE_SIZE // len(draws)))) if origin.size else []
    # One thread per 16 tiles at most, which keeps the scratch memory a small share of the input.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 1 + len(tiles) // 16)) as pool:
        list(pool.map(reduce, tiles))
    return tuple(map(tf.convert_to_tensor, (origin, offset, spread)))


def _tiles(shape: tuple[int, ...], size: int) -> Iterator[tuple[slice, ...]]:
    """Slices that cover `shape`, each with at most `size` elements."""
    row = math.prod(shape[1:])
    step = max(1, size // row)
    for start in range(0, shape[0], step):
        for rest in _tiles(shape[1:], size) if row > size else [()]:
            yield (slice(start, start + step), *rest)
