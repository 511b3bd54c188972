"""Bringing chains in from outside a mode, with that mode's own kernel and a step size for each."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.adaptation.step_size import Controller, StepSizes
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.initialize.climb import greedy_step
from tfp_nested_rhat._sampling.kernels.default import WithinModes
from tfp_nested_rhat._sampling.kernels.hmc import MAX_LEAPFROG_STEPS
from tfp_nested_rhat._sampling.kernels.modes import Mode, Parameters
from tfp_nested_rhat._sampling.kernels.profile import Profile
from tfp_nested_rhat._sampling.kernels.tails import AlongTails
from tfp_nested_rhat._sampling.mechanisms import Mechanisms

# A step size that has collapsed would otherwise let them use up a quarter of a run's budget.
_MAX_LEAPFROG_STEPS = 32
# They have too few steps for a gain that settles.
_CONTROLLER = Controller(target=0.6, min_gain=1.8, max_gain=1.8)
# A Gaussian needs no more steps than these.
_HMC_ALONE = 2
_WHOLE = WithinModes(first_leapfrog_steps=MAX_LEAPFROG_STEPS)


class Homing(NamedTuple):
    state: State
    is_out: np.ndarray
    """Which have yet to come home. The others stay where they did so."""
    share: np.ndarray
    """Of the mode's step size, at the last step."""
    time: np.ndarray
    """How far each has travelled, in whole trajectories."""


def steps(
    random: np.random.Generator,
    mode: Mode,
    state: State,
    profiles: tuple[Profile, ...],
    is_away: Callable[[State], np.ndarray],
    density: Density,
    mechanisms: Mechanisms,
) -> Iterator[Homing]:
    """One after each step, until all are home."""
    metric, count = mode.metric, state.num_chains
    by_profiles = Parameters((mode._replace(tails=None, profiles=profiles),), 0)
    # Their step sizes, as shares of what their gradients allow.
    (sizes, gains), is_out, shares, time = _CONTROLLER.init(np.ones(count)), np.ones(count, bool), *np.zeros([2, count])
    for turn in range(MAX_LEAPFROG_STEPS):
        if not (index := np.flatnonzero(is_out)).size:
            return
        own, whole = state.take(index), _WHOLE.trajectory(mode, turn)
        z, gradient = metric.whiten(own.position - mode.centre), metric.whiten_gradient(own.gradient)
        distance = np.maximum(np.linalg.norm(z, axis=1), z.shape[1] ** 0.5)
        shares[index] = share = sizes[index] * np.fmin(np.sqrt(2 * distance / np.linalg.norm(gradient, axis=1)), 1)
        length = min(whole.num_leapfrog_steps, _MAX_LEAPFROG_STEPS)
        parameters = whole._replace(step_size=share * whole.step_size, num_leapfrog_steps=length)
        own, info = greedy_step(random, own, parameters, density, mechanisms)
        # Those that a profile move can bring in come at the first few tries.
        if turn >= _HMC_ALONE and turn.bit_count() == 1:
            own = AlongTails().step(random, own, by_profiles, density)[0]
        time[index] += info.has_moved * share * length / whole.num_leapfrog_steps
        size, gains[index] = _CONTROLLER.update(StepSizes(sizes[index], gains[index]), sizes[index], info.has_moved)
        state, sizes[index], is_out[index] = state.put(index, own), np.minimum(size, 1), is_away(own)
        yield Homing(state, is_out, shares, time)
