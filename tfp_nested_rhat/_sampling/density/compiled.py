"""A model as TensorFlow graphs of its log density and gradient."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tfp_nested_rhat._base.nests import Nest, join_columns, split_columns, variable_names
from tfp_nested_rhat._sampling.density.blocks import Block, Blocks, on_cpu, split_rows
from tfp_nested_rhat._sampling.model.coordinates import GRADIENT_ADVICE, Coordinates
from tfp_nested_rhat._sampling.model.reading import Model


class Target(Coordinates):
    """A model on coordinates of shape `[chains, D]`, traced for blocks of chains.

    Args:
      model: The model.
      start_points: They give the structure of the state, if the model does not.
      first_size: The number of chains with which a replica starts.
      whole: The number with which it ends.
      jit_compile: Whether XLA may be used.
    """

    def __init__(self, model: Model, start_points: Nest, first_size: int, whole: int, jit_compile: bool) -> None:
        super().__init__(model, start_points)
        self._for_xla, self._without_gradient = jit_compile, ""
        self.density = Blocks(self._trace, first_size, whole)
        self.first_size = whole if self.density.is_fixed else first_size
        costs = self.density.first.costs
        self.uses_xla = jit_compile and not costs.calls_back and not (on_cpu() and costs.is_mostly_factorizing)
        # A CPU gains nothing from larger blocks once their operations are fused, and each size must be compiled.
        self.density.reuse_first |= self.uses_xla and on_cpu() and not costs.has_side_effects

    def require_gradient(self) -> None:
        if self._without_gradient:
            raise ValueError(self._without_gradient)

    def value_and_gradient(self, block: Block, position: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Of one block. The value includes the Jacobian, and the gradient is 0 if the model has none."""
        return block.function(position, tf.ones([block.size], self.dtype))

    def log_prob(self, position: tf.Tensor) -> tf.Tensor:
        """For a user's kernel, and any number of chains. It can be differentiated once."""
        num_chains, fixed = position.shape[0], tf.stop_gradient(position)
        block = self.density.block_for(num_chains)
        if block.size == num_chains:
            value, gradient = self.value_and_gradient(block, fixed)
        else:
            rows = tf.gather(fixed, split_rows(num_chains, block.size))
            signature = self.dtype, self.dtype
            each = tf.map_fn(
                lambda x: self.value_and_gradient(block, x), rows, fn_output_signature=signature, parallel_iterations=1
            )
            value, gradient = (tf.reshape(x, [-1, *x.shape[2:]])[:num_chains] for x in each)
        value, gradient = tf.stop_gradient(value), tf.stop_gradient(gradient)

        @tf.custom_gradient
        def attach(_: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            def backward(upstream: tf.Tensor) -> tf.Tensor:
                self.require_gradient()
                return upstream[:, None] * finite_or_zero(gradient)

            return tf.identity(value), backward

        return attach(position)

    def _trace(self, num_chains: int) -> Any:
        """Tracing a model can take seconds, so everything shares this one. Its second argument weighs the chains."""

        def weighted(position: tf.Tensor, weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            free = split_columns(position, self._free, 1)
            value, gradients = self.model.framework.differentiate(self._log_prob, free, weights, self._for_xla)
            gradient = self._join(gradients)
            return value, tf.zeros_like(position) if gradient is None else tf.ensure_shape(gradient, position.shape)

        specs = (tf.TensorSpec(shape, self.dtype) for shape in ([num_chains, self.size], [num_chains]))
        return tf.function(weighted, autograph=False).get_concrete_function(*specs)

    def _join(self, gradients: list[tf.Tensor | None] | str) -> tf.Tensor | None:
        if isinstance(gradients, str):
            lack = f"({gradients})"
        elif missing := [name for name, g in zip(variable_names(self._free), gradients, strict=True) if g is None]:
            lack = f"with respect to {missing}"
        else:
            return join_columns(list(map(tf.convert_to_tensor, gradients)), 1)
        self._without_gradient = f"The log density of `model` has no gradient {lack}. {GRADIENT_ADVICE}"
        return None


def finite_or_zero(gradient: tf.Tensor) -> tf.Tensor:
    """HMC is valid with any force. So chains can enter a region of NaN gradient and show it, not all be turned back."""
    return tf.where(tf.math.is_finite(gradient), gradient, tf.zeros_like(gradient))
