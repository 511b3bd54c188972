"""Where a mode is, and how high. Labels, jumps and tails are measured from there."""

from typing import ClassVar

import numpy as np

from tfp_nested_rhat._sampling.adaptation.tuning import Evidence
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.robust import clip_rows, median, thin


class CentreAdaptation:
    """The mean of where a Newton step would take each chain, which for a Gaussian has no sampling error."""

    name: ClassVar[str] = "centre"

    def init(self, mode: Mode) -> np.ndarray:
        return mode.centre

    def update(self, state: np.ndarray, evidence: Evidence) -> np.ndarray:
        if (chains := evidence.after) is None:
            return state
        metric = evidence.mode.metric
        ends = metric.whiten(thin(chains.position) - state) + metric.whiten_gradient(thin(chains.gradient))
        return state + metric.unwhiten(clip_rows(ends).mean(axis=0))

    def parameter(self, state: np.ndarray) -> np.ndarray:
        return state


class LogDensityAdaptation:
    """It matters only among several modes."""

    name: ClassVar[str] = "log_density"

    def init(self, mode: Mode) -> float:
        return mode.log_density

    def update(self, state: float, evidence: Evidence) -> float:
        if evidence.after is None or evidence.num_modes == 1:
            return state
        return log_density_at_centre(evidence.mode, evidence.after)

    def parameter(self, state: float) -> float:
        return state


def log_density_at_centre(mode: Mode, chains: State) -> float:
    suggested = chains.log_density - mode.log_shape(chains.position)
    return float(median(np.nan_to_num(suggested, nan=-1e300, neginf=-1e300)))
