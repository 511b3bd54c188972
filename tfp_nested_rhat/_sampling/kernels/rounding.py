"""Keeping long moves out of places where the log density is only rounding error."""

import dataclasses
from typing import Any

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density import noise
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.kernels.hmc import HmcInfo
from tfp_nested_rhat._sampling.kernels.metropolis import Kernel
from tfp_nested_rhat._sampling.kernels.modes import Parameters
from tfp_nested_rhat._sampling.robust import median

# In the metric's standard deviations. Noise any nearer is the whole model's, and the verdict deals with that.
_FAR = 8
# A chain that is a draw gains this much from an error in energy once in 20,000 steps at most.
_WINDFALL = 10


@dataclasses.dataclass(frozen=True)
class ShunningNoise:
    """A step of the `kernel`, taken back for the chains that it leaves in such a place."""

    kernel: Kernel

    def step(
        self, random: np.random.Generator, before: State, parameters: Parameters, density: Density
    ) -> tuple[State, Any]:
        (state, info), modes = self.kernel.step(random, before, parameters, density), parameters.modes
        if not (any(x.has_long_moves for x in modes) or np.any(info.has_moved & (info.energy_error < -_WINDFALL))):
            return state, info
        state, before = state.on_host(), before.on_host()
        is_far = np.all([np.any(np.abs(state.position - x.centre) > _FAR * x.metric.widths(), 1) for x in modes], 0)
        index = np.flatnonzero(is_far & (state.log_density != before.log_density))
        index = index[noise.is_at(density, state.take(index), modes[0].metric.widths(), median(before.log_density))]
        if isinstance(info, HmcInfo):
            info.has_moved[index] = False
        return state.put(index, before.take(index)), info
