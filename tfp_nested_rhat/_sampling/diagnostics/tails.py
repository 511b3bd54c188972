"""A check of the tails of a user's kernel, which gets no scouts and no moves along tails.

Copies of its chains make those moves, which need no gradient. They keep the posterior, so if they fill a tail, the
chains had not.
"""

import numpy as np
from scipy import special

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.kernels.rays import FAR, Ray, Tails
from tfp_nested_rhat._sampling.kernels.tails import AlongRays, RayParameters
from tfp_nested_rhat._sampling.robust import median, spread
from tfp_nested_rhat._sampling.transforms.metric import diagonal_metric

_NUM_ROUNDS, _MAX_COORDINATES = 16, 4
# A tail is taken to begin at each of these ranks.
_RANKS = np.array([1, 4, 16, 64])
_LEVEL = 1e-3
# Times the furthest chain. A model without a gradient is often a simulator, which may never return from far away.
_REACH = 100


class Furthest:
    """How many chains are beyond where the furthest were, for each column of `[chains, ways]` distances."""

    def __init__(self, distances: np.ndarray) -> None:
        self._ranks = _RANKS[len(distances) / 2 > _RANKS]
        self._starts, self._counts = -np.sort(-distances, axis=0)[self._ranks - 1], list[np.ndarray]()

    def count(self, distances: np.ndarray) -> None:
        self._counts.append(np.sum(distances[:, None] >= self._starts, axis=0))

    def is_too_full(self) -> bool:
        # The number of draws that are due beyond the k-th furthest of independent ones has a gamma distribution.
        p_values = special.gammaincc(self._ranks[:, None], np.mean(self._counts, axis=0))
        return bool(p_values.min(initial=1) * p_values.size < _LEVEL)


def are_thin(random: np.random.Generator, position: np.ndarray, density: Density) -> bool:
    state, centre, widths = density.at(position), median(position).astype(float), spread(position).astype(float)
    flattest, size = _flattest(density, state, centre + 1.5 * FAR * widths * [[-1], [1]]), len(centre)
    bases = [None, *(np.eye(size, 1, -i) for i in flattest if size > 1)]
    tails = Tails(diagonal_metric(widths), centre, tuple(Ray.heavy(x, (position - centre) / widths) for x in bases))

    def distances() -> np.ndarray:
        z = (state.position - centre) / widths
        return np.column_stack([np.linalg.norm(z, axis=1), np.abs(z[:, flattest])])

    furthest = Furthest(distances())
    for _ in range(_NUM_ROUNDS):
        state = AlongRays().step(random, state, RayParameters(tails, _REACH * distances()[:, 0].max()), density)[0]
        furthest.count(distances())
    return furthest.is_too_full()


def _flattest(density: Density, state: State, outside: np.ndarray) -> np.ndarray:
    """The coordinates along which the density falls least on the way `outside`, if it falls less than a Gaussian's."""
    (num_chains, size), falls = state.position.shape, []
    for start in range(0, 2 * size, num_chains):
        side, coordinate = np.divmod(np.arange(start, min(start + num_chains, 2 * size)), size)
        points = state.position[: len(side)].copy()
        points[np.arange(len(side)), coordinate] = outside[side, coordinate]
        falls.append(state.log_density[: len(side)] - density(points)[0])
    fall = np.fmin(*np.concatenate(falls).reshape(2, size))
    ranked = np.argsort(fall)[:_MAX_COORDINATES]
    return ranked[fall[ranked] < 0.75 * FAR**2]
