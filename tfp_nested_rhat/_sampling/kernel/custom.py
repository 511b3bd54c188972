"""Driving a kernel that a user brings. Each replica steps and tunes its own chains, and they meet between windows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._base.nests import path_names
from tfp_nested_rhat._sampling.density.compiled import Target
from tfp_nested_rhat._sampling.density.meter import Meter
from tfp_nested_rhat._sampling.density.xla import Compiled
from tfp_nested_rhat._sampling.ensemble import Chains, Ensemble
from tfp_nested_rhat._sampling.kernel import tfp_results
from tfp_nested_rhat._tensorflow.replicas import Replicas

# Replicas agree on the least of these, so that no chain is left behind, and on the mean of any other tuning.
_CAUTIOUS = ("step_size", "new_step_size", "max_trajectory_length")
_ALWAYS = 2**31 - 1


class KernelResults(NamedTuple):
    replicas: tuple[dict[str, Any], ...]
    """For each local replica, the tensors of its results by name."""
    adapted_until: int = 0
    """The step at which the kernel was last frozen."""


class CustomKernel:
    def __init__(
        self, target: Target, replicas: Replicas, make_kernel: Callable[..., tfp.mcmc.TransitionKernel], num_chains: int
    ) -> None:
        self._target, self._replicas, self._make_kernel = target, replicas, make_kernel
        self._state = tf.TensorSpec([num_chains, target.size], target.dtype)
        self._bootstrap = tf.function(self._trace_bootstrap, autograph=False).get_concrete_function(self._state)
        self._like = self._bootstrap.structured_outputs
        tfp_results.check(self._like)
        self._specs = {name: tf.TensorSpec(x.shape, x.dtype) for name, x in _by_name(self._like).items()}
        self.uses_gradient = tfp_results.uses_gradient(self._like)
        self._window = Compiled(lambda jit: replicas.on_each(self._trace_window(jit)), target.uses_xla)

    def start(self, chains: Chains, seed: np.ndarray) -> Ensemble:
        results = [_by_name(self._bootstrap(tf.constant(x))) for x in self._mine(chains.position)]
        chains = chains._replace(gradient=chains.gradient[:, :0])
        return Ensemble(chains, KernelResults(self._agree(results)), seed).charged(1, len(chains.position))

    def advance(self, ensemble: Ensemble, num_steps: int, adapt: bool) -> Ensemble:
        chains, (results, adapted_until) = ensemble.chains, ensemble.tuning
        # Some kernels take one last step to switch to their averaged tuning.
        until = _ALWAYS if adapt else adapted_until + 1
        seeds = ensemble.random(0).integers(2**31, size=(self._replicas.count, 2))
        mine = zip(
            self._replicas.local_ids, self._mine(chains.position), self._mine(chains.idle_steps), results, strict=True
        )
        outputs = self._window(
            [
                [x, idle, np.array([*seeds[i], num_steps, until], np.int32), *map(named.get, self._specs)]
                for i, x, idle, named in mine
            ]
        )
        position, idle, gradients, divergences, log_prob, *stats = self._replicas.gather_arrays(
            [out[0] for out in outputs]
        )
        results = tuple(dict(zip(self._specs, out[1], strict=True)) for out in outputs)
        end = ensemble.num_steps + num_steps
        return ensemble._replace(
            chains=Chains(position, log_prob, chains.gradient, idle, *stats),
            tuning=KernelResults(self._agree(results), end) if adapt else KernelResults(results, adapted_until),
            num_steps=end,
            num_divergences=ensemble.num_divergences + int(divergences.sum()),
        ).charged(gradients.max(), gradients.sum())

    def axes(self, ensemble: Ensemble) -> np.ndarray:
        return np.zeros([self._target.size, 0])

    def relative_step_size(self, ensemble: Ensemble) -> float:
        return ensemble.chains.step_size.mean() / ensemble.chains.position.std(axis=0).min()

    def gradient(self, ensemble: Ensemble) -> tuple[Ensemble, np.ndarray]:
        """The one in the kernel's results has had its NaNs replaced."""
        if not self.uses_gradient:
            return ensemble, ensemble.chains.gradient
        evaluate = Meter(self._target)
        gradient = evaluate(ensemble.chains.position)[1]
        return evaluate.charge(ensemble), gradient

    def layout(self) -> dict[str, str]:
        return {f"kernel_results/{name}": f"{x.dtype.name}{list(x.shape)}" for name, x in self._specs.items()}

    def _mine(self, x: np.ndarray) -> list[np.ndarray]:
        return [np.split(x, self._replicas.count)[i] for i in self._replicas.local_ids]

    def _agree(self, results: Sequence[dict[str, Any]]) -> tuple[dict[str, Any], ...]:
        """Gives all replicas the same values in those results that do not belong to a chain."""
        shared = [n for n, x in self._specs.items() if x.dtype.is_floating and x.shape[:1] != self._state.shape[:1]]
        if self._replicas.count == 1 or not shared:
            return tuple(results)
        found = self._replicas.gather([{name: np.asarray(named[name])[None] for name in shared} for named in results])
        agreed = {n: (tf.reduce_min if n.endswith(_CAUTIOUS) else tf.reduce_mean)(x, 0) for n, x in found.items()}
        return tuple(named | agreed for named in results)

    def _kernel(self, num_adaptation_steps: Any) -> tfp.mcmc.TransitionKernel:
        def log_prob(position: tf.Tensor) -> tf.Tensor:
            if not position.shape.is_compatible_with(self._state.shape):
                raise ValueError(
                    f"`kernel` asks for the log density of a state of shape {position.shape}, and the chains have "
                    f"shape {self._state.shape}. Kernels with several states for each chain, such as replica exchange, "
                    "do not work here. Run them in `tfp.mcmc.sample_chain` with a `NestedRhatReducer`."
                )
            return self._target.log_prob(tf.ensure_shape(position, self._state.shape))

        log_prob.substrate = "tensorflow"  # type: ignore[attr-defined]
        kernel = self._make_kernel(target_log_prob_fn=log_prob, num_adaptation_steps=num_adaptation_steps)
        return tfp_results.prepare(kernel)

    def _trace_bootstrap(self, position: tf.Tensor) -> Any:
        kernel = self._kernel(_ALWAYS)
        self.is_calibrated = kernel.is_calibrated
        return kernel.bootstrap_results(position)

    def _trace_window(self, jit_compile: bool) -> Callable[..., Any]:
        """Its arguments are flat, because binding a deep nest costs as much as a step."""

        def window(position: tf.Tensor, idle: tf.Tensor, plan: tf.Tensor, *flat: tf.Tensor) -> Any:
            kernel, adapting = self._kernel(plan[3]), plan[3] == _ALWAYS
            results = tf.nest.pack_sequence_as(self._like, flat, expand_composites=True)

            def one_step(
                step: tf.Tensor, seed: tf.Tensor, before: tf.Tensor, results: Any, *counts: tf.Tensor
            ) -> tuple[Any, ...]:
                seed, next_seed = tf.unstack(tf.random.split(seed, alg="philox"))
                position, results = tfp_results.one_step(kernel, before, results, adapting, seed)
                (idle, gradients, divergences), stats = counts, tfp_results.stats(results)
                idle = tf.where(tf.reduce_any(position != before, axis=1), 0, idle + 1)
                divergences += tf.cast(stats["diverging"], tf.int32)
                return step + 1, next_seed, position, results, idle, gradients + stats["n_steps"], divergences

            start = 0, plan[:2], position, tfp_results.forget_variances(results, adapting), idle, 0 * idle, 0 * idle
            _, _, position, results, *counts = tf.while_loop(lambda step, *_: step < plan[2], one_step, start)
            return [position, *counts, *tfp_results.stats(results).values()], list(_by_name(results).values())

        counts, plan = tf.TensorSpec(self._state.shape[:1], tf.int32), tf.TensorSpec([4], tf.int32)
        function = tf.function(window, autograph=False, jit_compile=jit_compile)
        return function.get_concrete_function(self._state, counts, plan, *self._specs.values())


def _by_name(results: Any) -> dict[str, Any]:
    return dict(zip(path_names(results), tf.nest.flatten(results, expand_composites=True), strict=True))
