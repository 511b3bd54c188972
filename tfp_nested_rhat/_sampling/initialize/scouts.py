"""Scouts: chains that come in from well outside the bulk along every coordinate, whatever the user's starts were.

Superchains that agree prove nothing of a tail that none has seen. From a light tail the scouts are back in a few steps.
Those that stay out join the chains as they branch, so that the tail is then too full, and its emptying can be watched.
"""

import numpy as np

from tfp_nested_rhat._sampling.adaptation.misfit import Misfit
from tfp_nested_rhat._sampling.adaptation.per_chain import usual_change
from tfp_nested_rhat._sampling.adaptation.step_size import Controller
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density import noise
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.initialize.climb import greedy_step
from tfp_nested_rhat._sampling.kernels.default import WithinModes
from tfp_nested_rhat._sampling.kernels.hmc import MAX_LEAPFROG_STEPS
from tfp_nested_rhat._sampling.kernels.modes import Mode, Parameters
from tfp_nested_rhat._sampling.kernels.rays import FAR
from tfp_nested_rhat._sampling.kernels.tails import AlongTails
from tfp_nested_rhat._sampling.mechanisms import Mechanisms

# A Gaussian has fallen by e^-18 at this many standard deviations, so any wider part that matters is on top there.
_DISTANCE = 1.5 * FAR
# The whole steps that a scout gets to come in, and the most in all, since those on steep ground take short ones.
_PATIENCE, _MAX_STEPS = 6, 24
# A step size that has collapsed would otherwise let them use up a quarter of a run's budget.
_MAX_LEAPFROG_STEPS = 32
# Scouts have too few steps for a gain that settles.
_CONTROLLER = Controller(target=0.6, min_gain=1.8, max_gain=1.8)
_WHOLE = WithinModes(first_leapfrog_steps=MAX_LEAPFROG_STEPS)


def send(random: np.random.Generator, mode: Mode, pilots: State, density: Density, mechanisms: Mechanisms) -> State:
    """The scouts that stayed away from the `pilots` of this `mode`."""
    metric, margin, scouts = mode.metric, usual_change(len(mode.centre)), _start(random, mode, pilots, density)
    limit, (lowest, highest) = Misfit.of(pilots, mode).limit(), np.nanquantile(pilots.log_density, [0, 1])
    # Their step sizes, as shares of what their gradients allow.
    sizes, time = _CONTROLLER.init(np.ones(scouts.num_chains)), np.zeros(scouts.num_chains)
    by_profiles = Parameters((mode._replace(tails=None),), 0)
    for turn in range(_MAX_STEPS):
        z, gradient = metric.whiten(scouts.position - mode.centre), metric.whiten_gradient(scouts.gradient)
        distance = np.maximum(np.linalg.norm(z, axis=1), z.shape[1] ** 0.5)
        share = sizes.value * np.fmin(np.sqrt(2 * distance / np.linalg.norm(gradient, axis=1)), 1)
        whole = _WHOLE.trajectory(mode, turn)
        count = min(whole.num_leapfrog_steps, _MAX_LEAPFROG_STEPS)
        own = whole._replace(step_size=share * whole.step_size, num_leapfrog_steps=count)
        scouts, info = greedy_step(random, scouts, own, density, mechanisms)
        scouts = AlongTails().step(random, scouts, by_profiles, density)[0]
        time += info.has_moved * share * count / whole.num_leapfrog_steps
        sizes = _CONTROLLER.update(sizes, sizes.value, info.has_moved)
        sizes = sizes._replace(value=np.minimum(sizes.value, 1))
        far, above = Misfit.of(scouts, mode).is_far(limit), scouts.log_density > highest + margin
        # Those that are above stay in any case, since a profile may span a core that it knows nothing of.
        far &= ~mode.is_on_a_profile(scouts.position)
        away, waiting = far | above | (scouts.log_density < lowest - margin), time < _PATIENCE
        if np.mean(away & waiting) < 0.1 and not np.any(waiting & (above | far & (share > 0.5))):
            break
    # A scout that only short steps can move is in a narrow place, and not in a heavy tail.
    scouts = scouts.take(above | (far & (share == 1)))
    return scouts.take(~noise.is_at(density, scouts, metric.widths(), highest))


def enlist(state: State, scouts: State, num_pilots: int) -> State:
    """Puts copies of the `scouts` in the first superchains, which nested R-hat then compares with the others.

    They take every second place, so that each pilot keeps some of its own.
    """
    places = np.arange(1, state.num_chains // 2, 2)
    places = places[: scouts.num_chains * max(len(places) // num_pilots, 1)]
    return state.put(places, scouts.take(np.arange(len(places)) * scouts.num_chains // max(len(places), 1)))


def _start(random: np.random.Generator, mode: Mode, pilots: State, density: Density) -> State:
    offset = mode.metric.unwhiten(_DISTANCE * random.choice([-1, 1], pilots.position.shape))
    # In many dimensions the centre is outside the bulk too. Pilots in a wide part would never meet a narrow core.
    offset[:: len(offset) // 8 + 1] = 0
    scouts = density.at(mode.centre + offset)
    for _ in range(_PATIENCE):
        if (inside := _is_finite(scouts)).mean() > 0.5:
            break
        # Outside the support, the coordinates at fault are unknown. The others should stay out.
        offset *= inside[:, None] | (random.random(offset.shape) < 0.5)
        scouts = density.at(mode.centre + offset)
    inside = _is_finite(scouts)
    return scouts.put(~inside, pilots.take(~inside))


def _is_finite(state: State) -> np.ndarray:
    return np.isfinite(state.log_density) & np.isfinite(state.gradient).all(axis=1)
