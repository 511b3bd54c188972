"""Taking nests apart in the order that `tf.nest` does, in which the keys of a mapping are sorted."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

Opened: TypeAlias = tuple[dict[Any, Any], Callable[[dict[Any, Any]], Any]] | None
"""The children of a container by key, and a function that builds its like from others. None for a leaf."""


def open_builtin(x: Any) -> Opened:
    if isinstance(x, Mapping):
        return {key: x[key] for key in sorted(x)}, lambda children: {key: children[key] for key in x}
    if not isinstance(x, list | tuple):
        return None
    children = dict(zip(getattr(x, "_fields", range(len(x))), x, strict=True))
    return children, lambda children: getattr(x, "_make", type(x))(children.values())


class Walker:
    def __init__(self, open_container: Callable[[Any], Opened]) -> None:
        self._open = open_container

    def flatten(self, structure: Any) -> list[Any]:
        return [leaf for _, leaf in self._walk(structure)]

    def paths(self, structure: Any, expand_composites: bool = False) -> list[tuple[Any, ...]]:
        """The keys that lead to each leaf. Composites are TensorFlow's leaves that hold several tensors."""
        return [path for path, _ in self._walk(structure)]

    def unflatten(self, structure: Any, leaves: Sequence[Any]) -> Any:
        remaining = iter(leaves)
        return self.map_up_to(lambda _: False, lambda _: next(remaining), structure)

    def map_up_to(self, is_leaf: Callable[[Any], bool], fn: Callable[[Any], Any], structure: Any) -> Any:
        """Applies `fn` to each leaf, and as a whole to each container for which `is_leaf` holds."""
        if is_leaf(structure) or (opened := self._open(structure)) is None:
            return fn(structure)
        children, build = opened
        return build({key: self.map_up_to(is_leaf, fn, child) for key, child in children.items()})

    def _walk(self, structure: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
        if (opened := self._open(structure)) is None:
            yield path, structure
        else:
            for key, child in opened[0].items():
                yield from self._walk(child, (*path, key))
