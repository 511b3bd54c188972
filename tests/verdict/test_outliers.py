"""No one chain's value erases what the others show."""

import itertools

import numpy as np
import pytest
import tensorflow as tf
from helpers import ROUTES, assert_same_rhat, disagreeing_draws, fold, oracle

import tfp_nested_rhat as nr
from tfp_nested_rhat import Status

every_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def with_outliers(draws, dtype):
    """A quantity for each size of outlier and each place for it."""
    n, num_chains = draws.shape
    columns = []
    for value in (1e8, -1e20, np.finfo(dtype).max, np.finfo(dtype).min):
        for index in [(0, 0), (n // 2, 0), (-1, 1), (0, num_chains // 2), (-1, -1), np.s_[:, 0]]:
            columns.append(draws.astype(dtype))
            columns[-1][index] = value
    return np.stack(columns, axis=-1)


def streamed_diagnosis(draws, k):
    reducer = nr.NestedRhatReducer(k)
    return reducer.diagnose(fold(reducer, draws))


@pytest.mark.parametrize(
    ("dtype", "route"), [*itertools.product([np.float32, np.float64], ["stored", "streamed"]), (np.float64, "xla")]
)
def test_distant_superchains_still_fail(dtype, route):
    diagnose = {
        "stored": nr.diagnose,
        "streamed": streamed_diagnosis,
        "xla": tf.function(nr.diagnose, jit_compile=True),
    }
    for n in (5,) if route == "xla" else (1, 5):
        draws = with_outliers(disagreeing_draws(n, 4, 4, disagreement=0) + np.repeat([0, 0, 0, 30], 4), dtype)
        found = diagnose[route](draws, 4)
        assert np.all(found.status >= Status.LOCATION)
        assert np.all(found.p_value.numpy() < float(found.p_value_cutoff))


@every_dtype
def test_chains_that_sit_still_are_not_rounded_to_ties(dtype):
    draws = np.tile(np.repeat([0, 1], 32), [3, 1])
    assert not np.any(nr.diagnose(with_outliers(draws, dtype), 8).status < Status.SPREAD)


@every_dtype
@pytest.mark.parametrize("route", ["stored", "stored under XLA", "streamed under XLA"])
def test_rhat_is_that_of_the_formula(dtype, route):
    draws = with_outliers(disagreeing_draws(1000, 3, 2), dtype)
    scaled = np.ldexp(draws.astype(np.float64), -np.frexp(np.abs(draws).max(axis=(0, 1)))[1])
    assert_same_rhat(ROUTES[route](draws, 3), oracle(scaled, 3), rtol=1e-4)


def test_a_distant_first_superchain_leaves_the_variance_of_the_others():
    draws = disagreeing_draws(1, 4, 8)
    draws[:, :8] = 2.0**70
    assert_same_rhat(nr.nested_rhat(draws, 4), oracle(draws, 4))


def test_a_wild_first_draw_does_not_stall_a_running_mean():
    draws = (5 + disagreeing_draws(30_000, 2, 2)).astype(np.float32)
    draws[0] = 1e5
    reducer = nr.NestedRhatReducer(2)
    state = tf.function(lambda x: fold(reducer, x), jit_compile=True)(draws)
    np.testing.assert_allclose(reducer.diagnose(state).mean, draws.mean(dtype=np.float64), rtol=1e-5)


@every_dtype
def test_ranked_and_local_forms_see_only_the_order(dtype):
    draws = with_outliers(disagreeing_draws(4, 4, 8, disagreement=3), dtype)
    tame = np.clip(draws, -1e3, 1e3)
    for method in ("z_scale", "folded"):
        assert_same_rhat(nr.nested_rhat(draws, 4, method=method), nr.nested_rhat(tame, 4, method=method))
    assert_same_rhat(nr.local_nested_rhat(draws, 4).max_rhat, nr.local_nested_rhat(tame, 4).max_rhat)


@pytest.mark.parametrize("index", [(0, 0), (1, 17), np.s_[:, 0]])
@pytest.mark.parametrize("value", [1e9, -1e30, np.finfo(np.float64).max])
def test_the_worst_direction_avoids_a_chain_that_is_huge_in_every_quantity(index, value):
    draws = disagreeing_draws(2, 8, 8, [3], disagreement=3)
    direction = np.array([1, -0.3, 0.7])
    draws[index] = value * direction
    found = nr.multivariate_nested_rhat(draws, 8, num_permutations=99)
    # In the limit the outlier's direction is lost, and in the plane across it the outlier is near the centre.
    draws[index] = 0
    across = draws @ np.array([[0.3, 1, 0], [-0.7, 0, 1]]).T
    assert found.rhat > 0.9 * oracle(across, 8).max() > 1.5
    assert found.p_value == 0.01
    assert abs(found.direction.numpy() @ direction) < 1e-6
