"""The paper's transition kernel."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._arguments import check_count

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
    kernel = tfp.experimental.mcmc.GradientBasedTrajectoryLengthAdaptation(kernel, num_adaptation_steps)
    return tfp.mcmc.DualAveragingStepSizeAdaptation(
        kernel,
        num_adaptation_steps,
        target_accept_prob=TARGET_ACCEPT_PROB,
        reduce_fn=tfp.math.reduce_log_harmonic_mean_exp,
    )
