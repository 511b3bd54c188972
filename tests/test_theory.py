"""The closed forms against exact Ornstein-Uhlenbeck chains, fed through the package's reducer.

Each quantity is an independent replicate, and so gives the standard error of a comparison.
"""

import numpy as np
import pytest
from helpers import fold
from scipy import stats

import tfp_nested_rhat as nr
from tfp_nested_rhat import theory

K, REPLICATES = 400, 30


def evolve(rng, x, time):
    return x * np.exp(-time) + np.sqrt(-np.expm1(-2 * time)) * rng.normal(size=x.shape)


def diagnose(bias, variance, m, times, seed=0):
    """Starts K superchains, and takes a draw after each of the intervals in `times`."""
    rng = np.random.default_rng(seed)
    draws = [nr.init_superchains(rng.normal(bias, variance**0.5, (K, REPLICATES)), m).numpy()]
    for time in times:
        draws.append(evolve(rng, draws[-1], time))
    reducer = nr.NestedRhatReducer(K)
    return reducer.diagnose(fold(reducer, np.array(draws[1:])))


def assert_mean(replicates, expected, discretization=0.0):
    replicates = np.asarray(replicates)
    assert abs(replicates.mean() - expected) < 4.5 * stats.sem(replicates) + discretization * abs(expected)


@pytest.mark.parametrize(("time", "m"), [(0.3, 4), (1.5, 16), (3.0, 16)])
def test_theorems_3_1_and_3_8_and_corollary_3_5(time, m):
    found = diagnose(3.0, 4.0, m, [time])
    assert_mean(found.mean, theory.squared_bias(time, 3.0) ** 0.5)
    assert_mean(found.rhat**2 - 1, theory.variance_ratio(time, 4.0, m))
    nonstationary, persistent = 4 * np.exp(-2 * time), -np.expm1(-2 * time)
    # Corollary 3.5: what is left once 1/M is taken away.
    assert_mean(found.nonstationary_variance, nonstationary / persistent)
    # Theorem 3.1: the variance of a superchain's mean, which the MCSE shows once superchains disagree.
    if time < 3:
        assert_mean(K * found.mcse**2, nonstationary + persistent / m)


def test_warmup_time():
    assert_mean(diagnose(0, 9.0, 16, [theory.warmup_time(9.0, 0.2)]).nonstationary_variance, 0.2)


@pytest.mark.parametrize("m", [1, 4])
def test_corollary_3_4(m):
    n, lag = 40, 0.3
    ess = n**2 / np.exp(-lag * abs(np.subtract.outer(np.arange(n), np.arange(n)))).sum()
    ratio = diagnose(0, 1.0, m, [30] + [lag] * (n - 1)).rhat ** 2 - 1
    bound = theory.stationary_rhat_bound(m, n, ess) ** 2 - 1
    # The exact value has ESS - 1/N, or ESS - 1 for one subchain, where the bound has ESS + 1/N.
    assert_mean(ratio, bound * (ess + 1 / n) / (ess - (1 / n if m > 1 else 1)))


def test_corollary_3_9_is_where_both_limits_are_met_at_once():
    variance = theory.min_start_variance(2.0, 16, delta=0.2, delta_prime=0.1)
    found = diagnose(2.0, variance, 16, [np.log(4 / 0.1) / 2])
    assert_mean(found.mean, 0.1**0.5)
    assert_mean(found.rhat**2 - 1, 0.2)
    assert theory.min_start_variance([0.1, 2, 0.1], 16, [0.2, 0.05, 0.05], 0.1).tolist() == [0, 0, 0]


def classic(bias, variance, time, n=200):
    """Midpoint draws, whose sample variance exceeds the integral's by a factor of about 1 + 1/n."""
    return diagnose(bias, variance, 1, [time / n / 2] + [time / n] * (n - 1))


def test_classic_bias_and_ratio():
    found = classic(2.0, 3.0, 4.0)
    assert_mean(found.mean, theory.classic_squared_bias(4.0, 2.0) ** 0.5)
    assert_mean(found.rhat**2 - 1, theory.classic_variance_ratio(4.0, 2.0, 3.0), discretization=1 / 200)


def test_classic_reliability_bound():
    time = 5.0
    allowed = theory.classic_squared_bias(time, 3.0)
    limit = theory.classic_max_delta(3.0, allowed)
    assert theory.classic_variance_ratio(time, 3.0, 1e12) == pytest.approx(limit)
    variance = theory.classic_min_start_variance(3.0, 0.5 * limit, allowed)
    assert_mean(classic(3.0, variance, time).rhat ** 2 - 1, 0.5 * limit, discretization=1 / 200)
    assert theory.classic_min_start_variance([3.0, 0.1], 1.01 * limit, allowed).tolist() == [np.inf, 0]


def test_bad_input():
    with pytest.raises(ValueError, match="`time` must be positive, but is -1"):
        theory.variance_ratio(-1, 1, 4)
    with pytest.raises(ValueError, match="`num_draws` must be at least 2"):
        theory.stationary_rhat_bound(4, 1, 1)
