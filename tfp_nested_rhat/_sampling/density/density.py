"""One step of HMC for any number of chains: compiled for a block of them, and shared among cores and replicas."""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import flatten
from tfp_nested_rhat._engines.blocks import Block, split_rows
from tfp_nested_rhat._engines.engine import Spread
from tfp_nested_rhat._engines.replicas import Replicas
from tfp_nested_rhat._sampling.chains import Chains, Ensemble
from tfp_nested_rhat._sampling.density.counter import Meter
from tfp_nested_rhat._sampling.density.target import Target
from tfp_nested_rhat._sampling.kernels import hmc
from tfp_nested_rhat._sampling.transforms.metric import Metric, diagonal_metric
from tfp_nested_rhat._sampling.transforms.reparameterization import Scales, mapped


class Step(NamedTuple):
    """What the rules of tuning read."""

    before: Chains
    after: Chains
    log_accept_ratio: np.ndarray
    hit_wall: np.ndarray
    cost: tuple[int, int]
    """Gradients in sequence and in total."""


class Transition:
    """It divides the chains among the `replicas`, and gathers them again. They move in the coordinates of `scales`.

    Put `on` a replica, that one takes them all. If they also `stay`, their positions and gradients are left there.
    """

    def __init__(self, target: Target, replicas: Replicas, scales: Scales = ()) -> None:
        self.target, self.scales, self._replicas = target, scales, replicas
        self._replica: int | None = None
        self._stay, self._placed = False, dict[Any, list[Array]]()
        self._tables = [x.astype(np.int32 if x.dtype.kind == "i" else target.dtype) for layer in scales for x in layer]
        self._identity = target.once(diagonal_metric, lambda: diagonal_metric(np.ones(target.size)))

    def on(self, replica: int, stay: bool = False) -> "Transition":
        other = copy.copy(self)
        other._replica, other._stay = replica, stay
        return other

    def __call__(
        self,
        before: Chains,
        metric: Metric,
        step_size: np.ndarray,
        num_leapfrog_steps: int,
        random: np.random.Generator | None,
        sure_gain: float = np.inf,
    ) -> Step:
        num_chains, dtype = len(step_size), self.target.dtype
        threshold = 0 if random is None else -random.exponential(size=num_chains)
        proposal = hmc.Proposal(before.log_prob, step_size, threshold, sure_gain)
        columns = np.empty([num_chains, len(proposal)], dtype)
        for i, column in enumerate(proposal):
            columns[:, i] = column
        shared = [np.array(num_leapfrog_steps, np.int32), *(x.astype(dtype) for x in metric)]
        move = self._move_everywhere if self._replica is None and self._replicas.count > 1 else self._move
        position, gradient, columns, count = move([before.position, before.gradient, columns], shared, random)
        log_prob, log_ratio, hit_wall, has_moved = np.ascontiguousarray(np.asarray(columns).T)
        after = Chains(
            position,
            log_prob,
            gradient,
            idle_steps=np.where(has_moved > 0, 0, before.idle_steps + 1),
            acceptance_rate=np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0)), 0),
            diverging=~(log_ratio > -hmc.DIVERGENCE),
            n_steps=np.full(num_chains, num_leapfrog_steps, np.int32),
            step_size=step_size.astype(dtype),
        )
        cost = num_leapfrog_steps, num_leapfrog_steps * count
        return Step(before, after if self._stay else after.on_host(), log_ratio, hit_wall > 0, cost)

    def at(self, points: np.ndarray) -> Step:
        """The step after which chains are at `points`. One of size 0 spares compiling the model a second time."""
        points = points.astype(self.target.dtype, copy=False)
        start = Chains.at(points, np.zeros(len(points), points.dtype), np.zeros_like(points))
        return self(start, self._identity, np.zeros(len(points)), 1, None, hmc.ALWAYS)

    def evaluate(self, ensemble: Ensemble, points: np.ndarray) -> tuple[Ensemble, Chains]:
        """The `ensemble` charged for them, and new chains at `points`, whose log density is finite or else -inf."""
        step = self.at(points)
        points, log_prob, gradient = step.before.position, step.after.log_prob, step.after.gradient
        usable = np.isfinite(log_prob) & np.isfinite(points).all(axis=1)
        log_prob, gradient = np.where(usable, log_prob, -np.inf), np.where(usable[:, None], gradient, 0)
        return ensemble.charged(*step.cost), Chains.at(points, log_prob, gradient)

    def _move(self, state: list[Array], shared: list[np.ndarray], random: np.random.Generator | None) -> list[Array]:
        """Also returns the number of chains that ran, with those that filled up a block."""
        target, num_chains = self.target, len(state[-1])
        device = self._replicas.device(self._replica or 0, target.engine.name)
        block = target.density.block_for(num_chains)
        spread = target.once(
            (Transition, block, *(x.shape for x in self._tables)), lambda: self._compile(block, shared)
        )
        if device not in self._placed:
            self._placed[device] = [target.engine.place(x, device) for x in self._tables]
        # At a step size of 0 the gradient, which is 0 too, will do.
        momentum = (
            state[1]
            if random is None
            else target.engine.normal(random, (num_chains, target.size), target.dtype, device)
        )
        threads = block.threads_for(num_chains, int(shared[0]))
        found = spread(state, momentum, [*shared, *self._placed[device], *target.data_on(device)], device, threads)
        return [*found, math.ceil(num_chains / block.size) * block.size]

    def _move_everywhere(
        self, state: list[Array], shared: list[np.ndarray], random: np.random.Generator | None
    ) -> list[Array]:
        replicas, num_chains = self._replicas, len(state[-1])
        shares = split_rows(num_chains, math.ceil(num_chains / replicas.count), replicas.count)
        streams = random and random.spawn(replicas.count)

        def move(i: int) -> list[Array]:
            return self.on(i)._move([x[shares[i]] for x in state], shared, streams[i] if streams else None)

        found = replicas.each(move, self.target.engine)
        *state, counts = replicas.gather([[*x[:-1], x[-1:]] for x in found])
        return [*(x[:num_chains] for x in state), int(counts.sum())]

    def _compile(self, block: Block, shared_like: list[np.ndarray]) -> Spread:
        engine, size, kind = self.target.engine, self.target.size, type(self._identity)

        kinds = [type(layer) for layer in self.scales]

        def evaluate(position: Array, *flat: Array) -> list[Array]:
            arrays = iter(flat)
            scales = tuple(layer(*itertools.islice(arrays, len(layer._fields))) for layer in kinds)
            return mapped(engine.xp, scales, block.traced.inline)(position, *arrays)

        def step(state: Sequence[Array], momentum: Array, flat: Sequence[Array]) -> list[Array]:
            shared = hmc.Shared(flat[0], kind(*flat[1 : len(shared_like)]), flat[len(shared_like) :])
            return hmc.step(engine, evaluate, state, momentum, shared)

        widths = size, size, len(hmc.Proposal._fields)
        return engine.spread(step, block, widths, [*shared_like, *self._tables, *flatten(self.target.data)])


class TransitionMeter(Meter):
    """It evaluates the model as the `transition` has compiled it."""

    def __init__(self, transition: Transition) -> None:
        super().__init__(transition.target)
        self._transition = transition

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        step = self._transition.at(points)
        return step.after.log_prob, step.after.gradient, step.cost[1]
