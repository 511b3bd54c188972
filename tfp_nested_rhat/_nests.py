"""Nested structures of arrays. The only module that reaches into TensorFlow's or TFP's internals."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf

Nest: TypeAlias = Any
"""Any `tf.nest` structure, a lone array included."""

Array: TypeAlias = Any
"""A tensor or a NumPy array."""

_nest = tf.__internal__.nest


def map_arrays(fn: Callable[[Any], Any], structure: Nest) -> Nest:
    """Like `tf.nest.map_structure`, but a plain list of numbers, of any depth, is one array."""
    shallow = _nest.get_traverse_shallow_structure(lambda x: not _is_list_of_numbers(x), structure)
    return _nest.map_structure_up_to(shallow, fn, structure)


def _is_list_of_numbers(x: Any) -> bool:
    if type(x) not in (list, tuple, range) or not x:
        return False
    return all(np.isscalar(item) or _is_list_of_numbers(item) for item in x)


def part_names(structure: Nest, root: str) -> list[str]:
    """How to write each flat part of `structure` in Python, if the whole is called `root`."""
    return [root + "".join(f"[{key!r}]" for key in path) for path in _nest.yield_flat_paths(structure)]


def shape_of(x: Array) -> list[Any]:
    """The shape of `x`: an integer for each size that is known, a scalar tensor for each other."""
    return [tf.shape(x)[axis] if size is None else size for axis, size in enumerate(x.shape)]
