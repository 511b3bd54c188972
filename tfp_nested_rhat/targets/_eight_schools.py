"""Eight Schools, non-centred."""

import numpy as np
import tensorflow as tf
from inference_gym import using_tensorflow as gym

from tfp_nested_rhat.targets._base import DensityModel, normal, tfd, with_start

# Rubin (1981).
_EFFECTS = np.array([28, 8, -3, 7, -1, 1, 18, 12], np.float32)
_ERRORS = np.array([15, 10, 16, 11, 9, 11, 10, 18], np.float32)


def eight_schools() -> gym.targets.Model:
    """The Gym's priors, which the paper's runs used, in 10 dimensions.

    A school's effect is `avg_effect + exp(log_stddev) * std_school_effects`. The Gym's ground truth is for the
    centred model and has Monte Carlo error, so this one comes from quadrature.
    """
    prior = tfd.JointDistributionNamed(
        {"avg_effect": normal(0, 10), "log_stddev": normal(5, 1), "std_school_effects": normal(0, 1, 8)}
    )

    def log_prob(x: dict[str, tf.Tensor]) -> tf.Tensor:
        effects = x["avg_effect"][..., None] + tf.exp(x["log_stddev"])[..., None] * x["std_school_effects"]
        return prior.log_prob(x) + tf.reduce_sum(tfd.Normal(effects, _ERRORS).log_prob(_EFFECTS), axis=-1)

    mean, stddev = ({"avg_effect": x[0], "log_stddev": x[1], "std_school_effects": x[2:]} for x in _moments())
    model = DensityModel("Eight Schools", log_prob, prior.event_shape, mean=mean, standard_deviation=stddev)
    return with_start(model, prior, 1.0)


def _moments() -> tuple[np.ndarray, np.ndarray]:
    """Given the two population parameters the rest are Gaussian, which leaves a smooth integral over a plane."""
    mu, log_tau = (x.reshape(-1, 1) for x in np.meshgrid(np.linspace(-60, 70, 200), np.linspace(-4, 9, 200)))
    variance = _ERRORS**2 + np.exp(2 * log_tau)
    misfit = np.sum((_EFFECTS - mu) ** 2 / variance + np.log(variance), axis=1, keepdims=True)
    weights = np.exp(-((mu / 10) ** 2 + (log_tau - 5) ** 2 + misfit) / 2).ravel()
    means = np.hstack([mu, log_tau, np.exp(log_tau) * (_EFFECTS - mu) / variance])
    variances = np.hstack([0 * mu, 0 * mu, _ERRORS**2 / variance])
    mean = np.average(means, 0, weights)
    return mean, np.sqrt(np.average((means - mean) ** 2 + variances, 0, weights))
