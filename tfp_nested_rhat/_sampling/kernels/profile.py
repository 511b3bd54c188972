"""The profile of a coordinate: its marginal density, and a Gaussian for the others at each of its values.

The profile move redraws the coordinate from that marginal, and keeps the standardized residuals of the others, as in
the one-block update of Knorr-Held and Rue (2002). So it reaches a tail that is narrow, wide or curved in one step.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import interpolate, signal, special

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.robust import median

_CELLS_PER_INTERVAL = 8
# The marginal is only an estimate, and a chain cannot leave a cell that is proposed too seldom. So these shares of the
# proposals are spread evenly: over the cells that have this much mass, and over all.
_EVEN_SHARES, _LEAST_MASS = (0.18, 0.02), 1e-7
# In standard deviations. A chain whose partners are further off is in some other tail.
_FAR = 4
# HMC soon crosses a dip in the log density that is any shallower.
_VALLEY = 2.0
# The numbers that are interpolated at once.
_CHUNK = 2**20


class Profile(NamedTuple):
    order: np.ndarray
    """The coordinate, and then the k that it carries along. The first r of those are its partners."""
    knots: np.ndarray
    """`[G]` values of the coordinate."""
    table: np.ndarray
    """`[G, 2 + r, k]`: the means, the log widths, and each partner's column of a unit lower triangular factor."""
    log_densities: np.ndarray
    """`[G]`, of the marginal, up to a constant."""
    misfits: np.ndarray
    """`[G]`: how far the posterior there is from the shape that HMC was tuned for. HMC serves up to 1."""
    is_endless: bool = False
    """Whether it had not begun to lose mass where it could be followed no further."""

    @property
    def coordinate(self) -> int:
        return int(self.order[0])

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges of a fine grid, and the share of the marginal in each of its cells."""
        count = len(self.knots)
        edges = np.interp(
            np.arange(_CELLS_PER_INTERVAL * (count - 1) + 1) / _CELLS_PER_INTERVAL, range(count), self.knots
        )
        log_densities = interpolate.PchipInterpolator(self.knots, self.log_densities)((edges[1:] + edges[:-1]) / 2)
        return edges, special.softmax(log_densities + np.log(np.diff(edges)))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        edges, masses = self.cells()
        return np.interp(levels, np.r_[0, np.cumsum(masses)], edges)

    def basin(self, value: float) -> "Profile":
        """The part between the valleys on either side of a `value`."""
        valleys = signal.find_peaks(-self.log_densities, prominence=_VALLEY)[0]
        ends, side = np.r_[0, valleys, len(self.knots) - 1], np.searchsorted(self.knots[valleys], value)
        knots, table, log_densities, misfits = (x[ends[side] : ends[side + 1] + 1] for x in self[1:5])
        return self._replace(knots=knots, table=table, log_densities=log_densities, misfits=misfits)

    def misfit(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.knots, self.misfits)

    def surplus(self, state: State, usual: State) -> np.ndarray:
        """Each chain's log density, less what some `usual` ones suggest for its value of the coordinate."""
        heights = self.log_densities - self.table[:, 1].sum(axis=1)
        own, of_usual = (
            x.log_density - np.interp(x.position[:, self.coordinate], self.knots, heights) for x in (state, usual)
        )
        return own - median(of_usual)

    def serves(self, position: np.ndarray) -> np.ndarray:
        """Which chains are beyond HMC, and where the profile expects them to be."""
        values, partners = position[:, self.coordinate], self.order[1 : self.table.shape[1] - 1]
        found = (values > self.knots[0]) & (values < self.knots[-1]) & (self.misfit(values) > 1)
        table = np.tensordot(weights(self.knots, values[found]), self.table[..., : len(partners)], 1)
        found[found] = np.all(np.abs(standardize(table, position[np.ix_(found, partners)])) < _FAR, axis=1)
        return found

    def propose(self, position: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """New positions, and their Hastings corrections. A chain beyond the knots stays where it is."""
        edges, masses = self.cells()
        kinds = np.array([masses, masses > _LEAST_MASS, masses >= 0])
        probabilities = [1 - sum(_EVEN_SHARES), *_EVEN_SHARES] @ (kinds / kinds.sum(axis=1, keepdims=True))
        cell = random.choice(len(masses), len(position), p=probabilities)
        log_proposal = np.r_[-np.inf, np.log(probabilities / np.diff(edges)), -np.inf]
        points, log_jacobian = self.carry(position, random.uniform(edges[cell], edges[cell + 1]))
        back = log_proposal[np.searchsorted(edges, position[:, self.coordinate])]
        return np.where(np.isfinite(back)[:, None], points, position), log_jacobian + back - log_proposal[cell + 1]

    def carry(self, position: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matching points at other `values` of the coordinate, and the log of that map's Jacobian."""
        points, log_jacobian, others = position.astype(float), np.zeros(len(position)), self.order[1:]
        before, after = (weights(self.knots, x) for x in (points[:, self.coordinate], values))
        count = min(math.ceil(len(points) * self.table[0].size / _CHUNK), len(points))
        for rows in np.array_split(np.arange(len(points)), count) if count else ():
            old, new = (np.tensordot(x[rows], self.table, 1) for x in (before, after))
            points[np.ix_(rows, others)] = unstandardize(new, standardize(old, points[np.ix_(rows, others)]))
            log_jacobian[rows] = np.sum(new[:, 1] - old[:, 1], axis=1)
        points[:, self.coordinate] = values
        return points, log_jacobian


def weights(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`[values, knots]`, of a cubic that needs only the nearest four, so that a jump spoils no interval far from it."""
    return _spline(knots.astype(float).tobytes())(np.clip(values, knots[0], knots[-1]))


@functools.lru_cache(64)
def _spline(stored: bytes) -> interpolate.CubicHermiteSpline:
    """Each serves many steps."""
    units = np.eye(len(knots := np.frombuffer(stored)))
    return interpolate.CubicHermiteSpline(knots, units, np.gradient(units, knots, axis=0))


def standardize(table: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`[..., k]` values under `[..., 2 + r, k]` rows of a table."""
    x = x - table[..., 0, :]
    for partner in range(table.shape[-2] - 2):
        x = x - x[..., partner, None] * table[..., 2 + partner, :]
    return x / np.exp(table[..., 1, :])


def unstandardize(table: np.ndarray, z: np.ndarray) -> np.ndarray:
    own = z * np.exp(table[..., 1, :])
    return table[..., 0, :] + own + np.einsum("...r,...rk->...k", own[..., : table.shape[-2] - 2], table[..., 2:, :])
