"""Tuning for chains that are far from the posterior.

They differ in curvature by many orders of magnitude, so each has its own step size, and each has the same say in the
metric.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.adaptation.metric import fit, secants, whitened
from tfp_nested_rhat._sampling.adaptation.step_size import Controller, StepSizes
from tfp_nested_rhat._sampling.adaptation.tuning import energy_acceptance
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.kernels.hmc import HmcInfo, HmcParameters
from tfp_nested_rhat._sampling.robust import median
from tfp_nested_rhat._sampling.transforms.metric import Metric


class PerChain(NamedTuple):
    """The arrays are `[chains]`."""

    metric: Metric
    step_size: np.ndarray
    gain: np.ndarray
    earlier_log_density: np.ndarray
    """At the start of the window."""
    age: int = 0

    def take(self, index: np.ndarray) -> "PerChain":
        return PerChain._make(x[index] if isinstance(x, np.ndarray) else x for x in self)


@dataclasses.dataclass(frozen=True)
class PerChainAdaptation:
    name: ClassVar[str] = "per_chain"

    controller: Controller = dataclasses.field(default_factory=Controller)
    fits_metric: bool = True
    first_step_size: float = 0.5
    """A quarter of the size at which leapfrog is unstable, if the metric is right."""
    length: float = 1.5
    """About π/2 in whitened coordinates, which sheds the most energy. Twice that would shed none."""
    longest_step: float = 10.0
    """The metric shrinks only so far that the steps of the highest chains would grow to this."""
    max_leapfrog_steps: int = 4
    """All chains take as many, and most need no more. The bound starts at 2."""
    steps_per_leapfrog_step: int = 8
    """How slowly it rises, since most climbs are over by then."""
    jitter: tuple[float, float] = (0.8, 1.1)
    """The range of a random factor on each step size, so that no chain resonates."""
    relief: float = 3
    """A chain that has come down from a cliff needs a far larger step at once. It gets this many times less than its
    gradient suggests."""
    min_rate: float = 0.5
    """Of the metric's updates. What it has learned is soon out of date."""

    def init(self, chains: State, metric: Metric) -> PerChain:
        sizes = self.controller.init(np.minimum(_unit_step_size(metric, chains), self.first_step_size))
        return PerChain(metric, *sizes, chains.log_density)

    def parameters(self, state: PerChain, random: np.random.Generator) -> HmcParameters:
        count, used = self._plan(state)
        return HmcParameters(state.metric, used * random.uniform(*self.jitter, len(used)), count)

    def update(self, state: PerChain, info: HmcInfo) -> PerChain:
        metric, sizes = state.metric, StepSizes(state.step_size, state.gain)
        step_size, gain = self.controller.update(sizes, self._plan(state)[1], energy_acceptance(info))
        relief = _unit_step_size(metric, info.after) / _unit_step_size(metric, info.before)
        step_size = step_size * np.maximum(relief / self.relief, 1)

        moves, changes = whitened(metric, secants(info.before, info.after))
        if self.fits_metric and len(moves):
            a, b = (np.linalg.norm(x, axis=1, keepdims=True) for x in (moves, changes))
            rate = max(len(moves) / (len(moves) + moves.shape[1]), self.min_rate)
            # Those that moved may all be on cliffs.
            highest = np.argsort(-info.after.log_density)[: max(len(step_size) // 4, 1)]
            least = min(median(step_size[highest]).item() / self.longest_step, 1) ** (4 / rate)
            ratio = max(median(a / b).item(), least)
            metric = fit(metric, moves / a, changes / b, ratio, rate, rate / 2)
            step_size /= ratio ** (rate / 4)
        step_size = step_size.clip(np.finfo(float).tiny ** 0.5, self.length)
        return state._replace(metric=metric, step_size=step_size, gain=gain, age=state.age + 1)

    def _plan(self, state: PerChain) -> tuple[int, np.ndarray]:
        """The number of leapfrog steps that a typical chain needs, and the step size of each for that many."""
        most = min(2 + state.age // self.steps_per_leapfrog_step, self.max_leapfrog_steps)
        count = min(max(round(median(self.length / state.step_size).item()), 1), most)
        return count, np.minimum(state.step_size, self.length / count)


def usual_change(size: int) -> float:
    """About how much one chain's log density changes in a step once it has arrived."""
    return 3 + math.sqrt(size)


def _unit_step_size(metric: Metric, chains: State) -> np.ndarray:
    """One with which the gradient carries a chain about half a unit."""
    gradient = metric.whiten_gradient(chains.gradient.astype(float))
    norm = np.abs(gradient).sum(axis=1) / math.sqrt(gradient.shape[1])
    return np.where(np.isfinite(norm), (1 + norm) ** -0.5, 1e-3)
