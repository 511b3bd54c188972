"""Driving any of TFP's kernels: letting it adapt for as long as warmup lasts, freezing it, and reading its results."""

from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._tfp.internals import get_innermost
from tfp_nested_rhat._tfp.substrates import load, substrate_name


def prepare(kernel: Any) -> tfp.mcmc.TransitionKernel:
    """The same kernel, with its tuning in its results, where it can be read and frozen."""
    if not all(hasattr(kernel, name) for name in ("one_step", "bootstrap_results", "is_calibrated")):
        raise ValueError(f"`kernel` returned {kernel!r}. Return a `tfp.mcmc.TransitionKernel`.")
    if substrate_name(kernel) == "jax":
        raise ValueError(
            f"`kernel` returned a {type(kernel).__name__} of TFP on JAX, but the sampler steps such kernels in "
            "TensorFlow, whatever the model is written in. Use `chees_hmc`, or a kernel of `tensorflow_probability`."
        )
    parameters = getattr(kernel, "parameters", {})
    changes: dict[str, Any] = {}
    if parameters.get("store_parameters_in_results") is False:
        changes["store_parameters_in_results"] = True
    if "num_estimation_steps" in parameters and parameters["num_estimation_steps"] is None:
        changes["num_estimation_steps"] = 0
    if "inner_kernel" in parameters:
        inner = prepare(parameters["inner_kernel"])
        changes |= {} if inner is parameters["inner_kernel"] else {"inner_kernel": inner}
    return kernel.copy(**changes) if changes else kernel


def one_step(kernel: Any, position: tf.Tensor, results: Any, adapting: tf.Tensor, seed: tf.Tensor) -> Any:
    """Some adaptations read their schedule from their results, and not from the arguments of their kernels."""
    position, stepped = kernel.one_step(position, _map_layers(lambda r: _schedule(r, adapting), results), seed=seed)
    return position, _map_layers(lambda new, old: _pause(new, old, adapting), stepped, results)


def _map_layers(fn: Any, results: Any, *others: Any) -> Any:
    if hasattr(results, "inner_results"):
        inner = _map_layers(fn, *(r.inner_results for r in (results, *others)))
        results = results._replace(inner_results=inner)
    return fn(results, *others)


def _schedule(results: Any, adapting: tf.Tensor) -> Any:
    if hasattr(results, "num_estimation_steps"):
        # The mass matrix is set only at the step with this number.
        return results._replace(num_estimation_steps=tf.where(adapting, results.step + 1, 0))
    if hasattr(results, "num_adaptation_steps"):
        results = results._replace(num_adaptation_steps=tf.where(adapting, tf.int32.max, 0))
    if hasattr(results, "log_averaging_step"):
        sizes = [
            tf.where(adapting | (results.step == 0), size, tf.exp(average))
            for size, average in zip(tf.nest.flatten(results.new_step_size), results.log_averaging_step, strict=True)
        ]
        results = results._replace(new_step_size=tf.nest.pack_sequence_as(results.new_step_size, sizes))
    return results


def _pause(new: Any, old: Any, adapting: tf.Tensor) -> Any:
    """Frozen dual averaging goes on summing its errors, which would wreck the step size if warmup resumed."""
    if not hasattr(new, "error_sum"):
        return new
    error_sum, step = tf.nest.map_structure(
        lambda x, y: tf.where(adapting, x, y), (new.error_sum, new.step), (old.error_sum, old.step)
    )
    return new._replace(error_sum=error_sum, step=step)


def forget_variances(results: Any, adapting: tf.Tensor) -> Any:
    """Gives the past the weight of one draw in a mass matrix that all chains share. It holds their wide starts."""

    def shrink(running: Any) -> Any:
        if running.mean.shape.rank > 1:
            return running
        count = tf.where(adapting, tf.minimum(running.num_samples, 1), running.num_samples)
        shrunk = type(running).from_stats(count, running.mean, running.variance())
        parts = [tf.nest.flatten(x, expand_composites=True) for x in (shrunk, running)]
        chosen = [tf.where(count < running.num_samples, *pair) for pair in zip(*parts, strict=True)]
        return tf.nest.pack_sequence_as(running, chosen, expand_composites=True)

    def forget(r: Any) -> Any:
        return r._replace(running_variance=[*map(shrink, r.running_variance)]) if hasattr(r, "running_variance") else r

    return _map_layers(forget, results)


def find(results: Any, name: str, default: Any = None) -> Any:
    return get_innermost(load("tensorflow"), results, name, default=default)


def uses_gradient(results: Any) -> bool:
    return find(results, "grads_target_log_prob") is not None


def check(results: Any) -> None:
    if find(results, "target_log_prob") is None:
        raise ValueError(f"`kernel` has results without a `target_log_prob`: {type(results).__name__}. Add that field.")


def stats(results: Any, divergence: float) -> dict[str, tf.Tensor]:
    """What the last step did to each chain, under ArviZ's names."""
    log_prob = find(results, "target_log_prob")
    log_ratio = find(results, "log_accept_ratio", default=tf.zeros_like(log_prob))
    gradient = uses_gradient(results)
    num_steps = find(results, "leapfrogs_taken", default=find(results, "num_leapfrog_steps", int(gradient)))
    step_size = [*tf.nest.flatten(find(results, "step_size", default=[])), np.nan][0]
    return {
        "lp": log_prob,
        "acceptance_rate": tf.where(log_ratio > -np.inf, tf.exp(tf.minimum(log_ratio, 0)), tf.zeros_like(log_ratio)),
        "diverging": find(results, "has_divergence", default=~(log_ratio > -divergence) & gradient),
        "n_steps": tf.broadcast_to(tf.cast(num_steps, tf.int32), log_prob.shape),
        "step_size": tf.fill(log_prob.shape, tf.cast(tf.reduce_mean(step_size), log_prob.dtype)),
    }
