"""Reading every kind of model, and the start points given for it."""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._backends.tensorflow_internals import with_autograph
from tfp_nested_rhat._base.arguments import sole_parameter
from tfp_nested_rhat._base.nests import (
    Nest,
    map_arrays,
    part_names,
    variable_names,
)
from tfp_nested_rhat._draws.superchains import common_shape
from tfp_nested_rhat._sampling.model.reach import check_density, check_reach, draw_prior
from tfp_nested_rhat._sampling.model.supports import default_bijector, free_parts, mend_model


class Model:
    """What a user's model says about itself, whether it is a function, a distribution or a Gym model."""

    def __init__(self, model: Any, bijector: Any) -> None:
        if bijector is not None and not all(isinstance(b, tfp.bijectors.Bijector) for b in tf.nest.flatten(bijector)):
            raise ValueError(f"`bijector` is {bijector!r}. Pass a TFP bijector, or a nest of them like the state.")
        model = mend_model(model, bijector)
        self._parts, self._bijector_is_given = free_parts(model), bijector is not None
        method = getattr(model, "unnormalized_log_prob", None) or getattr(model, "log_prob", None)
        if method is None and not callable(model):
            raise ValueError(
                f"`model` is {model!r}. Pass a log-density function, a TFP distribution, a pinned joint "
                "distribution or an Inference Gym model."
            )
        batch_shape = None
        # TFP cannot tell it for a plain joint distribution that holds an auto-batched one.
        with contextlib.suppress(TypeError):
            batch_shape = getattr(model, "batch_shape", None)
        if isinstance(batch_shape, tf.TensorShape) and batch_shape.rank:
            raise ValueError(
                f"`model` is a batch of shape {batch_shape}, so its log density is not one value per chain. "
                "Wrap it in `tfd.Independent`."
            )
        self.log_prob: Callable[[Nest], tf.Tensor] = method or (lambda state: call(model, state))
        self.dtype = getattr(model, "dtype", None) if method else None
        self.event_shape = getattr(model, "event_shape", None) if method else None
        self.sample_prior = _prior_sampler(model) if method else None
        for name, dtype in zip(part_names(self.dtype, "model"), tf.nest.flatten(self.dtype), strict=True):
            if dtype is not None and not tf.as_dtype(dtype).is_floating:
                raise ValueError(f"`{name}` is discrete ({tf.as_dtype(dtype).name}). Pin it to data, or sum it out.")

        bijector = default_bijector(model) if bijector is None else bijector
        self.bijector = tfp.bijectors.JointMap(bijector) if tf.nest.is_nested(bijector) else bijector

    def check_bijector(self) -> None:
        """Refuses a model whose own bijector or density misses draws of the prior. Warns of a given bijector."""
        if self._parts and not self._bijector_is_given:
            # Part by part nothing has to be traced, and no data are simulated.
            for name, part in self._parts.items():
                if (draws := draw_prior(part.sample)) is not None:
                    check_reach(default_bijector(part), part.log_prob, draws, name, given=False)
                    check_density(part.log_prob, draws, name)
        elif self.bijector is not None and self.sample_prior and (draws := draw_prior(self.sample_prior)) is not None:
            check_reach(self.bijector, self.log_prob, draws, "model", self._bijector_is_given)

    def read_start_points(self, start_points: Nest, num_superchains: int) -> Nest:
        """Float tensors in the model's own structure and dtypes, one row per superchain."""
        points = map_arrays(tf.convert_to_tensor, start_points)
        (found,) = common_shape(points, "start_points", ["superchains"])
        if found != num_superchains:
            raise ValueError(
                f"`start_points` has {found} points, but `num_superchains` is {num_superchains}. Give one point for "
                "each superchain, as an array of shape [num_superchains, ...], or change `num_superchains`."
            )
        if self.dtype is None:
            return tf.nest.map_structure(lambda x: x if x.dtype.is_floating else tf.cast(x, tf.float32), points)

        if isinstance(points, Mapping) and set(points) == set(getattr(self.dtype, "_fields", ())):
            points = [points[field] for field in self.dtype._fields]
        parts, dtypes = tf.nest.flatten(points), tf.nest.flatten(self.dtype)
        shapes = [part.shape[1:] for part in parts]
        expected = self.event_shapes() or shapes
        named = isinstance(points, Mapping) or hasattr(points, "_fields")
        renamed = named and variable_names(points) != variable_names(self.dtype)
        if renamed or len(parts) != len(dtypes) or shapes != expected:
            raise ValueError(
                f"`start_points` has parts {dict(zip(variable_names(points), map(tuple, shapes), strict=True))}, but "
                f"the model's event shape is {self.event_shape}. Use its names and shapes, after the superchain axis."
            )
        return tf.nest.pack_sequence_as(self.dtype, list(map(tf.cast, parts, dtypes)))

    def event_shapes(self) -> list[tf.TensorShape] | None:
        """The shape of each flat part, if the model knows them all."""
        shapes = tf.nest.flatten(self.event_shape)
        known = self.dtype is not None and all(isinstance(s, tf.TensorShape) and s.is_fully_defined() for s in shapes)
        return shapes if known else None


def call(fn: Callable[..., Any], state: Nest) -> Any:
    """Passes the parts of `state` as arguments, as `tfp.mcmc` does, unless `fn` takes the whole as its only one."""
    whole = sole_parameter(fn)
    if hasattr(state, "_fields") and set(state._fields) <= set(inspect.signature(fn).parameters) and not whole:
        state = state._asdict()
    fn = with_autograph(fn)
    if isinstance(state, Mapping):
        return fn(state) if whole and list(state) != [whole] else fn(**state)
    if isinstance(state, list | tuple):
        return fn(state) if whole and len(state) != 1 else fn(*state)
    return fn(state)


def _prior_sampler(model: Any) -> Callable[..., Nest] | None:
    if isinstance(model, tfp.distributions.Distribution):
        return model.sample
    if hasattr(model, "start_distribution"):
        return model.start_distribution.sample
    if hasattr(model, "prior_distribution"):
        return lambda *args, **kwargs: model.prior_distribution().sample(*args, **kwargs)
    return getattr(model, "sample_unpinned", None)
