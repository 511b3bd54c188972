"""One step of Hamiltonian Monte Carlo, on the arrays of any engine. It takes its tuning as arguments."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._engines.engine import Engine
from tfp_nested_rhat._sampling.transforms.metric import Metric

# The energy error that Stan and TFP's NUTS call a divergence.
DIVERGENCE = 1000.0
# As a `sure_gain`, it accepts even a NaN.
ALWAYS = -np.inf


class Proposal(NamedTuple):
    """`[chains]` arrays, which go in as the columns of one matrix."""

    log_prob: Array
    step_size: Array
    threshold: Array
    """The log of a uniform number."""
    sure_gain: Array
    """A rise in the log density that is accepted whatever the error in energy. Far from the posterior that error is
    large on the way up too. The step keeps the posterior only if this is infinite."""


class Outcome(NamedTuple):
    """These come out in their place."""

    log_prob: Array
    log_accept_ratio: Array
    hit_wall: Array
    """Whether the trajectory left the support without blowing up first, which a smaller step would not cure."""
    has_moved: Array


class Shared(NamedTuple):
    num_leapfrog_steps: Array
    metric: Metric
    data: Sequence[Array]


def step(
    engine: Engine, evaluate: Callable[..., list[Array]], state: Sequence[Array], momentum: Array, shared: Shared
) -> list[Array]:
    """The `state` is the position, the gradient and the columns. `evaluate` takes a position and the data."""
    xp, (position, gradient, columns) = engine.xp, state
    start = Proposal(*(columns[:, i] for i in range(len(Proposal._fields))))
    end, end_momentum, end_log_prob, end_gradient, lowest = _leapfrog(
        engine, evaluate, (position, momentum, start.log_prob, gradient), start.step_size[:, None], shared
    )
    gain = end_log_prob - start.log_prob
    log_ratio = gain + (xp.sum(momentum**2, axis=1) - xp.sum(end_momentum**2, axis=1)) / 2
    log_ratio = xp.where(gain > start.sure_gain, gain, log_ratio)
    accepted = xp.isfinite(log_ratio) & (log_ratio > start.threshold) | (start.sure_gain == ALWAYS)
    outcome = Outcome(
        xp.where(accepted, end_log_prob, start.log_prob),
        log_ratio,
        hit_wall=~xp.isfinite(end_log_prob) & (start.log_prob - lowest < DIVERGENCE + position.shape[1]),
        has_moved=accepted & xp.any(end != position, axis=1),
    )
    return [
        xp.where(accepted[:, None], end, position),
        xp.where(accepted[:, None], end_gradient, gradient),
        xp.stack([xp.astype(x, xp.dtype(position)) for x in outcome], axis=1),
    ]


def _leapfrog(
    engine: Engine, evaluate: Callable[..., list[Array]], start: tuple[Array, ...], step_size: Array, shared: Shared
) -> tuple[Array, ...]:
    """Adds the lowest finite log density on the way to the position, momentum, log density and gradient."""
    xp = engine.xp

    def half_kick(gradient: Array, step_size: Array, metric: Metric) -> Array:
        # HMC is valid with any force. So chains can enter a region of NaN gradient and show it, not all be turned back.
        return step_size / 2 * metric.whiten_gradient(xp.where(xp.isfinite(gradient), gradient, 0))

    def turn(state: tuple[Array, ...], fixed: Any) -> tuple[Array, ...]:
        (position, momentum, _, _, lowest, kick), (step_size, metric, data) = state, fixed
        momentum = momentum + kick
        position = position + metric.colour(step_size * momentum)
        log_prob, gradient = evaluate(position, *data)
        kick = half_kick(gradient, step_size, metric)
        lowest = xp.where(xp.isfinite(log_prob), xp.minimum(lowest, log_prob), lowest)
        return position, momentum + kick, log_prob, gradient, lowest, kick

    state = *start, start[2], half_kick(start[3], step_size, shared.metric)
    return engine.repeat(shared.num_leapfrog_steps, turn, state, (step_size, shared.metric, list(shared.data)))[:-1]
