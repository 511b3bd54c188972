"""The cost of warmup in gradients, and targets on which it must say no."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tensorflow as tf
from helpers import SMALL, assert_means, assert_shares, normal_log_prob, wide_starts
from sampling.posteriors import funnel
from scipy import stats

import tfp_nested_rhat as nr
from tfp_nested_rhat import jax as jax_door
from tfp_nested_rhat._jax.engine import x64
from tfp_nested_rhat._sampling.adaptation.per_chain import PerChain
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.initialize import climb


def stans_starts(size, seed=0):
    return np.random.default_rng(seed).uniform(-2, 2, (16, size))


def test_a_regression_in_raw_units_is_right_and_cheap():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(80), 1950 + np.arange(80), rng.lognormal(10, 0.3, 80)])
    y = rng.normal(design @ [-4000, 3, 0.01], 50)
    sampler = nr.Sampler(lambda beta: normal_log_prob((y - beta @ design.T) / 50))
    covariance = 50**2 * np.linalg.inv(design.T @ design)
    results = [sampler.run(stans_starts(3, seed), seed=seed) for seed in range(20)]
    errors = np.array([result.draws[0] for result in results]) - np.linalg.lstsq(design, y)[0]
    z = np.linalg.solve(np.linalg.cholesky(covariance), errors[..., None])[..., 0]
    assert all(results)
    for squared_errors in (2048 * z.mean(axis=1) ** 2, 1024 * (np.mean(z**2, axis=1) - 1) ** 2):
        assert abs(squared_errors.mean() - 1) < 4.5 * (2 / 60) ** 0.5
    assert np.median([result.num_gradient_evals for result in results]) < 150
    assert np.median([result.total_gradient_evals for result in results]) < 60 * 2048


def test_a_narrow_direction_among_many_coordinates():
    def log_prob(x):
        return normal_log_prob(x) - 50 * (tf.reduce_sum(x, -1) - 30) ** 2

    sampler = nr.Sampler(log_prob, num_subchains=16)
    results = [sampler.run(stans_starts(300), seed=seed) for seed in range(3)]
    for result in results:
        assert_means(result, 0.1, 1)
        assert abs(np.std(np.sum(result.draws, axis=-1)) / 0.1 - 1) < 4.5 / 512**0.5
    assert np.median([result.num_gradient_evals for result in results]) < 400


@pytest.mark.slow
def test_a_funnel_from_narrow_starts_is_right():
    sampler = nr.Sampler(nr.from_numpy(funnel))
    for seed in range(3):
        x = sampler.run(stans_starts(10, seed), seed=seed).require_converged().draws[0]
        assert_shares(stats.norm.cdf(x[:, :1] / 3) < [0.01, 0.5, 0.99], [0.01, 0.5, 0.99])


def test_a_hopeless_run_gives_up_within_its_budget():
    with pytest.warns(nr.ConvergenceWarning, match="improper"):
        result = nr.sample(lambda x: -(tf.reduce_sum(x, -1) ** 2), wide_starts(), seed=0, **SMALL)
    assert result.num_gradient_evals <= 10 * 2000 and result.total_gradient_evals <= 4 * 2000 * 256


@pytest.mark.parametrize(("step_size", "gain", "is_over"), [(1e-9, 1.0, False), (1e-9, -1.0, True), (0.5, 1.0, True)])
def test_chains_that_stand_still_have_not_arrived_while_their_tiny_steps_are_growing(step_size, gain, is_over):
    state = State(np.zeros([8, 2]), np.zeros(8), np.ones([8, 2]))
    own = PerChain(None, np.full(8, step_size), np.full(8, gain), state.log_density)
    assert climb.has_arrived(state, own) == is_over


@pytest.mark.slow
def test_starts_on_cliffs_do_not_shrink_the_steps_of_the_others_to_nothing():
    """The density of a moving average falls as the 400th power of a weight beyond 1, where half of the starts are."""
    noise = np.random.default_rng(0).normal(0, 0.2, 201)

    @jax.vmap
    def log_prob(x):
        errors = jax.lax.scan(lambda last, y: (y - x[0] - x[1] * last,) * 2, 0.0, noise[1:] + 0.3 * noise[:-1])[1]
        return -jnp.sum(errors**2) / 2 * jnp.exp(-2 * x[2]) - 200 * x[2] - jnp.sum(x**2) / 8

    with x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", nr.ConvergenceWarning)
        sampler = jax_door.Sampler(log_prob, num_subchains=16, max_warmup_steps=300)
        assert all(sampler.run(stans_starts(3, seed), seed=seed) for seed in range(20))
