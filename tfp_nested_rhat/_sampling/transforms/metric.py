"""The metric: a linear map, its root, from whitened coordinates, in which the posterior is round, to the model's.

A step of HMC moves a chain by s and changes its gradient by y. For a Gaussian, the S that solves S Cov(y) S = Cov(s) is
its covariance, wherever the chains are. At stationarity it is the Fisher estimator of Seyboldt, Carlson and Carpenter.
Each update solves it in the present whitened coordinates, shrunk toward no change, so that few chains will do.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tfp_nested_rhat._backends import backend_of

# Up to here a dense root costs about as much as a cheap gradient.
_MAX_DENSE_SIZE = 192
# The directions that a larger model keeps, and those that each update looks into.
_RANK, _NUM_SEARCHED = 32, 16
# The weight of "no change", against the secants of a direction of average size.
_RIDGE = 0.05


class Dense(NamedTuple):
    root: Any
    """`[D, D]`."""

    def colour(self, z: Any) -> Any:
        return z @ _transpose(self.root)

    def whiten_gradient(self, gradient: Any) -> Any:
        return gradient @ self.root

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return x @ _inverse(np.asarray(self.root, float).tobytes(), len(self.root)).T

    def weights(self, directions: np.ndarray) -> np.ndarray:
        """`[D, k]`: those on the coordinates that measure along `[k, D]` whitened directions."""
        return np.linalg.solve(self.root.T, directions.T)

    def log_det(self) -> float:
        return np.linalg.slogdet(self.root)[1]

    def widths(self) -> np.ndarray:
        """The standard deviation of each coordinate."""
        return np.linalg.norm(self.root, axis=1)

    def scaled(self, factors: np.ndarray) -> "Dense":
        return Dense(factors[:, None] * self.root)

    def aligned(self) -> "Dense":
        """The same metric with its triangular root, so that a whitened coordinate means the same under any two."""
        upper = np.linalg.qr(self.root.T)[1]
        return Dense(upper.T * np.sign(np.diag(upper)))

    def axes(self) -> np.ndarray:
        """`[D, D]`: the principal axes of the correlations, as weights on the coordinates."""
        scale = self.widths()[:, None]
        return np.linalg.svd(self.root / scale)[0] / scale

    def stretched(self, diagonal: np.ndarray, moves: np.ndarray, changes: np.ndarray, rate: float) -> "Dense":
        values, vectors = _solve(moves, changes, len(diagonal))
        return Dense((self.root * diagonal) @ (vectors * values ** (rate / 2)) @ vectors.T)


class LowRank(NamedTuple):
    """The root is `scale[:, None] * (I + basis @ diag(stretch - 1) @ basis.T)`, with orthonormal `basis`."""

    scale: Any
    basis: Any
    stretch: Any

    def colour(self, z: Any) -> Any:
        return self.scale * self._along_basis(z, self.stretch)

    def whiten_gradient(self, gradient: Any) -> Any:
        return self._along_basis(self.scale * gradient, self.stretch)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return self._along_basis(x / self.scale, 1 / self.stretch)

    def weights(self, directions: np.ndarray) -> np.ndarray:
        return (self._along_basis(directions, 1 / self.stretch) / self.scale).T

    def log_det(self) -> float:
        return np.log(self.scale).sum() + np.log(self.stretch).sum()

    def widths(self) -> np.ndarray:
        return self.scale * np.sqrt(1 + self.basis**2 @ (self.stretch**2 - 1))

    def scaled(self, factors: np.ndarray) -> "LowRank":
        return self._replace(scale=factors * self.scale)

    def aligned(self) -> "LowRank":
        return self

    def axes(self) -> np.ndarray:
        return self.basis / self.scale[:, None]

    def stretched(self, diagonal: np.ndarray, moves: np.ndarray, changes: np.ndarray, rate: float) -> "LowRank":
        # Half of the chains choose the directions and the others measure them, so that noise is not taken for shape.
        searched = _most_mismatched(moves[::2], changes[::2])
        values, vectors = _solve(moves[1::2] @ searched, changes[1::2] @ searched, len(diagonal))
        update = LowRank(diagonal, searched @ vectors, values ** (rate / 2))
        # In units of the new scales, the product of the two roots is the identity outside this span.
        span = np.linalg.qr(np.hstack([self.basis / diagonal[:, None], self.basis * diagonal[:, None], searched]))[0]
        scale = self.scale * diagonal
        left, stretch, _ = np.linalg.svd((self.colour(update.colour(span.T)) / scale @ span).T)
        kept = np.argsort(-np.abs(np.log(stretch)))[:_RANK]
        return LowRank(scale, span @ left[:, kept], stretch[kept])

    def _along_basis(self, z: Any, factor: Any) -> Any:
        return z + ((z @ self.basis) * (factor - 1)) @ _transpose(self.basis)


Metric: TypeAlias = Dense | LowRank


def diagonal_metric(scale: np.ndarray) -> Metric:
    scale = scale.astype(np.float64)
    if len(scale) <= _MAX_DENSE_SIZE:
        return Dense(np.diag(scale))
    return LowRank(scale, np.eye(len(scale), _RANK), np.ones(_RANK))


def learn(metric: Metric, moves: np.ndarray, changes: np.ndarray, size: float, rate: float) -> Metric:
    """Goes the share `rate` of the way to the metric that fits some secants.

    Args:
      metric: The present one.
      moves: `[n, D]`, whitened, and scaled to a mean squared length of 1.
      changes: Those of the gradient, likewise.
      size: How many times longer the moves were than the changes, before they were scaled.
      rate: From 0 to 1.
    """
    floor = 1e-3 / moves.shape[1]
    # Each scale alone is known far better than the whole matrix, so it goes first, and with less shrinking.
    shape = ((np.mean(moves**2, axis=0) + floor) / (np.mean(changes**2, axis=0) + floor)) ** (rate / 8)
    return metric.stretched(shape * size ** (rate / 4), moves / shape, changes * shape, rate)


def _solve(moves: np.ndarray, changes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of S, for secants in a subspace of a model with `size` coordinates."""
    n, d = moves.shape
    a, b = (x.T @ x / n + _RIDGE * (1 + d / n) / size * np.eye(d) for x in (moves, changes))
    # With B = L L', S is inv(L)' sqrt(L' A L) inv(L).
    factor = np.linalg.cholesky(b)
    values, vectors = np.linalg.eigh(factor.T @ a @ factor)
    half = np.linalg.solve(factor.T, vectors * values**0.25)
    return np.linalg.eigh(half @ half.T)


def _most_mismatched(moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """`[D, r]`: orthonormal directions in which the metric is furthest off.

    Where it is right, each change undoes its move. So their sums show the other directions free of sampling noise.
    """
    misfits = moves + changes
    weights = np.linalg.eigh(misfits @ misfits.T)[1][:, -_NUM_SEARCHED:]
    return np.linalg.qr(misfits.T @ weights)[0]


@functools.lru_cache(8)
def _inverse(root: bytes, size: int) -> np.ndarray:
    """Each root whitens many times before it changes."""
    return np.linalg.inv(np.frombuffer(root).reshape(size, size))


def _transpose(x: Any) -> Any:
    return x.T if isinstance(x, np.ndarray) else backend_of(x).transpose(x)
