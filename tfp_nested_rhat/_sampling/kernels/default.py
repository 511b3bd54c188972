"""One step of the default kernel: HMC, and then moves between any modes and along any heavy tails."""

import itertools
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.adaptation import step_size as rules
from tfp_nested_rhat._sampling.chains import Chains, Ensemble
from tfp_nested_rhat._sampling.density.density import Step, Transition
from tfp_nested_rhat._sampling.kernels import modes as regions


def is_plain(ensemble: Ensemble) -> bool:
    """Whether HMC is all that it takes. Only the other moves need the positions in host memory."""
    return len(ensemble.tuning) == 1 and not ensemble.tuning[0].tails


def step(transition: Transition, ensemble: Ensemble, random: np.random.Generator) -> tuple[Ensemble, dict[int, Step]]:
    """Also returns the step of HMC in each region that has chains."""
    tuning = ensemble.tuning
    state, steps = _follow_trajectories(transition, _Labelled.draw(ensemble, random), random)
    # Jumps wait for all the chains, so that a small mode is not emptied by chance before it can be weighed.
    if len(tuning) > 1 and tuning[0].branched_at is not None:
        state = _jump(transition, state, random)
    if any(region.tails for region in tuning):
        # Far out, the widest region claims every tail, and would turn back the moves along those of the others.
        state = _cross_tails(transition, _Labelled.draw(state.ensemble, random, doubt=1 / 3), random)
    return state.ensemble.stepped(state.ensemble.chains), steps


class _Labelled(NamedTuple):
    """An ensemble in the course of a step."""

    ensemble: Ensemble
    labels: np.ndarray
    """The region of each chain."""
    log_chance: np.ndarray
    """Of that label, where the chain is."""
    doubt: float
    """The share of labels that are drawn without regard to position."""

    @classmethod
    def draw(cls, ensemble: Ensemble, random: np.random.Generator, doubt: float = 0.0) -> "_Labelled":
        if len(ensemble.tuning) == 1:
            return cls(ensemble, np.zeros(count := len(ensemble.chains.log_prob), int), np.zeros(count), doubt)
        chances = regions.log_chances(ensemble.tuning, ensemble.chains.position, doubt)
        labels = np.argmax(chances + random.gumbel(size=chances.shape), axis=1)
        return cls(ensemble, labels, chances[np.arange(len(labels)), labels], doubt)

    def settle(
        self, index: np.ndarray, offers: Chains, goals: np.ndarray, log_ratio: np.ndarray, random: np.random.Generator
    ) -> "_Labelled":
        """Accepts or rejects a new position and label for each chain of `index`."""
        chains, labels, log_chance = self.ensemble.chains, self.labels.copy(), self.log_chance.copy()
        new_chance = regions.log_chances(self.ensemble.tuning, offers.position, self.doubt)[
            np.arange(len(index)), goals
        ]
        accepted = log_ratio + new_chance - log_chance[index] > -random.exponential(size=len(index))
        moved = index[accepted]
        labels[moved], log_chance[moved] = goals[accepted], new_chance[accepted]
        ensemble = self.ensemble._replace(chains=chains.moved(moved, offers.take(accepted)))
        return _Labelled(ensemble, labels, log_chance, self.doubt)


def _follow_trajectories(
    transition: Transition, state: _Labelled, random: np.random.Generator
) -> tuple[_Labelled, dict[int, Step]]:
    ensemble, steps, before = state.ensemble, {}, state.ensemble.chains
    # Early trajectories are short, because the tuning that calls for long ones may still be wrong.
    most, after = min(4 + ensemble.num_steps, rules.MAX_LEAPFROG_STEPS), before
    for i, own in regions.members(ensemble.tuning, state.labels):
        region, is_all = ensemble.tuning[i], len(own) == len(state.labels)
        size, count = rules.trajectory(region.length, region.step_size, ensemble.num_steps, most)
        chains = before if is_all else before.take(own)
        steps[i] = transition(chains, region.metric, np.full(len(own), size), count, random)
        ensemble, after = (
            ensemble.charged(*steps[i].cost),
            steps[i].after if is_all else after.put(own, steps[i].after),
        )
    if len(ensemble.tuning) == 1:
        return state._replace(ensemble=ensemble._replace(chains=after)), steps
    # The trajectories were accepted for the posterior. They have yet to be for their labels.
    index = np.arange(len(state.labels))
    state = state._replace(ensemble=ensemble._replace(chains=after.moved(index, before)))
    return state.settle(index, after, state.labels, np.zeros(len(index)), random), steps


def _cross_tails(transition: Transition, state: _Labelled, random: np.random.Generator) -> _Labelled:
    tuning = state.ensemble.tuning
    plans = [
        [(own, found, ray) for ray in found.rays]
        for i, own in regions.members(tuning, state.labels)
        if (found := tuning[i].tails)
    ]
    for turn in itertools.zip_longest(*plans):
        position = state.ensemble.chains.position
        parts = [(own, *found.propose(ray, position[own], random)) for own, found, ray in filter(None, turn)]
        index, points, log_ratio = map(np.concatenate, zip(*parts, strict=True))
        state = _offer(transition, state, index, points, state.labels[index], log_ratio, random)
    return state


def _jump(transition: Transition, state: _Labelled, random: np.random.Generator) -> _Labelled:
    tuning, labels = state.ensemble.tuning, state.labels
    goals, log_ratio = regions.choose_goals(tuning, labels, random)
    if not (index := np.flatnonzero(goals != labels)).size:
        return state
    points = regions.carry(tuning, state.ensemble.chains.position[index], labels[index], goals[index])
    return _offer(transition, state, index, points, goals[index], log_ratio[index], random)


def _offer(
    transition: Transition,
    state: _Labelled,
    index: np.ndarray,
    points: np.ndarray,
    goals: np.ndarray,
    log_ratio: np.ndarray,
    random: np.random.Generator,
) -> _Labelled:
    ensemble, offers = transition.evaluate(state.ensemble, points)
    log_ratio = log_ratio + offers.log_prob - ensemble.chains.log_prob[index]
    return state._replace(ensemble=ensemble).settle(index, offers, goals, log_ratio, random)
