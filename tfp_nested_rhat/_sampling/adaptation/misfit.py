"""How chains depart from the Gaussian of a metric and a centre, which shows tails and other modes."""

import math
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.kernels.rays import FAR

# The most directions, and the most coordinates. More would each get too few moves.
MAX_LINES = 64


class Misfit(NamedTuple):
    z: np.ndarray
    """Their whitened positions."""
    newton_ends: np.ndarray
    """Where a Newton step would take them: to 0 in Gaussian directions, and nowhere along a heavy tail."""
    excess: np.ndarray
    """`[chains, D]`: in each of the model's coordinates, how far out a chain both is and would stay."""

    @classmethod
    def of(cls, state: State, mode: Mode) -> "Misfit":
        metric, offset, widths = mode.metric, state.position - mode.centre, mode.metric.widths()
        z = metric.whiten(offset)
        newton_ends = np.nan_to_num(z + metric.whiten_gradient(state.gradient), nan=0, posinf=0, neginf=0)
        return cls(z, newton_ends, np.fmin(np.abs(offset), metric.unwhiten(newton_ends) * np.sign(offset)) / widths)

    def limit(self) -> float:
        """How far from the centre a Newton step may end and be ordinary, since many small misfits add up."""
        return math.sqrt(FAR**2 + 2 * np.median(np.sum(self.newton_ends**2, axis=1)))

    def is_far(self, limit: float) -> np.ndarray:
        """Which chains are far out on flat ground. On steep ground a Newton step overshoots instead."""
        length = np.linalg.norm(self.newton_ends, axis=1)
        outward = np.sum(self.z * self.newton_ends, axis=1) > length * np.maximum(length / 2, FAR)
        return (outward & (length > limit)) | (self.excess.max(axis=1) > FAR)

    def is_heavy(self, mode: Mode) -> bool:
        """Whether a chain is further out than an exponential tail would put any of so many.

        HMC serves such a tail if its scale is no more than the width that the trajectories are made for.
        """
        width = max(mode.trajectory_length / (math.pi / 2), 1)
        return bool(self.distances(self.limit()).max() > width * (FAR + math.log(len(self.z))))

    def distances(self, limit: float) -> np.ndarray:
        """How far out on flat ground each chain is, or 0 if it is not far."""
        lengths = np.linalg.norm(self.newton_ends, axis=1)
        slanted = np.fmin(np.sum(self.z * self.newton_ends, axis=1) / lengths, lengths) - limit + FAR
        return np.where(self.is_far(limit), np.fmax(slanted, self.excess.max(axis=1)), 0)

    def directions(self, limit: float) -> np.ndarray:
        """`[k, D]`, orthonormal. The chain that is furthest out in heavy tails is so in one of them alone."""
        newton_ends, found = self.newton_ends[self.is_far(limit)], list[np.ndarray]()
        newton_ends = newton_ends[np.argsort(-np.sum(newton_ends**2, axis=1))[: 4 * MAX_LINES]]
        while len(found) < MAX_LINES and (lengths := np.linalg.norm(newton_ends, axis=1)).max(initial=0) > limit:
            direction = newton_ends[lengths.argmax()] / lengths.max()
            # Others that are far out the same way average its errors away.
            direction = (newton_ends @ direction / lengths.max()) ** 3 @ newton_ends
            found.append(direction / np.linalg.norm(direction))
            newton_ends = newton_ends - np.outer(newton_ends @ found[-1], found[-1])
        return np.reshape(found, (-1, self.z.shape[1]))

    def coordinates(self) -> np.ndarray:
        """Those in which a chain is far out, and much further than in any other. The furthest come first."""
        excess = self.excess[self.excess.max(axis=1) > FAR]
        excess = excess[np.sum(2 * excess > excess.max(axis=1, keepdims=True), axis=1) == 1]
        ranked = excess.argmax(axis=1)[np.argsort(-excess.max(axis=1))]
        return np.array(list(dict.fromkeys(ranked))[:MAX_LINES], int)
