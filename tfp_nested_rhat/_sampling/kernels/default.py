"""The sampler's own kernel: HMC with the parameters of each chain's mode, and then any other moves."""

import dataclasses
import math
from typing import Any

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.kernels import hmc
from tfp_nested_rhat._sampling.kernels.hmc import Hmc, HmcInfo, HmcParameters, Trajectories
from tfp_nested_rhat._sampling.kernels.metropolis import Kernel
from tfp_nested_rhat._sampling.kernels.modes import Mode, Modes, Parameters, draw_labels, log_probs_of, members

_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclasses.dataclass(frozen=True)
class WithinModes:
    """HMC that keeps each chain's label."""

    jitter: float = 0.3
    """The share by which the length varies either way, so that no direction resonates with it."""
    first_leapfrog_steps: int = 4
    """The most at the first step, and one more at each later one. Early tuning may wrongly call for many."""

    def trajectory(self, mode: Mode, num_steps: int) -> HmcParameters:
        length = mode.trajectory_length * (1 + self.jitter * (2 * (num_steps * _GOLDEN_RATIO % 1) - 1))
        most = min(self.first_leapfrog_steps + num_steps, hmc.MAX_LEAPFROG_STEPS)
        count = int(min(max(math.ceil(length / mode.step_size), 1), most))
        return HmcParameters(mode.metric, min(mode.step_size, length / count), count)

    def step(
        self, random: np.random.Generator, state: State, parameters: Parameters, density: Density
    ) -> tuple[State, HmcInfo]:
        modes, num_steps = parameters
        if len(modes) == 1:
            state, info = Hmc().step(random, state, self.trajectory(modes[0], num_steps), density)
            return state, _labelled(info, info.label, modes)
        labels, log_probs = draw_labels(random, modes, state.position)
        parts = (
            hmc.propose(random, state.take(own), self.trajectory(modes[i], num_steps), density)
            for i, own in members(modes, labels)
        )
        places = np.argsort(np.argsort(labels, kind="stable"))
        paths = Trajectories(*(np.concatenate(x)[places] for x in zip(*parts, strict=True)))
        state, info = hmc.decide(random, state, paths, log_probs_of(labels, modes, paths.position) - log_probs)
        return state, _labelled(info, labels, modes)


def _labelled(info: HmcInfo, labels: np.ndarray, modes: Modes) -> HmcInfo:
    for i, own in members(modes, labels):
        if modes[i].profiles:
            labels[own[~modes[i].is_for_hmc(info.before.on_host().take(own))]] = -1
    return info._replace(label=labels)


@dataclasses.dataclass(frozen=True)
class InTurn:
    """One step of each kernel. What it reports is what the `first` did."""

    first: Kernel
    others: tuple[Kernel, ...]

    def step(self, random: np.random.Generator, state: State, parameters: Any, density: Density) -> tuple[State, Any]:
        state, info = self.first.step(random, state, parameters, density)
        for kernel in self.others:
            state, _ = kernel.step(random, state, parameters, density)
        return state, info
