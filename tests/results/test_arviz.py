"""From a fit to a finished analysis, under ArviZ 0.x and 1.x."""

import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
import xarray
from helpers import SMALL, assert_same_rhat, normal_log_prob, oracle, python, wide_starts
from scipy import stats

import tfp_nested_rhat as nr

tfd = tfp.distributions
IS_OLD = az.__version__.startswith("0.")
Y = np.random.default_rng(0).normal([[-1], [2]], 1, (2, 15)).astype(np.float32)
NAMES = {"coords": {"site": ["north", "$south$"]}, "dims": {"mu": ["site"], "y": ["site", "visit"]}}
pytestmark = pytest.mark.both_environments


@pytest.fixture(scope="module")
def scale():
    return [1.0]


@pytest.fixture(scope="module")
def sampler(scale):
    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        mu = yield tfd.Sample(tfd.Normal(0.0, 10.0), 2, name="mu")
        yield tfd.Normal(0.0, 1.0, name="idle")
        yield tfd.Sample(tfd.Normal(mu, scale[0]), 15, name="y")

    return nr.Sampler(joint.experimental_pin(y=Y), num_results=4, alpha=0.01, **SMALL)


@pytest.fixture(scope="module")
def result(sampler):
    return sampler.run(seed=0)


@pytest.fixture(scope="module")
def data(result):
    return result.to_arviz(chains="superchains", log_likelihood=True, posterior_predictive=True, **NAMES)


def test_superchains_read_back_as_the_same_chains(result, data):
    assert data.posterior["mu"].shape == (8, 128, 2)
    np.testing.assert_array_equal(data.posterior["idle"][1, 4:8], result.draws.idle[:, 33])
    shuffled = data.posterior["mu"].isel(draw=np.random.default_rng(0).permutation(128))
    for found in (
        nr.nested_rhat(data)["mu"],
        nr.diagnose(data, 8).rhat["mu"],
        nr.nested_rhat(shuffled.T * 2),
        list(nr.nested_rhat(shuffled.to_dataset("site").to_dataframe()).values()),
        nr.nested_rhat(shuffled.stack(sample=["chain", "draw"])),
    ):
        assert_same_rhat(found, oracle(result.draws.mu, 8), rtol=1e-4)
    with pytest.raises(ValueError, match="Keep the same draws of every chain"):
        nr.nested_rhat(data.posterior["mu"].isel(draw=slice(1, None)))


@pytest.mark.slow
def test_arviz_summarizes_and_plots_it(data):
    table = az.summary(data)
    assert list(table.index) == ["mu[north]", "mu[$south$]", "idle"]
    assert np.isfinite(table.to_numpy(float)).all()
    plots = ("plot_posterior", "plot_ppc") if IS_OLD else ("plot_dist", "plot_ppc_dist")
    for name in ("plot_trace", "plot_rank", *plots):
        getattr(az, name)(data)
        assert plt.gcf().axes
        plt.close("all")


def test_pointwise_groups_and_loo_match_closed_forms(data):
    mu = data.posterior["mu"].to_numpy()[..., None]
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm.logpdf(Y, mu), rtol=1e-5)
    assert data.log_likelihood["y"].dims == data.posterior_predictive["y"].dims == ("chain", "draw", "site", "visit")
    assert stats.kstest(np.ravel(data.posterior_predictive["y"] - mu), "norm").pvalue > 1e-4
    exact = stats.norm.logpdf(Y, (Y.sum(axis=1, keepdims=True) - Y) / 14.01, (1 + 1 / 14.01) ** 0.5).sum()
    # A site's mean is known to 1/16 of its standard deviation, and its variance to 9%, which moves the sum by 0.13.
    assert abs(getattr(az.loo(data), "elpd_loo" if IS_OLD else "elpd") - exact) < 4.5 * 0.13


def test_diagnoses_and_plots_use_the_names(data):
    diagnosis = nr.diagnose(data)
    assert "\nmu[north] " in str(pickle.loads(pickle.dumps(diagnosis)))
    assert list(diagnosis.to_pandas().index) == ["idle", "mu[north]", "mu[$south$]"]
    assert "mu[$south$]" in [label.get_text() for label in nr.plots.rhat(data).get_xticklabels()]
    for quantity in ("mu[north]", "mu[0]"):
        assert nr.plots.superchains(data, quantity=quantity).get_ylabel() == "mu[north]"
    plt.close("all")


def test_the_labels_of_other_libraries_are_printed_and_leave_rows_numbered(result):
    foreign = xarray.Dataset({"mu": (["draw", "chain", "site"], result.draws.mu.numpy())}, NAMES["coords"])
    assert "\nmu[north] " in str(nr.diagnose(foreign, 8))
    assert list(nr.diagnose(foreign, 8).to_pandas().index) == ["mu[0]", "mu[1]"]


@pytest.mark.slow
def test_another_process_reads_netcdf_and_a_pickle(result, data, tmp_path):
    data.to_netcdf(tmp_path / "fit.nc")
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(result))
    code = """
import pickle, sys
import arviz, tfp_nested_rhat as nr
data = arviz.from_netcdf(sys.argv[1] + "/fit.nc")
nr.plots.rhat(data), nr.plots.superchains(data)
print(nr.plots.warmup(data).lines[0].get_ydata().tolist())
print(str(nr.diagnose(data, alpha=0.01)).splitlines()[0])
result = pickle.loads(pickle.dumps(pickle.load(open(sys.argv[1] + "/fit.pickle", "rb"))))
print(result.draws.idle.numpy().tolist())
"""
    excess, headline, idle = python(code, tmp_path).splitlines()
    assert excess == str([check.max_rhat - 1 for check in result.history if check.stage == "warmup"])
    assert headline == str(result).splitlines()[0]
    assert idle == str(result.draws.idle.numpy().tolist())


def test_a_pickled_result_resumes_and_says_what_it_lacks(sampler, result):
    again = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(sampler.run(resume=again).draws.mu, sampler.run(resume=result).draws.mu)
    np.testing.assert_array_equal(again.to_arviz().observed_data["y"], Y)
    with pytest.raises(ValueError, match="pickled or copied result"):
        again.to_arviz(log_likelihood=True)


def test_a_model_with_new_data_is_not_mixed_with_old_draws(result, scale):
    scale[0] = 2.0
    try:
        with pytest.raises(ValueError, match="as it was sampled"):
            result.to_arviz(log_likelihood=True)
    finally:
        scale[0] = 1.0


def test_other_kinds_of_observation_in_a_named_model_that_batches_by_hand():
    parts = {
        "mu": tfd.Normal(0.0, 1.0),
        "y": lambda mu: tfd.Sample(tfd.MultivariateNormalDiag(tf.stack([mu, -mu], -1)), 15),
        "spread": lambda mu: tfd.Independent(tfd.Normal(mu[..., None], 1.0), 1),
        "logged": lambda mu: tfp.bijectors.Exp()(tfd.Sample(tfd.Normal(mu, 1.0), 15)),
        "whole": lambda mu: tfd.MultivariateNormalDiag(tf.stack([mu, mu], -1)),
    }
    pins = {"y": Y.T, "spread": Y[0], "logged": np.exp(Y[1]), "whole": Y[:, 0]}
    result = nr.sample(tfd.JointDistributionNamed(parts).experimental_pin(**pins), seed=0, **SMALL)
    with pytest.warns(UserWarning, match="The 2 values of `whole` have one joint log likelihood"):
        data = result.to_arviz(log_likelihood=True, posterior_predictive=True, dims={"y": ["visit", "site"]})
    mu = data.posterior["mu"].to_numpy()[..., None]
    np.testing.assert_allclose(data.log_likelihood["logged"], stats.norm.logpdf(Y[1], mu) - Y[1], rtol=1e-4)
    assert abs(data.posterior_predictive["spread"].var("spread_dim_0", ddof=1).mean() - 1) < 4.5 * (2 / 14 / 256) ** 0.5
    expected = stats.norm.logpdf(Y.T, mu[..., None] * [1, -1]).sum(axis=-1)
    assert data.log_likelihood["y"].dims == ("chain", "draw", "visit")
    np.testing.assert_allclose(data.log_likelihood["y"], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": "some"}, "`chains` must be"),
        ({"dims": {"nu": ["site"]}}, r"`dims` names 'nu'.*\['y', 'mu', 'idle'\]"),
        ({"dims": {"mu": ["a", "b"]}}, r"of shape \(2,\)"),
        ({"dims": {"mu": ["chain"]}}, "stand for two things"),
        ({"coords": {"site": [1, 2]}}, "which no variable has"),
        ({"coords": {"site": [1, 2, 3]}, "dims": {"mu": "site"}}, r"whose size is \[2\]"),
    ],
)
def test_bad_input(result, options, message):
    with pytest.raises(ValueError, match=message):
        result.to_arviz(**options)


def test_a_function_has_no_observations():
    with pytest.raises(ValueError, match="which part of the model is data"):
        nr.sample(normal_log_prob, wide_starts(), seed=0, **SMALL).to_arviz(posterior_predictive=True)
