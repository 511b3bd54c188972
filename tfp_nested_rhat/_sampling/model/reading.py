"""Reading every kind of model, and the start points given for it."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.arguments import sole_parameter
from tfp_nested_rhat._base.nests import Nest, flatten, map_structure, part_names, unflatten, variable_names
from tfp_nested_rhat._draws.parts import map_arrays
from tfp_nested_rhat._draws.superchains import common_shape
from tfp_nested_rhat._sampling.model.data import check_data
from tfp_nested_rhat._sampling.model.framework import Framework
from tfp_nested_rhat._sampling.model.reach import check_density, check_reach, prior_draws
from tfp_nested_rhat._sampling.model.supports import default_bijector, free_parts, mend_model
from tfp_nested_rhat._tfp.internals import is_a
from tfp_nested_rhat._tfp.substrates import load

_TENSORFLOW = Framework()


class Model:
    """What a user's model says about itself, whether it is a function, a distribution or a Gym model."""

    def __init__(self, model: Any, bijector: Any, framework: Framework = _TENSORFLOW) -> None:
        if bijector is not None and not all(is_a(b, "Bijector") for b in tf.nest.flatten(bijector)):
            raise ValueError(f"`bijector` is {bijector!r}. Pass a TFP bijector, or a nest of them like the state.")
        framework.check(model, "model")
        model, self.framework = mend_model(model, bijector), framework
        self._parts, self._bijector_is_given = free_parts(model), bijector is not None
        method = getattr(model, "unnormalized_log_prob", None) or getattr(model, "log_prob", None)
        if method is None and not callable(model):
            raise ValueError(
                f"`model` is {model!r}. Pass a log-density function, a TFP distribution, a pinned joint "
                "distribution or an Inference Gym model."
            )
        _check_no_batch(model)
        self.log_prob: Callable[[Nest], Array] = method or (lambda state: call(model, state, framework))
        self.dtype = getattr(model, "dtype", None) if method else None
        self.event_shape = getattr(model, "event_shape", None) if method else None
        self.sample_prior = _prior_sampler(model) if method else None
        self.pinned = model if is_a(model, "JointDistributionPinned") else None
        if self.pinned:
            check_data(self.pinned)
        self.written = getattr((self.pinned.distribution if self.pinned else model), "model", None)
        """What a joint distribution was made from."""
        self._is_auto_batched = getattr(model, "use_vectorized_map", False)
        for name, dtype in zip(part_names(self.dtype, "model"), flatten(self.dtype), strict=True):
            if dtype is not None and not tf.as_dtype(dtype).is_floating:
                raise ValueError(f"`{name}` is discrete ({tf.as_dtype(dtype).name}). Pin it to data, or sum it out.")

        bijector = default_bijector(model) if bijector is None else bijector
        for part in tf.nest.flatten(bijector):
            framework.check(part, "bijector")
        nested = tf.nest.is_nested(bijector)
        self.bijector = load(framework.name).tfp.bijectors.JointMap(bijector) if nested else bijector

    def draw_prior(self, count: int, seed: Any) -> Nest:
        sample, seed = self.sample_prior, self.framework.seed(seed)
        if sample is None:
            raise NotImplementedError
        if not self._is_auto_batched:
            return sample(count, seed=seed)
        # These are the seeds that the model would give its draws.
        seeds = load(self.framework.name).tfp.random.split_seed(seed, count, "iid_sample_stateless")
        return self.framework.map(lambda seed: sample(seed=seed), self.framework.xp.stack(list(seeds)))

    def check_bijector(self) -> None:
        """Refuses a model whose own bijector or density misses draws of the prior. Warns of a given bijector."""
        if self._parts and not self._bijector_is_given:
            # Part by part nothing has to be traced, and no data are simulated.
            for name, part in self._parts.items():
                if (draws := prior_draws(part.sample, self.framework)) is not None:
                    check_reach(default_bijector(part), self._on_numpy(part.log_prob), draws, name, given=False)
                    check_density(self._on_numpy(part.log_prob), draws, name)
        elif self.bijector is not None and self.sample_prior:
            draws = prior_draws(self.sample_prior, self.framework)
            if draws is not None:
                check_reach(self.bijector, self._on_numpy(self.log_prob), draws, "model", self._bijector_is_given)

    def _on_numpy(self, log_prob: Callable[[Nest], Array]) -> Callable[[Nest], Array]:
        return lambda draws: log_prob(map_structure(self.framework.xp.asarray, draws))

    def read_start_points(self, start_points: Nest, num_superchains: int) -> Nest:
        """Float tensors in the model's own structure and dtypes, one row per superchain."""
        xp = self.framework.xp
        points = map_arrays(xp.asarray, start_points)
        (found,) = common_shape(points, "start_points", ["superchains"])
        if found != num_superchains:
            raise ValueError(
                f"`start_points` has {found} points, but `num_superchains` is {num_superchains}. Give one point for "
                "each superchain, as an array of shape [num_superchains, ...], or change `num_superchains`."
            )
        if self.dtype is None:
            return map_structure(lambda x: xp.astype(x, np.float32) if xp.dtype(x).kind in "biu" else x, points)

        if isinstance(points, Mapping) and set(points) == set(getattr(self.dtype, "_fields", ())):
            points = [points[field] for field in self.dtype._fields]
        parts, dtypes = flatten(points), [tf.as_dtype(dtype).as_numpy_dtype for dtype in flatten(self.dtype)]
        shapes = [tuple(part.shape[1:]) for part in parts]
        expected = list(map(tuple, self.event_shapes() or shapes))
        named = isinstance(points, Mapping) or hasattr(points, "_fields")
        renamed = named and variable_names(points) != variable_names(self.dtype)
        if renamed or len(parts) != len(dtypes) or shapes != expected:
            raise ValueError(
                f"`start_points` has parts {dict(zip(variable_names(points), shapes, strict=True))}, but "
                f"the model's event shape is {self.event_shape}. Use its names and shapes, after the superchain axis."
            )
        return unflatten(self.dtype, list(map(xp.astype, parts, dtypes)))

    def event_shapes(self) -> list[Any] | None:
        """The shape of each flat part, if the model knows them all."""
        shapes = tf.nest.flatten(self.event_shape)
        known = self.dtype is not None and all(hasattr(s, "rank") and s.is_fully_defined() for s in shapes)
        return shapes if known else None


def call(fn: Callable[..., Any], state: Nest, framework: Framework = _TENSORFLOW) -> Any:
    """Passes the parts of `state` as arguments, as `tfp.mcmc` does, unless `fn` takes the whole as its only one.

    Of parts with names, it gets those that it asks for.
    """
    whole, asked = sole_parameter(fn), set(inspect.signature(fn).parameters)
    if hasattr(state, "_fields") and not whole and (set(state._fields) <= asked or asked < set(state._fields)):
        state = state._asdict()
    if isinstance(state, Mapping) and not whole and asked < set(state):
        state = {name: state[name] for name in asked}
    fn = functools.partial(framework.call, fn)
    if isinstance(state, Mapping):
        return fn(state) if whole and list(state) != [whole] else fn(**state)
    if isinstance(state, list | tuple):
        return fn(state) if whole and len(state) != 1 else fn(*state)
    return fn(state)


def _check_no_batch(model: Any) -> None:
    # TFP cannot tell it for a plain joint distribution that holds an auto-batched one.
    with contextlib.suppress(TypeError):
        if getattr(getattr(model, "batch_shape", None), "rank", 0):
            raise ValueError(
                f"`model` is a batch of shape {model.batch_shape}, so its log density is not one value per chain. "
                "Wrap it in `tfd.Independent`."
            )


def _prior_sampler(model: Any) -> Callable[..., Nest] | None:
    if is_a(model, "Distribution"):
        return model.sample
    if hasattr(model, "start_distribution"):
        return model.start_distribution.sample
    if hasattr(model, "prior_distribution"):
        return lambda *args, **kwargs: model.prior_distribution().sample(*args, **kwargs)
    return getattr(model, "sample_unpinned", None)
