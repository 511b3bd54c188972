"""Running many searches side by side, so that they cost no more gradients in sequence than the longest."""

from collections.abc import Generator, Sequence
from typing import Any, TypeAlias

import numpy as np

from tfp_nested_rhat._sampling.density.density import Evaluate

Search: TypeAlias = Generator[np.ndarray, tuple[np.ndarray, np.ndarray], Any]
"""It yields points, and is sent their log densities and gradients."""


def together(density: Evaluate, searches: Sequence[Search]) -> list[Any]:
    """What each returns."""
    asked, results = {i: next(search) for i, search in enumerate(searches)}, [None] * len(searches)
    while asked:
        ends = np.cumsum(list(map(len, asked.values())))[:-1]
        answers = (np.split(x, ends) for x in density(np.vstack(list(asked.values()))))
        for i, log_density, gradient in zip(list(asked), *answers, strict=True):
            try:
                asked[i] = searches[i].send((log_density, gradient))
            except StopIteration as end:
                results[i] = end.value
                del asked[i]
    return results
