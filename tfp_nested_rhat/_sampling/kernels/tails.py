"""Heavy tails: finding the ways in which they lead, and a move that redraws how far along one a chain is.

HMC needs a time in proportion to the distance to cross a heavy tail. This move takes one density for any distance.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tfp_nested_rhat._sampling.chains import Chains
from tfp_nested_rhat._sampling.transforms.metric import Metric

# In the metric's standard deviations. A Gaussian has no chain this far out once it has taken a Newton step.
FAR = 4.0
# Of each kind, slanted and along a coordinate. More would each get too few turns.
_MAX_LINES = 64
# The moves along lines in a step, if every chain is far out on one.
_MAX_TURNS = 8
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
        """The change that is proposed for each whitened position, and its term in the log acceptance ratio."""
        part, log_distance, old = self._locate(z)
        new = random.choice(len(self.log_probs), len(z), p=special.softmax(self.log_probs))
        stretch = _within(new, len(self.log_probs), random) - log_distance
        sign = random.choice([-1, 1], len(z)) if part.shape[1] == 1 else 1
        change = part * (sign * np.exp(stretch) - 1)[:, None]
        log_ratio = part.shape[1] * stretch + np.append(self.log_probs, -np.inf)[old] - self.log_probs[new]
        return change if self.basis is None else change @ self.basis.T, log_ratio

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
        line = _pick(chances := self._chances(parts), random)
        new, old = _pick(np.exp(self.log_probs)[line], random), np.log(np.abs(part := parts[rows, line]))
        log_distance = _within(new, num_bins, random)
        shift = (random.choice([-1, 1], len(z)) * np.exp(log_distance) - part)[:, None]
        back = self._chances(parts + shift * (self.directions @ self.directions.T)[line])
        log_probs = np.pad(self.log_probs, [(0, 0), (0, 1)], constant_values=-np.inf)
        log_ratio = log_distance - old + log_probs[line, _bin(old, num_bins)] - log_probs[line, new]
        return shift * self.directions[line], log_ratio + np.log(back[rows, line] / chances[rows, line])

    @staticmethod
    def _chances(parts: np.ndarray) -> np.ndarray:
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


def _pick(chances: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A column for each row."""
    return np.sum(np.cumsum(chances[:, :-1], axis=1) < random.random((len(chances), 1)), axis=1)


class Tails(NamedTuple):
    """Rays from one centre, in the whitened coordinates that they were found in."""

    metric: Metric
    centre: np.ndarray
    rays: tuple[Ray | Lines, ...]
    """Those of one step. Subspaces are for tails that many directions share, as in a multivariate t."""

    def propose(
        self, ray: Ray | Lines, position: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """New positions, and their terms in the log acceptance ratio."""
        change, log_ratio = ray.redraw(self.metric.whiten(position - self.centre), random)
        return position + self.metric.colour(change), log_ratio


class Misfit(NamedTuple):
    """How some chains depart from the Gaussian of a metric and a centre."""

    z: np.ndarray
    """Their whitened positions."""
    aims: np.ndarray
    """Where a Newton step would take them: to 0 in Gaussian directions, and nowhere along a heavy tail."""
    excess: np.ndarray
    """`[chains, D]`: in each of the model's coordinates, how far out a chain both is and would stay."""

    @classmethod
    def of(cls, chains: Chains, metric: Metric, centre: np.ndarray) -> "Misfit":
        offset, widths = chains.position - centre, metric.widths()
        z = metric.whiten(offset)
        aims = np.nan_to_num(z + metric.whiten_gradient(chains.gradient), nan=0, posinf=0, neginf=0)
        return cls(z, aims, np.fmin(np.abs(offset), metric.colour(aims) * np.sign(offset)) / widths)

    def limit(self) -> float:
        """The longest aim that is ordinary for these chains, whose many small misfits add up."""
        return math.sqrt(FAR**2 + 2 * np.median(np.sum(self.aims**2, axis=1)))

    def is_far(self, limit: float) -> np.ndarray:
        """Which chains are far out on flat ground. On steep ground a Newton step overshoots instead."""
        length = np.linalg.norm(self.aims, axis=1)
        outward = np.sum(self.z * self.aims, axis=1) > length * np.maximum(length / 2, FAR)
        return (outward & (length > limit)) | (self.excess.max(axis=1) > FAR)

    def directions(self, limit: float) -> np.ndarray:
        """`[k, D]`, orthonormal. The chain that is furthest out in heavy tails is so in one of them alone."""
        aims, found = self.aims[self.is_far(limit)], list[np.ndarray]()
        aims = aims[np.argsort(-np.sum(aims**2, axis=1))[: 4 * _MAX_LINES]]
        while len(found) < _MAX_LINES and (lengths := np.linalg.norm(aims, axis=1)).max(initial=0) > limit:
            direction = aims[lengths.argmax()] / lengths.max()
            # Others that are far out the same way average its errors away.
            direction = (aims @ direction / lengths.max()) ** 3 @ aims
            found.append(direction / np.linalg.norm(direction))
            aims = aims - np.outer(aims @ found[-1], found[-1])
        return np.reshape(found, (-1, self.z.shape[1]))

    def coordinates(self) -> np.ndarray:
        """Those in which a chain is far out, and much further than in any other. The furthest come first."""
        excess = self.excess[self.excess.max(axis=1) > FAR]
        excess = excess[np.sum(2 * excess > excess.max(axis=1, keepdims=True), axis=1) == 1]
        ranked = excess.argmax(axis=1)[np.argsort(-excess.max(axis=1))]
        return np.array(list(dict.fromkeys(ranked))[:_MAX_LINES], int)


def find(chains: Chains, metric: Metric, centre: np.ndarray, expected: bool) -> Tails | None:
    """The tails that `chains` are in. If none is in any, there are none, unless they are `expected`."""
    misfit, size = Misfit.of(chains, metric, centre), len(centre)
    slanted, coordinates = misfit.directions(misfit.limit()), misfit.coordinates()
    if not (expected or len(slanted) or len(coordinates)):
        return None
    # A coordinate is an exact direction, where a slanted one has errors that grow with the distance.
    straight = metric.whiten(1.0 * (coordinates[:, None] == np.arange(size)))
    directions = np.vstack([slanted, straight / np.linalg.norm(straight, axis=1, keepdims=True)])
    spaces = [None, slanted.T] if 1 < len(slanted) < min(size, _MAX_LINES) else [None]
    lines = _lines(directions, misfit.z) if size > 1 and len(directions) else []
    return Tails(metric, centre, (*(Ray.heavy(basis, misfit.z) for basis in spaces), *lines))


def _lines(directions: np.ndarray, seen: np.ndarray) -> list[Lines]:
    """One for each move in a step. The more chains are far out, the more they get."""
    far = np.mean(np.any(np.abs(seen @ directions.T) > FAR, axis=1))
    log_probs = np.array([Ray.heavy(direction[:, None], seen).log_probs for direction in directions])
    return [Lines(directions, log_probs)] * min(round(1 + far * (_MAX_TURNS - 1)), len(directions))
