"""From Stan's names of single numbers to variables and NumPy's indices."""

import re
from collections.abc import Callable, Sequence

import numpy as np


def _parse(name: str) -> tuple[str, tuple[int, ...]]:
    """From `theta.2.1` to the variable and NumPy's index. A part of a tuple or a complex number is a variable."""
    parts = re.split(r"\.(\d+)", name)
    return "".join(parts[::2]), tuple(int(i) - 1 for i in parts[1::2])


def columns(names: Sequence[str]) -> dict[str, np.ndarray]:
    """For each variable, the column of each of its elements."""
    places: dict[str, dict[tuple[int, ...], int]] = {}
    for column, (name, index) in enumerate(map(_parse, names)):
        places.setdefault(name, {})[index] = column
    return {
        name: np.reshape([own[index] for index in sorted(own)], [i + 1 for i in max(own)])
        for name, own in places.items()
    }


def coordinates(names: Sequence[str], constrain: Callable[[np.ndarray], dict[str, np.ndarray]]) -> list[str]:
    """In the order of the unconstrained vector, which is not that of its `names`.

    It holds an array row by row, but a matrix column by column. The two are told apart by which row moves with a
    variable's second coordinate.
    """
    parts = {part: i for i, part in enumerate(dict.fromkeys(map(_part, names)))}
    ordered = sorted(names, key=lambda name: (parts[_part(name)], _parse(name)[1]))
    point = np.full([2, len(names)], 0.5)
    for name, places in columns(ordered).items():
        if places.ndim >= 2 and min(places.shape[-2:]) > 1:
            point[1] = point[0] + (np.arange(len(names)) == places.flat[1])
            before, after = constrain(point)[name]
            if before.ndim == places.ndim and np.any(np.abs(after - before)[..., 1:, :] > 0):
                by_column = [ordered[i] for i in places.swapaxes(-1, -2).flat]
                for place, own in zip(places.flat, by_column, strict=True):
                    ordered[place] = own
    return [f"{name}{list(index) or ''}".replace(" ", "") for name, index in map(_parse, ordered)]


def _part(name: str) -> str:
    """The variable, or the part of one of its tuples. Those are listed in the right order."""
    return name.rpartition(":")[0] + ":" + name.rpartition(":")[2].split(".")[0]
