"""Small posteriors that each call for one mechanism. Every bound on cost is between those with it and without."""

import numpy as np
import pytest
from helpers import assert_shares
from hierarchies import with_data
from nonlinear import random_nonlinear
from sampling.posteriors import normal, starts, two_modes
from scipy import special, stats

import tfp_nested_rhat as nr

LEVELS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])


def fits(fn, points, count=3, **options):
    options = {"num_subchains": 32, "max_warmup_steps": 200} | options
    return [nr.sample(nr.from_numpy(fn), points, seed=seed, **options).require_converged() for seed in range(count)]


def in_sequence(results):
    return np.median([result.num_gradient_evals for result in results])


def per_draw(results):
    return np.median([result.total_gradient_evals / result.draws.shape[1] for result in results])


def four_moved(size, shift):
    return starts(size) + shift * (np.arange(16) < 4)[:, None]


def counts(x):
    """Log rates. Above the peak is a cliff, and below it a long even slope."""
    return np.sum(100 * x - np.exp(x), axis=1), 100 - np.exp(x)


def mixture(log_weights, locs, scales):
    def value_and_gradient(x):
        parts = [(normal((x - loc) / scale), scale) for loc, scale in zip(locs, scales, strict=True)]
        values = np.array([value - x.shape[1] * np.log(scale) for (value, _), scale in parts]) + np.c_[log_weights]
        gradients = np.array([gradient / scale for (_, gradient), scale in parts])
        return special.logsumexp(values, axis=0), np.sum(special.softmax(values, axis=0)[..., None] * gradients, axis=0)

    return value_and_gradient


@pytest.mark.needs("pilots", "metric")
def test_a_few_chains_pay_for_the_way_in_and_learn_the_units():
    units = np.logspace(-1, 1, 5)
    assert per_draw(fits(lambda x: (normal(x / units)[0], -x / units**2), starts(5, 100))) < 30


@pytest.mark.needs("greedy_acceptance", "step_size_relief", "replacing_laggards")
def test_chains_soon_come_down_from_a_cliff():
    assert in_sequence(fits(counts, starts(5, 40))) < 115


@pytest.mark.needs("setting_strays_aside")
def test_the_others_do_not_wait_for_chains_on_a_long_slope():
    assert in_sequence(fits(counts, four_moved(2, -200))) < 130


@pytest.mark.filterwarnings("ignore::tfp_nested_rhat.ConvergenceWarning")
@pytest.mark.needs("rescue")
def test_a_pit_without_mass_is_not_tuned_as_a_mode():
    results = fits(mixture([0, -200], [0, 40], [1, 1]), four_moved(3, 40))
    assert in_sequence(results) < 90 and all(result.moved_superchains == (0, 1, 2, 3) for result in results)


@pytest.mark.needs("splitting", "jumps", "centre")
def test_two_modes_are_soon_weighed():
    results = fits(two_modes, starts(4, 12))
    assert_shares(np.concatenate([result.draws[0, :, 0] > 0 for result in results]), 0.75)
    assert per_draw(results) < 70


@pytest.mark.slow
@pytest.mark.needs("hidden_axes")
def test_two_modes_that_no_coordinate_shows_are_weighed():
    """They are ten standard deviations apart, and under one in each coordinate."""
    points = starts(150, 1) + np.repeat([0.4, -0.4], 8)[:, None]
    (result,) = fits(mixture(np.log([3, 1]), [0.4, -0.4], [1, 1]), points, 1)
    assert_shares(result.draws[0].sum(axis=1) > 0, 0.75)


@pytest.mark.slow
@pytest.mark.needs("trajectory_length", "jitter")
def test_trajectories_go_far_around_a_thin_shell():
    def shell(x):
        radius = np.linalg.norm(x, axis=1, keepdims=True)
        return -50 * (radius[:, 0] - 3) ** 2, -100 * (radius - 3) * x / radius

    results = fits(shell, starts(3))
    draws = np.vstack([result.draws[0] for result in results])
    # On a sphere, each coordinate is uniform.
    assert_shares((1 + draws[:, :1] / np.linalg.norm(draws, axis=1, keepdims=True)) / 2 < LEVELS, LEVELS)
    assert in_sequence(results) < 1000


@pytest.mark.needs("homecoming")
def test_pilots_that_reach_a_known_mode_late_are_not_tuned_again():
    target = random_nonlinear(19)
    assert in_sequence(fits(target.value_and_gradient, target.starts)) < 140


@pytest.mark.needs("scouts", "rays")
def test_a_halo_that_no_coordinate_shows_is_filled():
    (result,) = fits(mixture(np.log([0.9, 0.1]), [0, 0], [1, 10]), starts(30), 1)
    assert_shares(np.linalg.norm(result.draws[0], axis=1) > 20, 0.1)


@pytest.mark.needs("reparameterization", "normalized_scales")
def test_a_hierarchy_with_weak_data_costs_little_more_than_a_gaussian():
    target = with_data(8, 1.0, 3.0)
    assert per_draw(fits(target.value_and_gradient, target.starts)) < 55


def test_exponential_tails_are_left_to_hmc():
    """The logs of half-normal scales that the data say little about. Moves along them would treble the cost."""
    results = fits(lambda x: (np.sum(x - np.exp(2 * x) / 2, axis=1), 1 - np.exp(2 * x)), starts(10), num_subchains=128)
    ranks = stats.halfnorm.cdf(np.exp([result.draws for result in results]))
    assert_shares(ranks.reshape(-1, 1) < LEVELS, LEVELS)
    assert per_draw(results) < 120
