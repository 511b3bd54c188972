"""Per-chain moments: the one summary of the draws that everything downstream reads."""

import functools
from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of, numpy_backend, quietly
from tfp_nested_rhat._base.blocks import reduce_in_tiles
from tfp_nested_rhat._base.floats import working_dtype
from tfp_nested_rhat._base.nests import Nest, dtype_of, flatten, map_structure, shape_of, unflatten
from tfp_nested_rhat._draws.layout import Draws

# NumPy adds draws one after another and in one pass, which loses more to rounding as N grows.
_MAX_FLOAT32_DRAWS = 1024


class Moments(NamedTuple):
    """The mean and spread of each chain. The last three fields are nests of `[K * M, ...]` arrays.

    The mean is split in two so that a large location costs no precision, and the spread is a root so that a
    large or small scale neither overflows nor underflows.
    """

    count: Array
    """N, the number of draws in each chain."""
    origin: Nest
    """A value among the draws."""
    offset: Nest
    """The mean, less `origin`."""
    spread: Nest
    """The root of the summed squared deviations from the mean."""


def no_draws(like: Nest) -> Moments:
    """The moments of no draws, for states shaped `like` the given one."""
    zeros = map_structure(lambda x: backend_of(x).zeros_like(x, working_dtype(x)), like)
    return Moments(np.int32(0), zeros, zeros, zeros)


@quietly
def add_draw(moments: Moments, draw: Nest) -> Moments:
    """Welford's update."""

    def update(x: Array, origin: Array, offset: Array, spread: Array) -> tuple[Array, ...]:
        xp, dtype = backend_of(x, origin, moments.count), dtype_of(origin)
        x = xp.astype(x, dtype)
        weight = xp.astype(1 / xp.astype(moments.count + 1, dtype), dtype)
        origin = xp.where(moments.count == 0, x, origin)
        delta = (x - origin) - offset
        offset = offset + weight * delta
        # The origin follows the mean, or else a wild first draw would round away all later ones.
        moved = origin + offset
        return moved, offset - (moved - origin), hypot(spread, abs(delta) * xp.sqrt(1 - weight))

    parts = map(update, flatten(draw), *map(flatten, moments[1:]))
    return _pack(moments.count + 1, moments.origin, list(parts))


def hypot(a: Array, b: Array) -> Array:
    """`sqrt(a**2 + b**2)` for `a, b >= 0`, as an increment, so that rounding does not build up one way."""
    xp = backend_of(a, b)
    large, small = xp.maximum(a, b), xp.minimum(a, b)
    ratio = xp.divide_no_nan(small, large)
    return large + small * ratio / (1 + xp.sqrt(1 + ratio * ratio))


def unit_of(x: Array, axis: Any) -> Array:
    """A divisor that brings the largest magnitude along `axis` near 1, so that squares do not overflow."""
    xp = backend_of(x)
    largest = xp.max(abs(x), axis)
    # XLA multiplies by the reciprocal, which must not underflow.
    limit = 1 / np.finfo(xp.dtype(x)).tiny
    return xp.where(largest == 0, xp.ones_like(largest), xp.where(largest > limit, limit, largest))


def central_value(x: Array, dtype: Any) -> Array:
    """The median of the first, middle and last along axis 0: a centre that no one value can pull away."""
    xp = backend_of(x)
    first, middle, last = (xp.astype(x[i], dtype) for i in (0, shape_of(x)[0] // 2, -1))
    return xp.maximum(xp.minimum(first, last), xp.minimum(xp.maximum(first, last), middle))


def of_draws(draws: Nest) -> Moments:
    """The moments of a nest of `[N, ...]` arrays."""
    parts = flatten(draws)
    reduced = [_reduce_on_host(x) if backend_of(x) is numpy_backend else _reduce(working_dtype(x), x) for x in parts]
    return _pack(shape_of(parts[0])[0], draws, reduced)


def of_stored(draws: Draws) -> Moments:
    """In superchain order. The chains are put in that order once they are reduced, so the draws are never copied."""
    count, *fields = of_draws(draws.values)
    return Moments(count, *map_structure(lambda x: draws.group(x, 0), fields))


def _pack(count: Any, structure: Nest, parts: list[tuple[Array, ...]]) -> Moments:
    fields = (unflatten(structure, field) for field in zip(*parts, strict=True))
    return Moments(backend_of(count).astype(count, np.int32), *fields)


def _reduce(dtype: Any, draws: Array) -> tuple[Array, ...]:
    xp = backend_of(draws)
    origin = central_value(draws, dtype)
    shifted = xp.subtract(draws, origin)
    if xp is numpy_backend:
        # Finding a unit takes more passes than the sums do, and values at hand can show that none is needed.
        offset, squares = xp.mean_and_squares(shifted)
        if np.sqrt(np.finfo(dtype).tiny) < squares.min() <= squares.max() < np.inf:
            return origin, offset, xp.sqrt(squares)
    unit = unit_of(shifted, axis=0)
    offset, squares = xp.mean_and_squares(shifted / unit)
    return origin, unit * offset, unit * xp.sqrt(squares)


@quietly
def _reduce_on_host(draws: np.ndarray) -> tuple[np.ndarray, ...]:
    dtype = working_dtype(draws)
    if len(draws) == 1:
        origin = np.asarray(draws[0], dtype)
        # Zero, or NaN for a draw that is not finite.
        return origin, *(origin - origin,) * 2
    fields = tuple(np.empty(draws.shape[1:], dtype) for _ in range(3))
    sum_dtype = dtype if len(draws) <= _MAX_FLOAT32_DRAWS else np.float64
    reduce_in_tiles(functools.partial(_reduce, sum_dtype), draws, fields)
    return fields
