"""Observed data that TFP would misread in silence."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_nested_rhat as nr

tfd = tfp.distributions
X = np.linspace(0.1, 1, 6, dtype=np.float32)
MISSING = np.where(X < 0.9, X, np.nan)


def sampler(likelihood, y):
    return nr.Sampler(
        tfd.JointDistributionNamedAutoBatched({"b": tfd.Normal(0.0, 1.0), "y": likelihood}).experimental_pin(y=y)
    )


@pytest.mark.parametrize(
    ("likelihood", "y", "message"),
    [
        (lambda b: tfd.Sample(tfd.Normal(b * X, 1.0), 6), X, r"shape \(6,\).*\(6, 6\). Every row"),
        (lambda b: tfd.Normal(b * X[:, None], 1.0), X, "Every row"),
        (lambda b: tfd.Normal(b * X, 1.0), X[:, None], "Every row"),
        (lambda b: tfd.Normal(b, 1.0), X, r"tfd.Sample\(..., \[6\]\)"),
        (lambda b: tfd.Normal(b * X, 1.0), X[1:], "one row for each row"),
        (
            lambda b: tfd.Bernoulli(b * X),
            [1, 1, 2, 1, 2, 2],
            r"2 at index \[2\], but Bernoulli takes values from 0 to 1",
        ),
        (lambda b: tfd.Sample(tfd.Exponential(tf.exp(b)), 6), X - 0.5, r"at index \[0\], but Exponential"),
        (lambda b: tfd.Sample(tfd.Categorical(b * X[:3]), 3), [1, 2, 3], "from 0 to 2"),
        (lambda b: tfd.OrderedLogistic([0.0, 1.0], b * X[:3]), [1, 2, 3], "from 0 to 2"),
        (lambda b: tfd.Normal(b * X, 1.0), pd.Series(MISSING), r"nan at index \[5\]"),
        (lambda b: tfd.Sample(tfd.Multinomial(1.0, b * X[:3]), 2), [[0.0], [2.0]], "3 columns"),
    ],
)
def test_refused(likelihood, y, message):
    with pytest.raises(ValueError, match=f"The data for `y`.*{message}"):
        sampler(likelihood, y)


def test_data_that_count_twice_get_a_warning():
    with pytest.warns(UserWarning, match="counts 2 times"):
        sampler(lambda b: tfd.Normal(b * tf.ones([2, 6]), 1.0), X)


@pytest.mark.filterwarnings("error:The data for")
@pytest.mark.parametrize(
    ("likelihood", "y"),
    [
        (lambda b: tfd.Normal(b * X, 1.0), 0.0),
        (lambda b: tfd.Bernoulli(b * X, dtype=tf.float32), X),
        (lambda b: tfd.Bernoulli(b * X), X > 0.5),
        (lambda b: tfd.Normal(b * X, 1.0), np.float32([990, 999, 1004, 0, 1010, 985])),
        (lambda b: tfd.Masked(tfd.Normal(b * X, 1.0), X < 0.9), MISSING),
        (lambda b: tfd.Sample(tfd.Uniform(0.0, tf.exp(b)), 6), 100 * X),
    ],
    ids=["one value for all", "soft labels", "booleans", "999 among its like", "masked", "a bound that is a parameter"],
)
def test_accepted(likelihood, y):
    assert isinstance(sampler(likelihood, y), nr.Sampler)


@pytest.mark.parametrize(
    ("likelihood", "y", "message"),
    [
        (lambda b: tfd.Binomial(20.0, b * X), X, r"0.1 at index \[0\], but Binomial is for whole numbers"),
        (lambda b: tfd.Poisson(log_rate=b * X), X, "Poisson is for whole numbers"),
        (lambda b: tfd.Normal(b * X, 1.0), np.where(X < 0.9, X, -999), r"-999.0 at index \[5\].*missing value"),
        (lambda b: tfd.Normal(b * X, 1.0), np.ma.masked_invalid(MISSING).filled(), r"1e\+20 at index \[5\]"),
        (lambda b: tfd.Normal(b * X, 1.0), np.where(X < 0.5, X + 5, 0), r"0.0 at index \[3\].*missing value"),
    ],
)
def test_data_that_look_mistaken_get_a_warning(likelihood, y, message):
    with pytest.warns(UserWarning, match=f"The data for `y`.*{message}"):
        sampler(likelihood, y)


@pytest.mark.parametrize(
    ("likelihood", "y", "message"),
    [
        (lambda b: tfd.Sample(tfd.Binomial(20.0, b), 3), [12, 15, 25], r"25.0 at index \[2\].*`total_count` is 20"),
        (lambda b: tfd.Binomial([5.0, 9.0, 7.0], b), [5, 10, 1], r"10.0 at index \[1\].*`total_count` is 9"),
        (lambda b: tfd.Sample(tfd.Laplace(b, 1.0), 6), MISSING, r"nan at index \[5\]"),
    ],
)
def test_an_impossible_row_is_named(likelihood, y, message):
    with pytest.raises(ValueError, match=f"The data for `y` have {message}"):
        sampler(likelihood, np.float32(y)).run(seed=0)
