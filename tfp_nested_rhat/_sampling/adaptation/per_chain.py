"""Tuning for chains that are far from the posterior.

They differ in curvature by many orders of magnitude, so each has its own step size and trajectory length, and each has
the same say in the metric.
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
    length: np.ndarray
    earlier_log_density: np.ndarray
    """At the start of the window."""
    age: int = 0
    stretch: int = 1
    """The fewest leapfrog steps. It doubles while progress is slow, as it is along a curved ridge."""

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
    max_length: float = 10.0
    """For a chain on flat ground, whose curvature would ask for any length."""
    follows_curvature: bool = True
    max_leapfrog_steps: int = 4
    """All chains take as many, and most need no more. The bound starts at 2."""
    steps_per_leapfrog_step: int = 8
    """How slowly it rises, since most climbs are over by then."""
    max_stretch: int = 8
    """Longer trajectories leave a curved ridge."""
    jitter: tuple[float, float] = (0.8, 1.1)
    """The range of a random factor on each step size, so that no chain resonates."""
    relief: float = 3
    """A chain that has come down from a cliff needs a far larger step at once. It gets this many times less than its
    gradient suggests."""
    min_rate: float = 0.5
    """Of the metric's updates. What it has learned is soon out of date."""

    def init(self, chains: State, metric: Metric) -> PerChain:
        sizes = self.controller.init(np.minimum(_unit_step_size(metric, chains), self.first_step_size))
        return PerChain(metric, *sizes, np.full(chains.num_chains, self.length), chains.log_density)

    def parameters(self, state: PerChain, random: np.random.Generator) -> HmcParameters:
        count, used = self._plan(state)
        return HmcParameters(state.metric, used * random.uniform(*self.jitter, len(used)), max(count, state.stretch))

    def update(self, state: PerChain, info: HmcInfo) -> PerChain:
        metric, sizes = state.metric, StepSizes(state.step_size, state.gain)
        step_size, gain = self.controller.update(sizes, self._plan(state)[1], energy_acceptance(info))
        relief = _unit_step_size(metric, info.after) / _unit_step_size(metric, info.before)
        step_size = step_size * np.maximum(relief / self.relief, 1)

        moves, changes = whitened(metric, secants(info.before, info.after))
        if self.fits_metric and len(moves):
            a, b = (np.linalg.norm(x, axis=1, keepdims=True) for x in (moves, changes))
            rate = max(len(moves) / (len(moves) + moves.shape[1]), self.min_rate)
            # Those that moved may all be on cliffs. The metric shrinks only so far that the highest keep their step.
            highest = np.argsort(-info.after.log_density)[: max(len(step_size) // 4, 1)]
            least = min(median(step_size[highest]).item() / self.max_length, 1) ** (4 / rate)
            ratio = max(median(a / b).item(), least)
            metric = fit(metric, moves / a, changes / b, ratio, rate, rate / 2)
            step_size /= ratio ** (rate / 4)
        length = self._lengths(state.length, metric, info) if self.follows_curvature else state.length
        step_size = np.maximum(np.minimum(step_size, length), np.finfo(float).tiny ** 0.5)
        return state._replace(metric=metric, step_size=step_size, gain=gain, length=length, age=state.age + 1)

    def end_window(self, state: PerChain, chains: State) -> PerChain:
        """Progress is slow if the usual gap to the best chain would take over two windows to halve."""
        best, usual = np.nanmax(chains.log_density), usual_change(chains.position.shape[1])
        lag, earlier_lag = (
            np.nanmean(np.log1p(np.maximum(best - x, 0) / usual))
            for x in (chains.log_density, state.earlier_log_density)
        )
        is_slow = earlier_lag - lag < math.log(2) / 2
        return state._replace(
            stretch=min(2 * state.stretch, self.max_stretch) if is_slow else max(state.stretch // 2, 1)
        )

    def _plan(self, state: PerChain) -> tuple[int, np.ndarray]:
        """The number of leapfrog steps that a typical chain needs, and the step size of each for that many."""
        most = min(2 + state.age // self.steps_per_leapfrog_step, self.max_leapfrog_steps)
        count = min(max(round(median(state.length / state.step_size).item()), 1), most)
        return count, np.minimum(state.step_size, state.length / count)

    def _lengths(self, length: np.ndarray, metric: Metric, info: HmcInfo) -> np.ndarray:
        """For the curvature along each chain's last move."""
        moves = np.subtract(info.after.position, info.before.position, dtype=float)
        changes = np.subtract(info.after.gradient, info.before.gradient, dtype=float)
        curvature = -np.sum(moves * changes, axis=1) / np.sum(metric.whiten(moves) ** 2, axis=1)
        wanted = np.minimum(self.length / np.sqrt(np.maximum(curvature, 0)), self.max_length)
        return np.where(np.isfinite(curvature), wanted, length)


def usual_change(size: int) -> float:
    """About how much one chain's log density changes in a step once it has arrived."""
    return 3 + math.sqrt(size)


def _unit_step_size(metric: Metric, chains: State) -> np.ndarray:
    """One with which the gradient carries a chain about half a unit."""
    gradient = metric.whiten_gradient(chains.gradient.astype(float))
    norm = np.abs(gradient).sum(axis=1) / math.sqrt(gradient.shape[1])
    return np.where(np.isfinite(norm), (1 + norm) ** -0.5, 1e-3)
