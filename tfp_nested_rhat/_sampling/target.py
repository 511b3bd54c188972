"""A model as one log density on flat, unconstrained coordinates."""

import re
from collections.abc import Callable

import tensorflow as tf

from tfp_nested_rhat._graphs import traced
from tfp_nested_rhat._nests import Nest, join_columns, split_columns, variable_names
from tfp_nested_rhat._sampling.model import Model

_USE_TF = "Write it with differentiable TensorFlow ops, not NumPy, and let it depend on every part of the state."


class Target:
    """A model on coordinates of shape `[chains, D]`, for states shaped like the given `start_points`."""

    def __init__(self, model: Model, start_points: Nest | None, num_chains: int) -> None:
        self.model, self.num_chains = model, num_chains
        self._bijector = model.bijector
        if start_points is not None:
            self._free = self._inverse(start_points)
        elif (shapes := model.event_shapes()) is None:
            raise ValueError(
                "`start_points` is None, but the model does not give its shapes. Pass one start point for each "
                "superchain, as an array or a nest of arrays of shape [num_superchains, ...]."
            )
        else:
            shape, dtype = tf.nest.pack_sequence_as(model.dtype, shapes), model.dtype
            if self._bijector is not None:
                shape, dtype = self._bijector.inverse_event_shape(shape), self._bijector.inverse_dtype(dtype)
            parts = [tf.zeros([1, *s], d) for s, d in zip(tf.nest.flatten(shape), tf.nest.flatten(dtype), strict=True)]
            self._free = tf.nest.pack_sequence_as(dtype, parts)
        flat = join_columns(self._free, 1)
        self.size: int = flat.shape[1]
        self.dtype: tf.DType = flat.dtype

        # Tracing a model can take seconds, so everything shares one trace of its gradient, and one of its bijector.
        position, weights = (tf.TensorSpec(shape, self.dtype) for shape in ([num_chains, self.size], [num_chains]))
        self._weighted = tf.function(self._trace_gradient, autograph=False).get_concrete_function(position, weights)
        self.constrain = traced(lambda x: self._forward(split_columns(x, self._free, 1)))

    def coordinate_owners(self) -> list[str]:
        """The name of the variable that each coordinate belongs to."""
        parts = zip(variable_names(self._free), tf.nest.flatten(self._free), strict=True)
        return [name for name, part in parts for _ in range(part.shape[1:].num_elements())]

    def unconstrain(self, state: Nest) -> tf.Tensor:
        return join_columns(self._inverse(state), 1)

    def log_prob(self, position: tf.Tensor) -> tf.Tensor:
        """The log density, Jacobian included. It can be differentiated once."""

        @tf.custom_gradient
        def attach(position: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            return tf.identity(value), lambda upstream: upstream[:, None] * gradient

        value, gradient = map(tf.stop_gradient, self.value_and_gradient(tf.stop_gradient(position)))
        return attach(position)

    def value_and_gradient(self, position: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self._weighted(position, tf.ones([self.num_chains], self.dtype))

    def probe(self, position: tf.Tensor) -> tf.Tensor:
        """The log density, after making sure that the first chain's does not depend on the others."""
        value, gradient = self._weighted(position, tf.one_hot(0, self.num_chains, dtype=self.dtype))
        if tf.reduce_any(tf.abs(gradient[1:]) > 0):
            raise ValueError(
                "The log density of `model` for one chain depends on other chains. Keep the first axis out of every "
                "sum and broadcast; for a joint distribution, use its `AutoBatched` form."
            )
        return value

    def _trace_gradient(self, position: tf.Tensor, weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        free = split_columns(position, self._free, 1)
        try:
            value = self._log_prob(free)
            gradients = tf.gradients(value, tf.nest.flatten(free), weights)
        except (LookupError, NotImplementedError, AttributeError) as error:
            if not re.search("numpy|gradient", str(error), re.IGNORECASE):
                raise
            raise ValueError(f"The log density of `model` has no gradient. {_USE_TF}") from error
        missing = [name for name, g in zip(variable_names(free), gradients, strict=True) if g is None]
        if missing:
            raise ValueError(f"The log density of `model` has no gradient with respect to {missing}. {_USE_TF}")
        gradient = join_columns(list(map(tf.convert_to_tensor, gradients)), 1)
        return value, tf.ensure_shape(gradient, position.shape)

    def _log_prob(self, free: Nest) -> tf.Tensor:
        chain_shape = tf.nest.flatten(free)[0].shape[:1]
        value = tf.convert_to_tensor(self.model.log_prob(self._forward(free)))
        if not value.shape.is_compatible_with(chain_shape):
            raise ValueError(
                f"The log density of `model` has shape {value.shape} for {chain_shape[0]} chains, but must be one "
                "value per chain. Sum over the parameter axes and keep the first, as in `tf.reduce_sum(..., axis=-1)`."
            )
        value = tf.ensure_shape(value, chain_shape)
        if self._bijector is None:
            return tf.cast(value, self.dtype)
        event_ndims = tf.nest.map_structure(lambda part: part.shape.rank - 1, free)
        return tf.cast(value, self.dtype) + tf.cast(
            self._bijector.forward_log_det_jacobian(free, event_ndims), self.dtype
        )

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
