"""Scouts: chains that come in from well outside the bulk along every coordinate, whatever the user's starts were.

Superchains that agree prove nothing of a tail that none has seen. From a light tail the scouts are back in a few
steps. Those that stay out join the chains as they branch, so that it is then too full, and its emptying can be watched.
"""

import itertools

import numpy as np

from tfp_nested_rhat._sampling.adaptation.misfit import Misfit
from tfp_nested_rhat._sampling.adaptation.per_chain import usual_change
from tfp_nested_rhat._sampling.adaptation.tails import TailAdaptation, brings_in
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density import noise
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.initialize import homing
from tfp_nested_rhat._sampling.initialize.modes import FoundMode
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.kernels.rays import FAR
from tfp_nested_rhat._sampling.mechanisms import Mechanisms

# A Gaussian has fallen by e^-18 at this many standard deviations, so any wider part that matters is on top there.
_DISTANCE = 1.5 * FAR
# The whole steps that a scout gets to come in: from an exponential tail, fewer than one in a thousand need more.
_PATIENCE = 12
# Those on steep ground take short ones.
_MAX_STEPS = 2 * _PATIENCE
_NUM_TRIES = 6
# A halo pulls back with less than this share of a Gaussian's force, and on nearly all sides.
_FLAT, _NEARLY_ALL = 0.5, 0.9


def send(random: np.random.Generator, found: FoundMode, density: Density, mechanisms: Mechanisms) -> State:
    """The scouts that stayed away from a mode.

    A funnel keeps some too, in places without mass, for as long as it is slow to mix. So they are called off halfway,
    unless they are in a halo or in a tail that straight moves serve.
    """
    mode, pilots = found.tuning.mode, found.state
    scouts, is_halo = _start(random, mode, pilots.num_chains, density)
    # If pilots are slow too, lingering shows nothing. Burn-in is then long enough for HMC to find a tail.
    if not scouts.num_chains or (found.bulk_age > _PATIENCE / 2 and not is_halo):
        return scouts.take(slice(0))
    margin, limit = usual_change(len(mode.centre)), Misfit.of(pilots, mode).limit()
    lowest, highest = np.nanquantile(pilots.log_density, [0, 1])

    def places(state: State) -> np.ndarray:
        """Whether each is far, above and below. One that is above may be in a core that a profile knows nothing of."""
        far = Misfit.of(state, mode).is_far(limit) & ~mode.is_on_a_profile(state.position)
        return np.array([far, state.log_density > highest + margin, state.log_density < lowest - margin])

    steps = homing.steps(random, mode, scouts, found.profiles, lambda x: places(x).sum(axis=0) > 0, density, mechanisms)
    for count, latest in enumerate(itertools.islice(steps, _MAX_STEPS), 1):
        (far, above, _), waiting = places(latest.state), latest.is_out & (latest.time < _PATIENCE)
        if waiting.mean() < 0.1 and not np.any(waiting & (above | far & (latest.share > 0.5))):
            break
        if count == _PATIENCE // 2 and not is_halo:
            if not _is_straight(random, mode, pilots, latest.state.take(far), density):
                return scouts.take(slice(0))
            # One that has come no nearer shows a heavy tail, though it may yet wander in.
            if np.any(Misfit.of(latest.state.take(far), mode).distances(limit) > _DISTANCE):
                break
    # A scout that only short steps can move is in a narrow place, and not in a heavy tail.
    scouts = latest.state.take(above | (far & (latest.share == 1)))
    return scouts.take(~noise.is_at(density, scouts, mode.metric.widths(), highest))


def enlist(state: State, scouts: State, num_pilots: int) -> State:
    """Puts copies of the `scouts` in the first superchains, which nested R-hat then compares with the others.

    They take every second place, so that each pilot keeps some of its own.
    """
    places = np.arange(1, state.num_chains // 2, 2)
    places = places[: scouts.num_chains * max(len(places) // num_pilots, 1)]
    return state.put(places, scouts.take(np.arange(len(places)) * scouts.num_chains // max(len(places), 1)))


def _is_straight(random: np.random.Generator, mode: Mode, pilots: State, far: State, density: Density) -> bool:
    # The pilots show what is ordinary.
    chains = State(*map(np.concatenate, zip(pilots, pilots, far, strict=True)))
    misfit = Misfit.of(chains, mode)
    mode = mode._replace(tails=TailAdaptation().fitted(mode._replace(tails=None), misfit), profiles=())
    return brings_in(random, mode, chains, misfit, density)


def _start(random: np.random.Generator, mode: Mode, count: int, density: Density) -> tuple[State, bool]:
    """Also whether the ground there is flat on all sides."""
    z = _DISTANCE * random.choice([-1, 1], (count, len(mode.centre)))
    out = density.at(mode.centre + mode.metric.unwhiten(z))
    pull = -mode.metric.whiten_gradient(np.where(_is_finite(out)[:, None], out.gradient, np.nan)) / z
    is_halo = bool(np.mean(np.abs(pull).mean(axis=1) < _FLAT) > _NEARLY_ALL)
    # From steep ground they would fall with so much energy that they end up in places without mass.
    offset = mode.metric.unwhiten(np.where(is_halo | (np.abs(pull) < _FLAT), z, z / 2))
    scouts = density.at(mode.centre + offset)
    for _ in range(_NUM_TRIES):
        if (inside := _is_finite(scouts)).mean() > 0.5:
            break
        # Outside the support, the coordinates at fault are unknown. The others should stay out.
        offset *= inside[:, None] | (random.random(offset.shape) < 0.5)
        scouts = density.at(mode.centre + offset)
    return scouts.take(_is_finite(scouts)), is_halo


def _is_finite(state: State) -> np.ndarray:
    return np.isfinite(state.log_density) & np.isfinite(state.gradient).all(axis=1)
