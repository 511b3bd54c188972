"""Summaries of the chains that no one of them can take over."""

import math

import numpy as np

# More chains than these add to the cost of learning a shape, and little else.
MOST_CHAINS = 256


def median(x: np.ndarray) -> np.ndarray:
    """Along the first axis, taking the upper of two. NumPy's own costs ten times as much for small arrays."""
    return np.partition(x, len(x) // 2, axis=0)[len(x) // 2]


def spread(x: np.ndarray) -> np.ndarray:
    """A robust standard deviation of each column, or 1 where it is constant."""
    distance = np.abs(x - median(x))
    scale = 1.48 * median(distance)
    scale = np.where(scale > 0, scale, np.nanmax(distance, axis=0))
    return np.where(scale > 0, scale, 1)


def thin(x: np.ndarray, most: int = MOST_CHAINS) -> np.ndarray:
    return x[:: math.ceil(len(x) / most)].astype(np.float64)


def clip_rows(x: np.ndarray, most: float = 3) -> np.ndarray:
    """To `most` times the usual length, so that no one chain outweighs the rest."""
    if not len(x):
        return x
    norms = np.linalg.norm(x, axis=1, keepdims=True)
    return np.nan_to_num(x * np.minimum(1, most * median(norms) / norms))
