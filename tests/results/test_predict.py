"""Predictions and pointwise terms, against the closed forms of a normal model with a known scale."""

import pickle

import arviz
import numpy as np
import pytest
import tensorflow_probability as tfp
from helpers import SMALL, assert_shares
from scipy import stats

import tfp_nested_rhat as nr

tfd, tfb = tfp.distributions, tfp.bijectors
X = np.linspace(-1, 2, 12, dtype=np.float32)
Y, SEEN = np.float32(np.random.default_rng(0).normal(2 * X)), np.arange(12) % 4 > 0
LEVELS = np.array([0.05, 0.5, 0.95])


def make_model(x, wrap=lambda dist: dist, name="slope"):
    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        slope = yield tfd.Normal(0.0, 3.0, name=name)
        yield wrap(tfd.Normal(slope * x, 1.0)).copy(name="y")

    return model


def predictive(x, rows=...):
    precision = 1 / 9 + X[rows] @ X[rows]
    return stats.norm(X[rows] @ Y[rows] / precision * x, np.sqrt(1 + x**2 / precision))


@pytest.fixture(scope="module")
def result():
    return nr.sample(make_model(X).experimental_pin(y=Y), seed=0)


def test_intervals_for_new_rows_have_their_coverage(result):
    x = np.float32([-3, 0, 0, 10])
    found = result.predict(make_model(x), seed=0)
    assert {name: y.shape for name, y in found.items()} == {"y": (1, 2048, 4)}
    assert_shares(predictive(x).cdf(found["y"][0])[..., None] < LEVELS, LEVELS)
    assert abs(np.corrcoef(found["y"][0, :, 1], found["y"][0, :, 2])[0, 1]) < 4.5 / 2048**0.5
    assert abs(np.std(found["y"][0, :, 3] - 10 * result.draws.slope[0]) - 1) < 4.5 / 4096**0.5


def test_a_seed_fixes_the_predictions_even_of_a_pickled_result(result):
    first = result.predict(make_model(X), seed=1)["y"]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).predict(make_model(X), seed=1)["y"], first)
    assert np.all(result.predict(make_model(X))["y"] != first)


def test_new_variables_are_drawn_and_pinned_ones_kept(result):
    parts = {
        "slope": tfd.Normal(0.0, 3.0),
        "x": tfd.Normal(0.0, 1.0),
        "sold": lambda slope, x: tfd.Bernoulli(slope * x),
    }
    found = result.predict(tfd.JointDistributionNamed(parts).experimental_pin(x=0.5), seed=0)
    assert list(found) == ["sold"]
    assert_shares(found["sold"][0], np.mean(stats.logistic.cdf(result.draws.slope / 2)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (make_model(X, name="beta"), "same names"),
        (make_model(X).experimental_pin(y=Y), "Leave the new data unpinned"),
        (tfd.Normal(0.0, 1.0), "Pass a joint distribution"),
        (tfd.JointDistributionNamed({"slope": tfd.Normal([0.0, 0.0], 1.0), "y": tfd.Poisson(1.0)}), r"shape \(2,\)"),
    ],
)
def test_a_model_that_does_not_fit_the_draws_is_refused(result, model, message):
    with pytest.raises(ValueError, match=message):
        result.predict(model)


def test_masked_rows_are_predicted_with_noise_and_left_out_of_loo():
    model = make_model(X, lambda dist: tfd.Independent(tfd.Masked(dist, SEEN), 1))
    fit = nr.sample(model.experimental_pin(y=np.where(SEEN, Y, np.nan)), seed=0, **SMALL)
    data = fit.to_arviz(chains="superchains", log_likelihood=True, posterior_predictive=True)
    for y in data.posterior_predictive["y"].to_numpy().reshape(-1, 12), fit.predict(model, seed=0)["y"][0]:
        assert_shares(predictive(X, SEEN).cdf(y)[..., None] < LEVELS, LEVELS)
    terms = data.log_likelihood["y"]
    assert terms["y_observed"].to_numpy().tolist() == np.flatnonzero(SEEN).tolist()
    expected = stats.norm.logpdf(Y, data.posterior["slope"].to_numpy()[..., None] * X)[..., SEEN]
    np.testing.assert_allclose(terms, expected, rtol=1e-4)
    assert arviz.loo(data).n_data_points == SEEN.sum()


def test_transformed_counts_get_no_jacobian_and_an_extra_term_is_named():
    counts = np.float32([3, 1, 4, 2])
    parts = {
        "rate": tfd.Gamma(2.0, 1.0),
        "y": lambda rate: tfd.Sample(tfd.TransformedDistribution(tfd.Poisson(rate), tfb.Scale(2.0)), 4),
        "extra": lambda rate: tfp.experimental.distributions.IncrementLogProb(-rate),
    }
    fit = nr.sample(
        tfd.JointDistributionNamedAutoBatched(parts).experimental_pin(y=2 * counts, extra=[]), seed=0, **SMALL
    )
    with pytest.warns(UserWarning, match=r"leaves out \['extra'\]"):
        terms = fit.to_arviz(log_likelihood=True).log_likelihood["y"]
    np.testing.assert_allclose(terms[:, 0], stats.poisson.logpmf(counts, fit.draws["rate"][0, :, None]), rtol=1e-4)


def test_terms_that_do_not_sum_to_the_likelihood_are_not_exported():
    class Tempered(tfd.Independent):
        def _log_prob(self, x):
            return super()._log_prob(x) / 2

    fit = nr.sample(make_model(X, lambda dist: Tempered(dist, 1)).experimental_pin(y=Y), seed=0, **SMALL)
    with pytest.warns(UserWarning, match="do not sum"):
        whole = fit.to_arviz(log_likelihood=True).log_likelihood["y"]
    expected = stats.norm.logpdf(Y, fit.draws.slope[0, :, None] * X).sum(-1) / 2
    np.testing.assert_allclose(whole[:, 0], expected, rtol=1e-4)
