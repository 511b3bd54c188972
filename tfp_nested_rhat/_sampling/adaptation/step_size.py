"""The rules that tune HMC once the chains are near the posterior. Each returns one new setting."""

import math
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.chains import Chains
from tfp_nested_rhat._sampling.density.density import Step
from tfp_nested_rhat._sampling.kernels.tails import Tails
from tfp_nested_rhat._sampling.robust import clip_rows, median, spread, thin
from tfp_nested_rhat._sampling.transforms import metric as metrics
from tfp_nested_rhat._sampling.transforms.metric import Metric

# Of the harmonic mean over chains, which one chain in a stiff region pulls far down.
_TARGET_ACCEPT_PROB = 0.7
# The chance of acceptance below which a chain has bounced, and how many may do so in the time that mixing takes.
_BOUNCE, _MAX_BOUNCES = 1e-3, 4
# Leapfrog is unstable at 2, in whitened coordinates.
MAX_STEP_SIZE = 1.4
MAX_LEAPFROG_STEPS = 1000
# Fewer chains cannot show the shape of a region.
MIN_CHAINS = 16
# The share of trajectories that may end outside the support.
_MAX_WALL_SHARE = 0.3
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Tuning(NamedTuple):
    """For one region of the posterior. Most posteriors have one, and each separate mode adds another."""

    metric: Metric
    centre: np.ndarray
    step_size: float
    """The largest that is used."""
    length: float
    """Of a typical trajectory."""
    reach: float = 1.0
    """The share of a quarter turn that walls leave room for."""
    branched_at: int | None = None
    height: float = 0.0
    """The log density that its chains suggest for its centre."""
    tails: Tails | None = None


class Tally(NamedTuple):
    """Sums over the chains of a region at one step, which are all that its step size needs."""

    num_chains: float
    num_at_walls: float
    num_counted: float
    inverse_accept_probs: float
    num_bounces: float
    step_sizes: float

    @classmethod
    def of(cls, step: Step, num_replicas: int) -> "Tally":
        accept_prob = accept_probs(step)[np.isfinite(step.before.log_prob) & ~step.hit_wall]
        # One rejection weighs as much as half of the chains. Less lets the step size outgrow stiff tails.
        inverses = 1 / np.maximum(accept_prob, 2 / max(num_replicas * len(accept_prob), MIN_CHAINS))
        counts, bounces = (len(step.hit_wall), step.hit_wall.sum(), len(accept_prob)), np.sum(accept_prob < _BOUNCE)
        return cls(*counts, inverses.sum(dtype=float), bounces, step.after.step_size.sum(dtype=float))

    @property
    def wall_share(self) -> float:
        return self.num_at_walls / self.num_chains


def trajectory(length: float, step_size: float, num_steps: int, most: int) -> tuple[float, int]:
    """The step size and number of leapfrog steps. The length varies, so that no direction resonates with it."""
    length *= 0.7 + 0.6 * (num_steps * _GOLDEN_RATIO % 1)
    count = int(min(max(math.ceil(length / step_size), 1), most))
    return min(step_size, length / count), count


def quarter_turn(metric: Metric, position: np.ndarray) -> float:
    """The time in which a Gaussian as wide as the ensemble's widest direction forgets where it was."""
    position = thin(position)
    z = metric.whiten(position - median(position))
    # The median of each coordinate may lie far off a narrow ridge.
    z = clip_rows(z - median(z), 6)
    n, d = z.shape
    gram = (z.T @ z if d <= n else z @ z.T) / n
    # Sampling noise alone raises the largest eigenvalue by this factor.
    widest = np.linalg.eigvalsh(gram)[-1] / (1 + math.sqrt(d / n)) ** 2
    return math.pi / 2 * math.sqrt(max(widest, 1))


def next_length(length: float, wanted: float, num_steps: int) -> float:
    """It grows slowly. An ensemble that is still too wide sheds its energy only when momenta are drawn anew."""
    return min(wanted, 1.15**num_steps * length)


def accept_probs(step: Step) -> np.ndarray:
    """Forgives rounding. Far from the posterior it swamps the energy error, and a smaller step would not help."""
    ratio = step.log_accept_ratio + 4 * np.abs(np.spacing(step.before.log_prob))
    return np.where(np.isfinite(ratio), np.exp(np.minimum(ratio, 0)), 0)


def next_step_size(step_size: float, tally: Tally, age: int) -> float:
    """`age` counts the steps since the subchains branched, and is 0 before."""
    if not tally.num_counted:
        return step_size / 2
    used = tally.step_sizes / tally.num_chains
    factor = math.exp(0.7 * (tally.num_counted / tally.inverse_accept_probs - _TARGET_ACCEPT_PROB))
    if age:
        # The mass that a region lacks is the rate at which chains bounce off it, times how long they would have stayed.
        # So the longer mixing takes, as it does in a funnel, the fewer may bounce.
        factor = min(factor, math.exp(0.15 * max(_MAX_BOUNCES / age - tally.num_bounces, -3)))
    # A short trajectory has smaller steps, whose success says nothing of larger ones.
    proposed = used * factor if factor < 1 else max(step_size, used * factor)
    return min(max(proposed, 1e-12), MAX_STEP_SIZE)


def next_reach(reach: float, tally: Tally) -> float:
    return min(max(reach * math.exp(_MAX_WALL_SHARE - tally.wall_share), 1e-6), 1.0)


def next_metric(metric: Metric, before: Chains, after: Chains, tally: Tally) -> Metric:
    moves, changes = map(clip_rows, secants(metric, before, after))
    if not len(moves):
        return metric
    a, b = (math.sqrt(np.mean(np.sum(x**2, axis=1))) for x in (moves, changes))
    # The fewer secants there are for each coordinate, the more steps are averaged.
    rate = min(max(len(moves) / (len(moves) + 3 * moves.shape[1]), 0.3), 0.7)
    metric = metrics.learn(metric, moves / a, changes / b, a / b, rate)
    if tally.wall_share < _MAX_WALL_SHARE / 3:
        return metric
    # Gradients cannot see a wall, and so overstate the room along a coordinate that it confines.
    return metric.scaled(np.minimum(spread(thin(after.position)) / metric.widths(), 1))


def next_centre(centre: np.ndarray, metric: Metric, chains: Chains) -> np.ndarray:
    """The mean of where a Newton step would take each chain, which for a Gaussian has no sampling error."""
    aims = metric.whiten(thin(chains.position) - centre) + metric.whiten_gradient(thin(chains.gradient))
    return centre + metric.colour(clip_rows(aims).mean(axis=0))


def secants(metric: Metric, before: Chains, after: Chains) -> tuple[np.ndarray, np.ndarray]:
    """The whitened moves of chains and the changes in their gradients; none if they are too few to learn from."""
    moves = metric.whiten(thin(after.position) - thin(before.position))
    changes = metric.whiten_gradient(thin(after.gradient) - thin(before.gradient))
    sizes = np.sum(moves**2, axis=1) * np.sum(changes**2, axis=1)
    usable = np.isfinite(sizes) & (sizes > 0)
    usable &= usable.sum() >= 4
    return moves[usable], changes[usable]
