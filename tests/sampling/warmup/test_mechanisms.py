"""Small posteriors that each call for one mechanism. Every bound on cost is between those with it and without."""

import numpy as np
import pytest
import random_targets
from helpers import assert_shares
from hierarchies import with_data
from mixtures import random_target
from nonlinear import random_nonlinear
from sampling.posteriors import cauchy, normal, starts, two_modes
from scipy import special, stats

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling.adaptation.trajectory_length import TrajectoryLengthAdaptation
from tfp_nested_rhat._sampling.kernels.default import InTurn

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


@pytest.mark.filterwarnings("ignore::tfp_nested_rhat.ConvergenceWarning")
@pytest.mark.parametrize(("log_weight", "num_modes"), [(-20, 1), (-6, 2)])
def test_a_local_mode_is_left_for_good_only_if_it_has_far_too_little_mass_to_matter(log_weight, num_modes):
    """Both are too high for a jump that takes them to be as wide as they are far away."""
    for result in fits(mixture([0, log_weight], [0, 40], [1, 1]), four_moved(3, 40)):
        assert len(result._run.ensemble.modes) == num_modes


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
    results = fits(mixture(np.log([3, 1]), [0.4, -0.4], [1, 1]), points)
    assert_shares(np.concatenate([result.draws[0].sum(axis=1) > 0 for result in results]), 0.75)


@pytest.mark.slow
@pytest.mark.needs("trajectory_length")
def test_trajectories_go_far_around_a_thin_shell():
    def shell(x):
        radius = np.linalg.norm(x, axis=1, keepdims=True)
        return -50 * (radius[:, 0] - 3) ** 2, -100 * (radius - 3) * x / radius

    results = fits(shell, starts(3))
    draws = np.vstack([result.draws[0] for result in results])
    # On a sphere, each coordinate is uniform.
    assert_shares((1 + draws[:, :1] / np.linalg.norm(draws, axis=1, keepdims=True)) / 2 < LEVELS, LEVELS)
    assert in_sequence(results) < 1000


@pytest.mark.needs("jitter")
def test_a_length_that_takes_each_chain_to_its_mirror_image_does_not_hold_the_run_up(monkeypatch):
    monkeypatch.setattr(TrajectoryLengthAdaptation, "parameter", lambda *_: 3.0)
    assert in_sequence(fits(normal, starts(10))) < 600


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
    assert per_draw(fits(target.value_and_gradient, target.starts, 5, num_subchains=128)) < 27


@pytest.mark.needs("layer_trials")
def test_a_rate_of_decay_is_not_taken_for_a_scale():
    target = random_nonlinear(0)
    assert in_sequence(fits(target.value_and_gradient, target.starts, max_warmup_steps=400)) < 1200


@pytest.mark.slow
def test_all_of_a_random_walk_is_under_its_scale():
    """Stochastic volatility. Each state bends its neighbours a little, and so could pass for a scale itself."""
    rng = np.random.default_rng(0)
    squares = (np.exp(np.cumsum(rng.normal(0, 0.1, 300))) * rng.normal(size=300)) ** 2

    def volatility(x):
        log_scale, walk = x[:, :1], x[:, 1:]
        steps, pulls = np.diff(walk, prepend=0) * np.exp(-log_scale), squares * np.exp(-2 * walk)
        terms = -(steps**2 + pulls) / 2 - log_scale - walk
        on_scale = np.sum(steps**2 - 1, axis=1, keepdims=True) + 1 - 10 * np.exp(log_scale)
        on_walk = np.diff(steps, append=0) * np.exp(-log_scale) + pulls - 1
        return terms.sum(axis=1) + (log_scale - 10 * np.exp(log_scale))[:, 0], np.hstack([on_scale, on_walk])

    results = fits(volatility, starts(301), 2, max_warmup_steps=400)
    assert all(len(result._run.reparameterization[0].effects) == 300 for result in results)


@pytest.mark.needs("profile_peaks")
def test_pilots_on_a_plateau_are_sent_to_the_peak_that_their_profile_shows():
    target = random_nonlinear(8)
    assert in_sequence(fits(target.value_and_gradient, target.starts, 5, max_warmup_steps=400)) < 400


@pytest.mark.slow
@pytest.mark.needs("short_first_trajectories")
def test_a_metric_that_spans_several_modes_does_not_make_long_trajectories():
    target = random_target(15)
    assert in_sequence([random_targets.fit(target, seed, num_subchains=32) for seed in range(3)]) < 1300


@pytest.mark.slow
@pytest.mark.needs("lines")
def test_ten_cauchy_tails_are_filled():
    (result,) = fits(cauchy, starts(10), 1, max_warmup_steps=600)
    assert_shares(stats.cauchy.cdf(result.draws).reshape(-1, 1) < LEVELS, LEVELS)
    assert result.num_gradient_evals < 3000


@pytest.mark.filterwarnings("ignore::tfp_nested_rhat.ConvergenceWarning")
@pytest.mark.needs("stayers")
def test_a_few_chains_that_are_caught_in_a_heavy_tail_keep_a_run_from_passing(monkeypatch):
    """Once all chains run, walls go up around 0.4% of the mass. No correlation shows so few."""
    step = InTurn.step

    def within_walls(self, random, before, parameters, density):
        after, info = step(self, random, before, parameters, density)
        was, is_now = (np.abs(x.position[:, 0] - 70) < 30 for x in (before, after))
        crossing = np.flatnonzero((was != is_now) & (before.num_chains > 128))
        return after.put(crossing, before.take(crossing)), info

    monkeypatch.setattr(InTurn, "step", within_walls)
    sampler = nr.Sampler(nr.from_numpy(cauchy), max_warmup_steps=150, num_subchains=256)
    assert not any(sampler.run(starts(1), seed=seed).converged for seed in range(2))


@pytest.mark.filterwarnings("ignore::tfp_nested_rhat.ConvergenceWarning")
@pytest.mark.needs("runaway")
def test_a_run_ends_soon_if_its_chains_spread_without_bound():
    result = nr.sample(nr.from_numpy(lambda x: (np.sum(x**2, axis=1) / 2, x)), starts(3), seed=0)
    assert "rises without bound" in str(result) and result.num_gradient_evals < 500


def test_exponential_tails_are_left_to_hmc():
    """The logs of half-normal scales that the data say little about. Moves along them would treble the cost."""
    results = fits(lambda x: (np.sum(x - np.exp(2 * x) / 2, axis=1), 1 - np.exp(2 * x)), starts(10), num_subchains=128)
    ranks = stats.halfnorm.cdf(np.exp([result.draws for result in results]))
    assert_shares(ranks.reshape(-1, 1) < LEVELS, LEVELS)
    assert per_draw(results) < 120
