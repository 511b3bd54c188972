"""Stored and streamed nested R-hat against an oracle and against peers."""

import collections
import functools
import json
import tracemalloc

import numpy as np
import pytest
import tensorflow as tf
from arviz_stats.base import array_stats
from helpers import ROUTES, assert_same_rhat, disagreeing_draws, oracle, streamed
from hypothesis import assume, given
from hypothesis import strategies as st

import tfp_nested_rhat as nr

every_route = pytest.mark.parametrize("rhat", ROUTES.values(), ids=ROUTES)


@given(
    n=st.integers(1, 6),
    k=st.integers(2, 5),
    m=st.integers(1, 5),
    event_shape=st.lists(st.integers(1, 3), max_size=2),
    seed=st.integers(0, 1000),
)
def test_streamed_equals_stored_equals_oracle(n, k, m, event_shape, seed):
    assume(n > 1 or m > 1)
    draws = disagreeing_draws(n, k, m, event_shape, seed)
    assert_same_rhat(nr.nested_rhat(draws, k), oracle(draws, k))
    assert_same_rhat(streamed(draws, k), oracle(draws, k))


def test_value_worked_by_hand():
    # Superchain means 1 and 5 give B = 8; both have a variance of 2.
    assert_same_rhat(nr.nested_rhat([[0, 2, 4, 6]], 2), np.sqrt(5.0))


@pytest.mark.parametrize("name", ["mu", "Sigma"])
def test_matches_posterior(outside_data, name):
    reference = json.loads((outside_data / "posterior_reference.json").read_text())
    stored = nr.nested_rhat(reference[name], superchain_ids=reference["superchain_ids"])
    for found in (stored, streamed(np.array(reference[name]), 2)):
        np.testing.assert_allclose(found - 1, np.array(reference[f"{name}_expected"]) - 1, rtol=0, atol=5e-7)


@every_route
@pytest.mark.parametrize("m", [1, 4])
def test_matches_arviz(rhat, m):
    draws = disagreeing_draws(7, 3, m, [2])
    ids = np.repeat(np.arange(3), m)
    expected = array_stats.rhat_nested(draws, ids, method="identity", chain_axis=1, draw_axis=0)
    assert_same_rhat(rhat(draws, 3), expected)


@every_route
@pytest.mark.parametrize(("dtype", "scales"), [(np.float32, [1e-30, 1, 1e30]), (np.float64, [1e-250, 1, 1e250])])
def test_scale_does_not_matter(rhat, dtype, scales):
    draws = disagreeing_draws(20, 4, 3, [1])
    found = rhat((draws * scales).astype(dtype), 4)
    assert found.dtype == dtype
    assert_same_rhat(found, np.repeat(oracle(draws, 4), 3), rtol=1e-4)


@pytest.mark.parametrize("route", ["stored", "stored in a graph", "stored under XLA", "streamed under XLA"])
def test_long_float32_chains_far_from_zero(route):
    draws = (1e4 + disagreeing_draws(100_000, 4, 2, [3], disagreement=0.02)).astype(np.float32)
    assert_same_rhat(ROUTES[route](draws, 4), oracle(draws, 4), rtol=1e-3)


@pytest.mark.parametrize("route", ["stored", "stored under XLA", "streamed"])
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int32, np.int64, np.float16, tf.bfloat16.as_numpy_dtype])
def test_other_dtypes(route, dtype):
    draws = np.maximum(3 * disagreeing_draws(6, 3, 4, [2]), 0).astype(dtype)
    if dtype in (np.int32, np.int64):
        draws += 2**30
    assert_same_rhat(ROUTES[route](draws, 3), oracle(draws, 3), rtol=1e-5)


@every_route
@pytest.mark.parametrize("n", [1, 5])
def test_degenerate_quantities_spoil_only_themselves(rhat, n):
    draws = disagreeing_draws(n, 3, 7, [8]).astype(np.float32)
    draws[-1, 4, 0] = np.nan
    draws[0, 0, 1] = np.inf
    draws[-1, 9, 2] = -np.inf
    draws[..., 3] = 0.1
    draws[..., 4] = np.inf
    draws[..., 5] = 0.0
    draws[-1, 3, 5] = np.nan
    draws[..., 6] = np.repeat([0.1, 0.7, 1e5 / 3], 7)
    found = rhat(draws, 3).numpy()
    np.testing.assert_array_equal(found[:7], [np.nan] * 6 + [np.inf])
    assert_same_rhat(found[7], oracle(draws[..., 7], 3), rtol=1e-5)


@pytest.mark.parametrize("labels", [[1, 2, 3], [10, -4, 7], [0.5, 0.25, 2.0], ["b", "a", "c"], [1, "1", 2.5]])
def test_any_labels_in_any_order(labels):
    draws = disagreeing_draws(3, 3, 4, [2])
    order = np.random.default_rng(0).permutation(12)
    ids = [labels[chain // 4] for chain in order]
    assert_same_rhat(nr.nested_rhat(draws[:, order], superchain_ids=ids), oracle(draws, 3))


def test_labels_in_graphs():
    draws, ids = disagreeing_draws(3, 2, 2), ["a", "b", "a", "b"]
    mixed = tf.constant(draws[:, [0, 2, 1, 3]])
    traced = tf.function(lambda x, ids: nr.nested_rhat(x, superchain_ids=ids))
    assert_same_rhat(traced(mixed, tf.constant(ids)), oracle(draws, 2))
    assert_same_rhat(nr.nested_rhat(mixed, superchain_ids=tf.constant(ids)), oracle(draws, 2))
    xla = tf.function(lambda x: nr.nested_rhat(x, superchain_ids=ids), jit_compile=True)
    assert_same_rhat(xla(mixed), oracle(draws, 2))


def test_nests_and_array_likes():
    point = collections.namedtuple("point", "x y")
    draws = disagreeing_draws(3, 2, 3, [2])
    state = {
        "a": point(draws.tolist(), tf.Variable(draws)),
        "b": [np.asfortranarray(draws), tf.constant(draws), draws.astype(">f8")],
    }
    found = nr.nested_rhat(state, 2)
    assert isinstance(found["a"], point)
    assert len(tf.nest.flatten(found)) == 5
    for part in tf.nest.flatten(found):
        assert_same_rhat(part, oracle(draws, 2))


def test_masked_values_are_not_read():
    draws = np.ma.masked_array(disagreeing_draws(3, 2, 3, [2]))
    draws[0, 0, 0] = np.ma.masked
    assert np.isnan(nr.nested_rhat(draws, 2)).tolist() == [True, False]


def test_superchains_as_a_batch_axis():
    draws = disagreeing_draws(3, 4, 5, [2])
    batched = draws.reshape(3, 4, 5, 2)
    assert_same_rhat(nr.nested_rhat(batched, independent_chain_ndims=2), oracle(draws, 4))
    assert_same_rhat(streamed(batched, 4, independent_chain_ndims=2), oracle(draws, 4))


@pytest.mark.parametrize("jit_compile", [False, True])
@pytest.mark.parametrize("rhat", [nr.nested_rhat, streamed])
def test_sizes_unknown_at_trace_time(rhat, jit_compile):
    signature = [tf.TensorSpec([None, None, 2], tf.float64)]
    traced = tf.function(lambda x: rhat(x, 3), input_signature=signature, jit_compile=jit_compile)
    for n, m in [(1, 4), (5, 1), (3, 2)]:
        draws = disagreeing_draws(n, 3, m, [2])
        assert_same_rhat(traced(draws), oracle(draws, 3))
    with pytest.raises(tf.errors.InvalidArgumentError):
        traced(np.zeros([2, 7, 2]))


def peak_bytes(fn):
    """The most that NumPy holds for `fn`, and the most that TensorFlow does."""
    tf.config.experimental.reset_memory_stats("CPU:0")
    before = tf.config.experimental.get_memory_info("CPU:0")["current"]
    tracemalloc.start()
    fn()
    in_numpy = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return in_numpy + tf.config.experimental.get_memory_info("CPU:0")["peak"] - before


@pytest.mark.parametrize("convert", [np.asarray, tf.constant])
@pytest.mark.parametrize("shape", [(100, 1024, 100), (2000, 4, 2000)])
def test_large_arrays_are_not_copied(shape, convert):
    draws = np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
    for copy in (np.array, tf.constant):
        assert peak_bytes(functools.partial(copy, draws)) >= draws.nbytes
    given = convert(draws)
    assert peak_bytes(lambda: nr.nested_rhat(given, 4)) < draws.nbytes / 3
    found = nr.nested_rhat(given, 4)
    assert_same_rhat(found, oracle(draws, 4), rtol=1e-3)


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        (
            np.ones([3, 4]),
            {"num_superchains": 1},
            "`num_superchains` must be an integer of at least 2, but is 1",
        ),
        (np.ones([3, 4]), {"num_superchains": 2.5}, "but is 2.5"),
        (np.ones([3, 4]), {"superchain_ids": [7] * 4}, "names 1 superchain"),
        (np.ones([1, 4]), {"num_superchains": 4}, "more draws, or more subchains"),
        (np.ones([0, 4]), {"num_superchains": 2}, "has 0 draws"),
        (
            np.ones([3, 7]),
            {"num_superchains": 2},
            "chains, 7, is not a positive multiple of `num_superchains`, 2",
        ),
        (np.ones([3, 4]), {"superchain_ids": [0, 0, 0, 1]}, r"unequal sizes \[3 1\]"),
        (np.ones([3, 4]), {"superchain_ids": [0, 1]}, "2 labels for 4 chains"),
        (np.ones([3, 4]), {"superchain_ids": [0, 0, np.nan, np.nan]}, "nan for chain 2"),
        (np.ones([3, 4]), {}, "Neither"),
        (np.ones([3, 4]), {"num_superchains": 2, "superchain_ids": [0, 0, 1, 1]}, "Pass only one"),
        (np.ones([3, 4]), {"num_superchains": 2, "method": "bulk"}, "'bulk'"),
        (np.ones([4]), {"num_superchains": 2}, r"shape \(4,\)"),
        (np.ones([3, 4], complex), {"num_superchains": 2}, "complex128"),
        (np.full([3, 4], "1"), {"num_superchains": 2}, "real numbers"),
        ({}, {"num_superchains": 2}, "empty"),
        (
            np.ones([3, 8, 2]),
            {"num_superchains": 2, "independent_chain_ndims": 2},
            "first chain axis has size 8",
        ),
        ({"a": np.ones([3, 4]), "b": np.ones([3, 6])}, {"num_superchains": 2}, r"chains: .*\['b'\]` has 6"),
        ([np.ones([3, 4]), np.ones([2, 4])], {"num_superchains": 2}, "number of draws"),
    ],
)
def test_bad_input(draws, options, message):
    with pytest.raises(ValueError, match=message):
        nr.nested_rhat(draws, **options)


def test_threshold():
    assert nr.nested_rhat_threshold(128) ** 2 - 1 == pytest.approx(0.0079125)
    assert nr.nested_rhat_threshold(4, tolerance=1.0) == 1.5
    assert tf.function(nr.nested_rhat_threshold, jit_compile=True)(tf.constant(4), 1.0) == 1.5
    with pytest.raises(ValueError, match="`num_subchains`"):
        nr.nested_rhat_threshold(0)
    with pytest.raises(ValueError, match="`tolerance`"):
        nr.nested_rhat_threshold(4, -1.0)
