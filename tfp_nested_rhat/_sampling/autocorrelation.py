"""What the chains remember of an earlier moment, the anchor, and how far the ensemble has moved since.

The error that is left of the anchor's is about the memory times the drift, so a stretch of warmup ends when both are
too small to measure.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tfp_nested_rhat._results.history import DRIFT_LEVEL
from tfp_nested_rhat._sampling.chains import Chains, Ensemble
from tfp_nested_rhat._sampling.kernels import modes as regions
from tfp_nested_rhat._sampling.kernels.modes import Regions
from tfp_nested_rhat._sampling.kernels.tails import Misfit
from tfp_nested_rhat._sampling.robust import clip_rows, median, spread, thin

# The correlation with the anchor that is allowed, besides the largest that chance would give.
_MEMORY = 0.05
# In robust standard deviations. Tails and small groups far away still count, but no one chain takes over.
_CLIP = 10.0
_MAX_CHAINS_FOR_UNITS, _MAX_FAR_CHAINS = 256, 512


class Anchor(NamedTuple):
    """Its columns are the coordinates, axes that may hide from every marginal, the regions, and the log density."""

    num_steps: int
    num_distinct: int
    """Fewer than the chains, if they have just branched."""
    centre: np.ndarray
    axes: np.ndarray
    loc: np.ndarray
    scale: np.ndarray
    values: np.ndarray
    """`[chains, columns]`, standardized."""
    regions: Regions = ()
    """If there are several. Chains are then seen as if in the first, or their jumps would hide all other memory."""

    @classmethod
    def of(cls, chains: Chains, tuning: Regions, num_steps: int, num_distinct: int | None = None) -> "Anchor":
        """`tuning` is empty for a user's kernel."""
        some = np.linspace(0, len(chains.position) - 1, min(len(chains.position), _MAX_CHAINS_FOR_UNITS)).astype(int)
        ranked = tuple(tuning[i] for i in np.argsort(-regions.log_masses(tuning))) if len(tuning) > 1 else ()
        centre = ranked[0].centre if ranked else median(chains.position[some])
        axes = _axes(chains, ranked or tuning).astype(chains.position.dtype)
        columns = _columns(chains, centre, axes, ranked)
        loc, scale = median(columns[some]), spread(columns[some])
        return cls(num_steps, num_distinct or len(columns), centre, axes, loc, scale, (columns - loc) / scale, ranked)

    @classmethod
    def at(cls, ensemble: Ensemble, num_distinct: int | None = None) -> "Anchor":
        return cls.of(ensemble.chains, ensemble.regions, ensemble.num_steps, num_distinct)

    def standardize(self, chains: Chains) -> np.ndarray:
        return (_columns(chains, self.centre, self.axes, self.regions) - self.loc) / self.scale


class Comparison(NamedTuple):
    memories: np.ndarray
    """For each column, the correlation across chains between the anchor and the present."""
    forgotten: bool
    drift_p_values: np.ndarray
    """For each column, corrected for their number."""

    @property
    def drifted(self) -> bool:
        return bool(self.drift_p_values.min() <= DRIFT_LEVEL)


def compare(anchor: Anchor, values: np.ndarray) -> Comparison:
    """Looks at each standardized column, and at its square, which is slow to change for chains in a tail."""
    n, num_tests = len(values), 2 * values.shape[1]
    before, after = _clipped(anchor.values), _clipped(values)
    (correlation, z), (spread_correlation, spread_z) = (
        _correlation_and_drift(*pair, anchor.num_distinct) for pair in [(before, after), (before**2, after**2)]
    )
    memories = np.maximum(correlation, spread_correlation)
    p_values = special.erfc(np.maximum(z, spread_z) / 2**0.5)
    forgotten = float(memories.max()) < _MEMORY + math.sqrt(2 * math.log(num_tests) / n)
    return Comparison(memories, forgotten, np.minimum(num_tests * p_values, 1))


def has_stayers(anchor: Anchor, values: np.ndarray) -> bool:
    """Whether too many of the furthest chains are nearer to where they were than almost any other chain is.

    Among heavy tails, a few chains that are caught in a small mode show in no correlation.
    """
    before, after = (np.nan_to_num(x[:, : -1 - len(anchor.regions)].astype(float)) for x in (anchor.values, values))
    far = np.argsort(-np.sum(before**2, axis=1))[: min(len(before) // 4, _MAX_FAR_CHAINS)]
    distances = np.sum(after**2, axis=1) - 2 * before[far] @ after.T
    ranks = np.sum(distances <= distances[np.arange(len(far)), far, None], axis=1)
    limits, sizes = np.ceil(len(after) / np.array([256, 32])), np.ceil(len(far) / np.array([[1], [2], [4]])).astype(int)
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


def _axes(chains: Chains, tuning: Regions) -> np.ndarray:
    """As weights on the coordinates: the metric's own, and the ways to any far tails or modes."""
    if not tuning:
        return np.zeros([chains.position.shape[1], 0])
    labels, found = regions.likeliest(tuning, chains.position), [tuning[0].metric.axes()]
    for i, own in regions.members(tuning, labels):
        misfit = Misfit.of(chains.take(own), tuning[i].metric, tuning[i].centre)
        found.append(tuning[0].metric.weights(np.vstack([misfit.directions(misfit.limit()), _widest(misfit.aims)])))
    return np.hstack(found)


def _widest(aims: np.ndarray) -> np.ndarray:
    """The directions in which Newton steps lead further apart than sampling noise explains, as between two modes."""
    aims = clip_rows(thin(aims))
    (n, d), aims = aims.shape, aims - aims.mean(axis=0)
    edge = (1 + math.sqrt(d / n)) ** 2 * max(np.mean(aims**2), 1)
    if np.sum(aims**2) / n < edge:
        return aims[:0]
    values, weights = np.linalg.eigh(aims @ aims.T / n)
    return (weights[:, values > edge] / np.sqrt(n * values[values > edge])).T @ aims


def _columns(chains: Chains, centre: np.ndarray, axes: np.ndarray, several: Regions) -> np.ndarray:
    if not several:
        centred = chains.position - centre
        return np.column_stack([centred, centred @ axes, chains.log_prob])
    labels = regions.likeliest(several, chains.position)
    centred = regions.carry(several, chains.position, labels, 0 * labels) - centre
    depth = chains.log_prob - np.array([region.height for region in several])[labels]
    return np.column_stack([centred, centred @ axes, labels[:, None] == np.arange(len(several)), depth])


def _clipped(values: np.ndarray) -> np.ndarray:
    return np.fmin(np.fmax(values, -_CLIP), _CLIP).astype(np.float32, copy=False)
