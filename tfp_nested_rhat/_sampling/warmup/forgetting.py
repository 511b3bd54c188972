"""What the chains remember of an earlier moment, the anchor, and how far the ensemble has moved since.

The error that is left of the anchor's is about the memory times the drift, so a stretch of warmup ends when both are
too small to measure.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tfp_nested_rhat._results.history import DRIFT_LEVEL
from tfp_nested_rhat._sampling.ensemble import Chains
from tfp_nested_rhat._sampling.kernel.tuning import median

# The correlation with the anchor that is allowed, besides the largest that chance would give.
_MEMORY = 0.05
# In robust standard deviations. Tails and small groups far away still count, but no one chain takes over.
_CLIP = 10.0
_MAX_CHAINS_FOR_UNITS = 256


class Anchor(NamedTuple):
    """Its columns are the coordinates, the metric's axes, which may hide from every marginal, and the log density."""

    num_steps: int
    num_distinct: int
    """Fewer than the chains, if they have just branched."""
    centre: np.ndarray
    axes: np.ndarray
    loc: np.ndarray
    scale: np.ndarray
    values: np.ndarray
    """`[chains, columns]`, standardized."""

    @classmethod
    def of(cls, chains: Chains, axes: np.ndarray, num_steps: int, num_distinct: int | None = None) -> "Anchor":
        some = np.linspace(0, len(chains.position) - 1, min(len(chains.position), _MAX_CHAINS_FOR_UNITS)).astype(int)
        centre, axes = median(chains.position[some]), axes.astype(chains.position.dtype)
        columns = _columns(chains, centre, axes)
        loc = median(columns[some])
        distance = np.abs(columns[some] - loc)
        scale = 1.48 * median(distance)
        scale = np.where(scale > 0, scale, np.nanmax(distance, axis=0))
        scale = np.where(scale > 0, scale, 1)
        return cls(num_steps, num_distinct or len(columns), centre, axes, loc, scale, (columns - loc) / scale)

    def standardize(self, chains: Chains) -> np.ndarray:
        return (_columns(chains, self.centre, self.axes) - self.loc) / self.scale


class Comparison(NamedTuple):
    memory: float
    """The largest correlation, across chains, between the anchor and the present."""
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
    memory = float(np.maximum(correlation, spread_correlation).max())
    p_values = special.erfc(np.maximum(z, spread_z) / 2**0.5)
    forgotten = memory < _MEMORY + math.sqrt(2 * math.log(num_tests) / n)
    return Comparison(memory, forgotten, np.minimum(num_tests * p_values, 1))


def _correlation_and_drift(before: np.ndarray, after: np.ndarray, num_distinct: int) -> tuple[np.ndarray, np.ndarray]:
    """Both as absolute values, and the drift in standard errors."""
    n, means = len(before), [x.mean(axis=0) for x in (before, after)]
    before, after = before - means[0], after - means[1]
    bb, aa, ab = (np.einsum("ij,ij->j", x, y) / n for x, y in [(before, before), (after, after), (before, after)])
    # A few pilots that happen to lack a tail have both too low a mean square and too low a variance of it.
    variance = np.maximum(bb + aa - 2 * ab, 0) / n + np.maximum(bb, aa) * (1 / num_distinct - 1 / n)
    # What is left of a constant column is rounding.
    return np.abs(ab) / np.sqrt((bb + 1e-8) * (aa + 1e-8)), np.abs(means[1] - means[0]) / np.sqrt(variance + 1e-10)


def _columns(chains: Chains, centre: np.ndarray, axes: np.ndarray) -> np.ndarray:
    centred = chains.position - centre
    return np.column_stack([centred, centred @ axes, chains.log_prob])


def _clipped(values: np.ndarray) -> np.ndarray:
    return np.fmin(np.fmax(values, -_CLIP), _CLIP).astype(np.float32, copy=False)
