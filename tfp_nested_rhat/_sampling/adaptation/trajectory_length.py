"""How long trajectories are."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.adaptation.tuning import Evidence
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.kernels.rays import FAR
from tfp_nested_rhat._sampling.robust import clip_rows, median, thin
from tfp_nested_rhat._sampling.transforms.metric import Metric


class TrajectoryLength(NamedTuple):
    value: float
    room: float = 1.0
    """The share of the wanted length that the boundary of the support leaves room for."""


@dataclasses.dataclass(frozen=True)
class TrajectoryLengthAdaptation:
    """It aims at an integration time of π/2 in the widest direction, after which a Gaussian has forgotten its start."""

    name: ClassVar[str] = "trajectory_length"

    max_growth: float = 1.15
    """For each step. An ensemble that is still too wide sheds its energy only when momenta are drawn anew."""
    max_boundary_share: float = 0.3
    """Of trajectories that may end outside the support: as many as the step size lets fail."""
    min_room: float = 1e-6
    """From here it can grow back in some fifty steps."""

    def init(self, mode: Mode) -> TrajectoryLength:
        return TrajectoryLength(mode.trajectory_length)

    def update(self, state: TrajectoryLength, evidence: Evidence) -> TrajectoryLength:
        room = state.room * math.exp(self.max_boundary_share - evidence.acceptance.boundary_share)
        room = min(max(room, self.min_room), 1.0)
        if evidence.after is None:
            return TrajectoryLength(state.value, room)
        position = evidence.after.position
        # It need not cross what a profile move does.
        for profile in evidence.mode.profiles:
            position = profile.carry(position, np.full(len(position), median(position[:, profile.coordinate])))[0]
        width = widest(evidence.mode.metric, position)
        if evidence.mode.profiles:
            width = min(width, widest(evidence.mode.metric, evidence.after.position))
        if width > FAR / 2 and (tails := evidence.mode.tails):
            # Along a line it need only reach to where the line's own moves take over.
            width = max(widest(evidence.mode.metric, tails.off_the_lines(position)), FAR / 2)
        wanted = room * math.pi / 2 * width
        return TrajectoryLength(min(wanted, self.max_growth**evidence.num_steps * state.value), room)

    def parameter(self, state: TrajectoryLength) -> float:
        return state.value


def widest(metric: Metric, position: np.ndarray) -> float:
    """The standard deviation of the chains in their widest whitened direction, and at least 1."""
    position = thin(position)
    z = metric.whiten(position - median(position))
    # The median of each coordinate may lie far off a narrow ridge.
    z = clip_rows(z - median(z), 6)
    n, d = z.shape
    gram = (z.T @ z if d <= n else z @ z.T) / n
    # Sampling noise alone raises the largest eigenvalue by this factor.
    return math.sqrt(max(np.linalg.eigvalsh(gram)[-1] / (1 + math.sqrt(d / n)) ** 2, 1))
