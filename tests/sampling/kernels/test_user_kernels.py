"""`kernel=`, and the paper's kernel."""

import functools
import itertools

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from helpers import SMALL, assert_means, normal_log_prob, wide_starts

import tfp_nested_rhat as nr

mcmc = tfp.experimental.mcmc


def plain_hmc(target_log_prob_fn, num_adaptation_steps):
    return tfp.mcmc.HamiltonianMonteCarlo(target_log_prob_fn, 0.4, 3)


def test_plain_hmc():
    result = nr.sample(normal_log_prob, wide_starts(), seed=0, kernel=plain_hmc, **SMALL)
    assert_means(result, 0, 1)
    np.testing.assert_allclose(result.stats["step_size"], 0.4)
    assert np.all(result.stats["n_steps"] == 3)


@pytest.mark.slow
@pytest.mark.parametrize("counted", [False, True], ids=["no schedule", "num_estimation_steps"])
def test_a_mass_matrix_adapts_and_then_freezes(counted):
    """Without it, scales of 0.01 to 10 take a million steps."""
    scales = np.float32([0.01, 1, 10])

    def kernel(target_log_prob_fn, num_adaptation_steps):
        hmc = mcmc.PreconditionedHamiltonianMonteCarlo(target_log_prob_fn, 0.01, 3)
        variance = tfp.experimental.stats.RunningVariance.from_stats(1.0, tf.zeros(3), tf.ones(3))
        hmc = mcmc.DiagonalMassMatrixAdaptation(hmc, variance, num_adaptation_steps if counted else None)
        return tfp.mcmc.DualAveragingStepSizeAdaptation(hmc, num_adaptation_steps)

    sampler = nr.Sampler(lambda x: normal_log_prob(x / scales), kernel=kernel, alpha=1e-4, **SMALL)
    first = sampler.run(wide_starts(), seed=0)
    assert_means(first, 0, scales)
    masses = [mass_matrix(result) for result in (first, sampler.run(resume=first))]
    np.testing.assert_array_equal(*masses)
    # A variance of 256 draws is good to 9%.
    np.testing.assert_allclose(masses[0], scales, rtol=4.5 * 0.09)


def mass_matrix(result):
    """The root of the inverse of its diagonal, as the momentum distribution holds it."""
    (results,) = result._run.ensemble.kernel_results.replicas
    names = [name for name, x in results.items() if "accepted_results/momentum_" in name and x.shape[-1:] == (3,)]
    return np.reshape(results[names[-1]], [-1, 3])[0]


def test_a_gradient_free_kernel_on_a_numpy_likelihood():
    def log_prob(x):
        return tf.numpy_function(lambda v: -0.5 * np.sum((v - 2) ** 2, -1), [x], tf.float32)

    def walk(target_log_prob_fn, num_adaptation_steps):
        return tfp.mcmc.RandomWalkMetropolis(target_log_prob_fn)

    with pytest.warns(UserWarning, match="XLA said: .*PyFunc"):
        assert_means(nr.sample(log_prob, wide_starts(), seed=0, kernel=walk, **SMALL), 2, 1)
    with pytest.raises(ValueError, match=r"no gradient.*a `kernel` that needs no gradient"):
        nr.sample(log_prob, wide_starts(), seed=0, kernel=plain_hmc, **SMALL)


def test_replica_exchange_is_refused():
    def tempered(target_log_prob_fn, num_adaptation_steps):
        return tfp.mcmc.ReplicaExchangeMC(target_log_prob_fn, [1.0, 0.3], lambda f: plain_hmc(f, 0))

    with pytest.raises(ValueError, match="replica exchange"):
        nr.sample(normal_log_prob, wide_starts(), kernel=tempered, **SMALL)


def test_an_uncalibrated_kernel_does_not_pass():
    def langevin(target_log_prob_fn, num_adaptation_steps):
        return tfp.mcmc.UncalibratedLangevin(target_log_prob_fn, 1.5, compute_acceptance=False)

    with pytest.warns(nr.ConvergenceWarning, match="not calibrated"):
        result = nr.sample(normal_log_prob, wide_starts(), seed=0, kernel=langevin, **SMALL)
    assert np.var(result.draws) > 1.3
    assert result.diagnosis.reason == nr.diagnose(result.to_arviz()).reason == nr.Status.UNCALIBRATED


@pytest.mark.slow
def test_going_back_to_warmup_keeps_dual_averaging_sound():
    kernel = functools.partial(nr.chees_hmc, step_size=1.0)
    sampler = nr.Sampler(normal_log_prob, kernel=kernel, num_results=100, alpha=0.7, keep_draws=False, **SMALL)
    returns = [
        (before.step_size, after.step_size)
        for history in (sampler.run(wide_starts(), seed=seed).history for seed in range(4))
        for before, after in itertools.pairwise(history)
        if (before.stage, after.stage) == ("draws", "warmup")
    ]
    assert returns
    assert all(1 / 4 < after / before < 4 for before, after in returns)


@pytest.fixture(scope="module")
def tuning():
    def trace(_, results):
        return results.new_step_size, results.inner_results.inner_results.accepted_results.num_leapfrog_steps

    def compiled(kernel):
        return tf.function(lambda x: tfp.mcmc.sample_chain(65, x, kernel=kernel, trace_fn=trace, seed=[0, 1]))

    def log_prob(x):
        """The density is NaN beyond 100, and its gradient alone at -100."""
        return normal_log_prob(x) + 0 * tf.sqrt(100 - tf.abs(x[:, 0]))

    paper = tfp.mcmc.DualAveragingStepSizeAdaptation(
        mcmc.GradientBasedTrajectoryLengthAdaptation(tfp.mcmc.HamiltonianMonteCarlo(log_prob, 0.5, 1), 60),
        60,
        reduce_fn=tfp.math.reduce_log_harmonic_mean_exp,
    )
    return compiled(nr.chees_hmc(log_prob, 0.5, 60)), compiled(paper)


def test_chees_hmc_is_the_papers_kernel_on_clean_runs(tuning):
    ours, paper = (run(nr.init_superchains(wide_starts(), 32)) for run in tuning)
    np.testing.assert_array_equal(ours.all_states, paper.all_states)


@pytest.mark.parametrize("value", [np.nan, np.inf, 101.0, -100.0])
def test_one_broken_chain_leaves_chees_hmc_tuned(tuning, value):
    start = nr.init_superchains(wide_starts(), 32).numpy()
    _, (clean_size, clean_steps) = tuning[0](start)
    start[0, 0] = value
    draws, (size, steps) = tuning[0](start)
    assert 2 / 3 < size[-1] / clean_size[-1] < 3 / 2
    assert 2 / 3 < np.sum(steps) / np.sum(clean_steps) < 3 / 2
    assert abs(np.var(draws[-1, 1:]) - 1) < 4.5 * (2 / 765) ** 0.5
