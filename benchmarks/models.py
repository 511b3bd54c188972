"""Models with known moments, and the points that their chains start from."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from inference_gym import using_tensorflow as gym
from inference_gym.targets.ground_truth import german_credit_numeric_logistic_regression as german_truth

tfd = tfp.distributions
GERMAN_CREDIT = Path(__file__).resolve().parents[2] / "shared" / "data" / "german.data-numeric"
EFFECTS, EFFECT_ERRORS = np.float32([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])


class Case(NamedTuple):
    model: Any
    mean: Any
    stddev: Any
    starts: Callable[[np.random.Generator, int], Any] = lambda rng, k: None
    """The sampler's own defaults, unless given."""
    mean_error: Any = 0.0

    def squared_errors(self, mean, ess):
        """E² of Section 4.1, allowing for the error of the ground truth."""
        mean, truth, stddev, error = (
            np.concatenate([np.ravel(x) for x in tf.nest.flatten(nest)])
            for nest in (mean, self.mean, self.stddev, self.mean_error)
        )
        free = stddev > 0
        return (mean - truth)[free] ** 2 / (stddev**2 / ess + error**2)[free]


def normal(loc, scale, size):
    return lambda rng, k: rng.normal(loc, scale, (k, size)).astype(np.float32)


def from_gym(model, **options):
    truth = model.sample_transformations["identity"]
    error = truth.ground_truth_mean_standard_error
    error = 0.0 if error is None else error
    return Case(model, truth.ground_truth_mean, truth.ground_truth_standard_deviation, mean_error=error, **options)


def rosenbrock():
    return from_gym(gym.targets.Banana(), starts=normal(2, 10, 2))


def eight_schools():
    y, sigma = EFFECTS, EFFECT_ERRORS

    def log_prob(x):
        mu, log_tau, eta = x[:, :1], x[:, 1:2], x[:, 2:]
        z = tf.concat([mu / 10, log_tau - 5, eta, (y - mu - tf.exp(log_tau) * eta) / sigma], axis=1)
        return -0.5 * tf.reduce_sum(z**2, axis=1)

    mu, log_tau = np.meshgrid(np.linspace(-50, 60, 600), np.linspace(-4, 8, 600))
    mu, log_tau = mu.reshape(-1, 1), log_tau.reshape(-1, 1)
    v = sigma**2 + np.exp(2 * log_tau)
    w = np.exp(-0.5 * ((mu / 10) ** 2 + (log_tau - 5) ** 2 + ((y - mu) ** 2 / v + np.log(v)).sum(1, keepdims=True)))
    w /= w.sum()
    x = np.hstack([mu, log_tau, np.exp(log_tau) * (y - mu) / v])
    mean = (w * x).sum(0)
    var = (w * (x - mean) ** 2).sum(0) + np.r_[0, 0, (w * sigma**2 / v).sum(0)]
    return Case(log_prob, mean, var**0.5, normal(np.r_[0, 5, np.zeros(8)], np.r_[10, np.ones(9)], 10))


def german_credit():
    table = np.loadtxt(GERMAN_CREDIT, dtype=np.float32)
    x = (table[:, :-1] - table[:, :-1].mean(0)) / table[:, :-1].std(0)
    model = gym.targets.LogisticRegression(x, (table[:, -1] - 1).astype(np.int32))
    return Case(model, german_truth.IDENTITY_MEAN, german_truth.IDENTITY_STANDARD_DEVIATION, normal(0.5, 3, 25))


def scaled_gaussian():
    scales = np.logspace(-1, 1, 50, dtype=np.float32)
    return Case(tfd.MultivariateNormalDiag(scale_diag=scales), np.zeros(50), scales, normal(2, 10, 50))


def correlated_gaussian():
    cov = 0.95 ** abs(np.subtract.outer(np.arange(20), np.arange(20)))
    precision = np.linalg.inv(cov).astype(np.float32)
    return Case(lambda x: -0.5 * tf.reduce_sum(x * (x @ precision), -1), np.zeros(20), np.ones(20), normal(2, 10, 20))


def far_away():
    """A conjugate normal mean, 10,000 to 100,000 standard deviations from the starts."""
    loc, scale = np.float32([1000, -500, 200, 3000]), np.float32([0.1, 0.02, 0.002, 0.3])
    return Case(lambda x: -0.5 * tf.reduce_sum(((x - loc) / scale) ** 2, -1), loc, scale, normal(0, 2, 4))


def constrained():
    """Conjugate Dirichlet-multinomial and gamma-Poisson models, and bounded variables."""
    counts, events = np.float32([30, 5, 0, 12]), np.float32([3, 0, 7, 4, 2])
    joint = tfd.JointDistributionNamedAutoBatched(
        {
            "shares": tfd.Dirichlet(tf.ones(4)),
            "rate": tfd.Gamma(2.0, 0.5),
            "bounded": tfd.Sample(tfd.Uniform(-1.0, 1.0), 2),
            "counts": lambda shares: tfd.Multinomial(47.0, probs=shares),
            "events": lambda rate: tfd.Sample(tfd.Poisson(rate), 5),
        }
    )
    exact = {"shares": tfd.Dirichlet(1 + counts), "rate": tfd.Gamma(18.0, 5.5), "bounded": joint.model["bounded"]}
    return Case(
        joint.experimental_pin(counts=counts, events=events),
        {name: d.mean() for name, d in exact.items()},
        {name: d.stddev() for name, d in exact.items()},
    )


def brownian_motion():
    return from_gym(gym.targets.BrownianMotionMissingMiddleObservations(use_markov_chain=True))


def student_t():
    model = tfd.Independent(tfd.StudentT(5.0, tf.zeros(10), 3.0), 1)
    return Case(model, np.zeros(10), model.stddev(), normal(2, 10, 10))


def poisson_regression():
    """Log rates with conjugate priors and counts from 0 to 100,000, so that curvature varies enormously."""
    shape = np.float64([1, 3, 20, 500, 1e5])
    model = tfd.Independent(tfd.ExpGamma(shape, np.float64(2)), 1)
    return Case(model, model.mean(), model.stddev(), normal(0, 5, 5))


def bimodal():
    components = tfd.Independent(tfd.Normal(5 * tf.constant([[-1.0], [1.0]]) * tf.ones(100), 1.0), 1)
    model = tfd.MixtureSameFamily(tfd.Categorical(probs=[0.3, 0.7]), components)
    return Case(model, model.mean(), model.stddev(), normal(0, 10, 100))


def improper():
    """Only the sum of the two parameters is identified."""
    return Case(lambda x: -0.5 * tf.reduce_sum(x, -1) ** 2, np.zeros(2), np.ones(2), normal(0, 2, 2))


def centred_eight_schools():
    return from_gym(gym.targets.EightSchools())


def funnel():
    return from_gym(gym.targets.NealsFunnel())
