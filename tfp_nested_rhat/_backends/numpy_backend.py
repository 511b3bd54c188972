"""NumPy and SciPy, for values in host memory. This module also defines the interface of every backend.

Names that NumPy or SciPy has mean what they do there.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy import (
    all,
    any,
    arange,
    argmax,
    asarray,
    concatenate,
    count_nonzero,
    cumsum,
    exp,
    expm1,
    eye,
    isfinite,
    isnan,
    log,
    log1p,
    max,
    maximum,
    mean,
    median,
    min,
    minimum,
    ones_like,
    reshape,
    rint,
    sort,
    sqrt,
    square,
    stack,
    sum,
    take,
    transpose,
    where,
    zeros_like,
)
from numpy.linalg import eigh
from scipy.special import betainc, betaincinv, erfc, ndtri, xlog1py

from tfp_nested_rhat._backends import philox
from tfp_nested_rhat._backends.walker import Walker, open_builtin

# fmt: off
FOR_THE_STATISTIC = [
    # What an array is.
    "owns", "asarray", "astype", "dtype", "widest_float", "shape", "static_shape", "static_value", "is_traced",
    "is_on_host", "ensure_shape",
    # Making and arranging arrays.
    "arange", "ones_like", "zeros_like", "concatenate", "stack", "split", "reshape", "transpose", "take",
    # Elementwise.
    "where", "maximum", "minimum", "subtract", "divide_no_nan", "square", "sqrt", "isfinite", "isnan", "ndtri",
    # Reductions and order.
    "all", "any", "max", "min", "sum", "mean", "mean_and_squares", "argsort", "median", "doubled_ranks",
    # Assertions.
    "assert_that", "drops_assertions",
    # Nests.
    "flatten", "unflatten", "paths", "map_up_to",
]
FOR_THE_VERDICT = [
    "eye", "take_by_row", "rint", "exp", "expm1", "log", "log1p", "betainc", "betaincinv", "erfc", "xlog1py", "argmax",
    "cumsum", "count_nonzero", "sort", "top_k", "unique_inverse_counts", "eigh", "singular_values",
    "right_singular_vectors", "cond", "while_loop", "map_permutations",
]
__all__ = FOR_THE_STATISTIC + FOR_THE_VERDICT
# fmt: on

# Below this length, clearing the tables of a radix sort costs more than comparing.
_MIN_RADIX_LENGTH = 256


def owns(x: Any) -> bool:
    return isinstance(x, np.ndarray | np.generic)


def astype(x: Any, dtype: Any) -> np.ndarray:
    """Takes Python numbers and NumPy arrays too, on every backend."""
    return np.asarray(x, dtype)


def dtype(x: np.ndarray) -> np.dtype:
    return x.dtype


def widest_float() -> np.dtype:
    """float64, or float32 where a framework has that switched off."""
    return np.dtype(np.float64)


def shape(x: np.ndarray) -> list[Any]:
    """An integer for each size that is known, and a scalar array for each other."""
    return list(x.shape)


def static_shape(x: np.ndarray) -> tuple[int | None, ...] | None:
    """None stands for a size, or a rank, that is unknown at trace time."""
    return x.shape


def static_value(x: Any) -> Any:
    """The value, or None if it is unknown at trace time."""
    return x


def is_traced(x: Any) -> bool:
    return False


def is_on_host(x: Any) -> bool:
    """Whether NumPy can work on `x` where it lies, with nothing lost: no trace and no gradient."""
    return True


def ensure_shape(x: np.ndarray, like: np.ndarray) -> np.ndarray:
    """`x`, with all that is known of the shape of `like`, as the state of a traced loop needs."""
    return x


def split(x: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    """Pieces of the last axis."""
    return [x[..., start:end] for start, end in itertools.pairwise([0, *itertools.accumulate(sizes[:-1]), None])]


def take_by_row(x: np.ndarray, index: np.ndarray) -> np.ndarray:
    """`x[i][index[i]]` for each row `i` of a matrix."""
    return np.take(x, _flat(index, x.shape[1]))


def _flat(index: np.ndarray, row_length: int) -> np.ndarray:
    return index + row_length * np.arange(len(index)).reshape(-1, *[1] * (index.ndim - 1))


def subtract(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`x - y`, in the data type of `y`."""
    return np.subtract(x, y, dtype=y.dtype)


def divide_no_nan(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """0 where `y` is."""
    quotient = np.asarray(x / y)
    np.copyto(quotient, 0, where=y == 0)
    return quotient


def mean_and_squares(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean along the first axis, and the summed squared deviations from it, of values that lie around 0."""
    centre = np.einsum("n...->...", x) / len(x)
    return centre, np.maximum(np.einsum("n...,n...->...", x, x) - len(x) * centre * centre, 0)


def argsort(x: np.ndarray) -> np.ndarray:
    """Stable, and along the last axis."""
    if x.dtype.kind != "f" or x.shape[-1] < _MIN_RADIX_LENGTH:
        return np.argsort(x, kind="stable")
    # A radix sort on 16 bits at a time. Adding 0 makes -0 equal 0, and the flips make floats order as their bits do.
    width = 8 * x.itemsize
    bits = np.add(x, 0, order="C").view(f"i{x.itemsize}")
    keys = bits ^ ((bits >> (width - 1)) | np.iinfo(bits.dtype).min)
    return np.lexsort([(keys >> shift).astype(np.uint16) for shift in range(0, width, 16)])


def top_k(x: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The few largest of each row, descending, and where they are. Of equals, the first comes first."""
    left, index = x.copy(), np.empty([len(x), k], int)
    for i in range(k):
        index[:, i] = left.argmax(axis=1)
        left[np.arange(len(x)), index[:, i]] = -np.inf
    return take_by_row(x, index), index


def doubled_ranks(x: np.ndarray, order: np.ndarray) -> np.ndarray:
    """For each value, the sum of the first and last places that it takes in its row, which `order` sorts."""
    n = x.shape[1]
    order = _flat(order, n).ravel()
    ascending, starts_tie = np.take(x, order), np.ones(x.size + 1, bool)
    starts_tie[1:-1] = ascending[1:] != ascending[:-1]
    starts_tie[::n] = True
    edges, ranks = np.flatnonzero(starts_tie), np.empty_like(order)
    ranks[order] = np.repeat(edges[:-1] + edges[1:] - 1, np.diff(edges))
    return ranks.reshape(x.shape) - 2 * n * np.arange(len(x))[:, None]


def unique_inverse_counts(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number from 0 for each element of a vector, the same for equal ones, and how many have each number."""
    return np.unique(x, return_inverse=True, return_counts=True)[1:]


def singular_values(x: np.ndarray) -> np.ndarray:
    return np.linalg.svd(x, compute_uv=False)


def right_singular_vectors(x: np.ndarray) -> np.ndarray:
    """As columns, in descending order of their singular values."""
    return np.linalg.svd(x, full_matrices=False)[2].T


def cond(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    return if_true() if condition else if_false()


def while_loop(condition: Callable[..., Any], body: Callable[..., Any], state: Sequence[Any]) -> Sequence[Any]:
    while condition(*state):
        state = body(*state)
    return state


def map_permutations(fn: Callable[[np.ndarray], Any], size: int, count: int) -> np.ndarray:
    """A float64 `fn(order)` for each of `count` random permutations of `range(size)`, which are always the same."""
    return np.array([fn(order) for order in philox.permutations(size, count)])


def assert_that(condition: Any, message: str, values: Sequence[Any]) -> None:
    """Fails with `message` and `values` when the computation runs, unless `condition` holds."""
    if not condition:
        raise ValueError(message, *values)


def drops_assertions() -> bool:
    """Whether `assert_that` would be compiled away here."""
    return False


_walker = Walker(open_builtin)
flatten, unflatten, paths, map_up_to = _walker.flatten, _walker.unflatten, _walker.paths, _walker.map_up_to
