"""Distributions whose values come from one of several others, each with a support of its own."""

import contextlib
import functools
import math
from typing import Any

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._models.tfp.bijectors import interval_on
from tfp_nested_rhat._tfp.internals import core, internal, is_a
from tfp_nested_rhat._tfp.substrates import substrate_of


def components_of(dist: Any) -> list[Any]:
    """Empty for other kinds of distribution."""
    if is_a(dist, "Mixture"):
        return dist.components
    if is_a(dist, "MixtureSameFamily"):
        return [dist.components_distribution]
    if is_a(dist, "HiddenMarkovModel"):
        return [dist.observation_distribution]
    return dist.distributions if is_a(dist, "BatchConcat") else []


def shared_bijector(components: list[Any]) -> Any:
    """The one bijector of all the components, if they have one."""
    first, *others = (core(component).experimental_default_event_space_bijector() for component in components)
    # A bijector with a batch shape belongs to one component's support, not to the mixture's.
    with contextlib.suppress(NotImplementedError):
        if first is not None and first.experimental_batch_shape() == [] and all(first == other for other in others):
            return first
    return None


def covering_bijector(dist: Any) -> Any:
    """Onto the least box that holds the supports of all components, or else onto all of space."""
    tf, tfp = substrate = substrate_of(dist)
    components, interval = components_of(dist), interval_on(substrate)
    bijectors = [core(component).experimental_default_event_space_bijector() for component in components]
    if is_a(dist, "HiddenMarkovModel") or any(b.forward_min_event_ndims for b in bijectors):
        return tfp.bijectors.Identity()
    lows, highs = zip(*map(_box, components), strict=True)
    if is_a(dist, "BatchConcat"):
        return interval(tf.concat(lows, dist.parameters["axis"]), tf.concat(highs, dist.parameters["axis"]))
    if is_a(dist, "Mixture"):
        return interval(functools.reduce(tf.minimum, lows), functools.reduce(tf.maximum, highs))
    axis = -1 - dist.event_shape.rank
    return interval(tf.reduce_min(lows[0], axis), tf.reduce_max(highs[0], axis))


def confined_log_prob(dist: Any, x: Array) -> Array:
    """Minus infinity outside the support, where TFP gives NaN, or for `Exponential` and others a finite value."""
    tf, bijector = substrate_of(dist).tf, dist.experimental_default_event_space_bijector()
    if bijector is None:
        return dist.log_prob(x)
    free = bijector.inverse(tf.stop_gradient(tf.convert_to_tensor(x, dist.dtype)))
    outside = tf.reduce_any(tf.math.is_nan(free), list(range(-bijector.inverse_event_ndims(dist.event_shape.rank), 0)))
    inner_point = tf.stop_gradient(bijector.forward(tf.zeros_like(free)))
    value = dist.log_prob(tf.where(outside[(..., *[None] * dist.event_shape.rank)], inner_point, x))
    return tf.where(outside, tf.constant(-math.inf, value.dtype), value)


def _box(dist: Any) -> tuple[Array, Array]:
    """The bounds of each element, for a distribution whose bijector is elementwise."""
    tf, static = substrate_of(dist).tf, internal(substrate_of(dist), "prefer_static")
    ones = tf.ones(static.concat([dist.batch_shape_tensor(), dist.event_shape_tensor()], 0), dist.dtype)
    if is_a(core(dist), "VonMises"):
        return -math.pi * ones, math.pi * ones
    forward = dist.experimental_default_event_space_bijector().forward
    ends = []
    for sign in -ones, ones:
        limit = tf.stop_gradient(forward(sign * math.inf))
        # A finite bound may depend on other variables, and a gradient through infinity would be NaN.
        finite = tf.math.is_finite(limit)
        ends.append(tf.where(finite, forward(tf.where(finite, sign * 1e30, 0 * ones)), limit))
    unknown = tf.math.is_nan(ends[0]) | tf.math.is_nan(ends[1])
    return tf.where(unknown, -math.inf * ones, tf.minimum(*ends)), tf.where(unknown, math.inf * ones, tf.maximum(*ends))
