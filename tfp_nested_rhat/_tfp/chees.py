"""The paper's transition kernel."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._backends.tensorflow_internals import get_innermost
from tfp_nested_rhat._base.arguments import check_count

# Hoffman, Radul and Sountsov (2021) tune the harmonic mean of the acceptance rates, so that a chain in a
# stiff region shrinks the step size instead of being left behind. The paper's runs used this target.
TARGET_ACCEPT_PROB = 0.75


def chees_hmc(
    target_log_prob_fn: Callable[..., tf.Tensor], step_size: Any, num_adaptation_steps: int
) -> tfp.mcmc.TransitionKernel:
    """Builds ChEES-HMC as the paper ran it: all chains share one step size and one trajectory length.

    Args:
      target_log_prob_fn: Takes the parts of an unconstrained state, and returns one log density per chain.
        For a constrained state, wrap the result in `tfp.mcmc.TransformedTransitionKernel`.
      step_size: The first step size, a positive scalar.
      num_adaptation_steps: Steps during which the tuning adapts; at most the number of burn-in steps.

    Returns:
      A kernel for `tfp.mcmc.sample_chain`.
    """
    num_adaptation_steps = check_count(num_adaptation_steps, "num_adaptation_steps", 0)
    if isinstance(step_size, numbers.Real) and not 0 < float(step_size) < math.inf:
        raise ValueError(f"`step_size` must be positive and finite, but is {step_size}.")
    kernel = tfp.mcmc.HamiltonianMonteCarlo(target_log_prob_fn, step_size, num_leapfrog_steps=1)
    kernel = tfp.experimental.mcmc.GradientBasedTrajectoryLengthAdaptation(
        kernel, num_adaptation_steps, criterion_fn=_chees_criterion
    )
    return tfp.mcmc.DualAveragingStepSizeAdaptation(
        kernel,
        num_adaptation_steps,
        target_accept_prob=TARGET_ACCEPT_PROB,
        log_accept_prob_getter_fn=_log_accept_prob,
        reduce_fn=tfp.math.reduce_log_harmonic_mean_exp,
    )


def _log_accept_prob(results: Any) -> tf.Tensor:
    """A chain at a NaN is rejected at any step size, so it is given the harmonic mean of the others."""
    log_ratio = get_innermost(results, "log_accept_ratio")
    log_accept_prob = tf.where(tf.math.is_finite(log_ratio), tf.minimum(log_ratio, 0), _like(-math.inf, log_ratio))
    healthy = tf.math.is_finite(get_innermost(results, "target_log_prob"))
    for gradient in tf.nest.flatten(get_innermost(results, "grads_target_log_prob")):
        healthy &= tf.reduce_all(tf.math.is_finite(gradient), axis=tf.range(tf.rank(healthy), tf.rank(gradient)))
    count = tf.reduce_sum(tf.cast(healthy, log_ratio.dtype))
    others = tf.math.log(count) - tf.reduce_logsumexp(tf.where(healthy, -log_accept_prob, _like(-math.inf, log_ratio)))
    return tf.where(healthy, log_accept_prob, tf.where(count > 0, others, _like(math.log(TARGET_ACCEPT_PROB), others)))


def _chees_criterion(
    previous_state: Any, proposed_state: Any, accept_prob: tf.Tensor, *args: Any, **kwargs: Any
) -> Any:
    """TFP centres the chains on their mean, so a value that is not finite is replaced by the mean of the rest."""

    def mend(x: tf.Tensor) -> tf.Tensor:
        finite, chain_axes = tf.math.is_finite(x), tf.range(tf.rank(accept_prob))
        total = tf.reduce_sum(tf.where(finite, x, tf.zeros_like(x)), chain_axes)
        return tf.where(finite, x, total / tf.reduce_sum(tf.cast(finite, x.dtype), chain_axes))

    previous_state = tf.nest.map_structure(mend, previous_state)
    return tfp.experimental.mcmc.chees_criterion(previous_state, proposed_state, accept_prob, *args, **kwargs)


def _like(value: float, x: tf.Tensor) -> tf.Tensor:
    return tf.constant(value, x.dtype)
