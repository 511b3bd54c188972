"""Models with known moments, and the points that their chains start from."""

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from cases import DATA, Case
from inference_gym import using_tensorflow as gym

import tfp_nested_rhat as nr

tfd = tfp.distributions
GERMAN_CREDIT = DATA / "german.data-numeric"


def normal(loc, scale, size):
    return lambda rng, k: rng.normal(loc, scale, (k, size)).astype(np.float32)


def from_gym(model, **options):
    truth = model.sample_transformations["identity"]
    error = truth.ground_truth_mean_standard_error
    error = 0.0 if error is None else error
    return Case(model, truth.ground_truth_mean, truth.ground_truth_standard_deviation, mean_error=error, **options)


def from_paper(model):
    return from_gym(
        model, starts=lambda rng, k: model.start_distribution.sample(k, seed=rng.integers(2**31, size=2).tolist())
    )


def rosenbrock():
    return from_paper(nr.targets.rosenbrock())


def eight_schools():
    return from_paper(nr.targets.eight_schools())


def german_credit():
    return from_paper(nr.targets.german_credit(GERMAN_CREDIT))


def pharmacokinetics():
    return from_paper(nr.targets.pharmacokinetics())


def item_response():
    return from_paper(nr.targets.item_response())


def scaled_gaussian():
    scales = np.logspace(-1, 1, 50, dtype=np.float32)
    return Case(tfd.MultivariateNormalDiag(scale_diag=scales), np.zeros(50), scales, normal(2, 10, 50))


def correlated_gaussian():
    cov = 0.95 ** abs(np.subtract.outer(np.arange(20), np.arange(20)))
    precision = np.linalg.inv(cov).astype(np.float32)
    return Case(lambda x: -0.5 * tf.reduce_sum(x * (x @ precision), -1), np.zeros(20), np.ones(20), normal(2, 10, 20))


def ill_conditioned_gaussian():
    return from_gym(gym.targets.IllConditionedGaussian())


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


def vague_prior():
    """A normal sample with priors thousands of times wider than the posterior, and starts drawn from them."""
    y = np.random.default_rng(0).normal(50, 2, 50).astype(np.float32)
    priors = {"loc": tfd.Normal(0.0, 1000.0), "scale": tfd.HalfCauchy(0.0, 25.0)}
    joint = tfd.JointDistributionNamedAutoBatched(
        priors | {"y": lambda loc, scale: tfd.Sample(tfd.Normal(loc, scale), 50)}
    )
    grid = np.reshape(np.meshgrid(np.linspace(47, 53, 300), np.linspace(0.8, 4.5, 300)), (2, -1))
    loc, scale = grid
    log_prob = -0.5 * (loc / 1000) ** 2 - np.log1p((scale / 25) ** 2) - 50 * np.log(scale)
    log_prob -= 25 * (y.var() + (y.mean() - loc) ** 2) / scale**2
    weights = np.exp(log_prob - log_prob.max())
    mean = np.average(grid, 1, weights)
    return Case(joint.experimental_pin(y=y), mean, np.average((grid.T - mean) ** 2, 0, weights) ** 0.5)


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
    return from_paper(nr.targets.bimodal())


def improper():
    """Only the sum of the two parameters is identified."""
    return Case(lambda x: -0.5 * tf.reduce_sum(x, -1) ** 2, np.zeros(2), np.ones(2), normal(0, 2, 2))


def centred_eight_schools():
    return from_gym(gym.targets.EightSchools())


def funnel():
    return from_gym(gym.targets.NealsFunnel())


def funnel_from_stans_starts():
    return funnel()._replace(starts=lambda rng, k: rng.uniform(-2, 2, (k, 10)).astype(np.float32))
