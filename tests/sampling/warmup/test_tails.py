"""Heavy tails, from starts that are all in the core. The quantiles are checked against closed forms."""

import functools

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from helpers import assert_shares, normal_log_prob
from scipy import stats

import tfp_nested_rhat as nr
from tfp_nested_rhat._results.shapes import heavy_tails
from tfp_nested_rhat._sampling.kernels import rays

LEVELS = np.array([0.01, 0.05, 0.95, 0.99])
# Degrees of freedom, and the share and scale of a wide part. A t with 1e6 degrees of freedom is a normal.
SHAPES = {
    "Cauchy": (1, 0, 1),
    "t2": (2, 0, 1),
    "t3": (3, 0, 1),
    "t4": (4, 0, 1),
    "10% at 10": (1e6, 0.1, 10),
    "5% at 20": (1e6, 0.05, 20),
    "30% at 100": (1e6, 0.3, 100),
}
SHAPE = tf.Variable(np.ones(3))


def log_prob(x):
    """The first coordinate has the `SHAPE`, and the others are standard normal."""
    (df, share, scale), first = tf.unstack(SHAPE), x[:, 0]
    core, wide = (-(df + 1) / 2 * tf.math.log1p(z**2 / df) for z in (first, first / scale))
    parts = [tf.math.log1p(-share) + core, tf.math.log(share / scale) + wide]
    return tf.reduce_logsumexp(parts, 0) + normal_log_prob(x[:, 1:])


@functools.cache
def sampler(kernel=None):
    return nr.Sampler(log_prob, kernel=kernel)


def run(name, size, seed, kernel=None):
    SHAPE.assign(SHAPES[name])
    return sampler(kernel).run(np.random.default_rng(seed).uniform(-2, 2, (16, size)), seed=seed)


def assert_quantiles(result, name):
    (df, share, scale), x = SHAPES[name], np.asarray(result.draws)[0, :, 0]
    cdf = (1 - share) * stats.t.cdf(x, df) + share * stats.t.cdf(x / scale, df)
    assert_shares(cdf[:, None] < LEVELS, LEVELS)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("size", [1, pytest.param(50, marks=pytest.mark.slow)])
def test_the_quantiles_are_right(size, name):
    for seed in range(3):
        result = run(name, size, seed)
        assert result.converged
        assert_quantiles(result, name)
        assert result.mode_weights == (1.0,)


def test_moves_along_lines_keep_a_heavy_tailed_law_and_fill_it():
    """The lines are not orthogonal, so a move along one changes the chance of picking the others."""
    rng, law, directions = np.random.default_rng(0), stats.t(1.5), np.array([[1, 0], [0, 1], [0.6, 0.8]])
    z = rng.normal(size=(40_000, 2))
    lines = rays.Lines(directions, np.array([rays.Ray.heavy(x[:, None], z).log_probs for x in directions]))
    for _ in range(60):
        change, log_ratio = lines.redraw(z, rng)
        log_ratio += np.sum(law.logpdf(z + change) - law.logpdf(z), axis=1)
        z = z + change * (log_ratio > -rng.exponential(size=len(z)))[:, None]
    assert_shares(law.cdf(z)[..., None] < LEVELS, LEVELS)


def test_a_result_points_to_the_quantiles_where_there_is_no_mean():
    assert "a few draws decide both the mean and the sd. Report quantiles" in str(run("Cauchy", 1, 0))
    assert "quantiles" not in str(run("10% at 10", 1, 0))


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda rng, n: rng.standard_cauchy(n), "both the mean and the sd"),
        (lambda rng, n: rng.standard_t(2, n), "decide the sd"),
        (lambda rng, n: rng.standard_t(6, n), ""),
        (lambda rng, n: rng.normal(size=n), ""),
        (lambda rng, n: rng.normal(size=n) * rng.choice([1, 10], n, p=[0.9, 0.1]), ""),
    ],
    ids=["Cauchy", "t2", "t6", "normal", "contaminated"],
)
def test_heavy_tails_are_told_from_wide_ones(draw, words):
    rng = np.random.default_rng(0)
    said = [" ".join(heavy_tails(draw(rng, (2048, 1)), ["x"])) for _ in range(200)]
    # The levels of the three depths add up to 13%.
    assert np.mean([words in text if words else not text for text in said]) > 0.87 - 4.5 * (0.13 * 0.87 / 200) ** 0.5


def test_nothing_is_claimed_of_moments_that_draws_cannot_show():
    """A Cauchy that is cut off has all of them."""
    draws = np.random.default_rng(0).standard_cauchy((2048, 1)).clip(-1e4, 1e4)
    assert "quantiles" in (said := " ".join(heavy_tails(draws, ["x"]))) and "exist" not in said


def random_walk(target_log_prob_fn, num_adaptation_steps):
    return tfp.mcmc.RandomWalkMetropolis(target_log_prob_fn)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tfp_nested_rhat.ConvergenceWarning")
@pytest.mark.parametrize("kernel", [functools.partial(nr.chees_hmc, step_size=1.0), random_walk], ids=["ChEES", "walk"])
def test_a_users_kernel_fills_the_tail_or_says_no(kernel):
    results = [
        (name, run(name, 2, seed, kernel)) for name in ("Cauchy", "10% at 10", "30% at 100") for seed in range(4)
    ]
    for name, result in results:
        if result.converged:
            assert_quantiles(result, name)
        elif result.diagnosis.reason != nr.Status.THIN_TAILS:
            # Steps of 1 take some 10,000 to cross a part that is 100 wide, so the run must use all that it has.
            assert (kernel, name, result.num_warmup_steps) == (random_walk, "30% at 100", 2000)
    assert {nr.Status.OK, nr.Status.THIN_TAILS} <= {int(result.diagnosis.reason) for _, result in results}


def test_a_gaussian_in_many_dimensions_is_not_taken_for_heavy_tails():
    """Scouts from its centre are slow to leave, since a first step from there has a large error in energy."""
    sampler = nr.Sampler(nr.from_numpy(lambda x: (-np.sum(x**2, axis=1) / 2, -x)), num_subchains=16)
    for seed in range(3):
        result = sampler.run(np.random.default_rng(seed).normal(2, 10, (16, 100)), seed=seed)
        assert result.converged
        assert result._run.ensemble.modes[0].tails is None
