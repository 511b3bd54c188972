"""Bijectors onto the supports for which TFP has none that is right."""

import math
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._base.nests import Nest, shape_of

tfb = tfp.bijectors


class Interval(tfp.bijectors.Bijector):
    """Onto `(low, high)`, elementwise: a sigmoid between two finite bounds, and `ray` away from a single one."""

    def __init__(self, low: tf.Tensor, high: tf.Tensor, ray: tfp.bijectors.Bijector | None = None) -> None:
        super().__init__(forward_min_event_ndims=0, parameters={"low": low, "high": high, "ray": ray}, name="interval")
        self.ray = tfb.Exp() if ray is None else ray
        self.low, self.high = tf.convert_to_tensor(low), tf.convert_to_tensor(high)

    @classmethod
    def _parameter_properties(cls, dtype: tf.DType) -> dict[str, Any]:
        return {"low": tfp.util.ParameterProperties(), "high": tfp.util.ParameterProperties()}

    def _by_case(self, method: str, x: tf.Tensor) -> tf.Tensor:
        has_low, has_high = tf.math.is_finite(self.low), tf.math.is_finite(self.high)
        # No infinity may enter a branch, even one that is not taken, or the gradient is NaN.
        zero = tf.zeros([], x.dtype)
        low, high, both = tf.where(has_low, self.low, zero), tf.where(has_high, self.high, zero), has_low & has_high
        one = has_low ^ has_high
        cases = [
            (both, tfb.Sigmoid(tf.where(both, low, zero), tf.where(both, high, zero + 1))),
            (one, tfb.Chain([tfb.Shift(low + high), tfb.Scale(tf.where(has_low, zero + 1, zero - 1)), self.ray])),
            (~(both | one), tfb.Identity()),
        ]
        between, beyond, free = (getattr(case, method)(tf.where(taken, x, zero)) for taken, case in cases)
        return tf.where(both, between, tf.where(one, beyond, free))

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        return self._by_case("forward", x)

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        return self._by_case("inverse", y)

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        return self._by_case("forward_log_det_jacobian", x) + tf.zeros_like(x)


class Angle(tfp.bijectors.Bijector):
    """Onto the circle `[-pi, pi]`, less one point that chains cannot cross.

    That cut is at pi, as in TFP, until `mode` comes within a quarter turn. It then gives way, without a jump.
    """

    def __init__(self, mode: tf.Tensor) -> None:
        super().__init__(forward_min_event_ndims=0, parameters={"mode": mode}, name="angle")
        self.mode = tf.convert_to_tensor(mode)
        mode, pi = _wrap(self.mode), tf.constant(math.pi, self.mode.dtype)
        self._turn, self._arc = tf.sign(mode) * tf.nn.relu(2 * tf.abs(mode) - pi), tfb.Sigmoid(-pi, pi)

    @classmethod
    def _parameter_properties(cls, dtype: tf.DType) -> dict[str, Any]:
        return {"mode": tfp.util.ParameterProperties()}

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        return _wrap(self._arc.forward(x) + self._turn)

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        return self._arc.inverse(_wrap(y - self._turn))

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        return self._arc.forward_log_det_jacobian(x)


def _wrap(angle: tf.Tensor) -> tf.Tensor:
    return angle - 2 * math.pi * tf.stop_gradient(tf.round(angle / (2 * math.pi)))


def positive_definite(as_cholesky: bool) -> tfp.bijectors.Bijector:
    """Onto all positive definite matrices, or all their Cholesky factors."""
    factor = tfb.FillScaleTriL(diag_bijector=tfb.Exp(), diag_shift=None)
    return factor if as_cholesky else tfb.Chain([tfb.CholeskyOuterProduct(), factor])


def generalized_pareto(loc: tf.Tensor, scale: tf.Tensor, concentration: tf.Tensor) -> tfp.bijectors.Bijector:
    """TFP's map for `GeneralizedPareto`, without the NaN gradient that it has in float32 beyond 88."""
    bounded = tf.less(concentration, 0)
    high = loc - scale / tf.where(bounded, concentration, -tf.ones_like(concentration))
    return Interval(loc, tf.where(bounded, high, tf.constant(math.inf, high.dtype)), tfb.Softplus())


def inverse_gaussian(dtype: tf.DType) -> tfp.bijectors.Bijector:
    """TFP's map for `InverseGaussian`, without the underflow that in float32 keeps it below 87."""
    # Below this, log(softplus(x)) rounds to x.
    linear = tf.constant(-40, dtype)

    def log_softplus(x: tf.Tensor) -> tf.Tensor:
        return tf.where(x < linear, x, tf.math.log(tf.nn.softplus(tf.maximum(x, linear))))

    logarithm = tfb.Inline(
        forward_fn=log_softplus,
        inverse_fn=lambda y: tf.where(y < linear, y, tfp.math.softplus_inverse(tf.exp(y))),
        forward_log_det_jacobian_fn=lambda x: -tf.nn.softplus(-x) - log_softplus(x),
        forward_min_event_ndims=0,
    )
    return tfb.Chain([tfb.Softplus(), tfb.Scale(tf.constant(-1, dtype)), logarithm])


def masked(dist: Any, inner: tfp.bijectors.Bijector) -> tfp.bijectors.Bijector:
    """For a `tfd.Masked`. Coordinates that are masked out get a normal density, or they would drift for ever."""
    ndims, free_ndims = dist.event_shape.rank, inner.inverse_event_shape(dist.event_shape).rank
    mask = tf.convert_to_tensor(dist.validity_mask)
    valid, free_valid = (mask[(..., *[None] * n)] for n in (ndims, free_ndims))

    def forward(x: tf.Tensor) -> tf.Tensor:
        filler = tf.stop_gradient(dist.safe_sample_fn(dist.distribution))
        return tf.where(valid, inner.forward(x), filler)

    def inverse(y: tf.Tensor) -> tf.Tensor:
        x = inner.inverse(y)
        return tf.where(free_valid, x, tf.zeros_like(x))

    def log_det_jacobian(x: tf.Tensor) -> tf.Tensor:
        anchor = -0.5 * tf.reduce_sum(x**2, axis=list(range(-free_ndims, 0)))
        return tf.where(mask, inner.forward_log_det_jacobian(x, free_ndims), anchor)

    return tfb.Inline(
        forward_fn=forward,
        inverse_fn=inverse,
        forward_log_det_jacobian_fn=log_det_jacobian,
        forward_event_shape_fn=inner.forward_event_shape,
        forward_event_shape_tensor_fn=inner.forward_event_shape_tensor,
        inverse_event_shape_fn=inner.inverse_event_shape,
        inverse_event_shape_tensor_fn=inner.inverse_event_shape_tensor,
        forward_min_event_ndims=free_ndims,
        inverse_min_event_ndims=ndims,
    )


def on_vectors(joint: tfp.bijectors.Bijector, event_shape: Nest) -> tfp.bijectors.Bijector:
    """A bijector of many parts as one between vectors, in which the parts lie end to end as in `tfd.Blockwise`."""
    free_shape = joint.inverse_event_shape(event_shape)
    size, free_size = (sum(s.num_elements() for s in tf.nest.flatten(x)) for x in (event_shape, free_shape))
    free_ndims = tf.nest.map_structure(len, free_shape)
    return tfb.Inline(
        forward_fn=lambda x: _join(joint.forward(_split(x, free_shape)), event_shape),
        inverse_fn=lambda y: _join(joint.inverse(_split(y, event_shape)), free_shape),
        forward_log_det_jacobian_fn=lambda x: joint.forward_log_det_jacobian(_split(x, free_shape), free_ndims),
        forward_event_shape_fn=lambda shape: shape[:-1].concatenate([size]),
        forward_event_shape_tensor_fn=lambda shape: tf.concat([shape[:-1], [size]], 0),
        inverse_event_shape_fn=lambda shape: shape[:-1].concatenate([free_size]),
        inverse_event_shape_tensor_fn=lambda shape: tf.concat([shape[:-1], [free_size]], 0),
        forward_min_event_ndims=1,
    )


def _split(vector: tf.Tensor, shapes: Nest) -> Nest:
    pieces = tf.split(vector, [shape.num_elements() for shape in tf.nest.flatten(shapes)], axis=-1)
    pieces = tf.nest.pack_sequence_as(shapes, pieces)
    return tf.nest.map_structure(lambda x, shape: tf.reshape(x, [*shape_of(x)[:-1], *shape]), pieces, shapes)


def _join(parts: Nest, shapes: Nest) -> tf.Tensor:
    pairs = zip(tf.nest.flatten(parts), tf.nest.flatten(shapes), strict=True)
    return tf.concat([tf.reshape(x, [*shape_of(x)[: x.shape.rank - s.rank], s.num_elements()]) for x, s in pairs], -1)
