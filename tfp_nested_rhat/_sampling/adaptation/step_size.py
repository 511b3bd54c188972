"""The one controller of step sizes, and its use for a step size that chains share."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.adaptation.tuning import Evidence
from tfp_nested_rhat._sampling.kernels.hmc import MAX_STEP_SIZE
from tfp_nested_rhat._sampling.kernels.modes import Mode


class StepSizes(NamedTuple):
    """Numbers, or arrays with one for each chain."""

    value: Any
    gain: Any
    """It is negative if the last change was downward."""


@dataclasses.dataclass(frozen=True)
class Controller:
    """It moves the log of a step size by its gain times the excess of the acceptance over the target.

    The gain grows while the changes keep one direction and shrinks at each turn, as in Rprop.
    """

    target: float = 0.7
    """Between 0.6 and 0.9, the cost of HMC is close to its least (Betancourt, Byrne and Girolami, 2014)."""
    min_gain: float = 0.225
    """One chain's acceptance is noisy. At this gain a rejection takes 15% off."""
    max_gain: float = 1.8
    """A run of rejections then crosses an order of magnitude in two steps."""
    speed_up: float = 1.3
    slow_down: float = 0.6
    """The product of the two is under 1, so that the gain falls once the changes are only noise."""

    def init(self, value: Any) -> StepSizes:
        return StepSizes(value, 0 * value + (self.min_gain + self.max_gain) / 2)

    def update(self, sizes: StepSizes, used: Any, acceptance: Any) -> StepSizes:
        """From the step size that was `used`."""
        excess = acceptance - self.target
        factor = np.where((excess > 0) == (sizes.gain > 0), self.speed_up, self.slow_down)
        gain = np.clip(np.abs(sizes.gain) * factor, self.min_gain, self.max_gain)
        change = gain * excess
        # A short trajectory has smaller steps, whose success says nothing against larger ones.
        value = np.maximum(used * np.exp(change), np.where(change >= 0, sizes.value, 0))
        return StepSizes(value, np.where(excess > 0, gain, -gain))


@dataclasses.dataclass(frozen=True)
class StepSizeAdaptation:
    """It controls the harmonic mean of the acceptance, which one chain in a narrow place pulls far down."""

    name: ClassVar[str] = "step_size"

    controller: Controller = Controller(min_gain=0.7, max_gain=0.7)
    """A mean over many chains needs no further smoothing, and is never far off."""
    least_for_a_few: float = 0.25
    """Trajectories stray into the narrow places that profile moves serve. So in a mode that has such moves, a step size
    goes under this only if the plain mean of the acceptance calls for it."""
    min_step_size: float = 1e-12
    """It keeps the count of leapfrog steps finite."""

    def init(self, mode: Mode) -> StepSizes:
        return self.controller.init(mode.step_size)

    def update(self, state: StepSizes, evidence: Evidence) -> StepSizes:
        sums = evidence.acceptance
        # If every trajectory left the support, none can be counted.
        acceptance = sums.num_counted / sums.inverse_acceptances if sums.num_counted else 0.0
        if evidence.mode.profiles and state.value < self.least_for_a_few:
            acceptance = sums.acceptances / max(sums.num_counted, 1)
        value, gain = self.controller.update(state, sums.step_sizes / sums.num_chains, acceptance)
        return StepSizes(min(max(float(value), self.min_step_size), MAX_STEP_SIZE), float(gain))

    def parameter(self, state: StepSizes) -> float:
        return state.value
