"""A run that fails tests its guess at the cause."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from helpers import SMALL, assert_shares, normal_log_prob, wide_starts
from scipy import stats

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.diagnostics import probes

tfd = tfp.distributions
pytestmark = pytest.mark.filterwarnings("ignore::tfp_nested_rhat.ConvergenceWarning")


def headline(log_prob, starts=None, **options):
    result = nr.sample(log_prob, wide_starts() if starts is None else starts, seed=0, **SMALL, **options)
    assert not result.converged
    return str(result).splitlines()[0]


def test_a_right_gradient_is_not_blamed_for_peaks_that_are_narrow_and_far_apart():
    def fn(x):
        offset = x - 300 * np.sign(x)
        return -np.log1p(offset**2).sum(axis=1), -2 * offset / (1 + offset**2)

    rng = np.random.default_rng(0)
    position = rng.standard_cauchy((128, 20)) + rng.permuted(np.resize([-300, 300], (20, 128)), axis=1).T
    assert probes.wrong_gradient(fn, State(position, *fn(position))) == []


def test_a_wrong_gradient_is_named_with_its_coordinate():
    text = headline(lambda x: normal_log_prob(x) - 50 * tf.stop_gradient(x[:, 1]) ** 2, max_warmup_steps=40)
    assert "gradient disagrees with differences of the log density in x[1]." in text


@pytest.mark.parametrize(
    "log_prob", [lambda x: -normal_log_prob(x), lambda x: x[:, 0] - normal_log_prob(x[:, 1:] / tf.exp(x[:, :1]))]
)
def test_a_missing_minus_sign(log_prob):
    assert "rises without bound. Its sign may be wrong" in headline(log_prob, max_warmup_steps=100)


def test_missing_data_behind_a_where():
    y = np.float32([1, np.nan, 2])
    with pytest.raises(ValueError, match=r"density is finite, but its gradient is not finite in x.*missing data"):
        nr.sample(lambda x: -tf.reduce_sum(tf.where(np.isnan(y), 0.0, (x - y) ** 2), -1), wide_starts(), **SMALL)


def test_a_nan_gradient_is_reported_soon():
    def log_prob(x):
        return normal_log_prob((x - 40) / 3) + 1e-6 * tf.where(x[:, 0] < 30, tf.sqrt(30 - x[:, 0]), 0.0)

    result = nr.sample(log_prob, wide_starts(), seed=0, **SMALL)
    assert result.diagnosis.reason == nr.Status.BAD_GRADIENT
    assert result.num_gradient_evals < 2000


def test_a_short_warmup_is_blamed_on_nothing():
    assert "No cause was found" in headline(lambda x: -tf.reduce_sum(abs(x) ** 3, -1), max_warmup_steps=3)


def test_a_boundary_is_named_when_the_run_fails():
    def log_prob(x):
        return tf.where(x[:, 2] < 0, x[:, 2] + normal_log_prob(x[:, :2]), -np.inf)

    assert "drops to zero or turns NaN right beside the chains, in x[2]." in headline(
        log_prob, -abs(wide_starts()), max_warmup_steps=12
    )


@pytest.mark.slow
@pytest.mark.needs("boundaries")
def test_a_bound_that_the_data_set_is_sampled():
    """With flat priors on log `low`, its distance under the least log is exponential, given the shape."""
    y = np.float32(2 * (1 + np.random.default_rng(0).pareto(3, 50)))
    parts = {
        "shape": tfd.Gamma(2.0, 0.5),
        "low": tfd.LogNormal(0.0, 100.0),
        "y": lambda shape, low: tfd.Sample(tfd.Pareto(shape, low), 50),
    }
    result = nr.sample(tfd.JointDistributionNamedAutoBatched(parts).experimental_pin(y=y), seed=0, num_subchains=32)
    assert result.converged
    (shape,), (low,), levels = result.draws["shape"], result.draws["low"], np.array([0.05, 0.5, 0.95])
    marginal = stats.gamma(51, scale=1 / (0.5 + np.log(y / y.min()).sum()))
    assert_shares(np.stack([marginal.cdf(shape), (low / y.min()) ** (50 * shape)], 1)[..., None] < levels, levels)


@pytest.mark.slow
def test_the_cut_of_a_circle_is_named():
    parts = {"angle": tfd.Uniform(-np.pi, np.pi), "y": lambda angle: tfd.VonMises(angle, 100.0)}
    result = nr.sample(tfd.JointDistributionNamedAutoBatched(parts).experimental_pin(y=3.12), seed=0, num_subchains=32)
    assert "cut of a circle, at -3.14 and 3.14" in str(result)
    assert "label switching" not in str(result)


@pytest.mark.parametrize(
    ("log_prob", "error", "message"),
    [
        (lambda x: normal_log_prob(x) - np.Pi, AttributeError, "no attribute 'Pi'"),
        (lambda x: normal_log_prob(x) + tf.reduce_sum(tf.ones(256) - tf.ones(255)), ValueError, "256 and 255"),
    ],
)
def test_an_error_in_the_users_function_reaches_them_as_itself(log_prob, error, message):
    with pytest.raises(error, match=message) as caught:
        nr.sample(log_prob, wide_starts(), **SMALL)
    assert "`model`" not in str(caught.value)
