"""The rules that tune HMC once the chains are near the posterior. Each reads a step, and returns one new setting."""

import math
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.kernel import metric as metrics
from tfp_nested_rhat._sampling.kernel.metric import Metric
from tfp_nested_rhat._sampling.kernel.transition import Step

# Of the harmonic mean over chains, which one chain in a stiff region pulls far down.
_TARGET_ACCEPT_PROB = 0.7
# The chance of acceptance below which a chain has bounced, and how many may do so in the time that mixing takes.
_BOUNCE, _MAX_BOUNCES = 1e-3, 4
# Leapfrog is unstable at 2, in whitened coordinates.
MAX_STEP_SIZE = 1.4
MAX_LEAPFROG_STEPS = 1000
# The secants of more chains than this add cost and little else.
_MAX_SECANTS = 256
# The share of trajectories that may end outside the support.
_MAX_WALL_SHARE = 0.3
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Tuning(NamedTuple):
    metric: Metric
    step_size: float
    """The largest that is used."""
    length: float
    """Of a typical trajectory."""
    reach: float = 1.0
    """The share of a quarter turn that walls leave room for."""
    branched_at: int | None = None


def trajectory(length: float, step_size: float, num_steps: int, most: int) -> tuple[float, int]:
    """The step size and number of leapfrog steps. The length varies, so that no direction resonates with it."""
    length *= 0.7 + 0.6 * (num_steps * _GOLDEN_RATIO % 1)
    count = int(min(max(math.ceil(length / step_size), 1), most))
    return min(step_size, length / count), count


def quarter_turn(metric: Metric, position: np.ndarray) -> float:
    """The time in which a Gaussian as wide as the ensemble's widest direction forgets where it was."""
    position = _thin(position)
    z = metric.whiten(position - median(position))
    # The median of each coordinate may lie far off a narrow ridge.
    z = _clip_rows(z - median(z), 6)
    n, d = z.shape
    gram = (z.T @ z if d <= n else z @ z.T) / n
    # Sampling noise alone raises the largest eigenvalue by this factor.
    widest = np.linalg.eigvalsh(gram)[-1] / (1 + math.sqrt(d / n)) ** 2
    return math.pi / 2 * math.sqrt(max(widest, 1))


def next_length(length: float, wanted: float) -> float:
    """It grows slowly. An ensemble that is still too wide sheds its energy only when momenta are drawn anew."""
    return min(wanted, 1.15 * length)


def accept_probs(step: Step) -> np.ndarray:
    """Forgives rounding. Far from the posterior it swamps the energy error, and a smaller step would not help."""
    ratio = step.log_accept_ratio + 4 * np.abs(np.spacing(step.before.log_prob))
    return np.where(np.isfinite(ratio), np.exp(np.minimum(ratio, 0)), 0)


def next_step_size(step_size: float, step: Step, age: int) -> float:
    """`age` counts the steps since the subchains branched, and is 0 before."""
    counted = np.isfinite(step.before.log_prob) & ~step.hit_wall
    if not counted.any():
        return step_size / 2
    # One rejection weighs as much as half of the chains. Less lets the step size outgrow stiff tails.
    accept_prob, used = accept_probs(step)[counted], float(step.after.step_size.max())
    factor = math.exp(0.7 * (1 / np.mean(1 / np.maximum(accept_prob, 2 / len(counted))) - _TARGET_ACCEPT_PROB))
    if age:
        # The mass that a region lacks is the rate at which chains bounce off it, times how long they would have stayed.
        # So the longer mixing takes, as it does in a funnel, the fewer may bounce.
        factor = min(factor, math.exp(0.15 * max(_MAX_BOUNCES / age - np.sum(accept_prob < _BOUNCE), -3)))
    # A short trajectory has smaller steps, whose success says nothing of larger ones.
    proposed = used * factor if factor < 1 else max(step_size, used * factor)
    return min(max(proposed, 1e-12), MAX_STEP_SIZE)


def next_reach(reach: float, step: Step) -> float:
    return min(max(reach * math.exp(_MAX_WALL_SHARE - step.hit_wall.mean()), 1e-6), 1.0)


def next_metric(metric: Metric, step: Step) -> Metric:
    moves, changes = map(_clip_rows, secants(metric, step))
    if not len(moves):
        return metric
    a, b = (math.sqrt(np.mean(np.sum(x**2, axis=1))) for x in (moves, changes))
    # The fewer secants there are for each coordinate, the more steps are averaged.
    rate = min(max(len(moves) / (len(moves) + 3 * moves.shape[1]), 0.3), 0.7)
    return metrics.learn(metric, moves / a, changes / b, a / b, rate)


def secants(metric: Metric, step: Step) -> tuple[np.ndarray, np.ndarray]:
    """The whitened moves of chains and the changes in their gradients; none if they are too few to learn from."""
    moves = metric.whiten(_thin(step.after.position) - _thin(step.before.position))
    changes = metric.whiten_gradient(_thin(step.after.gradient) - _thin(step.before.gradient))
    sizes = np.sum(moves**2, axis=1) * np.sum(changes**2, axis=1)
    usable = np.isfinite(sizes) & (sizes > 0)
    usable &= usable.sum() >= 4
    return moves[usable], changes[usable]


def median(x: np.ndarray) -> np.ndarray:
    """Along the first axis, taking the upper of two. NumPy's own costs ten times as much for small arrays."""
    return np.partition(x, len(x) // 2, axis=0)[len(x) // 2]


def _thin(x: np.ndarray) -> np.ndarray:
    return x[:: math.ceil(len(x) / _MAX_SECANTS)].astype(np.float64)


def _clip_rows(x: np.ndarray, most: float = 3) -> np.ndarray:
    """To `most` times the usual length, so that no one chain outweighs the rest."""
    if not len(x):
        return x
    norms = np.linalg.norm(x, axis=1, keepdims=True)
    return np.nan_to_num(x * np.minimum(1, most * median(norms) / norms))
