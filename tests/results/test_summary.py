"""Quantiles, their errors, and the printed result."""

import pickle

import numpy as np
import pytest
import tensorflow_probability as tfp
from helpers import SMALL, disagreeing_draws, normal_log_prob, wide_starts
from scipy import signal, stats

import tfp_nested_rhat as nr
from tfp_nested_rhat._results import summary
from tfp_nested_rhat._verdict.pages import estimate

tfd = tfp.distributions


@pytest.mark.parametrize(("n", "num_chains", "rho"), [(1, 2048, 0.0), (20, 256, 0.95)])
@pytest.mark.parametrize("dist", [stats.norm(), stats.lognorm(1)], ids=["normal", "lognormal"])
def test_errors_of_quantiles_cover(n, num_chains, rho, dist):
    """Each quantity is an independent replicate."""
    noise = np.random.default_rng(0).normal(size=(n, num_chains, 600))
    noise[1:] *= (1 - rho**2) ** 0.5
    draws = dist.ppf(stats.norm.cdf(signal.lfilter([1], [1, -rho], noise, axis=0)))
    table = summary.as_frame(nr.diagnose(draws, 16, alpha=1e-4), draws, summary.PROBS)
    for name, truth in {"q5": dist.ppf(0.05), "q50": dist.median(), "q95": dist.ppf(0.95), "mean": dist.mean()}.items():
        covered = abs(table[name] - truth) < 1.96 * table["mcse" if name == "mean" else f"mcse_{name}"]
        assert abs(covered.mean() - 0.95) < 4 * (0.95 * 0.05 / 600) ** 0.5


def test_errors_widen_when_superchains_disagree_and_the_worst_comes_first():
    draws = {"a": disagreeing_draws(1, 16, 64, disagreement=0), "b": disagreeing_draws(1, 16, 64, disagreement=1)}
    table = summary.as_frame(nr.diagnose(draws, 16), draws, [0.5, 1e-4])
    assert list(table.index) == ["b", "a"]
    assert table.loc["b", "mcse_q50"] > 4 * table.loc["a", "mcse_q50"]
    assert table["mcse_q0.01"].isna().all()


@pytest.fixture(scope="module")
def result():
    parts = {"zeta": tfd.Normal(0.0, 1.0), "beta": lambda zeta: tfd.Normal(zeta, 1.0), "mid": tfd.Normal(5.0, 1.0)}
    model = tfd.JointDistributionNamedAutoBatched(parts)
    return nr.sample(model, seed=0, derived_fn=lambda state: {"above": state["zeta"] > 0}, **SMALL)


def test_summary_and_print_follow_the_models_order(result):
    table = result.summary(probs=(0.025, 0.5))
    assert list(table.columns) == ["mean", "sd", "mcse", "ess", "rhat", "q2.5", "q50", "mcse_q2.5", "mcse_q50"]
    assert list(table.index) == ["zeta", "beta", "mid", "above"]
    np.testing.assert_allclose(table.loc["mid", ["q2.5", "q50"]], np.quantile(result.draws["mid"], [0.025, 0.5]), 1e-6)
    lines = str(result).splitlines()
    assert [line.split()[0] for line in lines[2:6]] == list(table.index)
    median = estimate(table.loc["mid", "q50"], table.loc["mid", "mcse_q50"])
    assert median in lines[4]
    assert f"<td>{median}</td>" in result._repr_html_()
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.parametrize("probs", [[5, 95], [0.0], "median", [[0.5]], [np.nan]])
def test_bad_probabilities(result, probs):
    with pytest.raises(ValueError, match="`probs` is"):
        result.summary(probs)


def test_without_draws_there_are_means_alone():
    result = nr.sample(normal_log_prob, wide_starts(), seed=0, keep_draws=False, **SMALL)
    assert result.summary().notna().all().to_dict().items() >= {"mcse": True, "q50": False}.items()
    assert "50%" not in str(result).splitlines()[1]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2.3981, 0.0171, "2.398 ± 0.017"),
        (-61316.2, 213.0, "-61320 ± 210"),
        (2.0123e-5, 3.4e-8, "2.0123e-05 ± 3.4e-08"),
        (0.0, 1e30, "0.0e+00 ± 1.0e+30"),
        (1.0, 0.0, "1"),
        (np.nan, np.nan, "-"),
    ],
)
def test_estimates_end_where_their_errors_do(value, error, text):
    assert estimate(value, error) == text
