"""A sampler that is used again reads its model's data again."""

import functools
import types

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from helpers import SMALL, assert_means

import tfp_nested_rhat as nr
from tfp_nested_rhat._models.inputs import Inputs

tfd = tfp.distributions
STARTS, GLOBAL = np.linspace(-20, 20, 8, dtype=np.float32), np.zeros(4)


@pytest.mark.parametrize("wrap", [lambda fn: fn, tf.function], ids=["plain", "compiled by the user"])
def test_new_data_are_used_and_old_ones_are_not_traced_again(wrap):
    y, traces = np.zeros(4, np.float32), []

    def log_prob(mu):
        traces.append(1)
        return -tf.reduce_sum((mu[:, None] - y) ** 2, -1) / 2

    sampler = nr.Sampler(wrap(log_prob), **SMALL)
    first, num_traces = sampler.run(STARTS, seed=0), len(traces)
    assert_means(sampler.run(STARTS, seed=1), 0, 0.5)
    assert len(traces) == num_traces
    y += 5
    assert_means(sampler.run(STARTS, seed=0), 5, 0.5)
    with pytest.raises(ValueError, match="model or its data differ"):
        sampler.run(resume=first)


def test_a_joint_distribution_and_derived_quantities_are_read_again():
    x, shift = np.ones(4, np.float32), [0.0]

    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        slope = yield tfd.Normal(0.0, 100.0, name="slope")
        yield tfd.Normal(slope * x, 1.0, name="y")

    sampler = nr.Sampler(model.experimental_pin(y=8 * x), derived_fn=lambda slope: {"z": slope + shift[0]}, **SMALL)
    assert_means(sampler.run(seed=0), 8, 0.5)
    x, shift[0] = 2 * x, 100.0
    assert_means(result := sampler.run(seed=0), 4, 0.25)
    np.testing.assert_allclose(result.derived["z"], result.draws.slope + 100)


class Holder:
    def __init__(self, data):
        self.data = data

    def log_prob(self, x):
        return x - self.data


@pytest.mark.parametrize(
    "hold",
    [
        lambda y: lambda x: x - y,
        lambda y: lambda x, y=y: x - y,
        lambda y: lambda x: [x - value for value in GLOBAL],
        lambda y: functools.partial(max, y),
        lambda y: Holder({"y": [y]}).log_prob,
        lambda y: types.SimpleNamespace(y=y),
        lambda y: pd.DataFrame({"y": y}, copy=False),
        lambda y: tf.function(lambda x: x - y),
        lambda y: tfd.JointDistributionNamed({"x": lambda: tfd.Normal(y, 1)}),
    ],
)
def test_data_are_found_wherever_they_are_held(hold):
    model = hold(GLOBAL)
    before = Inputs(model).digest
    assert Inputs(model).digest == before
    GLOBAL[-1] += 1e-12
    assert Inputs(model).digest != before


def test_a_masked_array_that_the_model_reads_gets_a_warning():
    y = np.ma.masked_equal([1.0, -999.0, 2.0], -999)
    with pytest.warns(UserWarning, match="masked array"):
        nr.Sampler(lambda mu: -tf.reduce_sum((mu[:, None] - y) ** 2, -1))


@pytest.mark.parametrize(
    "call",
    [
        lambda x: nr.sample(lambda x: -(x**2), x, **SMALL),
        lambda x: nr.init_superchains(x, 4),
        lambda x: nr.NestedRhatReducer(4).initialize(x),
        lambda x: (reducer := nr.NestedRhatReducer(4)).one_step(x, reducer.initialize(x.data)),
        lambda x: nr.diagnose(np.random.default_rng(0).normal(size=(4, 8)), superchain_ids=x // 20),
        lambda x: nr.cluster_superchains(x, 2),
    ],
)
def test_a_mask_on_a_state_or_on_labels_is_refused(call):
    with pytest.raises(ValueError, match=r"masked array|Give every chain a label|not finite|NaN"):
        call(np.ma.masked_greater(STARTS, 19))
