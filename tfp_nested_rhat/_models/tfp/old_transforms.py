"""Models as earlier releases transformed them. Their checkpoints hold positions in those coordinates."""

from typing import Any

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._models.tfp import bijectors
from tfp_nested_rhat._models.tfp.supports import default_bijector, mend_model
from tfp_nested_rhat._tfp.internals import altered, is_a
from tfp_nested_rhat._tfp.substrates import substrate_of


def _version_1(model: Any, _: Any) -> Any:
    """TFP's own bijectors and densities, but a mixture had the bijector of its components."""
    if not is_a(model, "MixtureSameFamily"):
        return model
    shared = default_bijector(_version_1(model.components_distribution, None))
    shared = shared if shared is not None and shared.experimental_batch_shape() == [] else None
    return altered(model, experimental_default_event_space_bijector=lambda: shared)


def _version_2(model: Any, given_bijector: Any) -> Any:
    """Today's supports and densities, on TFP's softplus scale."""
    return mend_model(model, given_bijector, _on_softplus_scale)


def _on_softplus_scale(dist: Any, bijector: Any) -> Any:
    if is_a(dist, "GeneralizedPareto"):
        return bijectors.generalized_pareto(dist, substrate_of(dist).tfp.bijectors.Softplus())
    return _inverse_gaussian(dist) if is_a(dist, "InverseGaussian") else bijector


def _inverse_gaussian(dist: Any) -> Any:
    """TFP's map for `InverseGaussian`, without the underflow that in float32 keeps it below 87."""
    tf, tfp = substrate_of(dist)
    tfb, dtype = tfp.bijectors, dist.dtype
    # Below this, log(softplus(x)) rounds to x.
    linear = tf.constant(-40, dtype)

    def log_softplus(x: Array) -> Array:
        return tf.where(x < linear, x, tf.math.log(tf.nn.softplus(tf.maximum(x, linear))))

    logarithm = tfb.Inline(
        forward_fn=log_softplus,
        inverse_fn=lambda y: tf.where(y < linear, y, tfp.math.softplus_inverse(tf.exp(y))),
        forward_log_det_jacobian_fn=lambda x: -tf.nn.softplus(-x) - log_softplus(x),
        forward_min_event_ndims=0,
    )
    return tfb.Chain([tfb.Softplus(), tfb.Scale(tf.constant(-1, dtype)), logarithm])


MENDERS = {1: _version_1, 2: _version_2}
"""What each format version did to a model and its given bijector."""
