"""The targets that need no data of their own."""

import numpy as np
import tensorflow as tf
from inference_gym import using_tensorflow as gym

from tfp_nested_rhat.targets._base import DensityModel, normal, tfd, with_start


def rosenbrock() -> gym.targets.Model:
    """The Gym's `Banana`, in 2 dimensions. Its first scale is 10, as in the paper's runs, and not Equation 1's 1."""
    return with_start(gym.targets.Banana(), normal(2, 10, 2), 1.0)


def bimodal() -> gym.targets.Model:
    """Unit Gaussians at -5 and 5 in each of 100 dimensions, with weights 0.3 and 0.7. No chain crosses over."""
    weights, locs = np.array([0.3, 0.7]), np.array([-5.0, 5.0])
    modes = tfd.Independent(tfd.Normal(np.outer(locs, np.ones(100)).astype(np.float32), 1.0), 1)
    mixture = tfd.MixtureSameFamily(tfd.Categorical(probs=weights.astype(np.float32)), modes)
    mean = weights @ locs
    model = DensityModel(
        "Bimodal",
        mixture.log_prob,
        tf.TensorShape([100]),
        mean=np.full(100, mean),
        standard_deviation=np.full(100, np.sqrt(1 + weights @ (locs - mean) ** 2)),
    )
    return with_start(model, normal(0, 10, 100), 1.0)


def item_response() -> gym.targets.Model:
    """The Gym's `SyntheticItemResponseTheory`: 400 students and 100 questions, in 501 dimensions."""
    model = gym.targets.SyntheticItemResponseTheory()
    starts = tfd.JointDistributionNamed({name: normal(0, 10, shape) for name, shape in model.event_shape.items()})
    return with_start(model, starts, 1.0)
