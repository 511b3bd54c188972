"""Nested R*. Small designs keep the trees quick."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import disagreeing_draws
from scipy import signal, stats

import tfp_nested_rhat as nr


def test_opposite_correlations_that_other_tests_miss():
    rng = np.random.default_rng(0)
    a, noise, others = rng.normal(size=(1, 512)), rng.normal(size=(1, 512)), rng.normal(size=(1, 512, 2))
    draws = {"a": a, "b": np.repeat([0.9, -0.9, 0.9, -0.9], 128) * a + 0.19**0.5 * noise, "others": others}
    assert nr.diagnose(draws, 4, alpha=1e-3).converged
    assert nr.multivariate_nested_rhat(draws, 4).p_value > 1e-3
    found = nr.nested_rstar(draws, 4, seed=0)
    assert found.p_value == 1e-4
    # The sign of a * b is right with a chance of 0.856, and tells half of the superchains from the rest.
    assert 1.2 < found.rstar < 2 * 0.856 + 4.5 * 4 * (0.43 * 0.57 / 256) ** 0.5
    assert min(found.importance["a"], found.importance["b"]) > 3 * np.max(found.importance["others"])


@pytest.mark.slow
@pytest.mark.parametrize(("n", "rho"), [(1, 0.0), (20, 0.999)])
def test_converged_chains_give_uniform_p_values_however_slow_they_are(n, rho):
    def run(seed):
        noise = np.random.default_rng(seed).normal(size=(n, 64, 2))
        noise[1:] *= (1 - rho**2) ** 0.5
        found = nr.nested_rstar(signal.lfilter([1], [1, -rho], noise, axis=0), 2, seed=seed)
        return found.p_value, found.rstar

    p_values, rstars = np.transpose([run(seed) for seed in range(60)])
    assert stats.kstest(p_values, "uniform").pvalue > 1e-4
    assert abs(rstars.mean() - 1) < 4.5 * stats.sem(rstars)


def test_separate_superchains_reach_k_in_any_layout():
    draws = np.float32(disagreeing_draws(3, 3, 16, disagreement=0) / 100 + np.repeat([0, 5, 9], 16))
    found = nr.nested_rstar(draws.T, superchain_ids=np.repeat(list("abc"), 16), chain_axis=0, seed=1)
    assert isinstance(found.rstar, tf.Tensor)
    assert found.rstar > 2.6
    assert found == nr.nested_rstar(tf.constant(draws), 3, seed=1)


def test_bad_input():
    draws = disagreeing_draws(2, 4, 4, [2])
    with pytest.raises(ValueError, match=r"none to hold out.*cluster_superchains"):
        nr.nested_rstar(draws, 16)
    with pytest.raises(ValueError, match=r"outside `tf\.function`"):
        tf.function(lambda x: nr.nested_rstar(x, 4))(draws)
    draws[1, 2, 0] = np.inf
    assert all(np.isnan(x).all() for x in nr.nested_rstar(draws, 4))
