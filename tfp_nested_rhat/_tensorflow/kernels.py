"""A kernel of TFP that a user brings, compiled for the chains of one replica."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._base.nests import path_names
from tfp_nested_rhat._engines.blocks import Block
from tfp_nested_rhat._tensorflow import kernel_results
from tfp_nested_rhat._tensorflow.engine import map_blocks
from tfp_nested_rhat._tensorflow.programs import Program, concrete


class TfpKernel:
    """Its results are flat, because binding a deep nest costs as much as a step.

    Args:
      make_kernel: The user's function.
      block: The log density and its gradient, on any engine.
      state: A position of all the chains.
      data: The further arguments of the `block`.
      require_gradient: Raises if the model has none.
      divergence: The error in energy that counts as one.
    """

    ALWAYS = 2**31 - 1
    """The number of adaptation steps of a kernel that is still adapting."""

    def __init__(
        self,
        make_kernel: Callable[..., tfp.mcmc.TransitionKernel],
        block: Block,
        state: np.ndarray,
        data: Sequence[np.ndarray],
        require_gradient: Callable[[], None],
        divergence: float,
    ) -> None:
        self._make_kernel, self._block, self._shape = make_kernel, block, state.shape
        self._require_gradient, self._divergence = require_gradient, divergence
        self._is_native = isinstance(block.traced.inline, tf.types.experimental.ConcreteFunction)
        bootstrap = concrete(self._bootstrap, state, *data)
        self.bootstrap = Program(lambda _: bootstrap, jit_compile=False).on_host
        """From a position and the data to the results."""
        kernel_results.check(self._like)
        self.uses_gradient = kernel_results.uses_gradient(self._like)
        self.specs = {
            name: (np.dtype(x.dtype.as_numpy_dtype), tuple(x.shape))
            for name, x in zip(path_names(self._like), _flat(self._like), strict=True)
        }
        like = state, np.empty(len(state), np.int32), np.empty(4, np.int32), *_flat(self._like), *data
        self.window = Program(
            lambda jit_compile: concrete(self._window, *like, jit_compile=jit_compile),
            self._is_native and block.traced.costs.is_compiled,
            block,
        ).on_host

    def _bootstrap(self, position: tf.Tensor, *data: tf.Tensor) -> list[tf.Tensor]:
        kernel = self._kernel(self.ALWAYS, data)
        self.is_calibrated, self._like = kernel.is_calibrated, kernel.bootstrap_results(position)
        self._like = tf.nest.map_structure(tf.convert_to_tensor, self._like, expand_composites=True)
        return _flat(self._like)

    def _window(self, position: tf.Tensor, idle: tf.Tensor, plan: tf.Tensor, *flat: tf.Tensor) -> list[tf.Tensor]:
        """The `plan` is a seed, the number of steps, and that of adaptation steps. `flat` is the results and the data.

        Returns the position, each chain's idle steps, gradients and divergences, its five `stats`, and the results.
        """
        kernel, adapting = self._kernel(plan[3], flat[len(self.specs) :]), plan[3] == self.ALWAYS
        results = tf.nest.pack_sequence_as(self._like, flat[: len(self.specs)], expand_composites=True)

        def one_step(step: tf.Tensor, seed: tf.Tensor, before: tf.Tensor, results: Any, *counts: Any) -> Any:
            seed, next_seed = tf.unstack(tf.random.split(seed, alg="philox"))
            position, results = kernel_results.one_step(kernel, before, results, adapting, seed)
            (idle, gradients, divergences), stats = counts, kernel_results.stats(results, self._divergence)
            idle = tf.where(tf.reduce_any(position != before, axis=1), 0, idle + 1)
            divergences += tf.cast(stats["diverging"], tf.int32)
            return step + 1, next_seed, position, results, idle, gradients + stats["n_steps"], divergences

        start = 0, plan[:2], position, kernel_results.forget_variances(results, adapting), idle, 0 * idle, 0 * idle
        _, _, position, results, *counts = tf.while_loop(lambda step, *_: step < plan[2], one_step, start)
        return [position, *counts, *kernel_results.stats(results, self._divergence).values(), *_flat(results)]

    def _kernel(self, num_adaptation_steps: Any, data: Sequence[tf.Tensor]) -> tfp.mcmc.TransitionKernel:
        def log_prob(position: tf.Tensor) -> tf.Tensor:
            if not position.shape.is_compatible_with(self._shape):
                raise ValueError(
                    f"`kernel` asks for the log density of a state of shape {position.shape}, and the chains have "
                    f"shape {self._shape}. Kernels with several states for each chain, such as replica exchange, "
                    "do not work here. Run them in `tfp.mcmc.sample_chain` with a `NestedRhatReducer`."
                )
            return self._log_prob(tf.ensure_shape(position, self._shape), data)

        log_prob.substrate = "tensorflow"  # type: ignore[attr-defined]
        kernel = self._make_kernel(target_log_prob_fn=log_prob, num_adaptation_steps=num_adaptation_steps)
        return kernel_results.prepare(kernel)

    def _log_prob(self, position: tf.Tensor, data: Sequence[tf.Tensor]) -> tf.Tensor:
        """It can be differentiated once. The gradient is 0 where it is not finite, as in the default kernel."""
        value, gradient = map(tf.stop_gradient, self._evaluate(tf.stop_gradient(position), data))

        @tf.custom_gradient
        def attach(_: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            def backward(upstream: tf.Tensor) -> tf.Tensor:
                self._require_gradient()
                return upstream[:, None] * tf.where(tf.math.is_finite(gradient), gradient, tf.zeros_like(gradient))

            return tf.identity(value), backward

        return attach(position)

    def _evaluate(self, position: tf.Tensor, data: Sequence[tf.Tensor]) -> Sequence[tf.Tensor]:
        block = self._block
        if not self._is_native:
            value, gradient = tf.numpy_function(block.map, [position, *data], [position.dtype] * 2, stateful=False)
            return tf.ensure_shape(value, self._shape[:1]), tf.ensure_shape(gradient, self._shape)
        if block.size == self._shape[0]:
            return block.traced.inline(position, *data)

        def joined(rows: tf.Tensor) -> tf.Tensor:
            value, gradient = block.traced.inline(rows, *data)
            return tf.concat([value[:, None], gradient], axis=1)

        both = map_blocks(joined, [position], block.size, num_threads=1)
        return both[:, 0], both[:, 1:]


def _flat(results: Any) -> list[tf.Tensor]:
    return tf.nest.flatten(results, expand_composites=True)
