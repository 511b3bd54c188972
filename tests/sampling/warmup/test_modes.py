"""Two Gaussian modes of known mass. Half of the starts, or just one, lie in the second."""

import functools
import warnings

import numpy as np
import pytest
import tensorflow as tf

import tfp_nested_rhat as nr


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


@WIDTHS
@pytest.mark.parametrize("size", [2, 20])
@pytest.mark.parametrize("num_there", [1, 8, 15])
def test_a_mode_of_one_percent_is_never_dropped(size, width, num_there):
    result, message = two_modes(size)(np.log(0.0102), width, num_there, seed=num_there)
    assert not result.converged
    assert result.moved_superchains == ()
    assert "several modes" in message
    assert "Warm up for longer" not in message + str(result)


@WIDTHS
@pytest.mark.parametrize("size", [2, 20])
@pytest.mark.parametrize("num_there", [1, 8, 15])
def test_a_negligible_mode_is_left_however_high_it_is(size, width, num_there):
    result, message = two_modes(size)(-13.0, width, num_there, seed=num_there)
    assert result.converged
    assert result.moved_superchains == tuple(range(num_there))
    assert f"{num_there} of the 16 start points" in message
    assert f"{num_there} of the 16 start points" in str(result)
    assert np.all(abs(np.mean(result.draws, (0, 1))) < 4.5 / 16)
    assert abs(np.var(result.draws) - 1) < 4.5 * (2 / (256 * size)) ** 0.5
