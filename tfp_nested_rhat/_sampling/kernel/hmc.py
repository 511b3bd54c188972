"""The transition: Hamiltonian Monte Carlo. It takes its tuning as arguments, and changes none of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._sampling.density.compiled import finite_or_zero
from tfp_nested_rhat._sampling.kernel.metric import Metric

# The energy error that Stan and TFP's NUTS call a divergence.
DIVERGENCE = 1000.0


class HmcResults(NamedTuple):
    target_log_prob: tf.Tensor
    grads_target_log_prob: tf.Tensor
    log_accept_ratio: tf.Tensor
    hit_wall: tf.Tensor
    """Whether the trajectory left the support without blowing up first, which a smaller step would not cure."""


class Hmc(tfp.mcmc.TransitionKernel):
    """Moves a `[chains, D]` state.

    Args:
      value_and_gradient_fn: Returns the log density of each chain, and its gradient.
      metric: Sets the units of the step size.
      step_size: `[chains]`.
      num_leapfrog_steps: A scalar.
      sure_gain: A rise in the log density that is accepted whatever the error in energy. Far from the posterior that
        error is large on the way up too. The kernel is calibrated only if this is infinite.
    """

    def __init__(
        self,
        value_and_gradient_fn: Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]],
        metric: Metric,
        step_size: tf.Tensor,
        num_leapfrog_steps: tf.Tensor,
        sure_gain: Any = np.inf,
    ) -> None:
        self._evaluate, self._metric, self._sure_gain = value_and_gradient_fn, metric, sure_gain
        self._step_size, self._num_leapfrog_steps = step_size[:, None], num_leapfrog_steps

    @property
    def is_calibrated(self) -> bool:
        return bool(np.all(tf.get_static_value(self._sure_gain) == np.inf))

    def bootstrap_results(self, init_state: tf.Tensor) -> HmcResults:
        log_prob, gradient = self._evaluate(init_state)
        return HmcResults(log_prob, gradient, tf.zeros_like(log_prob), tf.zeros_like(log_prob, tf.bool))

    def one_step(
        self, current_state: tf.Tensor, previous_kernel_results: HmcResults, seed: Any = None
    ) -> tuple[tf.Tensor, HmcResults]:
        log_prob, gradient = previous_kernel_results[:2]
        (num_chains, size), dtype = current_state.shape, current_state.dtype
        # Under XLA on a CPU the default generator costs most of a step, and each use of any costs time to compile.
        noise = tf.random.stateless_normal(
            [num_chains, size + 2], tfp.random.sanitize_seed(seed), dtype=dtype, alg="philox"
        )
        momentum, exponential = noise[:, :size], _half_square(noise[:, size:])
        end, end_momentum, end_log_prob, end_gradient, lowest = self._leapfrog(
            current_state, momentum, log_prob, gradient
        )
        gain = end_log_prob - log_prob
        log_ratio = gain + (_half_square(momentum) - _half_square(end_momentum))
        log_ratio = tf.where(gain > self._sure_gain, gain, log_ratio)
        accepted = tf.math.is_finite(log_ratio) & (log_ratio > -exponential)
        return tf.where(accepted[:, None], end, current_state), HmcResults(
            tf.where(accepted, end_log_prob, log_prob),
            tf.where(accepted[:, None], end_gradient, gradient),
            log_ratio,
            ~tf.math.is_finite(end_log_prob) & (log_prob - lowest < DIVERGENCE + size),
        )

    def _leapfrog(
        self, position: tf.Tensor, momentum: tf.Tensor, log_prob: tf.Tensor, gradient: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        """Also returns the lowest finite log density on the way."""

        def force(gradient: tf.Tensor, step_size: tf.Tensor, metric: Metric) -> tf.Tensor:
            return step_size * metric.whiten_gradient(finite_or_zero(gradient))

        def step(i: tf.Tensor, position: tf.Tensor, momentum: tf.Tensor, *last: Any) -> tuple[Any, ...]:
            _, gradient, lowest, (step_size, metric) = last
            share = tf.where(i > 0, *np.array([1, 0.5], position.dtype.as_numpy_dtype))
            momentum += share * force(gradient, step_size, metric)
            position += metric.colour(step_size * momentum)
            log_prob, gradient = self._evaluate(position)
            lowest = tf.where(tf.math.is_finite(log_prob), tf.minimum(lowest, log_prob), lowest)
            # If the model calls a `tf.function`, XLA may take all that a loop leaves unchanged for constants, and
            # compile anew for each of their values.
            tuning = tf.nest.map_structure(lambda x: tf.multiply(x, 1), (step_size, metric))
            return i + 1, position, momentum, log_prob, gradient, lowest, tuning

        tuning = self._step_size, self._metric
        _, position, momentum, log_prob, gradient, lowest, _ = tf.while_loop(
            lambda i, *_: i < self._num_leapfrog_steps,
            step,
            (0, position, momentum, log_prob, gradient, log_prob, tuning),
        )
        return position, momentum + force(gradient, *tuning) / 2, log_prob, gradient, lowest


def _half_square(x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tf.square(x), axis=1) / 2
