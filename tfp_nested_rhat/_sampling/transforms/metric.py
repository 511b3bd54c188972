"""The metric: a linear map from whitened coordinates, in which the posterior is round, to those of the chains.

Its matrix is a factor of the inverse mass matrix.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tfp_nested_rhat._backends import backend_of

# Up to here a dense factor costs about as much as a cheap gradient.
_MAX_DENSE_SIZE = 192
# The directions that a larger model keeps.
RANK = 32


class Dense(NamedTuple):
    factor: Any
    """`[D, D]`."""

    def unwhiten(self, z: Any) -> Any:
        return z @ _transpose(self.factor)

    def whiten_gradient(self, gradient: Any) -> Any:
        return gradient @ self.factor

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return x @ _inverse(np.asarray(self.factor, float).tobytes(), len(self.factor)).T

    def weights(self, directions: np.ndarray) -> np.ndarray:
        """`[D, k]`: those on the coordinates that measure along `[k, D]` whitened directions."""
        return np.linalg.solve(self.factor.T, directions.T)

    def log_det(self) -> float:
        return np.linalg.slogdet(self.factor)[1]

    def widths(self) -> np.ndarray:
        """The standard deviation of each coordinate."""
        return np.linalg.norm(self.factor, axis=1)

    def widths_given_others(self) -> np.ndarray:
        return 1 / np.linalg.norm(self.whiten(np.eye(len(self.factor))), axis=1)

    def scaled(self, ratios: np.ndarray) -> "Dense":
        return Dense(ratios[:, None] * self.factor)

    def aligned(self) -> "Dense":
        """The same metric with its triangular factor, so that a whitened coordinate means the same under any two."""
        upper = np.linalg.qr(self.factor.T)[1]
        return Dense(upper.T * np.sign(np.diag(upper)))

    def axes(self) -> np.ndarray:
        """`[D, D]`: the principal axes of the correlations, as weights on the coordinates."""
        widths = self.widths()[:, None]
        return np.linalg.svd(self.factor / widths)[0] / widths


class LowRank(NamedTuple):
    """The factor is `diagonal[:, None] * (I + basis @ diag(stretch - 1) @ basis.T)`, with orthonormal `basis`."""

    diagonal: Any
    basis: Any
    stretch: Any

    def unwhiten(self, z: Any) -> Any:
        return self.diagonal * self._along_basis(z, self.stretch)

    def whiten_gradient(self, gradient: Any) -> Any:
        return self._along_basis(self.diagonal * gradient, self.stretch)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return self._along_basis(x / self.diagonal, 1 / self.stretch)

    def weights(self, directions: np.ndarray) -> np.ndarray:
        return (self._along_basis(directions, 1 / self.stretch) / self.diagonal).T

    def log_det(self) -> float:
        return np.log(self.diagonal).sum() + np.log(self.stretch).sum()

    def widths(self) -> np.ndarray:
        return self.diagonal * np.sqrt(1 + self.basis**2 @ (self.stretch**2 - 1))

    def widths_given_others(self) -> np.ndarray:
        return self.diagonal / np.sqrt(1 + self.basis**2 @ (self.stretch**-2 - 1))

    def scaled(self, ratios: np.ndarray) -> "LowRank":
        return self._replace(diagonal=ratios * self.diagonal)

    def aligned(self) -> "LowRank":
        return self

    def axes(self) -> np.ndarray:
        return self.basis / self.diagonal[:, None]

    def _along_basis(self, z: Any, factor: Any) -> Any:
        return z + ((z @ self.basis) * (factor - 1)) @ _transpose(self.basis)


Metric: TypeAlias = Dense | LowRank


def diagonal_metric(diagonal: np.ndarray) -> Metric:
    diagonal = diagonal.astype(np.float64)
    if len(diagonal) <= _MAX_DENSE_SIZE:
        return Dense(np.diag(diagonal))
    return LowRank(diagonal, np.eye(len(diagonal), RANK), np.ones(RANK))


@functools.lru_cache(8)
def _inverse(factor: bytes, size: int) -> np.ndarray:
    """Each factor whitens many times before it changes."""
    return np.linalg.inv(np.frombuffer(factor).reshape(size, size))


def _transpose(x: Any) -> Any:
    return x.T if isinstance(x, np.ndarray) else backend_of(x).transpose(x)
