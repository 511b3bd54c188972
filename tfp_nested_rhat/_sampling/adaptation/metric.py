"""Fitting the metric to windows of positions and gradients.

A step of HMC moves a chain by s and changes its gradient by y. For a Gaussian, the S that solves S Cov(y) S = Cov(s) is
its covariance, wherever the chains are. At stationarity it is the Fisher estimator of Seyboldt, Carlson and Carpenter.
Unlike the positions themselves, these secants do not span the gap between two modes. Each fit is made in the present
whitened coordinates, and shrunk toward no change, so that few chains will do.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.adaptation.tuning import Evidence
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.robust import clip_rows, spread, thin
from tfp_nested_rhat._sampling.transforms.metric import RANK, Dense, LowRank, Metric

# The weight of "no change", against a direction of average size. It fills in those that were not seen.
_RIDGE = 0.05


class Window(NamedTuple):
    metric: Metric
    length: int = 1
    """In chains that are seen. It is full once it has seen so many."""
    num_seen: int = 0
    rows: tuple[np.ndarray, ...] = ()
    """Each is of `secants`."""


@dataclasses.dataclass(frozen=True)
class MetricAdaptation:
    """It fits the metric at the end of each window, and the windows grow."""

    name: ClassVar[str] = "metric"

    growth: float = 1.4
    """Of the windows. A metric that has twice the draws is little better, so they need not grow faster."""
    max_rows: int = 4096
    max_numbers: int = 2**22
    """A window keeps at most so many rows, and so many numbers of each kind, from evenly spaced steps."""
    max_dense_size: int = 1280
    """Beyond it, a dense metric costs more than most gradients, and a window has too few rows for it."""
    least_stretch: float = 1.5
    """A low-rank metric that needs more than this in all of its directions has too few of them, and turns dense."""
    boundary_share: float = 0.1
    """Gradients cannot see a boundary, and so overstate the room along a coordinate that it confines. Once this share
    of trajectories meets one, no coordinate is taken to be wider than the chains are spread."""

    def init(self, mode: Mode) -> Window:
        return Window(mode.metric)

    def update(self, state: Window, evidence: Evidence) -> Window:
        metric = evidence.mode.metric
        if evidence.before is None or evidence.after is None:
            return state._replace(metric=metric)
        rows, count = state.rows, len(thin(evidence.after.log_density))
        room = max(min(self.max_rows, self.max_numbers // len(evidence.mode.centre)), count)
        if sum(x.shape[1] for x in rows) <= room * state.num_seen / state.length:
            rows = *rows, secants(evidence.before, evidence.after)
        if (num_seen := state.num_seen + count) < state.length:
            return Window(metric, state.length, num_seen, rows)
        metric = self.fitted(metric, np.concatenate(rows, axis=1))
        if evidence.acceptance.boundary_share >= self.boundary_share:
            metric = metric.scaled(np.minimum(spread(thin(evidence.after.position)) / metric.widths(), 1))
        length = int(self.growth * max(state.length, count / self.growth**2))
        return Window(metric.aligned() if evidence.num_modes > 1 else metric, length)

    def parameter(self, state: Window) -> Metric:
        return state.metric

    def fitted(self, metric: Metric, rows: np.ndarray) -> Metric:
        moves, changes = map(clip_rows, whitened(metric, rows))
        if not len(moves):
            return metric
        a, b = (math.sqrt(np.mean(np.sum(x**2, axis=1))) for x in (moves, changes))
        is_full = isinstance(metric, LowRank) and np.abs(np.log(metric.stretch)).min() > math.log(self.least_stretch)
        if is_full and moves.shape[1] <= self.max_dense_size:
            metric = Dense(metric.unwhiten(np.eye(moves.shape[1])).T)
        return fit(metric, moves / a, changes / b, a / b, 1, 1)


def secants(before: State, after: State) -> np.ndarray:
    """`[2, chains, D]`: the moves of some chains, and the changes in their gradients."""
    return np.array([thin(after.position) - thin(before.position), thin(after.gradient) - thin(before.gradient)])


def whitened(metric: Metric, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of some `secants` that can be learned from; none if they are too few."""
    moves, changes = metric.whiten(rows[0]), metric.whiten_gradient(rows[1])
    sizes = np.sum(moves**2, axis=1) * np.sum(changes**2, axis=1)
    usable = np.isfinite(sizes) & (sizes > 0)
    usable &= usable.sum() >= 4
    return moves[usable], changes[usable]


def fit(metric: Metric, moves: np.ndarray, changes: np.ndarray, size: float, rate: float, of_widths: float) -> Metric:
    """Goes the share `rate` of the way to the metric that fits some rows.

    Args:
      metric: The present one.
      moves: `[n, D]` whitened, and scaled to a mean squared length of 1.
      changes: Those of the gradient, likewise.
      size: How many times longer the moves were than the changes, before they were scaled.
      rate: From 0 to 1.
      of_widths: The share for each width alone, which is known far better than the whole matrix and so goes first.
    """
    floor = 1e-3 / moves.shape[1]
    shape = ((np.mean(moves**2, axis=0) + floor) / (np.mean(changes**2, axis=0) + floor)) ** (of_widths / 4)
    ratios, moves, changes = shape * size ** (of_widths / 2), moves / shape, changes * shape
    if isinstance(metric, Dense):
        values, vectors = _solve(moves, changes, len(ratios))
        return Dense((metric.factor * ratios) @ (vectors * values ** (rate / 2)) @ vectors.T)
    # Half of the rows choose the directions and the others measure them, so that noise is not taken for shape.
    half = len(moves) // 2
    searched = _most_mismatched(moves[::2], changes[::2], min(max(half // 4, RANK // 2), 2 * RANK))
    values, vectors = _solve(moves[1::2] @ searched, changes[1::2] @ searched, len(ratios))
    return _product(metric, LowRank(ratios, searched @ vectors, values ** (rate / 2)))


def _solve(moves: np.ndarray, changes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of S, for rows in a subspace of a model with `size` coordinates."""
    n, d = moves.shape
    a, b = (x.T @ x / n + _RIDGE * (1 + d / n) / size * np.eye(d) for x in (moves, changes))
    # With B = L L', S is inv(L)' sqrt(L' A L) inv(L).
    factor = np.linalg.cholesky(b)
    values, vectors = np.linalg.eigh(factor.T @ a @ factor)
    half = np.linalg.solve(factor.T, vectors * values**0.25)
    return np.linalg.eigh(half @ half.T)


def _most_mismatched(moves: np.ndarray, changes: np.ndarray, count: int) -> np.ndarray:
    """`[D, count]`: orthonormal directions in which the metric is furthest off.

    Where it is right, each change undoes its move. So their sums show the other directions free of sampling noise.
    """
    misfits = thin(moves + changes, 512)
    weights = np.linalg.eigh(misfits @ misfits.T)[1][:, -count:]
    return np.linalg.qr(misfits.T @ weights)[0]


def _product(metric: LowRank, update: LowRank) -> LowRank:
    """Cut down to the directions that are stretched most."""
    ratios, diagonal = update.diagonal[:, None], metric.diagonal * update.diagonal
    # In units of the new diagonal, the product of the two factors is the identity outside this span.
    span = np.linalg.qr(np.hstack([metric.basis / ratios, metric.basis * ratios, update.basis]))[0]
    left, stretch, _ = np.linalg.svd((metric.unwhiten(update.unwhiten(span.T)) / diagonal @ span).T)
    kept = np.argsort(-np.abs(np.log(stretch)))[:RANK]
    return LowRank(diagonal, span @ left[:, kept], stretch[kept])
