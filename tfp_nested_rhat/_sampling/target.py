"""A model as one log density on flat, unconstrained coordinates."""

import re

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._graphs import traced
from tfp_nested_rhat._internals import xla_context
from tfp_nested_rhat._nests import Nest, join_columns, split_columns, variable_names
from tfp_nested_rhat._sampling.model import Model

_USE_TF = (
    "Write it with differentiable TensorFlow ops, and let it depend on every part of the state. Or wrap NumPy code in "
    "`tf.numpy_function`, and pass a `kernel` that needs no gradient, such as a random walk."
)


class Target:
    """A model on coordinates of shape `[chains, D]`, for states shaped like the given `start_points`."""

    def __init__(self, model: Model, start_points: Nest | None, num_chains: int, jit_compile: bool) -> None:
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
        self._without_gradient: str | None = None
        function = tf.function(lambda x, w: self._trace_gradient(x, w, jit_compile), autograph=False)
        self._weighted = function.get_concrete_function(position, weights)
        self.constrain = traced(lambda x: self._forward(split_columns(x, self._free, 1)))

    def coordinate_owners(self) -> list[str]:
        """The name of the variable that each coordinate belongs to."""
        parts = zip(variable_names(self._free), tf.nest.flatten(self._free), strict=True)
        return [name for name, part in parts for _ in range(part.shape[1:].num_elements())]

    def unconstrain(self, state: Nest) -> tf.Tensor:
        return join_columns(self._inverse(state), 1)

    @property
    def has_gradient(self) -> bool:
        return self._without_gradient is None

    def log_prob(self, position: tf.Tensor) -> tf.Tensor:
        """The log density for a kernel, Jacobian included. It can be differentiated once.

        A gradient that is not finite becomes 0. HMC is valid with any force, so chains then enter such a region and
        show it, where they would otherwise all be turned back alike.
        """
        if not position.shape.is_compatible_with([self.num_chains, self.size]):
            raise ValueError(
                f"`kernel` asks for the log density of a state of shape {position.shape}, and the chains have shape "
                f"{(self.num_chains, self.size)}. Kernels with several states for each chain, such as replica "
                "exchange, do not work here. Run them in `tfp.mcmc.sample_chain` with a `NestedRhatReducer`."
            )

        def backward(upstream: tf.Tensor) -> tf.Tensor:
            if self._without_gradient:
                raise ValueError(self._without_gradient)
            return upstream[:, None] * tf.where(tf.math.is_finite(gradient), gradient, tf.zeros_like(gradient))

        value, gradient = map(
            tf.stop_gradient, self._weighted(tf.stop_gradient(position), tf.ones_like(position[:, 0]))
        )
        return tf.custom_gradient(lambda _: (tf.identity(value), backward))(position)

    def value_and_gradient(self, position: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The gradient is 0 if the model has none."""
        return self._weighted(position, tf.ones([self.num_chains], self.dtype))

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`value_and_gradient` for any number of points."""
        index = np.arange(len(points) + -len(points) % self.num_chains).reshape(-1, self.num_chains) % len(points)
        values, gradients = zip(*(self.value_and_gradient(tf.constant(points[i])) for i in index), strict=True)
        return np.concatenate(values)[: len(points)], np.concatenate(gradients)[: len(points)]

    def probe(self, position: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """`value_and_gradient`, after making sure that a chain's density depends on its own position alone."""
        value, gradient = self.value_and_gradient(position)
        again, of_first = self._weighted(position, tf.one_hot(0, self.num_chains, dtype=self.dtype))
        eps = np.finfo(self.dtype.as_numpy_dtype).eps
        with np.errstate(invalid="ignore"):
            change = np.abs(np.subtract(again, value))
            # A GPU may sum in another order each time.
            if np.any(change > 16 * eps * (1 + np.abs(value))):
                raise ValueError(
                    "The log density of `model` differs between two calls at one point, by up to "
                    f"{np.nanmax(change):.3g}. Look for `sample()`, dropout or a random batch of data in it. Make each "
                    "random quantity a parameter."
                )
            _, first, copy_of = np.unique(position, axis=0, return_index=True, return_inverse=True)
            differs = np.abs(value - np.take(value, first[copy_of.ravel()])) > 0.01 + eps**0.5 * np.abs(value)
        if np.any(np.abs(of_first[1:]) > 0) or differs.mean() > 0.25:
            raise ValueError(
                f"The log density of `model` for one chain depends on other chains, or on its place among them. "
                f"{self._batch_advice()}"
            )
        return value, gradient

    def _batch_advice(self) -> str:
        return (
            f"The first axis, of size {self.num_chains}, is the number of chains that are evaluated at once. Keep it "
            "out of every sum and broadcast, as with `mu[:, None]`. For a joint distribution, use its `AutoBatched` "
            "form, or wrap each part that has several values in `tfd.Sample` or `tfd.Independent`."
        )

    def _trace_gradient(self, position: tf.Tensor, weights: tf.Tensor, for_xla: bool) -> tuple[tf.Tensor, tf.Tensor]:
        free = split_columns(position, self._free, 1)
        with xla_context(for_xla):
            value = self._log_prob(free)
            try:
                gradients = tf.gradients(value, tf.nest.flatten(free), weights)
            except LookupError as error:
                self._without_gradient = f"The log density of `model` has no gradient ({error}). {_USE_TF}"
                return value, tf.zeros_like(position)
        if missing := [name for name, g in zip(variable_names(free), gradients, strict=True) if g is None]:
            self._without_gradient = f"The log density of `model` has no gradient with respect to {missing}. {_USE_TF}"
            return value, tf.zeros_like(position)
        gradient = join_columns(list(map(tf.convert_to_tensor, gradients)), 1)
        return value, tf.ensure_shape(gradient, position.shape)

    def _log_prob(self, free: Nest) -> tf.Tensor:
        chain_shape = tf.nest.flatten(free)[0].shape[:1]
        try:
            value = tf.convert_to_tensor(self.model.log_prob(self._forward(free)))
        except (NotImplementedError, AttributeError) as error:
            if "numpy" not in str(error).lower():
                raise
            raise ValueError(
                f"The log density of `model` calls NumPy on a tensor, so it has no gradient. {_USE_TF}"
            ) from error
        except (ValueError, tf.errors.InvalidArgumentError) as error:
            if not re.search(rf"\b{chain_shape[0]}\b", str(error)):
                raise
            raise ValueError(
                f"The shapes in `model` do not fit. {self._batch_advice()} The error was: {error}"
            ) from error
        if not value.shape.is_compatible_with(chain_shape):
            raise ValueError(
                f"The log density of `model` has shape {value.shape} for {chain_shape[0]} chains, but must be one "
                "value per chain. Sum over the other axes, as in `tf.reduce_sum(..., axis=-1)`. " + self._batch_advice()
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
