"""Split, ranked, multivariate and local nested R-hat."""

import numpy as np
import pytest
import tensorflow as tf
from arviz_stats.base import array_stats
from helpers import assert_same_rhat, assert_same_tensors, disagreeing_draws, oracle
from scipy import optimize, stats

import tfp_nested_rhat as nr

every_method = pytest.mark.parametrize("method", ["split", "z_scale", "folded", "rank"])


@every_method
@pytest.mark.parametrize(("n", "m"), [(4, 3), (7, 1), (9, 4)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_matches_arviz(method, n, m, dtype):
    draws = disagreeing_draws(n, 4, m, [6]).astype(dtype)
    draws[..., 1] = np.round(draws[..., 1])
    draws[..., 2] = draws[..., 2] > np.median(draws[..., 2])
    draws[n // 2, 0, 3] = np.nan
    draws[0, 0, 4] = np.inf
    ids = np.random.default_rng(0).permutation(np.repeat(np.arange(4), m))
    expected = array_stats.rhat_nested(draws, ids, method=method, chain_axis=1, draw_axis=0)
    found, defined = nr.nested_rhat(draws, superchain_ids=ids, method=method).numpy(), ~np.isnan(expected)
    assert defined[[0, 1, 5]].all()
    np.testing.assert_array_equal(np.isnan(found), ~defined)
    assert_same_rhat(found[defined], expected[defined], rtol=1e-4)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_chains_too_short_for_arviz(n):
    draws = disagreeing_draws(n, 3, 4)
    halves = draws if n == 1 else draws[[0, -1]].T.reshape(1, -1)

    def scores(x):
        return stats.norm.ppf((stats.rankdata(x, axis=1) - 3 / 8) / (x.size + 1 / 4))

    bulk, tail = oracle(scores(halves), 3), oracle(scores(abs(halves - np.median(halves))), 3)
    for method, expected in {
        "split": oracle(halves, 3),
        "z_scale": bulk,
        "folded": tail,
        "rank": max(bulk, tail),
    }.items():
        assert_same_rhat(nr.nested_rhat(draws, 3, method=method), expected)


@pytest.mark.parametrize("jit_compile", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_variants_in_graphs(jit_compile):
    def variants(x):
        local, joint = nr.local_nested_rhat(x, 4), nr.multivariate_nested_rhat(x, 4)
        return nr.nested_rhat(x, 4, method="rank"), local, joint.rhat, joint.direction

    traced = tf.function(variants, [tf.TensorSpec([None, None, 2], tf.float64)], jit_compile=jit_compile)
    draws = disagreeing_draws(5, 4, 8, [2]).round(1)
    assert_same_tensors(traced(draws), variants(draws), rtol=1e-5)


def test_many_quantities_are_ranked_in_blocks():
    draws = disagreeing_draws(4, 4, 64, [1100])
    assert_same_rhat(nr.nested_rhat(draws, 4, method="rank")[-3:], nr.nested_rhat(draws[..., -3:], 4, method="rank"))


@pytest.mark.parametrize(("n", "m"), [(1, 8), (5, 3), (20, 1)])
def test_multivariate_is_the_worst_projection(n, m):
    draws = disagreeing_draws(n, 4, m, [2]) @ [[1, 0.5], [0, 3]]

    def along(angle):
        return oracle(draws @ [np.cos(angle), np.sin(angle)], 4)

    best = max(np.linspace(0, np.pi, 200), key=along)
    best = optimize.minimize_scalar(lambda a: -along(a), bounds=(best - 0.02, best + 0.02))
    found = nr.multivariate_nested_rhat(draws, 4)
    assert_same_rhat(found.rhat, -best.fun, rtol=1e-6)
    assert abs(found.direction.numpy() @ [np.cos(best.x), np.sin(best.x)]) == pytest.approx(1, abs=1e-6)


def test_multivariate_sees_a_narrow_direction_that_marginals_miss():
    wide, narrow = disagreeing_draws(1, 16, 128, seed=1, disagreement=0), 0.01 * disagreeing_draws(1, 16, 128)
    draws = {"a": wide + narrow, "b": wide - narrow, "fixed": np.ones_like(wide)}
    assert nr.diagnose(draws, 16, alpha=1e-3).converged
    found = nr.multivariate_nested_rhat(draws, 16)
    assert found.p_value == 1 / 1000
    assert abs(float(found.direction["a"] - found.direction["b"])) == pytest.approx(2**0.5, abs=1e-3)


def test_multivariate_p_value_is_uniform_even_on_a_simplex():
    rng = np.random.default_rng(0)
    p = [
        nr.multivariate_nested_rhat(rng.dirichlet([0.3] * 4, (2, 32)), 4, num_permutations=99).p_value
        for _ in range(200)
    ]
    assert stats.kstest(np.array(p) - rng.uniform(0, 0.01, 200), "uniform").pvalue > 1e-4


def test_multivariate_refuses_too_few_chains_and_flags_bad_draws():
    with pytest.raises(ValueError, match="too few chains for 30 quantities"):
        nr.multivariate_nested_rhat(disagreeing_draws(1, 4, 8, [30]), 4)
    draws = disagreeing_draws(1, 4, 8, [2])
    draws[0, 3, 0] = np.nan
    found = nr.multivariate_nested_rhat(draws, 4)
    assert np.isnan([found.rhat, found.p_value]).all()


def test_local_is_nested_rhat_of_indicators():
    draws = disagreeing_draws(3, 4, 8, [2])
    found = nr.local_nested_rhat(draws, 4, quantiles=[0.2, 0.7])
    expected = [oracle(draws <= cut, 4) for cut in np.quantile(draws, [0.2, 0.7], axis=(0, 1), method="lower")]
    assert_same_rhat(found.rhat, expected)
    assert_same_rhat(found.max_rhat, np.max(expected, axis=0))
    with pytest.raises(ValueError, match="`quantiles`"):
        nr.local_nested_rhat(draws, 4, quantiles=[5, 95])


def test_local_sees_a_difference_in_the_tails_alone():
    draws = disagreeing_draws(4, 16, 128, disagreement=0)
    draws[:, :1024] = np.clip(draws[:, :1024], -2.2, 2.2)
    assert nr.diagnose(draws, 16, alpha=1e-3).converged
    found = nr.local_nested_rhat(draws, 16)
    assert found.p_value < 1e-4
    assert found.quantiles[np.argmax(found.rhat)].numpy() in (0.01, 0.99)


def test_local_p_value_is_valid():
    p = nr.local_nested_rhat(disagreeing_draws(1, 16, 16, [1000], disagreement=0), 16).p_value
    assert 0 < np.sum(p < 0.05) <= stats.binom.isf(1e-4, 1000, 0.05)
