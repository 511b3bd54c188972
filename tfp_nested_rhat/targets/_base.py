"""What the targets share."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp
from inference_gym import using_tensorflow as gym

from tfp_nested_rhat._base.nests import Nest

tfd = tfp.distributions


class DensityModel(gym.targets.Model):
    """A Gym model from a log density on unconstrained float32 values."""

    def __init__(self, name: str, log_prob_fn: Callable[[Nest], tf.Tensor], event_shape: Nest, **truth: Nest) -> None:
        self._log_prob_fn = log_prob_fn
        dtype = tf.nest.map_structure(lambda _: tf.float32, event_shape)
        truth = {f"ground_truth_{moment}": value for moment, value in truth.items()}
        super().__init__(
            default_event_space_bijector=tf.nest.map_structure(lambda _: tfp.bijectors.Identity(), event_shape),
            event_shape=event_shape,
            dtype=dtype,
            name=name.lower().replace(" ", "_"),
            pretty_name=name,
            sample_transformations={
                "identity": self.SampleTransformation(fn=lambda x: x, pretty_name="Identity", dtype=dtype, **truth)
            },
        )

    def _unnormalized_log_prob(self, value: Nest) -> tf.Tensor:
        return self._log_prob_fn(value)


def with_start(model: gym.targets.Model, start_distribution: Any, step_size: float) -> gym.targets.Model:
    model.start_distribution, model.initial_step_size = start_distribution, step_size
    return model


def normal(loc: float, scale: float, shape: Any = ()) -> Any:
    return tfd.Sample(tfd.Normal(float(loc), float(scale)), shape)
