"""Getting near the posterior. No draw depends on this phase being exact.

Chains far from the posterior differ in curvature by many orders of magnitude, so each has its own step size and
trajectory length, and each has the same say in the metric.
"""

import math
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.adaptation import step_size as rules
from tfp_nested_rhat._sampling.chains import Chains, Ensemble
from tfp_nested_rhat._sampling.density.density import Step, Transition
from tfp_nested_rhat._sampling.robust import median
from tfp_nested_rhat._sampling.transforms import metric as metrics
from tfp_nested_rhat._sampling.transforms.metric import Metric

WINDOW = 4
# A quarter turn in whitened coordinates, and the most that a chain on flat ground may make of it.
_LENGTH, _MAX_LENGTH = 1.5, 10.0
# The most leapfrog steps in a quarter turn, and in a trajectory that is stretched.
_MAX_COUNT, _MAX_STRETCH = 4, 8
# The share of a quarter turn below which a step is far too short.
_SHORT = 0.05
# A mode this many e-folds wider than another, in every direction, is taken to be beyond belief.
_MAX_LOG_WIDTH_RATIO = 7


class Approaching(NamedTuple):
    """The arrays are `[chains]`."""

    step_size: np.ndarray
    pace: np.ndarray
    """The log of the factor by which the step size last changed."""
    length: np.ndarray
    began_at: int
    stretch: int = 1
    """The fewest leapfrog steps. It doubles while progress is slow, as it is along a curved ridge."""

    @classmethod
    def begin(cls, ensemble: Ensemble) -> "Approaching":
        step_size = np.minimum(_unit_step_size(ensemble.tuning[0].metric, ensemble.chains), 0.5)
        return cls(step_size, np.full(len(step_size), 0.7), np.full(len(step_size), _LENGTH), ensemble.num_steps)

    def take(self, index: np.ndarray) -> "Approaching":
        return self._replace(step_size=self.step_size[index], pace=self.pace[index], length=self.length[index])


def climb(transition: Transition, ensemble: Ensemble, state: Approaching) -> tuple[Ensemble, Approaching]:
    """One step."""
    metric, size = ensemble.tuning[0].metric, ensemble.chains.position.shape[1]
    age = ensemble.num_steps - state.began_at
    count = min(max(round(median(state.length / state.step_size).item()), 1), 2 + age // 8, _MAX_COUNT)
    used = np.minimum(state.step_size, state.length / count)
    random = ensemble.random(0)
    jittered = used * random.uniform(0.8, 1.1, len(used))
    step = transition(ensemble.chains, metric, jittered, max(count, state.stretch), random, 2 * noise(size))
    ensemble = ensemble.stepped(step.after).charged(*step.cost)
    step_size, pace = _next_step_sizes(state, used, metric, step)

    moves, changes = rules.secants(metric, step.before, step.after)
    if len(moves):
        a, b = (np.linalg.norm(x, axis=1, keepdims=True) for x in (moves, changes))
        rate = max(len(moves) / (len(moves) + size), 0.5)
        # The chains that moved may all be on cliffs. The metric shrinks only so far that the highest keep their step.
        highest = np.argsort(-step.after.log_prob)[: max(len(used) // 4, 1)]
        ratio = max(median(a / b).item(), min(median(step_size[highest]).item() / _MAX_LENGTH, 1) ** (4 / rate))
        metric = metrics.learn(metric, moves / a, changes / b, ratio, rate)
        step_size /= ratio ** (rate / 4)
    length = _next_lengths(state.length, metric, step)
    state = state._replace(step_size=np.maximum(np.minimum(step_size, length), 1e-150), pace=pace, length=length)
    return ensemble._replace(tuning=(ensemble.tuning[0]._replace(metric=metric),)), state


def _next_step_sizes(state: Approaching, used: np.ndarray, metric: Metric, step: Step) -> tuple[np.ndarray, np.ndarray]:
    """Each changes faster while it keeps going one way, and slower once it turns, as in Rprop."""
    accept_prob = rules.accept_probs(step)
    grow = accept_prob > 0.6
    pace = np.clip(np.abs(state.pace) * np.where(grow == (state.pace > 0), 1.3, 0.6), 0.15, 1.2)
    step_size = np.where(grow, np.maximum(used * np.exp(pace * accept_prob / 2), state.step_size), used / np.exp(pace))
    # A chain that has come down from a wall needs a far larger step at once.
    relief = _unit_step_size(metric, step.after) / _unit_step_size(metric, step.before)
    return step_size * np.maximum(relief / 3, 1), np.where(grow, pace, -pace)


def _next_lengths(length: np.ndarray, metric: Metric, step: Step) -> np.ndarray:
    """A quarter turn for the curvature along each chain's last move. A half turn would shed no energy."""
    moves = np.subtract(step.after.position, step.before.position, dtype=float)
    changes = np.subtract(step.after.gradient, step.before.gradient, dtype=float)
    curvature = -np.sum(moves * changes, axis=1) / np.sum(metric.whiten(moves) ** 2, axis=1)
    return np.where(
        np.isfinite(curvature), np.minimum(_LENGTH / np.sqrt(np.maximum(curvature, 0)), _MAX_LENGTH), length
    )


def _unit_step_size(metric: Metric, chains: Chains) -> np.ndarray:
    """One with which the gradient carries a chain about half a unit."""
    gradient = metric.whiten_gradient(chains.gradient.astype(float))
    force = np.abs(gradient).sum(axis=1) / math.sqrt(gradient.shape[1])
    return np.where(np.isfinite(force), (1 + force) ** -0.5, 1e-3)


def review(before: Chains, after: Chains, state: Approaching) -> tuple[Approaching, bool]:
    """Sets the stretch after a window. Also says whether the front has stopped rising, and few are catching up."""
    best, usual = np.nanmax(after.log_prob), noise(after.position.shape[1])
    gain, deficit = after.log_prob - before.log_prob, _deficit(after)
    rising = best - np.nanmax(before.log_prob) > usual or gain[deficit <= 0].mean() > usual / 2
    closing = np.mean((deficit > 0) & (gain > np.maximum(deficit / 4, usual))) > np.mean(deficit > 0) / 4
    # A front whose steps are far too short, and all growing, has not stopped. It has yet to start.
    starting = np.mean(((state.pace > 0) & (state.step_size < _SHORT * state.length))[deficit <= 0]) > 0.75
    lag, earlier_lag = (np.nanmean(np.log1p(np.maximum(best - x.log_prob, 0) / usual)) for x in (after, before))
    stretch = (
        min(2 * state.stretch, _MAX_STRETCH) if earlier_lag - lag < math.log(2) / 2 else max(state.stretch // 2, 1)
    )
    return state._replace(stretch=stretch), not (rising or closing or starting)


def leaders(chains: Chains, superchain: np.ndarray) -> np.ndarray:
    """For a chain that is hopelessly far behind the best of its own superchain, that one; for any other, itself."""
    ranked = np.argsort(np.nan_to_num(chains.log_prob, nan=-np.inf), kind="stable")
    best_rank = np.zeros(superchain.max() + 1, int)
    np.maximum.at(best_rank, superchain[ranked], np.arange(len(ranked)))
    leader = ranked[best_rank[superchain]]
    lost = chains.log_prob < chains.log_prob[leader] - 20 - _MAX_LOG_WIDTH_RATIO * chains.position.shape[1]
    return np.where(lost, leader, np.arange(len(leader)))


def strays(chains: Chains, state: Approaching) -> np.ndarray:
    """The chains that are further below the best than draws of one mode are likely to be, or on far stiffer ground."""
    behind = _deficit(chains) > 0
    return (behind | (state.step_size < median(state.step_size[~behind]) / 4)) & np.isfinite(chains.log_prob)


def shared_tuning(ensemble: Ensemble, step_size: np.ndarray) -> Ensemble:
    shared = min(float(np.sort(step_size)[len(step_size) // 4]), rules.MAX_STEP_SIZE)
    metric, centre = ensemble.tuning[0].metric, median(ensemble.chains.position).astype(float)
    return ensemble._replace(tuning=(rules.Tuning(metric, centre, shared, _LENGTH),))


def _deficit(chains: Chains) -> np.ndarray:
    return np.nanmax(chains.log_prob) - 6 * noise(chains.position.shape[1]) - chains.log_prob


def noise(size: int) -> float:
    """About how much one chain's log density changes in a step once it has arrived."""
    return 3 + math.sqrt(size)
