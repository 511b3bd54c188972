"""The paper's transition kernel."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.arguments import check_count
from tfp_nested_rhat._tfp.internals import get_innermost, internal
from tfp_nested_rhat._tfp.substrates import Substrate, load

# Hoffman, Radul and Sountsov (2021) tune the harmonic mean of the acceptance rates, so that a chain in a
# stiff region shrinks the step size instead of being left behind. The paper's runs used this target.
_TARGET_ACCEPT_PROB = 0.75


def chees_hmc_on(substrate_name: str) -> Callable[..., Any]:
    def chees_hmc(target_log_prob_fn: Callable[..., Array], step_size: Any, num_adaptation_steps: int) -> Any:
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
        # The density that a `Sampler` hands to its `kernel` is TensorFlow's, whatever the model was written in.
        _, tfp = substrate = load(getattr(target_log_prob_fn, "substrate", substrate_name))
        kernel = tfp.mcmc.HamiltonianMonteCarlo(target_log_prob_fn, step_size, num_leapfrog_steps=1)
        kernel = tfp.experimental.mcmc.GradientBasedTrajectoryLengthAdaptation(
            kernel, num_adaptation_steps, criterion_fn=functools.partial(_criterion, substrate)
        )
        return tfp.mcmc.DualAveragingStepSizeAdaptation(
            kernel,
            num_adaptation_steps,
            target_accept_prob=_TARGET_ACCEPT_PROB,
            log_accept_prob_getter_fn=functools.partial(_log_accept_prob, substrate),
            reduce_fn=tfp.math.reduce_log_harmonic_mean_exp,
        )

    return chees_hmc


def _log_accept_prob(substrate: Substrate, results: Any) -> Array:
    """A chain at a NaN is rejected at any step size, so it is given the harmonic mean of the others."""
    tf, static = substrate.tf, internal(substrate, "prefer_static")
    log_ratio, log_prob, gradients = (
        get_innermost(substrate, results, name)
        for name in ("log_accept_ratio", "target_log_prob", "grads_target_log_prob")
    )
    never, on_target = (tf.constant(x, log_ratio.dtype) for x in (-math.inf, math.log(_TARGET_ACCEPT_PROB)))
    log_accept_prob = tf.where(tf.math.is_finite(log_ratio), tf.minimum(log_ratio, 0), never)
    healthy = tf.math.is_finite(log_prob)
    for gradient in tf.nest.flatten(gradients):
        healthy &= tf.reduce_all(tf.math.is_finite(gradient), static.range(static.rank(healthy), static.rank(gradient)))
    count = tf.reduce_sum(tf.cast(healthy, log_ratio.dtype))
    others = tf.math.log(count) - tf.reduce_logsumexp(tf.where(healthy, -log_accept_prob, never))
    return tf.where(healthy, log_accept_prob, tf.where(count > 0, others, on_target))


def _criterion(
    substrate: Substrate, previous: Any, proposed: Any, accept_prob: Array, *args: Any, **kwargs: Any
) -> Any:
    """TFP centres the chains on their mean, so a value that is not finite is replaced by the mean of the rest."""
    (tf, tfp), static = substrate, internal(substrate, "prefer_static")

    def mend(x: Array) -> Array:
        finite, chain_axes = tf.math.is_finite(x), static.range(static.rank(accept_prob))
        total = tf.reduce_sum(tf.where(finite, x, tf.zeros_like(x)), chain_axes)
        return tf.where(finite, x, total / tf.reduce_sum(tf.cast(finite, x.dtype), chain_axes))

    previous = tf.nest.map_structure(mend, previous)
    return tfp.experimental.mcmc.chees_criterion(previous, proposed, accept_prob, *args, **kwargs)
