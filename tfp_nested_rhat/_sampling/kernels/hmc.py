"""Hamiltonian Monte Carlo. A whole trajectory is compiled with the model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._sampling.chains import State, Stats
from tfp_nested_rhat._sampling.density.density import Density, Inlined
from tfp_nested_rhat._sampling.kernels import metropolis
from tfp_nested_rhat._sampling.transforms.metric import Metric

# The energy error that Stan and TFP's NUTS call a divergence.
DIVERGENCE = 1000.0
# Leapfrog is unstable at 2, in whitened coordinates.
MAX_STEP_SIZE = 1.4
MAX_LEAPFROG_STEPS = 1000


class HmcParameters(NamedTuple):
    metric: Metric
    step_size: float | np.ndarray
    """For all chains, or for each."""
    num_leapfrog_steps: int


class Trajectories(NamedTuple):
    """For each chain: the state at the end, and what happened on the way."""

    position: Array
    log_density: np.ndarray
    gradient: Array
    kinetic_change: np.ndarray
    hit_boundary: np.ndarray
    """Whether it left the support without blowing up first, which a smaller step would not cure."""
    ends_elsewhere: np.ndarray
    """It does not if its steps are lost to rounding."""
    n_steps: np.ndarray
    step_size: np.ndarray


class HmcInfo(NamedTuple):
    """For each chain."""

    acceptance_rate: np.ndarray
    has_moved: np.ndarray
    energy_error: np.ndarray
    hit_boundary: np.ndarray
    n_steps: np.ndarray
    step_size: np.ndarray
    label: np.ndarray
    """The mode whose parameters it had, or -1 if those are not meant for where it was."""
    before: State
    after: State

    def stats(self, earlier: Stats) -> Stats:
        idle_steps = np.where(self.has_moved, 0, earlier.idle_steps + 1)
        # In a place that other moves serve, a divergence is no sign that anything is missed.
        diverging = ~(self.energy_error < DIVERGENCE) & (self.label >= 0)
        return Stats(self.acceptance_rate, diverging, self.n_steps, self.step_size, idle_steps)


class Hmc:
    def step(
        self, random: np.random.Generator, state: State, parameters: HmcParameters, density: Density
    ) -> tuple[State, HmcInfo]:
        return decide(random, state, propose(random, state, parameters, density))


def propose(random: np.random.Generator, state: State, parameters: HmcParameters, density: Density) -> Trajectories:
    (metric, step_size, count), size = parameters, density.target.size
    columns = np.empty([state.num_chains, 2], density.target.dtype)
    columns[:, 0], columns[:, 1] = state.log_density, step_size
    rows = state.position, state.gradient, density.normal(random, state.num_chains), columns
    position, gradient, found = density.run(_leapfrog, rows, (size, size, 4), count, metric)
    log_density, kinetic_change, hit_boundary, ends_elsewhere = np.ascontiguousarray(np.asarray(found).T)
    on_the_way = kinetic_change, hit_boundary > 0, ends_elsewhere > 0, np.full(state.num_chains, count, np.int32)
    return Trajectories(position, log_density, gradient, *on_the_way, columns[:, 1].copy())


def decide(
    random: np.random.Generator, state: State, paths: Trajectories, log_correction: Any = 0.0
) -> tuple[State, HmcInfo]:
    """Any `log_correction` enters the same test as the energy, so what it turns back counts as a rejection."""
    after, info = metropolis.accept(random, state, State(*paths[:3]), log_correction - paths.kinetic_change)
    return after, HmcInfo(
        info.acceptance_rate,
        has_moved=info.is_accepted & paths.ends_elsewhere,
        energy_error=state.log_density - paths.log_density + paths.kinetic_change,
        hit_boundary=paths.hit_boundary,
        n_steps=paths.n_steps,
        step_size=paths.step_size,
        label=np.zeros(state.num_chains, int),
        before=state,
        after=after,
    )


def _leapfrog(model: Inlined, rows: Sequence[Array], metric: Metric) -> list[Array]:
    """Single numbers travel as the columns of one matrix, since passing each costs as much as a cheap step."""
    (engine, evaluate, data, count), xp = model, model.engine.xp
    start, gradient, start_momentum, columns = rows
    start_log_density, step_size = columns[:, 0], columns[:, 1:]

    def half_kick(gradient: Array, step_size: Array, metric: Metric) -> Array:
        # HMC is valid with any field. So chains can enter a place of NaN gradient and show it, not all be turned back.
        return step_size / 2 * metric.whiten_gradient(xp.where(xp.isfinite(gradient), gradient, 0))

    def turn(state: tuple[Array, ...], fixed: Any) -> tuple[Array, ...]:
        (position, momentum, _, _, lowest, kick), (step_size, metric, data) = state, fixed
        momentum = momentum + kick
        position = position + metric.unwhiten(step_size * momentum)
        log_density, gradient = evaluate(position, *data)
        kick = half_kick(gradient, step_size, metric)
        lowest = xp.where(xp.isfinite(log_density), xp.minimum(lowest, log_density), lowest)
        return position, momentum + kick, log_density, gradient, lowest, kick

    kick, fixed = half_kick(gradient, step_size, metric), (step_size, metric, list(data))
    first = start, start_momentum, start_log_density, gradient, start_log_density, kick
    end, momentum, log_density, gradient, lowest, _ = engine.repeat(count, turn, first, fixed)
    found = (
        log_density,
        (xp.sum(momentum**2, axis=1) - xp.sum(start_momentum**2, axis=1)) / 2,
        ~xp.isfinite(log_density) & (start_log_density - lowest < DIVERGENCE + start.shape[1]),
        xp.any(end != start, axis=1),
    )
    return [end, gradient, xp.stack([xp.astype(x, xp.dtype(start)) for x in found], axis=1)]
