"""The default kernel: TFP's ChEES-HMC, on coordinates whose scales it learns from the chains.

The paper's kernel adapts over a thousand steps, and this one must do so in a few dozen. docs/sampler.md has the
reasons for each difference, and `benchmarks/accuracy.py` the models that the constants were checked on.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._internals import LeapfrogIntegrator, get_innermost, replace_innermost

ALWAYS_ADAPT = 2**31 - 1
_TARGET_ACCEPT_PROB = 0.8
# In the harmonic mean. A higher floor lets the step size outgrow stiff tails, which then fill too slowly.
_MIN_ACCEPT_PROB = 0.001
_MAX_LEAPFROG_STEPS = 1000
# In units of the scales. Far from the posterior every step is accepted up to 2, where leapfrog makes no progress.
_MAX_STEP_SIZE = 1.2
# The learning rate of the trajectory length starts here, and has halved by step 150.
_LENGTH_RATE = 0.3
# The scales average over about the last eighth of the steps, as SNAPER's do.
_SCALE_MEMORY = 8.0
# After this many rejections in a row, a smaller step size is not the cure, and a chain no longer affects it.
_PATIENCE = 30


class ScaledCheesResults(NamedTuple):
    inner_results: Any
    scale: tf.Tensor
    """`[D]`: the unit of each coordinate."""
    rejections: tf.Tensor
    """`[chains]`: rejections in a row."""


class ScaledChees(tfp.mcmc.TransitionKernel):
    """Moves a `[chains, D]` state. TFP makes every transition; this sets the units and the rates of adaptation."""

    def __init__(self, target_log_prob_fn: Callable[[tf.Tensor], tf.Tensor], num_adaptation_steps: Any) -> None:
        self._log_prob_fn, self._num_adaptation_steps = target_log_prob_fn, num_adaptation_steps

    @property
    def is_calibrated(self) -> bool:
        return True

    def bootstrap_results(self, init_state: tf.Tensor) -> ScaledCheesResults:
        zeros = tf.zeros(init_state.shape[:1], tf.int32)
        inner = _chees(self._log_prob_fn, init_state, 0, zeros).bootstrap_results(init_state)
        hopeless = ~tf.math.is_finite(get_innermost(inner, "target_log_prob"))
        results = ScaledCheesResults(inner, tf.ones_like(init_state[0]), tf.where(hopeless, _PATIENCE, zeros))
        return _rescale(results, init_state, weight=1.0)

    def one_step(
        self, current_state: tf.Tensor, previous_kernel_results: ScaledCheesResults, seed: Any = None
    ) -> tuple[tf.Tensor, ScaledCheesResults]:
        inner, scale, rejections = previous_kernel_results
        adapting = tf.cast(inner.step < self._num_adaptation_steps, scale.dtype)
        age = tf.cast(inner.step, scale.dtype)

        kernel = _chees(lambda z: self._log_prob_fn(z * scale), current_state, inner.step, rejections)
        z, stepped = kernel.one_step(
            current_state / scale, _scale_gradient(_with_rates(inner, adapting, age), scale), seed=seed
        )
        stepped = _scale_gradient(stepped, 1 / scale)
        accepted = get_innermost(stepped, "is_accepted")
        state = tf.where(accepted[:, None], z * scale, current_state)

        results = ScaledCheesResults(_retune(inner, stepped, z, adapting), scale, tf.where(accepted, 0, rejections + 1))
        return state, _rescale(results, state, weight=adapting * _SCALE_MEMORY / (_SCALE_MEMORY + age))


class _Proposal(tfp.mcmc.UncalibratedHamiltonianMonteCarlo):
    """TFP's proposal with Philox momenta. Under XLA on a CPU the default generator costs most of a step."""

    def one_step(
        self, current_state: tf.Tensor, previous_kernel_results: Any, seed: Any = None
    ) -> tuple[tf.Tensor, Any]:
        before, seed = previous_kernel_results, tfp.random.sanitize_seed(seed)
        initial = tf.random.stateless_normal(current_state.shape, seed, dtype=current_state.dtype, alg="philox")
        integrate = LeapfrogIntegrator(self.target_log_prob_fn, [before.step_size], before.num_leapfrog_steps)
        (final,), (state,), log_prob, gradients = integrate(
            [initial], [current_state], before.target_log_prob, before.grads_target_log_prob
        )
        return state, before._replace(
            log_acceptance_correction=tf.reduce_sum(tf.square(initial) - tf.square(final), axis=1) / 2,
            target_log_prob=log_prob,
            grads_target_log_prob=gradients,
            initial_momentum=[initial],
            final_momentum=[final],
            seed=seed,
        )


def _chees(
    log_prob_fn: Callable[[tf.Tensor], tf.Tensor], like: tf.Tensor, step: Any, rejections: tf.Tensor
) -> tfp.mcmc.TransitionKernel:
    constant = functools.partial(tf.constant, dtype=like.dtype)
    kernel = tfp.mcmc.MetropolisHastings(_Proposal(log_prob_fn, constant(0.5 * like.shape[1] ** -0.25), 2))
    kernel = tfp.experimental.mcmc.GradientBasedTrajectoryLengthAdaptation(
        kernel,
        ALWAYS_ADAPT,
        averaged_sq_grad_adaptation_rate=0.5,
        # Early trajectories are short, because the scales and step size need many steps and are still wrong.
        max_leapfrog_steps=tf.minimum(4 + step // 2, _MAX_LEAPFROG_STEPS),
    )
    return tfp.mcmc.SimpleStepSizeAdaptation(
        kernel,
        ALWAYS_ADAPT,
        constant(_TARGET_ACCEPT_PROB),
        adaptation_rate=constant(0.5),
        log_accept_prob_getter_fn=_log_accept_prob,
        reduce_fn=lambda x, **_: _log_harmonic_mean(x, rejections) if x.shape.rank else x,
    )


def _log_accept_prob(results: Any) -> tf.Tensor:
    """Forgives rounding. Far from the posterior it swamps the energy error, and a smaller step would not help."""
    log_ratio, log_prob = get_innermost(results, "log_accept_ratio"), get_innermost(results, "target_log_prob")
    log_ratio += 4 * np.finfo(log_prob.dtype.as_numpy_dtype).eps * tf.abs(log_prob)
    return tf.where(tf.math.is_finite(log_ratio), tf.minimum(log_ratio, 0), tf.constant(-np.inf, log_ratio.dtype))


def _log_harmonic_mean(log_accept_prob: tf.Tensor, rejections: tf.Tensor) -> tf.Tensor:
    """ChEES's "no chain left behind", bounded so that no one proposal or broken chain can take over."""
    dtype = log_accept_prob.dtype
    # A NaN or zero density often marks a wall, which chains hit at any step size.
    floor = tf.where(log_accept_prob > -np.inf, tf.constant(_MIN_ACCEPT_PROB, dtype), tf.constant(0.5, dtype))
    # A chain that keeps being rejected weighs more each time, until the step size suits it.
    ceiling = 0.5 ** tf.cast(tf.minimum(rejections, _PATIENCE) - 2, dtype)
    accept_prob = tf.minimum(tf.maximum(tf.exp(log_accept_prob), floor), ceiling)
    counted = tf.cast(rejections < _PATIENCE, dtype)
    return tf.math.log(tf.reduce_sum(counted) / tf.reduce_sum(counted / accept_prob))


def _scale_gradient(results: Any, factor: tf.Tensor) -> Any:
    """Between steps the gradient is in the model's units, so that the scales can change without it."""
    (gradient,) = get_innermost(results, "grads_target_log_prob")
    return replace_innermost(results, grads_target_log_prob=[gradient * factor])


def _with_rates(results: Any, adapting: tf.Tensor, age: tf.Tensor) -> Any:
    """Rates of 0 freeze the tuning, at the safer of the last two step sizes."""
    safer = tf.minimum(results.new_step_size, get_innermost(results, "step_size"))
    return results._replace(
        adaptation_rate=adapting * results.adaptation_rate,
        new_step_size=tf.where(adapting > 0, results.new_step_size, safer),
        inner_results=results.inner_results._replace(
            adaptation_rate=adapting * _LENGTH_RATE * tf.math.rsqrt(1 + age / 50)
        ),
    )


def _retune(before: Any, after: Any, z: tf.Tensor, adapting: tf.Tensor) -> Any:
    # The step size changes faster while it keeps going one way, and slower once it turns, as in Rprop.
    grew, had_grown = (r.new_step_size >= get_innermost(r, "step_size") for r in (after, before))
    rate = tf.where(grew == had_grown, 1.8 * before.adaptation_rate, before.adaptation_rate / 2)
    step_size = tf.clip_by_value(after.new_step_size, 1e-12, _MAX_STEP_SIZE)
    # The length follows the step size, so that freeing a stuck chain costs no extra gradients.
    length = after.inner_results.max_trajectory_length * (step_size / before.new_step_size)
    # Far past the width of the ensemble ChEES has no gradient to follow back, and the best length is never there.
    width = tf.sqrt(tf.reduce_sum(tf.math.reduce_variance(z, axis=0)))
    length = tf.where((adapting > 0) & (length > 4 * width), 4 * width, length)
    # A stiff direction can trap ChEES at a few steps, so a floor rises with time until the length is one scale.
    floor = tf.maximum(
        step_size, tf.minimum(step_size * tf.cast(tf.minimum(after.step // 6, _MAX_LEAPFROG_STEPS), step_size.dtype), 1)
    )
    return after._replace(
        adaptation_rate=tf.clip_by_value(rate, 0.02, 1.0),
        new_step_size=step_size,
        inner_results=after.inner_results._replace(max_trajectory_length=tf.maximum(length, adapting * floor)),
    )


def _rescale(results: ScaledCheesResults, state: tf.Tensor, weight: Any) -> ScaledCheesResults:
    """Moves the scales toward sqrt(spread of positions / spread of gradients).

    For independent Gaussians that is the standard deviation wherever the chains are, so it is right long before
    they have converged.
    """
    (gradient,) = get_innermost(results, "grads_target_log_prob")
    usable = tf.reduce_all(tf.math.is_finite(gradient), axis=1, keepdims=True)

    def mean(x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.where(usable, x, tf.zeros_like(x)), axis=0) / tf.reduce_sum(tf.cast(usable, x.dtype))

    position_spread, gradient_spread = (
        mean(tf.abs(x - mean(x))) for x in (state / results.scale, gradient * results.scale)
    )
    log_factor = tf.math.log(position_spread / gradient_spread) / 2
    factor = tf.exp(weight * tf.where(tf.math.is_finite(log_factor), log_factor, tf.zeros_like(log_factor)))
    return results._replace(scale=results.scale * factor)
