"""Thin arms, plateaus and crevices, on default settings and from starts that show none of them."""

import functools

import numpy as np
import pytest
import random_targets
from helpers import assert_shares
from hierarchies import with_data
from nonlinear import KINDS, random_nonlinear
from sampling.posteriors import among_normals, normal, plateau, ratio, ratio_cdf, starts
from scipy import special, stats

import tfp_nested_rhat as nr

pytestmark = pytest.mark.filterwarnings("ignore:Some transitions diverged", "ignore:Chains from")
LEVELS = np.array([0.005, 0.02, 0.5, 0.98, 0.995])


def fit(fn, size, seed=0, **options):
    return nr.sample(nr.from_numpy(fn), starts(size, seed=seed), seed=seed, **options)


def assert_ranks(results, cdf):
    """Of the first coordinate, over all the runs together, since each has few draws in a tail."""
    values = np.concatenate([result.require_converged().draws[0, :, 0] for result in results])
    assert_shares(cdf(values)[:, None] < LEVELS, LEVELS)


@pytest.mark.parametrize(("size", "count"), [(2, 3), pytest.param(302, 2, marks=pytest.mark.slow)])
def test_the_arms_of_a_ratio_are_filled(size, count):
    assert_ranks([fit(among_normals(ratio, 2), size, seed) for seed in range(count)], ratio_cdf)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_small_non_linear_models_against_quadrature(kind):
    trials = [random_targets.examine(random_nonlinear(seed, kind, num_others=3), seed, {}) for seed in range(2)]
    assert all(x["converged"] and min(x["ours"]) > 1e-4 for x in trials)


@pytest.mark.parametrize("unit", [1e-3, 1e-6])
def test_a_decay_is_found_from_starts_at_which_the_curve_is_zero(unit):
    """The prior of the rate is exponential with a mean of 1, and the data are as if without noise."""
    times = np.arange(1, 9) / 4 / unit

    def log_prob(x):
        exponents = np.exp(x) * times
        errors = 20 * (np.exp(-exponents) - np.exp(-unit * times))
        on_errors = np.sum(errors * 20 * np.exp(x + np.log(times) - exponents), axis=1, keepdims=True)
        return (x - np.exp(x))[:, 0] - np.sum(errors**2, axis=1) / 2, 1 - np.exp(x) + on_errors

    grid = np.log(unit) + np.linspace(-1, 1, 2001)
    cdf = np.cumsum(special.softmax(log_prob(grid[:, None])[0]))
    assert_ranks([fit(log_prob, 1, seed, num_subchains=32) for seed in range(2)], lambda x: np.interp(x, grid, cdf))


@pytest.mark.needs("profile_moves")
def test_a_crevice_that_the_pilots_have_left_gets_its_share():
    """It holds 3% of the mass, within a five-hundredth of the width of the rest."""
    widths, weights = np.array([1, 500]), np.array([0.03, 0.97])

    def log_prob(x):
        terms = np.log(weights) + stats.norm.logpdf(x, 0, widths)
        return special.logsumexp(terms, axis=1), -x * (special.softmax(terms, axis=1) @ widths**-2.0)[:, None]

    draws = np.concatenate([fit(log_prob, 1, seed).require_converged().draws[0, :, 0] for seed in range(2)])
    assert_shares(np.abs(draws) < 2, weights @ special.erf(2**0.5 / widths))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"num_warmup_steps": 60},
        pytest.param({"kernel": functools.partial(nr.chees_hmc, step_size=1.0)}, marks=pytest.mark.slow),
    ],
)
def test_an_improper_plateau_is_named(options):
    with pytest.warns(nr.ConvergenceWarning, match=r"levels off far out in x\[0\].* improper"):
        result = fit(among_normals(plateau(18), 1), 3, num_subchains=16, **options)
    assert not result.converged and not nr.diagnose(result.to_arviz())
    with pytest.warns(nr.ConvergenceWarning, match="levels off"):
        sampler = nr.Sampler(nr.from_numpy(among_normals(plateau(18), 1)), num_subchains=16, **options)
        assert not sampler.run(resume=result).converged


@pytest.mark.slow
@pytest.mark.needs("sweep")
def test_a_users_kernel_that_misses_an_arm_does_not_pass():
    def quietly(x):
        with np.errstate(all="ignore"):
            return ratio(x)

    with pytest.warns(nr.ConvergenceWarning, match=r"The tail is in x.* Leave out `kernel`"):
        result = fit(quietly, 2, kernel=functools.partial(nr.chees_hmc, step_size=1.0))
    assert result.diagnosis.reason == nr.Status.THIN_TAILS


def test_without_the_moves_the_sweep_says_no():
    with pytest.warns(nr.ConvergenceWarning, match="missed part of a tail"):
        assert not fit(ratio, 2, _without=["profile_moves", "retry"]).converged


@pytest.mark.slow
def test_the_neck_of_a_funnel_is_filled_without_reparameterizing():
    y = stats.norm.ppf((np.arange(30) + 0.5) / 30)
    target = with_data(30, 1.0)._replace(y=y * 1.7**0.5 / y.std())
    results = [fit(target.value_and_gradient, 32, seed, reparameterize=False) for seed in range(2)]
    assert not any("reparameterized for" in str(result) for result in results)
    assert_ranks(results, lambda x: np.interp(x, *target.root_cdf()))


def spiky(x, df=4):
    """A Student t, plus terms that cancel. Their rounding is in the thousands from 45 on, where its mass is 1e-6."""
    huge = np.exp(np.minimum(np.abs(x[:, 0]), 600))
    return np.sqrt(huge) ** 2 - huge - (df + 1) / 2 * np.log1p(x**2 / df).sum(axis=1), -(df + 1) * x / (df + x**2)


@pytest.mark.filterwarnings("ignore::tfp_nested_rhat.ConvergenceWarning")
@pytest.mark.needs("shunning_noise")
def test_no_chain_is_caught_where_the_density_is_only_rounding_error():
    assert_ranks([fit(spiky, 1, seed) for seed in range(3)], stats.t(4).cdf)
    # Heavier tails have moves along them, which reach that far.
    heavier = [fit(lambda x: spiky(x, 2), 3, seed, max_warmup_steps=100) for seed in range(3)]
    assert all(np.mean(np.abs(result.draws[..., 0]) > 45) < 0.005 for result in heavier)


def test_chains_that_start_there_are_told_so():
    with pytest.warns(nr.ConvergenceWarning, match=r"far out in x\[0\] that the log density there is only rounding"):
        nr.sample(nr.from_numpy(spiky), starts(1, 60), seed=0, num_subchains=16, max_warmup_steps=100)


def regression(x):
    """Of 200 rows with orthogonal columns. The first coordinate is the log of the noise."""
    squares, precision = 200 * (1 + np.sum(x[:, 1:] ** 2, axis=1)), np.exp(-2 * x[:, 0])
    on_coefficients = -200 * x[:, 1:] * precision[:, None]
    return -200 * x[:, 0] - squares * precision / 2, np.column_stack([squares * precision - 200, on_coefficients])


@pytest.mark.parametrize(
    ("fn", "size"), [(normal, 10), (regression, 6), pytest.param(normal, 300, marks=pytest.mark.slow)]
)
def test_a_posterior_with_nothing_to_mend_pays_little(fn, size):
    usual, without = (fit(fn, size, _without=x) for x in ([], ["profile_moves", "sweep"]))
    assert usual.converged
    assert usual.num_gradient_evals - without.num_gradient_evals <= 10
    assert 0 < usual.total_gradient_evals - without.total_gradient_evals <= 2 * 2048
