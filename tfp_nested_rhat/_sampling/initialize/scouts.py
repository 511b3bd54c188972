"""Scouts: chains that come in from well outside the bulk along every coordinate, whatever the user's starts were.

Superchains that agree prove nothing of a tail that none has seen. From a light tail the scouts are back in a few steps.
Those that stay out join the chains as they branch, so that the tail is then too full, and its emptying can be watched.
"""

import numpy as np

from tfp_nested_rhat._sampling.adaptation import step_size as rules
from tfp_nested_rhat._sampling.adaptation.step_size import Tuning
from tfp_nested_rhat._sampling.chains import Chains, Ensemble
from tfp_nested_rhat._sampling.density.density import Transition
from tfp_nested_rhat._sampling.initialize.climb import noise
from tfp_nested_rhat._sampling.kernels.tails import FAR, Misfit

# A Gaussian has fallen by e^-18 at this many standard deviations, so any wider part that matters is on top there.
_DISTANCE = 1.5 * FAR
# The whole steps that a scout gets to come in, and the most in all, since those on steep ground take short ones.
_PATIENCE, _MAX_STEPS = 6, 24
# Of as many whole steps each, for scouts that are still on their way.
_MAX_WINDOWS = 20


def send(transition: Transition, ensemble: Ensemble, region: Tuning, pilots: Chains) -> tuple[Ensemble, Chains]:
    """Returns the `ensemble` charged for them, and the scouts that stayed away from the `pilots` of this `region`."""
    random, metric, margin = ensemble.random(2), region.metric, noise(len(region.centre))
    ensemble, scouts = _start(transition, ensemble, region, random)
    limit, (lowest, highest) = Misfit.of(pilots, metric, region.centre).limit(), np.nanquantile(pilots.log_prob, [0, 1])
    caution, time = np.ones(len(scouts.position)), np.zeros(len(scouts.position))
    for turn in range(_MAX_STEPS):
        z, force = metric.whiten(scouts.position - region.centre), metric.whiten_gradient(scouts.gradient)
        distance = np.maximum(np.linalg.norm(z, axis=1), z.shape[1] ** 0.5)
        share = np.fmin(caution * np.sqrt(2 * distance / np.linalg.norm(force, axis=1)), caution)
        size, count = rules.trajectory(region.length, region.step_size, turn, rules.MAX_LEAPFROG_STEPS)
        step = transition(scouts, metric, share * size, count, random, 2 * margin)
        ensemble, scouts, moved = ensemble.charged(*step.cost), step.after, step.after.idle_steps == 0
        caution, time = np.where(moved, np.minimum(2 * caution, 1), caution / 3), time + moved * share
        far, above = Misfit.of(scouts, metric, region.centre).is_far(limit), scouts.log_prob > highest + margin
        away = far | above | (scouts.log_prob < lowest - margin)
        waiting = time < _PATIENCE
        if np.mean(away & waiting) < 0.1 and not np.any(waiting & (above | far & (share > 0.5))):
            break
    # A scout that only short steps can move is in a narrow place, and not in a heavy tail.
    ensemble, scouts = _slid(transition, ensemble, region, scouts.take(above | (far & (share == 1))), lowest, random)
    return _widened(transition, ensemble, region.centre, scouts)


def _slid(
    transition: Transition,
    ensemble: Ensemble,
    region: Tuning,
    scouts: Chains,
    floor: float,
    random: np.random.Generator,
) -> tuple[Ensemble, Chains]:
    """Scouts in the wide mouth of a funnel come in slowly, and all the chains would wait for them.

    So those below the `floor` go on alone for as long as they keep rising, which in a tail with mass they do not.
    """
    for window in range(_MAX_WINDOWS):
        if len(low := np.flatnonzero(scouts.log_prob < floor)) < rules.MIN_CHAINS:
            break
        moved = scouts.take(low)
        for turn in range(window * _PATIENCE, (window + 1) * _PATIENCE):
            size, count = rules.trajectory(region.length, region.step_size, turn, rules.MAX_LEAPFROG_STEPS)
            step = transition(moved, region.metric, size * random.uniform(0.5, 1, len(low)), count, random)
            ensemble, moved = ensemble.charged(*step.cost), step.after
        scouts, gain = scouts.put(low, moved), moved.log_prob - scouts.log_prob[low]
        if not gain.mean() > 2 * gain.std() / len(low) ** 0.5:
            break
    return ensemble, scouts


def _widened(transition: Transition, ensemble: Ensemble, centre: np.ndarray, scouts: Chains) -> tuple[Ensemble, Chains]:
    """In many dimensions a wide part has its mass in a thin shell. Scouts that are well inside it are put there."""
    offset = scouts.position - centre
    stretch = np.sqrt(len(centre) / -np.sum(offset * scouts.gradient, axis=1))
    if not (index := np.flatnonzero(stretch > 2)).size:
        return ensemble, scouts
    ensemble, wider = transition.evaluate(ensemble, centre + offset[index] * stretch[index, None])
    has_more_mass = wider.log_prob + len(centre) * np.log(stretch[index]) > scouts.log_prob[index]
    return ensemble, scouts.put(index[has_more_mass], wider.take(has_more_mass))


def _start(
    transition: Transition, ensemble: Ensemble, region: Tuning, random: np.random.Generator
) -> tuple[Ensemble, Chains]:
    offset = region.metric.colour(_DISTANCE * random.choice([-1, 1], ensemble.chains.position.shape))
    # In many dimensions the centre is outside the bulk too. Pilots in a wide part would never meet a narrow core.
    offset[:: len(offset) // 8 + 1] = 0
    ensemble, scouts = transition.evaluate(ensemble, region.centre + offset)
    for _ in range(_PATIENCE):
        if (inside := _is_finite(scouts)).mean() > 0.5:
            break
        # Beyond a wall, the coordinates at fault are unknown. The others should stay out.
        offset *= inside[:, None] | (random.random(offset.shape) < 0.5)
        ensemble, scouts = transition.evaluate(ensemble, region.centre + offset)
    inside = _is_finite(scouts)
    return ensemble, scouts.put(~inside, ensemble.chains.take(~inside))


def _is_finite(chains: Chains) -> np.ndarray:
    return np.isfinite(chains.log_prob) & np.isfinite(chains.gradient).all(axis=1)


def enlist(chains: Chains, scouts: Chains, num_pilots: int) -> Chains:
    """Puts copies of the `scouts` in the first superchains, which nested R-hat then compares with the others.

    They take every second place, so that each pilot keeps some of its own.
    """
    places = np.arange(1, len(chains.position) // 2, 2)
    places = places[: len(scouts.position) * max(len(places) // num_pilots, 1)]
    return chains.moved(places, scouts.take(np.arange(len(places)) * len(scouts.position) // max(len(places), 1)))
