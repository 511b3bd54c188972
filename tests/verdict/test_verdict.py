"""The verdict's error rates, its special cases and its report."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import assert_same_rhat, assert_same_tensors, disagreeing_draws, fold, oracle
from scipy import special, stats

import tfp_nested_rhat as nr
from tfp_nested_rhat import Status

KINDS = {
    "gaussian": lambda z: z,
    "lognormal": np.exp,
    "cauchy": lambda z: np.tan(np.pi * (special.ndtr(z) - 0.5)),
    "count": lambda z: np.digitize(z, [0.3, 1.3, 2.2]),
    "rare": lambda z: z > 2.2,
}


def converged_draws(n, num_chains, d, seed=0, rho=0.9):
    z = np.random.default_rng(seed).normal(size=(n, num_chains, d))
    for t in range(1, n):
        z[t] = rho * z[t - 1] + np.sqrt(1 - rho**2) * z[t]
    return z


def assert_rate_at_most(events, rate):
    """Fails by chance once in 10,000 times."""
    assert np.sum(events) <= stats.binom.isf(1e-4, np.size(events), rate)


def assert_rate_within(events, low, high):
    assert_rate_at_most(events, high)
    assert_rate_at_most(~np.asarray(events), 1 - low)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("k", "m", "n", "d"), [(4, 8, 1, 20_000), (16, 8, 10, 3000), (128, 8, 1, 1500)])
def test_p_values_are_valid_into_the_tail(kind, k, m, n, d):
    draws = KINDS[kind](converged_draws(n, k * m, d))
    found, varies = nr.diagnose(draws, k), np.any(draws != draws[0, 0], axis=(0, 1))
    for p_value in (found.p_value.numpy(), found.spread_p_value.numpy()):
        np.testing.assert_array_equal(np.isfinite(p_value), varies)
        for level in (0.05, 0.005, 0.0002):
            assert_rate_at_most(p_value[varies] < level, 1.2 * level)
        # A p-value that is never small would be valid too. Without ties the test is near exact; with them, cautious.
        if kind in ("count", "rare"):
            assert np.any(p_value < 0.5)
        else:
            assert_rate_within(p_value < 0.05, 0.8 * 0.05, 1.2 * 0.05)
    assert np.all(found.status <= Status.LOCATION)


def test_whole_model_fails_at_the_rate_alpha():
    failed = [not nr.diagnose(converged_draws(1, 64, 25, seed), 8, alpha=0.2).converged for seed in range(400)]
    assert_rate_within(failed, 0.17, 0.2)


def test_p_value_follows_the_analysis_of_variance():
    draws = disagreeing_draws(1, 16, 128, [50], disagreement=0.05)
    expected = stats.f_oneway(*np.split(draws[0], 16)).pvalue
    np.testing.assert_allclose(nr.diagnose(draws, 16, tolerance=0).p_value, expected, atol=0.05)


def test_tolerance_is_the_null_and_the_bound_covers_it():
    found = nr.diagnose(disagreeing_draws(1, 16, 32, [3000], disagreement=0.1**0.5), 16, tolerance=0.1)
    assert_rate_within(found.p_value < 0.05, 0.04, 0.05)
    assert_rate_within(found.nonstationary_variance_bound < 0.1, 0.045, 0.05)


@pytest.mark.parametrize("n", [1, 10])
def test_nonstationary_variance_is_unbiased(n):
    draws = disagreeing_draws(n, 16, 32, [1000], disagreement=(0.05 / n) ** 0.5)
    estimates = nr.diagnose(draws, 16).nonstationary_variance.numpy()
    assert abs(estimates.mean() - 0.05) < 4 * stats.sem(estimates)


def test_power():
    caught = []
    for seed in range(100):
        draws = converged_draws(1, 2048, 10, seed)
        draws[..., 3] = disagreeing_draws(1, 16, 128, seed=1000 + seed, disagreement=0.05**0.5)
        caught.append(not nr.diagnose(draws, 16).converged)
    assert np.mean(caught) >= 0.95


@pytest.mark.parametrize("n", [1, 10])
def test_equal_means_with_different_scales_fail(n):
    draws = converged_draws(n, 2048, 10)
    draws[:, :1024, 3] *= 2
    found = nr.diagnose({"theta": draws}, 16)
    assert found.reason == Status.SPREAD
    assert "differ in spread for theta[3]" in str(found)


@pytest.mark.parametrize(("k", "m", "d"), [(256, 8, 100), (4, 8, 5000), (4, 4, 10)])
def test_one_distant_superchain_fails(k, m, d):
    draws = converged_draws(1, k * m, d)
    draws[:, :m, 0] += 20
    assert nr.diagnose(draws, k).status[0] == Status.LOCATION


def test_a_rare_event_confined_to_one_superchain_fails():
    draws = np.zeros([1, 2048], bool)
    draws[0, :12] = True
    found = nr.diagnose(draws, 16)
    assert found.reason == Status.LOCATION
    assert found.p_value < found.p_value_cutoff.numpy()


@pytest.mark.parametrize(("k", "m", "n"), [(4, 8, 1), (4, 32, 10), (16, 32, 1)])
def test_error_bars_cover(k, m, n):
    found = nr.diagnose(converged_draws(n, k * m, 5000), k)
    assert_rate_within(abs(found.mean) < 1.96 * found.mcse, 0.94, 0.96)


def test_every_ess_of_independent_draws_is_their_number():
    np.testing.assert_allclose(nr.diagnose(converged_draws(1, 2048, 100), 16, alpha=1e-3).ess, 2048)


def test_summaries_match_numpy_and_grow_with_disagreement():
    draws = 1e3 + 5 * disagreeing_draws(3, 8, 16, [2], disagreement=2)
    found = nr.diagnose(draws, 8)
    np.testing.assert_allclose(found.mean, draws.mean((0, 1)))
    np.testing.assert_allclose(found.stddev, draws.std((0, 1), ddof=1))
    np.testing.assert_allclose(found.mcse, stats.sem(draws.reshape(3, 8, 16, 2).mean((0, 2))))
    assert np.all(found.ess < 16)
    assert_same_rhat(found.rhat, oracle(draws, 8))
    assert found.threshold == nr.nested_rhat_threshold(16)


@pytest.mark.parametrize("mode", ["eager", "graph", "unknown sizes", pytest.param("xla", marks=pytest.mark.slow)])
def test_streamed_equals_stored(mode):
    z = converged_draws(10, 128, 3)
    draws = {"a": z.astype(np.float32), "b": [z[..., 0] > 1, np.digitize(z, [0, 1])]}
    reducer = nr.NestedRhatReducer(8)

    def both(draws):
        return nr.diagnose(draws, 8), reducer.diagnose(fold(reducer, draws))

    specs = tf.nest.map_structure(lambda x: tf.TensorSpec([None, None, *x.shape[2:]], x.dtype), draws)
    if mode != "eager":
        both = tf.function(both, [specs] if mode == "unknown sizes" else None, jit_compile=mode == "xla")
    expected = nr.diagnose(draws, 8)
    for found in both(draws):
        assert isinstance(found, nr.Diagnosis)
        assert found.rhat["a"].dtype == tf.float32
        assert_same_tensors(found, expected, rtol=1e-3, atol=1e-6)


def with_value(draws, index, value):
    draws[index] = value
    return draws


@pytest.mark.parametrize(
    ("draws", "k", "reason", "words"),
    [
        (
            with_value(converged_draws(2, 64, 2), (1, 5, 1), np.nan),
            8,
            Status.NOT_FINITE,
            "x[1] are not finite",
        ),
        (
            with_value(converged_draws(1, 64, 2), (..., 1), np.inf),
            8,
            Status.NOT_FINITE,
            "x[1] are not finite",
        ),
        (np.repeat(converged_draws(1, 8, 1), 8, axis=1), 8, Status.STUCK, "not moved in x[0]"),
        (np.repeat(converged_draws(1, 64, 1), 5, axis=0), 8, Status.STUCK, "not moved"),
        (np.repeat(converged_draws(1, 64, 1) > 0, 5, axis=0), 8, Status.STUCK, "not moved"),
        (with_value(converged_draws(5, 64, 2), (..., 1), np.sin(np.arange(64))), 8, Status.STUCK, "in x[1]"),
        (with_value(disagreeing_draws(100, 8, 32, disagreement=0), np.s_[:, ::32], 50), 8, Status.STUCK, "not moved"),
        (np.ones([5, 64, 2]), 8, Status.STUCK, "not moved"),
        (converged_draws(1, 4, 2), 2, Status.TOO_SMALL, "too small"),
        (converged_draws(5, 8, 2), 8, Status.TOO_SMALL, "too small"),
        (disagreeing_draws(1000, 4, 1), 4, Status.LOCATION, "classic rule"),
        (disagreeing_draws(1000, 2, 2, disagreement=0) + np.array([0, 0, 1, 1]), 2, Status.LOCATION, "classic rule"),
        (disagreeing_draws(1000, 4, 1, disagreement=0) * [1, 1, 2, 2], 4, Status.SPREAD, "classic rule"),
        (disagreeing_draws(1000, 4, 1, disagreement=0), 4, Status.OK, "classic rule"),
    ],
)
def test_special_cases_say_which(draws, k, reason, words):
    found = nr.diagnose(draws, k)
    assert found.reason == reason
    assert bool(found.converged) == bool(found) == (reason == Status.OK)
    assert words in str(found)


@pytest.mark.parametrize(("burnin", "m"), [(1, 8), (0, 1)])
def test_a_reducer_with_too_few_draws(burnin, m):
    reducer = nr.NestedRhatReducer(8, num_burnin_steps=burnin)
    found = reducer.diagnose(fold(reducer, converged_draws(1, 8 * m, 2)))
    assert found.reason == Status.TOO_SMALL
    assert "too small" in str(found)


def test_constants_by_construction_do_not_fail():
    found = nr.diagnose({"chol": np.tril(converged_draws(1, 512, 4).reshape(1, 512, 2, 2))}, 16, alpha=1e-4)
    assert found.converged
    assert found.status["chol"].numpy().tolist() == [[Status.OK, Status.CONSTANT], [Status.OK, Status.OK]]
    assert "constant" in next(line for line in str(found).splitlines() if line.startswith("chol[0,1]"))


def test_report_is_short_with_the_worst_first():
    draws = converged_draws(1, 128, 3000)
    draws[:, :64, 1234] += 5
    lines = str(nr.diagnose({"theta": draws}, 8)).splitlines()
    assert len(lines) < 20
    assert lines[2].startswith("theta[1234]")
    assert "2,988 more" in lines[14]


def test_names_stay_text():
    found = nr.diagnose({"<script>{0}\n\x1b": disagreeing_draws(1, 8, 32, disagreement=3)}, 8)
    assert "<script>" not in found._repr_html_()
    assert "&lt;script&gt;{0}" in found._repr_html_()
    assert r"<script>{0}\n\x1b" in str(found).splitlines()[0]


@pytest.mark.parametrize(("name", "value"), [("alpha", 0), ("alpha", 5), ("tolerance", -1), ("tolerance", "0.1")])
def test_bad_levels(name, value):
    with pytest.raises(ValueError, match=f"`{name}`.*{value}"):
        nr.diagnose(converged_draws(1, 64, 1), 8, **{name: value})


def in_modes(draws, shares, distance=10):
    """Moves chains to modes, so that all superchains have like shares of each."""
    mode = np.repeat(np.arange(len(shares)), shares).reshape(-1, 4).T.ravel()
    return draws + distance * mode[:, None]


@pytest.mark.parametrize("shares", [(8, 8), (12, 4), (8, 4, 4), (500, 12), (128, 256, 128)])
def test_long_chains_in_separate_modes_fail(shares):
    draws = in_modes(disagreeing_draws(200, 1, sum(shares), [1], disagreement=0), shares)
    reducer = nr.NestedRhatReducer(4)
    for found in (nr.diagnose(draws, 4, alpha=0.02), reducer.diagnose(fold(reducer, draws), alpha=0.02)):
        assert found.reason == Status.SEPARATED
        assert not found.converged
        assert "never overlap in x[0]" in str(found)


@pytest.mark.slow
def test_separate_modes_under_xla_and_beside_a_wild_chain():
    draws = np.round(in_modes(converged_draws(100, 64, 2), (32, 32)))
    draws[3, 0, 1] = 1e30
    found = tf.function(nr.diagnose, jit_compile=True)(draws, 4)
    assert np.all(found.status == Status.SEPARATED)


@pytest.mark.parametrize("kind", ["one chain", "an indicator", "a spike"])
def test_what_slow_chains_could_also_do_gets_a_warning(kind):
    draws = disagreeing_draws(200, 4, 8, [2], disagreement=0)
    if kind == "one chain":
        draws[:, 5, 1] += 6
    else:
        draws[..., 1] = np.tile([0, 1], 16) * (1 if kind == "an indicator" else 10 + draws[..., 1])
    found = nr.diagnose(draws, 4, alpha=1e-3)
    assert found.converged
    assert found.status.numpy().tolist() == [Status.OK, Status.ISOLATED]
    assert "Warning: some chains never overlap the others in x[1]" in str(found).splitlines()[0]


@pytest.mark.parametrize("rho", [0.9, 0.99, 0.999])
def test_honest_slow_chains_raise_no_alarm(rho):
    """A model of 300 quantities at this `alpha` holds each to the level that one of 15 has by default."""
    z = converged_draws(200, 64, 300, rho=rho)
    for kind in KINDS.values():
        status = nr.diagnose(kind(z), 8, alpha=0.64).status.numpy()
        assert_rate_at_most(status == Status.SEPARATED, 1e-4)
        assert_rate_at_most(status == Status.ISOLATED, 0.01)


def test_short_chains_need_not_cross_between_modes():
    assert nr.diagnose(in_modes(converged_draws(10, 64, 1), (32, 32)), 4, alpha=1e-3).status == Status.OK
