"""Modes of known mass, whose shares of the starts are far from their weights."""

import functools
import math
import warnings

import numpy as np
import pytest
import tensorflow as tf
from helpers import assert_shares, normal_log_prob
from sampling import posteriors
from sampling.posteriors import density_of

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling.adaptation.profile import learning
from tfp_nested_rhat._sampling.adaptation.tuning import Tuning
from tfp_nested_rhat._sampling.chains import State, Stats
from tfp_nested_rhat._sampling.drivers.ensemble import Ensemble
from tfp_nested_rhat._sampling.initialize import placing
from tfp_nested_rhat._sampling.initialize.modes import FoundMode, ModeSearch
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.transforms.metric import diagonal_metric


@functools.cache
def two_modes(size):
    """A function that runs a standard normal with a second mode beside it. All its runs share one compilation."""
    weight, loc, scale = tf.Variable(0.0, dtype=tf.float64), *(tf.Variable(np.zeros(size)) for _ in range(2))

    def log_prob(x):
        second = weight - tf.reduce_sum(((x - loc) / scale) ** 2 / 2 + tf.math.log(scale), -1)
        return tf.reduce_logsumexp([-tf.reduce_sum(x**2, -1) / 2, second], 0)

    sampler = nr.Sampler(log_prob, num_subchains=16)

    def run(log_mass, width, num_there, seed):
        rng, width = np.random.default_rng(seed), np.resize(np.float64(width), size)
        for variable, value in (
            (weight, log_mass),
            (scale, width),
            (loc, np.eye(size)[0] * 15 * (1 + width[0]) * size**0.25),
        ):
            variable.assign(value)
        starts = 2 * rng.normal(size=(16, size))
        starts[:num_there] = loc + width * starts[:num_there]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return sampler.run(starts, seed=seed), " ".join(str(warning.message) for warning in caught)

    return run


WIDTHS = pytest.mark.parametrize("width", [0.01, 1, 30, [0.05, 20]], ids=["narrow", "alike", "wide", "mixed"])


SIZES = pytest.mark.parametrize("size", [2, pytest.param(20, marks=pytest.mark.slow)])


@WIDTHS
@SIZES
@pytest.mark.parametrize(("num_there", "share"), [(2, 0.9), (8, 0.3), (14, 0.03)])
def test_modes_fill_to_their_weights(size, width, num_there, share):
    result, message = two_modes(size)(np.log(share / (1 - share)), width, num_there, seed=num_there)
    assert result.converged
    draws, scale = np.asarray(result.draws)[0], np.resize(width, size)
    is_there = draws[:, 0] > 7.5
    assert_shares(is_there, share)
    assert result.mode_weights == pytest.approx(sorted([is_there.mean(), 1 - is_there.mean()], reverse=True))
    z = (draws / np.where(is_there[:, None], scale, 1))[:, 1:]
    assert abs(z.var() - 1) < 4.5 * (2 / z.size) ** 0.5
    assert (result.moved_superchains, message) == ((), "")
    assert "2 modes" in str(result)
    assert "mean across them may mislead" in str(result)
    assert "label switching" not in str(result)


@WIDTHS
@SIZES
@pytest.mark.parametrize("num_there", [1, 8, 14])
def test_a_negligible_mode_is_left_however_high_it_is(size, width, num_there):
    result, message = two_modes(size)(-13.0, width, num_there, seed=num_there)
    assert result.converged
    assert result.moved_superchains == tuple(range(num_there))
    assert result.mode_weights == (1.0,)
    assert f"{num_there} of the 16 start points" in message and "no harm" in message and "run again" in message
    assert f"{num_there} of the 16 start points" in str(result)
    assert np.all(abs(np.mean(result.draws, (0, 1))) < 4.5 / 16)
    assert abs(np.var(result.draws) - 1) < 4.5 * (2 / (256 * size)) ** 0.5


def test_a_chain_at_another_peak_does_not_pass_for_one_in_a_wide_tail():
    """A fifth of this mode is 100 times as wide, so the peak is at an ordinary distance and height."""
    rng, mode = np.random.default_rng(0), Mode(diagonal_metric(np.ones(2)), np.zeros(2), 1.0, 1.5)
    scales = np.where(np.arange(128) % 5, 1.0, 100)[:, None]
    z = rng.normal(size=(2, 128, 2))
    own, other = ((-np.sum(x**2, axis=1) / 2) for x in z)
    found = FoundMode(State(z[0] * scales, own - 2 * np.log(scales[:, 0]), -z[0] / scales), Tuning(mode))
    assert found.holds(found.state).mean() > 0.5
    assert found.holds(State(z[1] + [60, 0], other - 2, -z[1])).mean() < 0.25


def test_an_arm_holds_no_chain_that_is_far_off_in_another_coordinate_or_on_another_peak():
    rng, fn = np.random.default_rng(0), posteriors.among_normals(posteriors.cauchy, 1)
    mode, own = Mode(diagonal_metric(np.ones(3)), np.zeros(3), 1.0, 1.5), rng.normal(size=(128, 3))
    own, in_the_arm, apart = (State(x, *fn(x)) for x in (own + shift for shift in ([0, 0, 0], [40, 0, 0], [40, 0, 50])))
    found = FoundMode(own, Tuning(mode._replace(profiles=tuple(learning.learn(rng, fn, own, mode)))))
    assert found.holds(in_the_arm).mean() > 0.5
    assert not found.holds(apart).any()
    assert not found.holds(in_the_arm._replace(log_density=in_the_arm.log_density + 12)).any()


def test_a_pilot_does_not_leave_its_place_because_one_of_its_copies_was_lucky():
    rng, density = np.random.default_rng(0), density_of(posteriors.two_modes, 2)
    mode = Mode(diagonal_metric(np.ones(2)), np.full(2, 9.0), 1.0, 1.5)
    home, away = (density.at(rng.normal(x, 1, (128, 2))) for x in (9, -9))
    ensemble = placing.new_ensemble(home, np.zeros(2, np.int32))._replace(tuning=(Tuning(mode),))
    search = ModeSearch.begin(ensemble).add(ensemble, 1, 1).sending(np.arange(128) == 5, away.take([0])).next_turn(128)
    for num_home, is_done in (8, False), (128, True):
        copies = placing.placed(ensemble, away.put(np.arange(num_home), home.take(np.arange(num_home))))
        assert search.come_home(copies).is_done().all() == is_done


@pytest.mark.parametrize(("log_mass", "num_there"), [(0.0, 1), (-13.0, 15)])
@pytest.mark.needs("few_starts_check")
def test_a_mode_that_one_start_found_asks_for_more_starts(log_mass, num_there):
    result, message = two_modes(2)(log_mass, 1, num_there, seed=0)
    assert result.diagnosis.reason == nr.diagnose(result.to_arviz()).reason == nr.Status.FEW_STARTS
    assert "more starts" in message


def test_label_switching_is_named():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.choice([-3, 4], 100))

    def log_prob(means):
        terms = tf.reduce_logsumexp(-((y - means[..., None]) ** 2) / 2, axis=1)
        return tf.reduce_sum(terms, -1) + normal_log_prob(means / 10)

    result = nr.sample(log_prob, rng.normal(0, 5, (16, 2)), seed=0, num_subchains=32)
    assert result.converged
    assert_shares(result.draws[0, :, 0] < result.draws[0, :, 1], 0.5)
    assert "label switching" in str(result)


@pytest.mark.slow
@pytest.mark.needs("hopeless_jumps")
def test_a_run_whose_jumps_are_refused_says_no():
    """Two modes of equal mass. In many dimensions, no draw of the round one could pass for one of the square one."""

    def log_prob(x):
        round_one = normal_log_prob(x - 10) - 50 * np.log(2 * np.pi)
        return tf.reduce_logsumexp([round_one, -tf.reduce_sum(x**8, -1) - 100 * np.log(2 * math.gamma(9 / 8))], 0)

    starts = np.random.default_rng(0).normal(np.repeat([0, 10], 8)[:, None], 0.4, (16, 100))
    with pytest.warns(nr.ConvergenceWarning, match="too few jumps"):
        assert not nr.sample(log_prob, starts, seed=0, num_subchains=16).converged


@pytest.mark.slow
def test_the_papers_bimodal_target_converges_but_not_with_its_kernel():
    target, starts = nr.targets.bimodal(), np.random.default_rng(0).normal(0, 10, (16, 100))
    result = nr.sample(target, starts, seed=0)
    assert result.converged
    assert_shares(np.mean(result.draws[0], -1) > 0, 0.7)
    assert result.mode_weights[0] == np.mean(np.mean(result.draws[0], -1) > 0)
    paper = functools.partial(nr.chees_hmc, step_size=1.0)
    with pytest.warns(nr.ConvergenceWarning, match="several modes"):
        assert not nr.sample(target, starts, seed=0, kernel=paper, num_subchains=16, max_warmup_steps=200).converged


@pytest.mark.needs("peaks")
def test_a_core_that_the_chains_of_its_starts_are_drawn_away_from():
    """Four starts lie in the skirt of the second mode, and so drift outward. Every check has a Ctrl-C."""
    rng, loc = np.random.default_rng(0), 300 * np.eye(10)[0]

    def log_prob(x):
        squares = [tf.reduce_sum((x - centre) ** 2, -1) for centre in (0, loc)]
        skirts = [np.log(0.05) - 10 * np.log(60) - square / 2 / 60**2 for square in squares]
        return tf.reduce_logsumexp([*(-square / 2 for square in squares), *skirts], 0)

    def stop(_):
        raise KeyboardInterrupt

    starts = rng.normal(size=(16, 10))
    starts[:4] = loc + 15 * starts[:4]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sampler = nr.Sampler(log_prob, num_subchains=32)
        result = sampler.run(starts, seed=0, callback=stop)
        while not result._run.is_finished:
            result = sampler.run(resume=result, callback=stop)
    assert result.converged
    assert_shares(np.asarray(result.draws)[0, :, 0] > 150, 0.5)


def test_a_pilot_that_is_set_aside_keeps_its_idle_steps():
    state = State(np.arange(4.0)[:, None], np.zeros(4), np.zeros([4, 1]))
    ensemble = Ensemble(state, Stats.before_any_step(state)._replace(idle_steps=np.array([0, 30, 0, 0])), None)
    search, running = ModeSearch.begin(ensemble).set_aside(ensemble, np.array([False, True, False, False]), 4)
    assert running.stats.idle_steps.tolist() == [0, 0, 0, 0]
    assert search.all_pilots(running).stats.idle_steps.tolist() == [0, 30, 0, 0]


def test_fruitless_turns_give_up_no_start_and_no_pilot_that_is_as_high_as_a_mode():
    """Three starts have two pilots each. One of the first and one of the third have reached the mode."""
    position = np.arange(6.0)[:, None]
    pilots = State(position, np.array([0.0, -50, -50, -50, 1, 0]), position)
    mode_of = np.array([0, -1, -1, -1, -1, 0])
    search = ModeSearch(pilots, np.zeros(6), mode_of, np.arange(6), (FoundMode(pilots.take(mode_of == 0), None),))
    for _ in range(3):
        assert np.array_equal(search.mode_of, mode_of)
        search = search.after_a_fruitless_turn(3)
    assert search.mode_of.tolist() == [0, 0, -1, -1, -1, 0]
    assert search.pilots.position[:, 0].tolist() == [0, 0, 2, 3, 4, 5]
