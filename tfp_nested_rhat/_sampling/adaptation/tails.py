"""Finding the ways in which heavy tails lead, and trying the moves along them on copies of the chains."""

import dataclasses

import numpy as np

from tfp_nested_rhat._sampling.adaptation.misfit import MAX_LINES, Misfit
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.kernels.modes import Mode, Parameters
from tfp_nested_rhat._sampling.kernels.rays import FAR, Lines, Ray, Tails
from tfp_nested_rhat._sampling.kernels.tails import AlongTails

_NUM_COPIES = 64
# In a step. Moves that bring in fewer would not renew a tail in the time that they get.
_LEAST_BROUGHT_IN = 0.125
# Of as many draws again, this many are beyond the furthest once in sixteen times. Moves renew only a part of them.
_BEYOND = 4


@dataclasses.dataclass(frozen=True)
class TailAdaptation:
    """It learns the tails that the chains are in, from all of them at the end of a window."""

    has_rays: bool = True
    has_lines: bool = True
    max_line_moves: int = 8
    """In a step, if every chain is far out on a line. They then cost about as much as a trajectory."""

    def fitted(self, mode: Mode, misfit: Misfit) -> Tails:
        slanted, coordinates, size = misfit.directions(misfit.limit()), misfit.coordinates(), len(mode.centre)
        if mode.tails and not (len(slanted) or len(coordinates)):
            return mode.tails
        # A coordinate is an exact direction, where a slanted one has errors that grow with the distance.
        straight = mode.metric.whiten(1.0 * (coordinates[:, None] == np.arange(size)))
        directions = np.vstack([slanted, straight / np.linalg.norm(straight, axis=1, keepdims=True)])
        spaces = [None, slanted.T] if 1 < len(slanted) < min(size, MAX_LINES) else [None]
        rays = [Ray.heavy(basis, misfit.z) for basis in spaces if self.has_rays]
        lines = self._lines(directions, misfit.z) if self.has_lines and size > 1 and len(directions) else []
        return Tails(mode.metric, mode.centre, (*rays, *lines))

    def _lines(self, directions: np.ndarray, seen: np.ndarray) -> list[Lines]:
        """One for each move in a step. The more chains are far out, the more they get."""
        far = np.mean(np.any(np.abs(seen @ directions.T) > FAR, axis=1))
        log_probs = np.array([Ray.heavy(direction[:, None], seen).log_probs for direction in directions])
        return [Lines(directions, log_probs)] * min(round(1 + far * (self.max_line_moves - 1)), len(directions))


def brings_in(random: np.random.Generator, mode: Mode, chains: State, misfit: Misfit, density: Density) -> bool:
    """Whether the moves of a `mode` do so for the furthest `chains`. No straight move leads out of a curved tail."""
    distances = misfit.distances(limit := misfit.limit())
    index = np.resize(np.flatnonzero(distances >= distances.max() / 2), _NUM_COPIES)
    moved = AlongTails().step(random, chains.take(index), Parameters((mode,), 0), density)[0]
    return np.mean(Misfit.of(moved, mode).distances(limit) < distances[index] / 2) > _LEAST_BROUGHT_IN


def reaches_further(random: np.random.Generator, mode: Mode, chains: State, misfit: Misfit, density: Density) -> bool:
    """Whether they find mass that the `chains` lack."""
    moved, limit = AlongTails().step(random, chains, Parameters((mode,), 0), density)[0], misfit.limit()
    return np.sum(Misfit.of(moved, mode).distances(limit) > misfit.distances(limit).max()) >= _BEYOND
