"""`run(data=...)` on a pinned joint distribution."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from helpers import SMALL, assert_means
from scipy import stats

import tfp_nested_rhat as nr

tfd = tfp.distributions
COUNTS = np.float32([9, 11, 8, 10])


@pytest.fixture(scope="module")
def fitted():
    """A sampler that has run, and a list that grows each time a graph is made of its model."""
    traces = []

    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        traces.extend([] if tf.executing_eagerly() else [1])
        top = yield tfd.Exponential(1.0, name="top")
        yield tfd.Uniform(0.0, top, name="share")
        rate = yield tfd.Gamma(2.0, 1.0, name="rate")
        yield tfd.Sample(tfd.Poisson(rate), 4, name="counts")
        yield tfd.Bernoulli(0.0, name="coin")

    model = joint.experimental_pin(top=1.0, counts=np.ones(4, np.float32), coin=1)
    sampler = nr.Sampler(model, derived_fn=lambda rate, counts: {"excess": rate - tf.reduce_mean(counts)}, **SMALL)
    sampler.run(seed=0)
    return sampler, traces


def test_a_refit_is_not_traced_and_moves_the_support(fitted):
    sampler, traces = fitted
    num_traces, result = len(traces), sampler.run(seed=0, data={"counts": COUNTS.tolist(), "top": 6})
    assert len(traces) == num_traces
    assert_means(result, [3, 8], [3**0.5, 40**0.5 / 5])
    np.testing.assert_allclose(result.derived["excess"], result.draws.rate - 9.5, atol=1e-5)
    data = result.to_arviz(log_likelihood=True)
    np.testing.assert_array_equal(data.observed_data["counts"], COUNTS)
    expected = stats.poisson.logpmf(COUNTS, data.posterior["rate"].to_numpy()[..., None])
    np.testing.assert_allclose(data.log_likelihood["counts"], expected, rtol=1e-4)
    assert_means(sampler.run(seed=0), [0.5, 6 / 5], [12**-0.5, 6**0.5 / 5])


def test_a_checkpoint_knows_its_data(fitted, tmp_path):
    first, again = (fitted[0].run(seed=0, data={"counts": COUNTS}, checkpoint_dir=tmp_path) for _ in range(2))
    np.testing.assert_array_equal(first.draws, again.draws)
    with pytest.raises(ValueError, match="the model or its data differ"):
        fitted[0].run(seed=0, checkpoint_dir=tmp_path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (COUNTS, "`data` is a ndarray"),
        ({"rate": 1.0}, r"`data` has \['rate'\], but the pinned variables of `model` are \[.*'counts'"),
        ({"counts": COUNTS[:3]}, r"has shape \(3,\), and the model was made for \(4,\)"),
        ({"counts": -COUNTS}, "Poisson takes values from 0"),
        ({"counts": np.ma.masked_equal(COUNTS, 8)}, "masked array with 1 hidden"),
        ({"counts": list("abcd")}, "Pass an array of numbers"),
        ({"coin": 0.5}, "has 0.5, but the model takes int32"),
    ],
)
def test_bad_data(fitted, data, message):
    with pytest.raises(ValueError, match=message):
        fitted[0].run(data=data)
