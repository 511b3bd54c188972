"""The only module that reaches into TensorFlow's or TFP's internals."""

from collections.abc import Callable, Generator
from typing import Any

import tensorflow as tf
from tensorflow.python.eager.polymorphic_function import polymorphic_function
from tensorflow.python.ops import control_flow_util, gradients_util
from tensorflow_probability.python import distributions
from tensorflow_probability.python.distributions import distribution
from tensorflow_probability.python.internal import unnest
from tensorflow_probability.python.mcmc.internal import leapfrog_integrator

nest = tf.__internal__.nest
# These reach a named field of kernel results, however deeply the kernels are nested.
get_innermost, replace_innermost = unnest.get_innermost, unnest.replace_innermost
DiscreteDistribution = distribution.DiscreteDistributionMixin
LeapfrogIntegrator = leapfrog_integrator.SimpleLeapfrogIntegrator
# Under it, the gradients of branches and loops are built in the form that XLA can compile.
xla_context = polymorphic_function.OptionalXlaContext


def subgraphs(op: tf.Operation) -> list[Any]:
    """The graphs of the functions that a call, a branch or a loop runs."""
    names = [op.get_attr(attr.name).name for attr in op.op_def.attr if attr.type == "func"]
    return [function.graph for name in names if hasattr(function := op.graph._get_function(name), "graph")]


def in_xla() -> bool:
    return control_flow_util.GraphOrParentsInXlaContext(tf.compat.v1.get_default_graph())


def is_watched(x: tf.Tensor) -> bool:
    """Whether a gradient tape or a forward accumulator would record an op on this eager tensor."""
    return gradients_util.PossibleTapeGradientTypes([x]) != gradients_util.POSSIBLE_GRADIENT_TYPES_NONE


def with_autograph(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a user's function branch and loop on tensors, although the code that calls it is not converted."""
    autograph = tf.__internal__.autograph
    context = autograph.control_status_ctx()
    return autograph.tf_convert(fn, type(context)(type(context.status).ENABLED))


def is_a(dist: Any, *names: str) -> bool:
    """`isinstance` for classes of `tfd`, many of which give way to a private twin when a parameter is no tensor."""
    return any(
        cls.__name__.lstrip("_") in names and cls.__module__.startswith(distributions.__name__)
        for cls in type(dist).__mro__
    )


def altered(dist: Any, **attributes: Any) -> Any:
    """A shallow copy with other attributes or methods. Unlike `dist.copy`, it works for any subclass and runs no op."""
    copy = object.__new__(type(dist))
    vars(copy).update(vars(dist), **attributes)
    return copy


# Where a distribution keeps those that its values come from, or the function that makes them.
_SOURCES = {
    "Autoregressive": ["_distribution_fn"],
    "BatchBroadcast": ["_distribution"],
    "BatchConcat": ["_distributions"],
    "BatchReshape": ["_distribution"],
    "Blockwise": ["_distribution"],
    "HiddenMarkovModel": ["_observation_distribution"],
    "Independent": ["_distribution"],
    "MarkovChain": ["_initial_state_prior", "_transition_fn"],
    "Masked": ["_distribution"],
    "Mixture": ["_components"],
    "MixtureSameFamily": ["_components_distribution"],
    "NonCompositeTensorCast": ["_distribution"],
    "Sample": ["_distribution"],
    "TransformedDistribution": ["_distribution"],
}


def map_sources(fn: Callable[[Any], Any], dist: Any) -> Any:
    """`dist`, with `fn` applied to each distribution that it wraps and takes its values from."""

    def apply(source: Any) -> Any:
        if isinstance(source, list | tuple):
            return [fn(item) for item in source]
        return fn(source) if isinstance(source, distribution.Distribution) else lambda *args: fn(source(*args))

    fields = [field for name, fields in _SOURCES.items() if is_a(dist, name) for field in fields]
    return altered(dist, **{field: apply(getattr(dist, field)) for field in fields}) if fields else dist


def joint_parts(joint: Any) -> dict[str, Any]:
    """The distribution of each unpinned part, given one draw of its parents that TFP makes once and keeps."""
    return dict(zip(joint._flat_resolve_names(), joint._get_single_sample_distributions(), strict=True))


def map_joint(fn: Callable[[str, Any], Any], joint: Any) -> Any:
    """`joint`, with `fn(name, part)` in place of each part."""
    names = joint._flat_resolve_names()

    def coroutine() -> Generator[Any, Any, None]:
        parts, value = joint._model_coroutine(), None
        for name in names:
            part = parts.send(value)
            is_root = isinstance(part, joint.Root)
            value = yield joint.Root(fn(name, part.distribution)) if is_root else fn(name, part)

    return altered(joint, _model_coroutine=coroutine, _single_sample_distributions={})


def bijectors_within(bijector: Any) -> list[Any]:
    """The bijectors in a nest, and all that they are composed of."""
    found = [b for b in tf.nest.flatten(bijector) if b is not None]
    inner = [getattr(b, field, None) for b in found for field in ("bijectors", "bijector", "_joint_bijector")]
    return found + bijectors_within(inner) if found else []
