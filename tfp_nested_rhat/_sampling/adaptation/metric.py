"""Fitting the metric to secants.

A step of HMC moves a chain by s and changes its gradient by y. For a Gaussian, the S that solves S Cov(y) S = Cov(s) is
its covariance, wherever the chains are. At stationarity it is the Fisher estimator of Seyboldt, Carlson and Carpenter.
Each update solves it in the present whitened coordinates, shrunk toward no change, so that few chains will do.
"""

import dataclasses
import math
from typing import ClassVar

import numpy as np

from tfp_nested_rhat._sampling.adaptation.tuning import Evidence
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.robust import clip_rows, spread, thin
from tfp_nested_rhat._sampling.transforms.metric import RANK, Dense, LowRank, Metric


@dataclasses.dataclass(frozen=True)
class MetricAdaptation:
    name: ClassVar[str] = "metric"
    needs_all_chains: ClassVar[bool] = False

    secants_per_coordinate: float = 3
    """With this many, an update goes half of the way. The fewer there are, the more steps are averaged."""
    min_rate: float = 0.3
    """A slower metric would lag behind chains that are still moving."""
    max_rate: float = 0.7
    """A faster one would follow the noise of one step."""
    ridge: float = 0.05
    """The weight of "no change", against the secants of a direction of average size. It fills in those not seen."""
    num_searched: int = 16
    """The new directions that an update of a low-rank metric looks into. Half of the pilots can measure so many."""
    boundary_share: float = 0.1
    """Gradients cannot see a boundary, and so overstate the room along a coordinate that it confines. Once this share
    of trajectories meets one, no coordinate is taken to be wider than the chains are spread."""

    def init(self, mode: Mode) -> Metric:
        return mode.metric

    def update(self, state: Metric, evidence: Evidence) -> Metric:
        if evidence.before is None or evidence.after is None:
            return state
        moves, changes = map(clip_rows, secants(state, evidence.before, evidence.after))
        if not (count := len(moves)):
            return state
        a, b = (math.sqrt(np.mean(np.sum(x**2, axis=1))) for x in (moves, changes))
        rate = min(max(count / (count + self.secants_per_coordinate * moves.shape[1]), self.min_rate), self.max_rate)
        metric = self.fit(state, moves / a, changes / b, a / b, rate)
        if evidence.acceptance.boundary_share >= self.boundary_share:
            metric = metric.scaled(np.minimum(spread(thin(evidence.after.position)) / metric.widths(), 1))
        return metric.aligned() if evidence.num_modes > 1 else metric

    def parameter(self, state: Metric) -> Metric:
        return state

    def fit(self, metric: Metric, moves: np.ndarray, changes: np.ndarray, size: float, rate: float) -> Metric:
        """Goes the share `rate` of the way to the metric that fits some secants.

        Args:
          metric: The present one.
          moves: `[n, D]`, whitened, and scaled to a mean squared length of 1.
          changes: Those of the gradient, likewise.
          size: How many times longer the moves were than the changes, before they were scaled.
          rate: From 0 to 1.
        """
        floor = 1e-3 / moves.shape[1]
        # Each width alone is known far better than the whole matrix, so it goes first, and with less shrinking.
        shape = ((np.mean(moves**2, axis=0) + floor) / (np.mean(changes**2, axis=0) + floor)) ** (rate / 8)
        ratios, moves, changes = shape * size ** (rate / 4), moves / shape, changes * shape
        if isinstance(metric, Dense):
            values, vectors = self._solve(moves, changes, len(ratios))
            return Dense((metric.factor * ratios) @ (vectors * values ** (rate / 2)) @ vectors.T)
        # Half of the chains choose the directions and the others measure them, so that noise is not taken for shape.
        searched = self._most_mismatched(moves[::2], changes[::2])
        values, vectors = self._solve(moves[1::2] @ searched, changes[1::2] @ searched, len(ratios))
        return _product(metric, LowRank(ratios, searched @ vectors, values ** (rate / 2)))

    def _solve(self, moves: np.ndarray, changes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of S, for secants in a subspace of a model with `size` coordinates."""
        n, d = moves.shape
        a, b = (x.T @ x / n + self.ridge * (1 + d / n) / size * np.eye(d) for x in (moves, changes))
        # With B = L L', S is inv(L)' sqrt(L' A L) inv(L).
        factor = np.linalg.cholesky(b)
        values, vectors = np.linalg.eigh(factor.T @ a @ factor)
        half = np.linalg.solve(factor.T, vectors * values**0.25)
        return np.linalg.eigh(half @ half.T)

    def _most_mismatched(self, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """`[D, r]`: orthonormal directions in which the metric is furthest off.

        Where it is right, each change undoes its move. So their sums show the other directions free of sampling noise.
        """
        misfits = moves + changes
        weights = np.linalg.eigh(misfits @ misfits.T)[1][:, -self.num_searched :]
        return np.linalg.qr(misfits.T @ weights)[0]


def secants(metric: Metric, before: State, after: State) -> tuple[np.ndarray, np.ndarray]:
    """The whitened moves of chains and the changes in their gradients; none if they are too few to learn from."""
    moves = metric.whiten(thin(after.position) - thin(before.position))
    changes = metric.whiten_gradient(thin(after.gradient) - thin(before.gradient))
    sizes = np.sum(moves**2, axis=1) * np.sum(changes**2, axis=1)
    usable = np.isfinite(sizes) & (sizes > 0)
    usable &= usable.sum() >= 4
    return moves[usable], changes[usable]


def _product(metric: LowRank, update: LowRank) -> LowRank:
    """Cut down to the directions that are stretched most."""
    ratios, diagonal = update.diagonal[:, None], metric.diagonal * update.diagonal
    # In units of the new diagonal, the product of the two factors is the identity outside this span.
    span = np.linalg.qr(np.hstack([metric.basis / ratios, metric.basis * ratios, update.basis]))[0]
    left, stretch, _ = np.linalg.svd((metric.unwhiten(update.unwhiten(span.T)) / diagonal @ span).T)
    kept = np.argsort(-np.abs(np.log(stretch)))[:RANK]
    return LowRank(diagonal, span @ left[:, kept], stretch[kept])
