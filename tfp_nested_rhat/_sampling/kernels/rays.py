"""Proposals that redraw how far out a chain is.

HMC needs a time in proportion to the distance to cross a heavy tail. These take one density for any distance.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from tfp_nested_rhat._sampling.transforms.metric import Metric

# In the metric's standard deviations. A Gaussian has no chain this far out once it has taken a Newton step.
FAR = 4.0
# Distances are proposed within this many e-folds of the usual one.
_LOG_RANGE = 32


class Ray(NamedTuple):
    """A subspace, and a proposal for the log of the distance within it."""

    basis: np.ndarray | None
    """`[D, k]`, orthonormal in whitened coordinates. None stands for the whole space."""
    log_probs: np.ndarray
    """Of equal bins."""

    @classmethod
    def around(cls, basis: np.ndarray | None, size: int, index: float, seen: np.ndarray | None = None) -> "Ray":
        """Proposes a Gaussian's distance in `size` dimensions, with power-law tails of this `index`.

        Args:
          basis: The subspace.
          size: Its dimension.
          index: A proposal mixes quickly if this is less than the index of the target.
          seen: Whitened positions. Half of the proposals are then for the distances that they have, rare ones favoured.
        """
        # A bin is as wide as a Gaussian's own spread in log distance.
        half = math.ceil(_LOG_RANGE * math.sqrt(2 * size))
        log_probs = special.log_softmax(-index * np.abs(np.linspace(-_LOG_RANGE, _LOG_RANGE, 2 * half + 1)))
        ray = cls(basis, log_probs)
        if seen is None:
            return ray
        weights = np.sqrt(np.bincount(ray._locate(seen)[2], minlength=len(log_probs) + 1)[:-1])
        return cls(basis, np.log((np.exp(log_probs) + weights / max(weights.sum(), 1)) / (1 + weights.any())))

    @classmethod
    def heavy(cls, basis: np.ndarray | None, seen: np.ndarray) -> "Ray":
        """For tails as heavy as a Cauchy's, whose index is 1."""
        return cls.around(basis, (seen if basis is None else basis).shape[1], 0.5, seen)

    def redraw(self, z: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The change that is proposed for each whitened position, and its Hastings correction."""
        part, log_distance, old = self._locate(z)
        new = random.choice(len(self.log_probs), len(z), p=special.softmax(self.log_probs))
        stretch = _within(new, len(self.log_probs), random) - log_distance
        sign = random.choice([-1, 1], len(z)) if part.shape[1] == 1 else 1
        change = part * (sign * np.exp(stretch) - 1)[:, None]
        log_correction = part.shape[1] * stretch + np.append(self.log_probs, -np.inf)[old] - self.log_probs[new]
        return change if self.basis is None else change @ self.basis.T, log_correction

    def _locate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The part in the subspace, its log distance, and its bin."""
        part = z if self.basis is None else z @ self.basis
        log_distance = np.log(np.mean(part**2, axis=1)) / 2
        return part, log_distance, _bin(log_distance, len(self.log_probs))


class Lines(NamedTuple):
    """Rays of one dimension. Each chain picks its own, so one density serves them all."""

    directions: np.ndarray
    """`[L, D]`, of unit length in whitened coordinates."""
    log_probs: np.ndarray
    """`[L, bins]`."""

    def redraw(self, z: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """As `Ray.redraw`."""
        parts, rows, num_bins = z @ self.directions.T, np.arange(len(z)), self.log_probs.shape[1]
        line = _pick(probabilities := self._probabilities(parts), random)
        new, old = _pick(np.exp(self.log_probs)[line], random), np.log(np.abs(part := parts[rows, line]))
        log_distance = _within(new, num_bins, random)
        shift = (random.choice([-1, 1], len(z)) * np.exp(log_distance) - part)[:, None]
        back = self._probabilities(parts + shift * (self.directions @ self.directions.T)[line])
        log_probs = np.pad(self.log_probs, [(0, 0), (0, 1)], constant_values=-np.inf)
        log_correction = log_distance - old + log_probs[line, _bin(old, num_bins)] - log_probs[line, new]
        return shift * self.directions[line], log_correction + np.log(back[rows, line] / probabilities[rows, line])

    @staticmethod
    def _probabilities(parts: np.ndarray) -> np.ndarray:
        """Half go to the lines on which a chain is far out, which are those that HMC would be slow to leave."""
        is_far = np.abs(parts) > FAR
        weights = 1 / parts.shape[1] + is_far / np.maximum(is_far.sum(axis=1, keepdims=True), 1)
        return weights / weights.sum(axis=1, keepdims=True)


def _bin(log_distance: np.ndarray, num_bins: int) -> np.ndarray:
    """One past the last if it has none."""
    bins = np.floor((log_distance / _LOG_RANGE + 1) / 2 * num_bins)
    return np.where((bins >= 0) & (bins < num_bins), bins, num_bins).astype(int)


def _within(bins: np.ndarray, num_bins: int, random: np.random.Generator) -> np.ndarray:
    return _LOG_RANGE * (2 * (bins + random.random(len(bins))) / num_bins - 1)


def _pick(probabilities: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A column for each row."""
    return np.sum(np.cumsum(probabilities[:, :-1], axis=1) < random.random((len(probabilities), 1)), axis=1)


class Tails(NamedTuple):
    """Rays from one centre, in the whitened coordinates that they were found in."""

    metric: Metric
    centre: np.ndarray
    rays: tuple[Ray | Lines, ...]
    """Those of one step. Subspaces are for tails that many directions share, as in a multivariate t."""

    def propose(
        self, ray: Ray | Lines, position: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """New positions, and their Hastings corrections."""
        change, log_correction = ray.redraw(self.metric.whiten(position - self.centre), random)
        return position + self.metric.unwhiten(change), log_correction

    def off_the_lines(self, position: np.ndarray) -> np.ndarray:
        """Without the part of each position that moves along lines can change."""
        if not isinstance(lines := self.rays[-1] if self.rays else None, Lines):
            return position
        # Two lines that are almost parallel do not serve the direction in which they differ.
        span = linalg.orth(lines.directions.T, rcond=0.1)
        return position - self.metric.unwhiten(self.metric.whiten(position - self.centre) @ span @ span.T)
