"""Nested structures of arrays."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf

from tfp_nested_rhat import _internals, _labelled

Nest: TypeAlias = Any
"""Any `tf.nest` structure, a lone array included."""

Array: TypeAlias = Any
"""A tensor or a NumPy array."""


def map_arrays(fn: Callable[[Any], Any], structure: Nest) -> Nest:
    """Like `tf.nest.map_structure`, but a plain list of numbers, of any depth, is one array.

    Arrays are read by position, so one whose labels say otherwise is refused.
    """
    return map_parts(lambda x: fn(_labelled.check_positions(x)), structure)


def map_parts(fn: Callable[[Any], Any], structure: Nest) -> Nest:
    """Applies `fn` to each array, list of numbers, table and dataset."""
    shallow = _internals.nest.get_traverse_shallow_structure(
        lambda x: not (_is_list_of_numbers(x) or _labelled.is_collection(x)), structure
    )
    return _internals.nest.map_structure_up_to(shallow, fn, structure)


def _is_list_of_numbers(x: Any) -> bool:
    if type(x) not in (list, tuple, range) or not x:
        return False
    return all(np.isscalar(item) or _is_list_of_numbers(item) for item in x)


def part_names(structure: Nest, root: str) -> list[str]:
    """How to write each flat part of `structure` in Python, if the whole is called `root`."""
    return [root + "".join(f"[{key!r}]" for key in path) for path in _internals.nest.yield_flat_paths(structure)]


def shape_of(x: Array) -> list[Any]:
    """The shape of `x`: an integer for each size that is known, a scalar tensor for each other."""
    return [tf.shape(x)[axis] if size is None else size for axis, size in enumerate(x.shape)]


def quantity_names(structure: Nest, batch_ndims: int = 0) -> list[str]:
    """A name such as `theta[3]` for each element of each part, in flat order."""
    return [
        name + (f"[{','.join(map(str, index))}]" if index else "")
        for name, part in zip(variable_names(structure), tf.nest.flatten(structure), strict=True)
        for index in np.ndindex(*part.shape[batch_ndims:])
    ]


def variable_names(structure: Nest) -> list[str]:
    """A name for each part: its keys joined by dots, and `x`, or `x0` and so on, where it has none."""
    return [
        ("x" if not path or isinstance(path[0], int) else "") + ".".join(map(str, path))
        for path in _internals.nest.yield_flat_paths(structure)
    ]


def path_names(structure: Nest) -> list[str]:
    """A name such as `shards/0/position` for each tensor, those inside composite tensors included."""
    return ["/".join(map(str, path)) for path in _internals.nest.yield_flat_paths(structure, expand_composites=True)]


def by_name(structure: Nest) -> dict[str, Any]:
    return dict(zip(variable_names(structure), tf.nest.flatten(structure), strict=True))


def join_columns(structure: Nest, batch_ndims: int) -> tf.Tensor:
    """Lays all parts side by side, as `[batch..., d]`. Parts of different dtypes become float64."""
    parts = tf.nest.flatten(structure)
    if len({part.dtype for part in parts}) > 1:
        parts = [tf.cast(part, tf.float64) for part in parts]
    shapes = map(shape_of, parts)
    flat = [
        tf.reshape(part, [*shape[:batch_ndims], math.prod(shape[batch_ndims:])])
        for part, shape in zip(parts, shapes, strict=True)
    ]
    return tf.concat(flat, axis=-1)


def split_columns(columns: tf.Tensor, like: Nest, batch_ndims: int) -> Nest:
    """Undoes `join_columns(like, batch_ndims)` on the last axis. Floats take the float types of `like`."""
    parts = tf.nest.flatten(like)
    shapes = [shape_of(part)[batch_ndims:] for part in parts]
    pieces = tf.split(columns, [math.prod(shape) for shape in shapes], axis=-1)
    pieces = [
        tf.reshape(tf.cast(piece, part.dtype) if piece.dtype.is_floating else piece, shape_of(piece)[:-1] + shape)
        for piece, part, shape in zip(pieces, parts, shapes, strict=True)
    ]
    return tf.nest.pack_sequence_as(like, pieces)
