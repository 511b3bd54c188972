"""A model on flat, unconstrained coordinates. Everything here is computed in the model's own framework."""

import re
from collections.abc import Mapping

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import (
    Nest,
    dtype_of,
    flatten,
    join_columns,
    map_structure,
    quantity_names,
    split_columns,
    unflatten,
    variable_names,
)
from tfp_nested_rhat._sampling.model.reading import Model

GRADIENT_ADVICE = (
    "Write it with differentiable ops, and let it depend on every part of the state. Or wrap NumPy code in "
    "`tf.numpy_function`, and pass a `kernel` that needs no gradient, such as a random walk."
)


class Coordinates:
    """A position is a `[chains, D]` array. The `start_points` give the structure of the state if the model does not."""

    def __init__(self, model: Model, start_points: Nest) -> None:
        self.model, self._bijector, self.state_like = model, model.bijector, start_points
        self._free = self._free_like_the_model() if start_points is None else self._inverse(start_points)
        flat = join_columns(self._free, 1)
        self.size: int = flat.shape[1]
        self.dtype = tf.as_dtype(dtype_of(flat))
        self.coordinate_names = quantity_names(self._free, batch_ndims=1)
        parts = zip(variable_names(self._free), flatten(self._free), strict=True)
        self.coordinate_owners = [name for name, part in parts for _ in np.ndindex(*part.shape[1:])]

    def constrain(self, position: Array) -> Nest:
        state = self._forward(split_columns(position, self._free, 1))
        # TFP reorders the keys of a dict, and results should list them as the user did.
        written = self.model.written if isinstance(self.model.written, Mapping) else self.state_like
        if type(state) is dict and isinstance(written, Mapping):
            return {key: state[key] for key in [*written, *state] if key in state}
        return state

    def unconstrain(self, state: Nest) -> Array:
        return join_columns(self._inverse(state), 1)

    def _log_prob(self, free: Nest) -> Array:
        """Of the unconstrained parts, with the Jacobian."""
        xp, num_chains, dtype = self.model.framework.xp, flatten(free)[0].shape[0], self.dtype.as_numpy_dtype
        try:
            value = xp.asarray(self.model.log_prob(self._forward(free)))
        except (NotImplementedError, AttributeError) as error:
            if "numpy" not in str(error).lower():
                raise
            raise ValueError(
                f"The log density of `model` calls NumPy on a tensor, so it has no gradient. {GRADIENT_ADVICE}"
            ) from error
        except (TypeError, ValueError, tf.errors.InvalidArgumentError) as error:
            if not is_about_chains(error, num_chains):
                raise
            raise ValueError(
                f"The shapes in `model` do not fit. {self.batch_advice(num_chains)} The error was: {error}"
            ) from error
        if xp.static_shape(value) not in (None, (None,), (num_chains,)):
            raise ValueError(
                f"The log density of `model` has shape {value.shape} for {num_chains} chains, but must be one value "
                f"per chain. Sum over the other axes, as with `axis=-1`. {self.batch_advice(num_chains)}"
            )
        value = xp.astype(xp.ensure_shape(value, np.empty(num_chains)), dtype)
        if self._bijector is None:
            return value
        event_ndims = map_structure(lambda part: len(part.shape) - 1, free)
        return value + xp.astype(self._bijector.forward_log_det_jacobian(free, event_ndims), dtype)

    def batch_advice(self, num_chains: int) -> str:
        vectorize = "Wrap a function of one state in `jax.vmap`. " * (self.model.framework.name == "jax")
        return (
            f"Here {num_chains} is the number of chains, which the model gets all at once along the first axis. "
            f"{vectorize}Keep that axis out of every sum and broadcast, as with `mu[:, None]`. For a joint "
            "distribution, use its `AutoBatched` form, or wrap each part that has several values in `tfd.Sample` or "
            "`tfd.Independent`."
        )

    def _free_like_the_model(self) -> Nest:
        if (shapes := self.model.event_shapes()) is None:
            raise ValueError(
                "`start_points` is None, but the model does not give its shapes. Pass one start point for each "
                "superchain, as an array or a nest of arrays of shape [num_superchains, ...]."
            )
        shape, dtype = unflatten(self.model.dtype, shapes), self.model.dtype
        if self._bijector is not None:
            shape, dtype = self._bijector.inverse_event_shape(shape), self._bijector.inverse_dtype(dtype)
        pairs = zip(tf.nest.flatten(shape), flatten(dtype), strict=True)
        zeros = (np.zeros([1, *s], tf.as_dtype(d).as_numpy_dtype) for s, d in pairs)
        return unflatten(dtype, list(map(self.model.framework.xp.asarray, zeros)))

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


def is_about_chains(error: Exception, num_chains: int) -> bool:
    return bool(re.search(rf"\b{num_chains}\b", str(error)) and re.search("(?i)shape|dimension", str(error)))
