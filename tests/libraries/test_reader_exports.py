"""Whatever was fitted can be exported, saved and opened again."""

import datetime

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
import pytensor
import pytest
from helpers import SMALL
from numpyro.contrib.control_flow import scan
from scipy import stats

import tfp_nested_rhat as nr

pytestmark = [pytest.mark.both_environments, pytest.mark.slow]
HOURS = pd.date_range("2024-03-31", periods=2, freq="2h", tz="Europe/Berlin")
DAYS = [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)]
PAIRS = ["('a', 1)", "('b', 2)"]
# Each with what is stored.
LABELS = {
    "zoned": (HOURS, HOURS.tz_convert(None)),
    "dates": (DAYS, ["2024-01-01", "2024-01-02"]),
    "periods": (pd.period_range("2024-01", periods=2, freq="M"), ["2024-01", "2024-02"]),
    "durations": (pd.to_timedelta([1, 2], "D"), pd.to_timedelta([1, 2], "D")),
    "intervals": (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
    "tuples": (list(zip(np.array(["a", "b"]), np.array([1, 2]), strict=True)), PAIRS),
    "levels": (pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]), PAIRS),
    "categories": (pd.Categorical(["low", "high"]), ["low", "high"]),
    "flags": ([False, True], [False, True]),
    "km/h": ([30, 50], [30, 50]),
}
Y = np.array([1.0, 2, 3])


def reopened(data, folder):
    data.to_netcdf(path := str(folder / "fit.nc"))
    return az.from_netcdf(path)


def assert_labels(found, kind):
    expected = np.asarray(LABELS[kind][1])
    assert np.array_equal(found, expected.astype(found.dtype) if found.dtype.kind == "M" else expected)


def test_pymc_with_nested_models_and_every_kind_of_label(tmp_path):
    with pytensor.config.change_flags(cxx=""), pm.Model(coords={dim: x for dim, (x, _) in LABELS.items()}) as model:
        with pm.Model("left"):
            level = pm.Normal("level", dims="zoned")
        for dim in LABELS:
            pm.Deterministic(f"by {dim}".replace("/", " per "), level + 1, dims=dim)
        pm.Normal("y", level, observed=Y[:2], dims="km/h")
        result = nr.sample(nr.from_pymc(model), seed=0, **SMALL)
        saved = reopened(result.to_arviz(log_likelihood=True, posterior_predictive=True), tmp_path)
    for dim in LABELS:
        assert_labels(saved["posterior"][dim.replace("/", ".")].to_numpy(), dim)
    assert saved["posterior"]["zoned"].attrs["original_time_zone"] == "Europe/Berlin"
    assert saved["log_likelihood"]["y"].dims == saved["posterior_predictive"]["y"].dims
    assert saved["observed_data"]["y"].dims == ("km.h",)
    np.testing.assert_array_equal(saved["posterior"]["left::level"][:, 0], result.draws["left::level"][0])
    assert nr.diagnose(saved).converged


@pytest.fixture(scope="module")
def result():
    def model(y):
        def step(last, t):
            return numpyro.sample("series", dist.Normal(keep * last), obs=y[t]), None

        with numpyro.handlers.scope(prefix="left"), numpyro.plate("device", 2, dim=-2):
            bias = numpyro.sample("bias", dist.Normal())
            with numpyro.plate("weight", 3):
                numpyro.sample("y", dist.Normal(bias), obs=y)
        keep = numpyro.sample("keep", dist.Normal())
        scan(step, y[0], jnp.arange(1, 3))
        numpyro.sample("rows", dist.Normal(keep), obs=y)
        numpyro.sample("pair", dist.Normal(keep).expand([2]), obs=1.0)

    return nr.sample(nr.from_numpyro(model, jnp.asarray(Y)), seed=0, **SMALL)


def test_numpyro_with_scopes_jax_arrays_and_broadcast_data(result, tmp_path):
    saved = reopened(result.to_arviz(log_likelihood=True, posterior_predictive=True), tmp_path)
    bias, keep = saved["posterior"]["left.bias"].to_numpy(), saved["posterior"]["keep"].to_numpy()[..., None]
    errors = {"left.y": Y - bias, "series": Y[1:] - keep * Y[:-1], "rows": Y - keep, "pair": np.ones(2) - keep}
    for name, error in errors.items():
        np.testing.assert_allclose(saved["log_likelihood"][name], stats.norm.logpdf(error), rtol=1e-5)
        assert saved["posterior_predictive"][name].shape == error.shape
        assert saved["observed_data"][name].shape == error.shape[2:]
    assert saved["log_likelihood"]["left.y"].dims[2:] == ("left.device", "left.weight")
    assert nr.diagnose(saved).converged


@pytest.mark.parametrize("kind", LABELS)
def test_a_users_own_labels(result, kind, tmp_path):
    saved = reopened(result.to_arviz(coords={"left/device": LABELS[kind][0]}), tmp_path)
    for group in "posterior", "observed_data":
        assert_labels(saved[group]["left.device"].to_numpy(), kind)
