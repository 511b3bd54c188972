"""One step of HMC for any number of chains: compiled for a block of them, and shared among cores and replicas."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._sampling.density.blocks import Block, split_rows
from tfp_nested_rhat._sampling.density.compiled import Target
from tfp_nested_rhat._sampling.density.xla import Compiled
from tfp_nested_rhat._sampling.ensemble import Chains, Ensemble
from tfp_nested_rhat._sampling.kernel.hmc import DIVERGENCE, Hmc, HmcResults
from tfp_nested_rhat._sampling.kernel.metric import Metric, diagonal_metric
from tfp_nested_rhat._tensorflow.replicas import Replicas


class Step(NamedTuple):
    """What the rules of tuning read."""

    before: Chains
    after: Chains
    log_accept_ratio: np.ndarray
    hit_wall: np.ndarray


class Transition:
    def __init__(self, target: Target, replicas: Replicas) -> None:
        self._target, self._replicas = target, replicas
        self._compiled = functools.cache(
            lambda block: Compiled(lambda jit: replicas.on_each(self._trace(block, jit)), target.uses_xla)
        )

    def __call__(
        self,
        ensemble: Ensemble,
        metric: Metric,
        step_size: np.ndarray,
        num_leapfrog_steps: int,
        sure_gain: float = np.inf,
    ) -> tuple[Ensemble, Step]:
        before, replicas = ensemble.chains, self._replicas
        share, dtype = len(before.position) // replicas.count, before.position.dtype
        block, step_size = self._target.density.block_for(share), step_size.astype(dtype)
        rows = split_rows(share, block.size)
        seeds = ensemble.random(0).integers(2**31, size=(replicas.count, len(rows), 2))
        plans = np.dstack([seeds, np.full(seeds.shape[:2], num_leapfrog_steps)]).astype(np.int32)
        scalars = np.column_stack([before.log_prob, step_size, np.full_like(step_size, sure_gain)])
        state = np.hstack([before.position, before.gradient, scalars]).reshape(replicas.count, share, -1)
        tuning = [x.astype(dtype) for x in metric]
        outputs = self._compiled(block)([[state[i, rows], plans[i], *tuning] for i in replicas.local_ids])
        (state,) = replicas.gather_arrays([[np.asarray(x).reshape(rows.size, -1)[:share]] for x in outputs])
        position, gradient = (np.ascontiguousarray(x) for x in np.hsplit(state[:, :-3], 2))
        log_prob, log_ratio, hit_wall = np.ascontiguousarray(state[:, -3:].T)
        after = Chains(
            position,
            log_prob,
            gradient,
            idle_steps=np.where((position != before.position).any(axis=1), 0, before.idle_steps + 1),
            acceptance_rate=np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0)), 0),
            diverging=~(log_ratio > -DIVERGENCE),
            n_steps=np.full(len(position), num_leapfrog_steps, np.int32),
            step_size=step_size,
        )
        ensemble = ensemble._replace(
            chains=after,
            num_steps=ensemble.num_steps + 1,
            num_divergences=ensemble.num_divergences + int(after.diverging.sum()),
        )
        ensemble = ensemble.charged(num_leapfrog_steps, num_leapfrog_steps * rows.size * replicas.count)
        return ensemble, Step(before, after, log_ratio, hit_wall > 0)

    def _trace(self, block: Block, jit_compile: bool) -> Callable[..., tf.Tensor]:
        """For any number of blocks. The state is one array, since passing each costs as much as a cheap step."""
        size, dtype = self._target.size, self._target.dtype
        like = diagonal_metric(np.ones(size))

        @tf.function(autograph=False, jit_compile=jit_compile)
        def one_step(state: tf.Tensor, plan: tf.Tensor, metric: Metric) -> tf.Tensor:
            position, gradient, (log_prob, step_size, sure_gain) = (
                state[:, :size],
                state[:, size:-3],
                tf.unstack(state[:, -3:], axis=1),
            )
            evaluate = functools.partial(self._target.value_and_gradient, block)
            kernel = Hmc(evaluate, metric, step_size, plan[2], sure_gain)
            position, results = kernel.one_step(position, HmcResults(log_prob, gradient, None, None), plan[:2])
            scalars = [results.target_log_prob, results.log_accept_ratio, tf.cast(results.hit_wall, dtype)]
            return tf.concat([position, results.grads_target_log_prob, tf.stack(scalars, axis=1)], axis=1)

        def each_block(states: tf.Tensor, plans: tf.Tensor, *metric: tf.Tensor) -> tf.Tensor:
            return tf.map_fn(
                lambda pair: one_step(*pair, type(like)(*metric)),
                (states, plans),
                fn_output_signature=dtype,
                parallel_iterations=block.num_threads,
            )

        return tf.function(each_block, autograph=False).get_concrete_function(
            tf.TensorSpec([None, block.size, 2 * size + 3], dtype),
            tf.TensorSpec([None, 3], tf.int32),
            *(tf.TensorSpec(x.shape, dtype) for x in like),
        )
