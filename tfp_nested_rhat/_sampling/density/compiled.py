"""A model as one log density on flat, unconstrained coordinates."""

import re
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tfp_nested_rhat._backends.tensorflow_internals import xla_context
from tfp_nested_rhat._base.nests import Nest, join_columns, quantity_names, split_columns, variable_names
from tfp_nested_rhat._sampling.density.blocks import Block, Blocks, on_cpu, split_rows
from tfp_nested_rhat._sampling.model.reading import Model

_USE_TF = (
    "Write it with differentiable TensorFlow ops, and let it depend on every part of the state. Or wrap NumPy code in "
    "`tf.numpy_function`, and pass a `kernel` that needs no gradient, such as a random walk."
)


class Target:
    """A model on coordinates of shape `[chains, D]`.

    Args:
      model: The model.
      start_points: They give the structure of the state, if the model does not.
      first_size: The number of chains with which a replica starts.
      whole: The number with which it ends.
      jit_compile: Whether XLA may be used.
    """

    def __init__(self, model: Model, start_points: Nest, first_size: int, whole: int, jit_compile: bool) -> None:
        self.model, self._bijector, self.state_like = model, model.bijector, start_points
        self._free = self._free_like_the_model() if start_points is None else self._inverse(start_points)
        flat = join_columns(self._free, 1)
        self.size: int = flat.shape[1]
        self.dtype: tf.DType = flat.dtype
        self.coordinate_names = quantity_names(self._free, batch_ndims=1)
        parts = zip(variable_names(self._free), tf.nest.flatten(self._free), strict=True)
        self.coordinate_owners = [name for name, part in parts for _ in range(part.shape[1:].num_elements())]

        self._for_xla, self._without_gradient = jit_compile, ""
        self.density = Blocks(self._trace, first_size, whole)
        self.first_size = whole if self.density.is_fixed else first_size
        self.uses_xla = jit_compile and not (on_cpu() and self.density.first.costs.is_mostly_factorizing)
        # A CPU gains nothing from larger blocks once their operations are fused, and each size must be compiled.
        self.density.reuse_first |= self.uses_xla and on_cpu() and not self.density.first.costs.has_side_effects

    def constrain(self, position: tf.Tensor) -> Nest:
        return self._forward(split_columns(position, self._free, 1))

    def unconstrain(self, state: Nest) -> tf.Tensor:
        return join_columns(self._inverse(state), 1)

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
            value = self._log_prob(free, num_chains)
            with xla_context(self._for_xla):
                gradient = self._gradient(value, free, weights)
            return value, tf.zeros_like(position) if gradient is None else tf.ensure_shape(gradient, position.shape)

        specs = (tf.TensorSpec(shape, self.dtype) for shape in ([num_chains, self.size], [num_chains]))
        return tf.function(weighted, autograph=False).get_concrete_function(*specs)

    def _gradient(self, value: tf.Tensor, free: Nest, weights: tf.Tensor) -> tf.Tensor | None:
        try:
            gradients = tf.gradients(value, tf.nest.flatten(free), weights)
        except LookupError as error:
            self._without_gradient = f"The log density of `model` has no gradient ({error}). {_USE_TF}"
            return None
        if missing := [name for name, g in zip(variable_names(free), gradients, strict=True) if g is None]:
            self._without_gradient = f"The log density of `model` has no gradient with respect to {missing}. {_USE_TF}"
            return None
        return join_columns(list(map(tf.convert_to_tensor, gradients)), 1)

    def _log_prob(self, free: Nest, num_chains: int) -> tf.Tensor:
        try:
            value = tf.convert_to_tensor(self.model.log_prob(self._forward(free)))
        except (NotImplementedError, AttributeError) as error:
            if "numpy" not in str(error).lower():
                raise
            raise ValueError(
                f"The log density of `model` calls NumPy on a tensor, so it has no gradient. {_USE_TF}"
            ) from error
        except (ValueError, tf.errors.InvalidArgumentError) as error:
            if not re.search(rf"\b{num_chains}\b", str(error)):
                raise
            raise ValueError(
                f"The shapes in `model` do not fit. {batch_advice(num_chains)} The error was: {error}"
            ) from error
        if not value.shape.is_compatible_with([num_chains]):
            raise ValueError(
                f"The log density of `model` has shape {value.shape} for {num_chains} chains, but must be one value "
                f"per chain. Sum over the other axes, as in `tf.reduce_sum(..., axis=-1)`. {batch_advice(num_chains)}"
            )
        value = tf.cast(tf.ensure_shape(value, [num_chains]), self.dtype)
        if self._bijector is None:
            return value
        event_ndims = tf.nest.map_structure(lambda part: part.shape.rank - 1, free)
        return value + tf.cast(self._bijector.forward_log_det_jacobian(free, event_ndims), self.dtype)

    def _free_like_the_model(self) -> Nest:
        if (shapes := self.model.event_shapes()) is None:
            raise ValueError(
                "`start_points` is None, but the model does not give its shapes. Pass one start point for each "
                "superchain, as an array or a nest of arrays of shape [num_superchains, ...]."
            )
        shape, dtype = tf.nest.pack_sequence_as(self.model.dtype, shapes), self.model.dtype
        if self._bijector is not None:
            shape, dtype = self._bijector.inverse_event_shape(shape), self._bijector.inverse_dtype(dtype)
        parts = [tf.zeros([1, *s], d) for s, d in zip(tf.nest.flatten(shape), tf.nest.flatten(dtype), strict=True)]
        return tf.nest.pack_sequence_as(dtype, parts)

    def _forward(self, free: Nest) -> Nest:
        return free if self._bijector is None else self._bijector.forward(free)

    def _inverse(self, state: Nest) -> Nest:
        if self._bijector is None:
            return state
        if tf.nest.is_nested(state) and not tf.nest.is_nested(self._bijector.forward_min_event_ndims):
            raise ValueError(
                f"`bijector` is a single {type(self._bijector).__name__}, but the state has parts "
                f"{variable_names(state)}. Pass a nest of bijectors like the state."
            )
        return self._bijector.inverse(state)


def finite_or_zero(gradient: tf.Tensor) -> tf.Tensor:
    """HMC is valid with any force. So chains can enter a region of NaN gradient and show it, not all be turned back."""
    return tf.where(tf.math.is_finite(gradient), gradient, tf.zeros_like(gradient))


def batch_advice(num_chains: int) -> str:
    return (
        f"Here {num_chains} is the number of chains, which the model gets all at once along the first axis. Keep that "
        "axis out of every sum and broadcast, as with `mu[:, None]`. For a joint distribution, use its `AutoBatched` "
        "form, or wrap each part that has several values in `tfd.Sample` or `tfd.Independent`."
    )
