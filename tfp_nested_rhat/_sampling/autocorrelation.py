"""The autocorrelation of the chains since some reference positions, and how far the ensemble has drifted from those.

The error that is left of the reference's is about the one times the other, so a stage of warmup ends when both are too
small to measure.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tfp_nested_rhat._results.history import DRIFT_LEVEL
from tfp_nested_rhat._sampling.adaptation.misfit import Misfit
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.kernels.modes import Modes, carry, likeliest, log_masses, members
from tfp_nested_rhat._sampling.robust import clip_rows, median, spread, thin

# The autocorrelation that is allowed, besides the largest that chance would give.
_ALLOWED = 0.05
# In robust standard deviations. Tails and small groups far away still count, but no one chain takes over.
_CLIP = 10.0
_BULK = 2.5
_MAX_CHAINS_FOR_UNITS, _MAX_FAR_CHAINS = 256, 512


class Reference(NamedTuple):
    """Its columns are the coordinates, axes that may hide from every marginal, the labels, and the log density."""

    num_steps: int
    num_distinct: int
    """Fewer than the chains, if they have just branched."""
    centre: np.ndarray
    axes: np.ndarray
    loc: np.ndarray
    unit: np.ndarray
    values: np.ndarray
    """`[chains, columns]`, standardized."""
    modes: Modes = ()
    """If there are several. Chains are then seen as if in the first, or their jumps would hide all else."""
    chosen: tuple[int, int] = (0, 0)
    """The range of columns that were chosen because these chains are far out in them, and so fall back by chance."""
    bulk_age: int = 0
    """The steps after which all but the furthest chains had forgotten it, once they have."""

    @classmethod
    def of(
        cls, state: State, modes: Modes, num_steps: int, num_distinct: int | None = None, has_axes: bool = True
    ) -> "Reference":
        """A user's kernel has no `modes`."""
        some = np.linspace(0, state.num_chains - 1, min(state.num_chains, _MAX_CHAINS_FOR_UNITS)).astype(int)
        ranked = tuple(modes[i] for i in np.argsort(-log_masses(modes))) if len(modes) > 1 else ()
        centre = ranked[0].centre if ranked else median(state.position[some])
        own, chosen = _axes(state, (ranked or modes) if has_axes else ())
        axes, first = np.hstack([own, chosen]).astype(state.position.dtype), sum(own.shape)
        # A tail that scouts have filled does drift.
        span = first, first + chosen.shape[1] * (not any(mode.tails for mode in modes))
        columns = _columns(state, centre, axes, ranked)
        loc, unit = median(columns[some]), spread(columns[some])
        values = (columns - loc) / unit
        return cls(num_steps, num_distinct or len(columns), centre, axes, loc, unit, values, ranked, span)

    def compare(self, state: State) -> "Comparison":
        """Looks at each column, and at its square, which is slow to change for chains in a tail."""
        values = (_columns(state, self.centre, self.axes, self.modes) - self.loc) / self.unit
        n, num_tests = len(values), 2 * values.shape[1]
        before, after = _clipped(self.values), _clipped(values)
        (correlation, z), (spread_correlation, spread_z) = (
            _correlation_and_drift(*pair, self.num_distinct) for pair in [(before, after), (before**2, after**2)]
        )
        autocorrelations = np.maximum(correlation, spread_correlation)
        p_values = special.erfc(np.maximum(z, spread_z) / 2**0.5)
        p_values[slice(*self.chosen)] = 1
        limit = _ALLOWED + math.sqrt(2 * math.log(num_tests) / n)
        forgotten = is_bulk_forgotten = bool(autocorrelations.max() < limit)
        if not forgotten and np.isfinite(autocorrelations).all():
            before, after = (np.clip(x[:, autocorrelations >= limit], -_BULK, _BULK) for x in (before, after))
            is_bulk_forgotten = all(_correlation_and_drift(before**k, after**k, n)[0].max() < limit for k in (1, 2))
        p_values = np.minimum(num_tests * p_values, 1)
        return Comparison(self, values, autocorrelations, forgotten, is_bulk_forgotten, p_values)


class Comparison(NamedTuple):
    reference: Reference
    values: np.ndarray
    """The present ones, as the reference standardizes them."""
    autocorrelations: np.ndarray
    """For each column, across chains."""
    forgotten: bool
    is_bulk_forgotten: bool
    """Whether all that is left is in the few chains that were furthest out."""
    drift_p_values: np.ndarray
    """For each column, corrected for their number."""

    @property
    def drifted(self) -> bool:
        return bool(self.drift_p_values.min() <= DRIFT_LEVEL)

    def noted(self, num_steps: int) -> "Comparison":
        """With the reference's `bulk_age`, if it was made at `num_steps` and is the first to show that."""
        if self.reference.bulk_age or not self.is_bulk_forgotten:
            return self
        return self._replace(reference=self.reference._replace(bulk_age=num_steps - self.reference.num_steps))

    def autocorrelation_of_labels(self) -> float:
        return float(self.autocorrelations[-1 - len(self.reference.modes) : -1].max(initial=0))

    def has_stayers(self) -> bool:
        """Whether too many of the furthest chains are nearer to where they were than almost any other chain is.

        Among heavy tails, a few chains that are caught in a small mode show in no correlation.
        """
        end = -1 - len(self.reference.modes)
        before, after = (np.nan_to_num(x[:, :end].astype(float)) for x in (self.reference.values, self.values))
        far = np.argsort(-np.sum(before**2, axis=1))[: min(len(before) // 4, _MAX_FAR_CHAINS)]
        distances = np.sum(after**2, axis=1) - 2 * before[far] @ after.T
        ranks = np.sum(distances <= distances[np.arange(len(far)), far, None], axis=1)
        limits = np.ceil(len(after) / np.array([256, 32]))
        sizes = np.ceil(len(far) / np.array([[1], [2], [4]])).astype(int)
        counts = np.cumsum(ranks[:, None] <= limits, axis=0)[sizes[:, 0] - 1]
        return bool(special.bdtrc(counts - 1, sizes, limits / len(after)).min() < DRIFT_LEVEL)


def _correlation_and_drift(before: np.ndarray, after: np.ndarray, num_distinct: int) -> tuple[np.ndarray, np.ndarray]:
    """Both as absolute values, and the drift in standard errors."""
    n, means = len(before), [x.mean(axis=0) for x in (before, after)]
    before, after = before - means[0], after - means[1]
    bb, aa, ab = (np.einsum("ij,ij->j", x, y) / n for x, y in [(before, before), (after, after), (before, after)])
    # A few pilots that happen to lack a tail have both too low a mean square and too low a variance of it.
    variance = np.maximum(bb + aa - 2 * ab, 0) / n + np.maximum(bb, aa) * (1 / num_distinct - 1 / n)
    # What is left of a constant column is rounding.
    return np.abs(ab) / np.sqrt((bb + 1e-8) * (aa + 1e-8)), np.abs(means[1] - means[0]) / np.sqrt(variance + 1e-10)


def _axes(state: State, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
    """As weights on the coordinates: the metric's own, and the ways to any far tails or modes."""
    if not modes:
        return (none := np.zeros([state.position.shape[1], 0])), none
    labels, found = likeliest(modes, state.position), []
    for i, own in members(modes, labels):
        misfit = Misfit.of(state.take(own), modes[i])
        found.append(
            modes[0].metric.weights(np.vstack([misfit.directions(misfit.limit()), _widest(misfit.newton_ends)]))
        )
    return modes[0].metric.axes(), np.hstack(found)


def _widest(ends: np.ndarray) -> np.ndarray:
    """The directions in which Newton steps lead further apart than sampling noise explains, as between two modes."""
    ends = clip_rows(thin(ends))
    (n, d), ends = ends.shape, ends - ends.mean(axis=0)
    edge = (1 + math.sqrt(d / n)) ** 2 * max(np.mean(ends**2), 1)
    if np.sum(ends**2) / n < edge:
        return ends[:0]
    values, weights = np.linalg.eigh(ends @ ends.T / n)
    return (weights[:, values > edge] / np.sqrt(n * values[values > edge])).T @ ends


def _columns(state: State, centre: np.ndarray, axes: np.ndarray, several: Modes) -> np.ndarray:
    if not several:
        centred = state.position - centre
        return np.column_stack([centred, centred @ axes, state.log_density])
    labels = likeliest(several, state.position)
    centred = carry(several, state.position, labels, 0 * labels) - centre
    depth = state.log_density - np.array([mode.log_density for mode in several])[labels]
    return np.column_stack([centred, centred @ axes, labels[:, None] == np.arange(len(several)), depth])


def _clipped(values: np.ndarray) -> np.ndarray:
    return np.fmin(np.fmax(values, -_CLIP), _CLIP).astype(np.float32, copy=False)
