"""Nested structures of arrays."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of, nest_backend_of, quietly

Nest: TypeAlias = Any
"""Any structure of arrays that the framework knows, a lone array included."""

AxisLabels: TypeAlias = Mapping[int, Sequence[str]]
"""The names of the indices along some axes of a variable."""


def flatten(structure: Nest) -> list[Any]:
    return nest_backend_of(structure).flatten(structure)


def unflatten(structure: Nest, parts: Sequence[Any]) -> Nest:
    return nest_backend_of(structure).unflatten(structure, parts)


def map_structure(fn: Callable[..., Any], *structures: Nest) -> Nest:
    """Applies `fn` to the parts of all `structures` in step. The result is nested like the first."""
    return unflatten(structures[0], [fn(*parts) for parts in zip(*map(flatten, structures), strict=True)])


def for_each_container(fn: Callable[[Any], None], structure: Nest) -> None:
    """Shows `fn` the whole, and all that is inside it."""
    nest_backend_of(structure).map_up_to(fn, lambda x: x, structure)


def on_host(structure: Nest) -> Nest:
    """NumPy views of all the parts, if NumPy can do the work on them, and otherwise a framework's arrays."""
    parts = flatten(structure)
    xp = backend_of(*parts)
    parts = [xp.asarray(x) if xp.owns(x) else x for x in parts]
    concrete = all(xp.is_on_host(x) for x in parts if xp.owns(x))
    return unflatten(structure, list(map(np.asarray if concrete else xp.asarray, parts)))


def part_names(structure: Nest, root: str) -> list[str]:
    """How to write each flat part of `structure` in Python, if the whole is called `root`."""
    return [root + "".join(f"[{key!r}]" for key in path) for path in nest_backend_of(structure).paths(structure)]


def shape_of(x: Array) -> list[Any]:
    """The shape of `x`: an integer for each size that is known, a scalar array for each other."""
    return backend_of(x).shape(x)


def dtype_of(x: Array) -> np.dtype:
    return backend_of(x).dtype(x)


def quantity_names(structure: Nest, batch_ndims: int = 0, labels: Sequence[AxisLabels] = ()) -> list[str]:
    """A name such as `theta[3]` for each element of each part, in flat order. `labels` has an entry for each part."""
    names = []
    for i, (name, part) in enumerate(zip(variable_names(structure), flatten(structure), strict=True)):
        own = labels[i] if labels else {}
        axes = [own.get(axis) or list(map(str, range(size))) for axis, size in enumerate(part.shape[batch_ndims:])]
        names += [name + (f"[{','.join(index)}]" if index else "") for index in itertools.product(*axes)]
    return names


def declared_order(structure: Nest) -> list[int]:
    """The flat places of the parts, in the order in which they were written. Flat order sorts the keys of a dict."""

    def walk(x: Nest) -> list[int]:
        children = x.values() if isinstance(x, Mapping) else x if isinstance(x, list | tuple) else None
        return flatten(x) if children is None else [place for child in children for place in walk(child)]

    return walk(unflatten(structure, list(range(len(flatten(structure))))))


def variable_names(structure: Nest) -> list[str]:
    """A name for each part: its keys joined by dots, and `x`, or `x0` and so on, where it has none."""
    return [
        ("x" if not path or isinstance(path[0], int) else "") + ".".join(map(str, path))
        for path in nest_backend_of(structure).paths(structure)
    ]


def path_names(structure: Nest) -> list[str]:
    """A name such as `shards/0/position` for each tensor, those inside composite tensors included."""
    return ["/".join(map(str, path)) for path in nest_backend_of(structure).paths(structure, expand_composites=True)]


def by_name(structure: Nest) -> dict[str, Any]:
    names, parts = variable_names(structure), flatten(structure)
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(
            f"The names {repeated} each stand for two variables, once keys are joined by dots. Rename one."
        )
    return {names[i]: parts[i] for i in declared_order(structure)}


def join_columns(structure: Nest, batch_ndims: int) -> Array:
    """Lays all parts side by side, as `[batch..., d]`. Parts of different dtypes become the widest float."""
    parts = flatten(structure)
    xp = backend_of(*parts)
    if len(set(map(dtype_of, parts))) > 1:
        parts = [xp.astype(part, xp.widest_float()) for part in parts]
    flat = [
        xp.reshape(part, [*shape[:batch_ndims], math.prod(shape[batch_ndims:])])
        for part, shape in zip(parts, map(shape_of, parts), strict=True)
    ]
    return xp.concatenate(flat, -1) if len(flat) > 1 else flat[0]


@quietly
def split_columns(columns: Array, like: Nest, batch_ndims: int) -> Nest:
    """Undoes `join_columns(like, batch_ndims)` on the last axis. Floats take the float types of `like`."""
    xp, parts = backend_of(columns), flatten(like)
    shapes = [shape_of(part)[batch_ndims:] for part in parts]
    pieces = xp.split(columns, [math.prod(shape) for shape in shapes])
    if xp.dtype(columns).kind not in "biu":
        pieces = [xp.astype(piece, dtype_of(part)) for piece, part in zip(pieces, parts, strict=True)]
    return unflatten(like, [xp.reshape(x, shape_of(x)[:-1] + shape) for x, shape in zip(pieces, shapes, strict=True)])
