"""The only module that reaches into TFP's internals."""

import copyreg
import importlib
import sys
from collections.abc import Callable, Generator
from typing import Any

from tfp_nested_rhat._backends import numpy_backend
from tfp_nested_rhat._tfp.substrates import Substrate, load, substrate_name, substrate_of


def internal(substrate: Substrate, name: str) -> Any:
    """A module such as `unnest` or `prefer_static`."""
    return importlib.import_module(f"{substrate.package}.internal.{name}")


def get_innermost(substrate: Substrate, results: Any, name: str, **default: Any) -> Any:
    """A named field of kernel results, however deeply the kernels are nested."""
    return internal(substrate, "unnest").get_innermost(results, name, **default)


def is_a(dist: Any, *names: str) -> bool:
    """`isinstance` for the classes of either substrate, many of which have a private twin."""
    return any(
        cls.__name__.lstrip("_") in names and cls.__module__.startswith("tensorflow_probability.")
        for cls in type(dist).__mro__
    )


def leaves(nest: Any) -> list[Any]:
    """Of a nest of TFP's own objects, which JAX would take apart."""
    return numpy_backend.flatten(nest)


def op_errors(*others: type[Exception]) -> tuple[type[Exception], ...]:
    """What TensorFlow raises when an operation fails, if it is in use, and any `others`."""
    return (sys.modules["tensorflow"].errors.OpError, *others) if sys.modules.get("tensorflow") else others


def is_elementwise_transform(dist: Any) -> bool:
    """Subclasses, such as the multivariate normals, are distributions in their own right."""
    is_plain = type(dist).__name__.lstrip("_") == "TransformedDistribution"
    return is_plain and dist.bijector.forward_min_event_ndims == 0 and dist.bijector._is_injective


def has_volume(dist: Any, value: Any) -> bool:
    """Whether TFP gives a transformation of `dist` a Jacobian. Discrete values have none."""
    return not is_a(dist.experimental_local_measure(value, backward_compat=True)[1], "ZeroSpace")


def core(dist: Any) -> Any:
    """Without the wrappers that only repeat it or sum over it."""
    return core(dist.distribution) if is_a(dist, "Independent", "Sample", "BatchBroadcast") else dist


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
        return fn(source) if is_a(source, "Distribution") else lambda *args: fn(source(*args))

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


def part_names_of(joint: Any) -> list[str]:
    """In the order in which they are drawn, without any that are pinned."""
    return list(joint._flat_resolve_names())


def walk_joint(joint: Any, value_of: Callable[[str, Any], Any]) -> dict[str, tuple[Any, Any]]:
    """Runs the model for one draw, and returns the distribution of each part with `value_of(name, distribution)`."""
    parts, tf, found, value = joint._model_coroutine(), substrate_of(joint).tf, {}, None
    for name in joint._flat_resolve_names():
        part = parts.send(value)
        part = part.distribution if isinstance(part, joint.Root) else part
        value = value_of(name, part)
        value = value if tf.nest.is_nested(part.dtype) else tf.convert_to_tensor(value, dtype_hint=part.dtype)
        found[name] = part, value
    return found


def pinned_parts(pinned: Any, state: Any) -> dict[str, tuple[Any, Any]]:
    """The distribution and the value of each pinned part, given one state of the others."""
    values = dict(zip(pinned._flat_resolve_names(), pinned._model_flatten(state), strict=True)) | dict(pinned.pins)
    parts = walk_joint(pinned.distribution, lambda name, _: values[name])
    return {name: pair for name, pair in parts.items() if name in pinned.pins}


def allow_pickling(x: Any) -> None:
    """Coroutine models make the class of their states at run time, where pickle cannot find it."""
    if type(x).__name__ == "StructTuple" and (name := substrate_name(x)):
        copyreg.pickle(type(x), lambda x: (_struct_tuple, (name, x._fields, tuple(x))))


def _struct_tuple(name: str, fields: tuple[str, ...], values: tuple[Any, ...]) -> Any:
    made = internal(load(name), "structural_tuple").structtuple(fields)(*values)
    allow_pickling(made)
    return made


def bijectors_within(bijector: Any) -> list[Any]:
    """The bijectors in a nest, and all that they are composed of."""
    found = [b for b in leaves(bijector) if b is not None]
    inner = [getattr(b, field, None) for b in found for field in ("bijectors", "bijector", "_joint_bijector")]
    return found + bijectors_within(inner) if found else []
