"""Superchains from independent starts."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import assert_same_rhat, oracle
from scipy import stats

import tfp_nested_rhat as nr

STARTS = np.random.default_rng(0).normal(size=(480, 3))
BOTH_WAYS = pytest.mark.parametrize("per_quantity", [False, True])


@pytest.mark.parametrize("k", [2, 5, 16, 480])
def test_groups_are_equal_whatever_the_units_and_the_nest(k):
    ids = nr.cluster_superchains(STARTS, k)
    assert np.bincount(ids).tolist() == [480 // k] * k
    other_units = {"a": tf.constant(np.exp(5 * STARTS[:, 0])), "b": [1e-9 * STARTS[:, 1:2], 1e9 + STARTS[:, 2]]}
    np.testing.assert_array_equal(nr.cluster_superchains(other_units, k), ids)


def test_shared_starts_are_found_again():
    start = np.random.default_rng(0).permutation(np.arange(120) % 6)
    assert len(set(zip(nr.cluster_superchains(STARTS[start], 6).numpy(), start, strict=True))) == 6


def test_groups_are_as_tight_as_the_cells_of_a_grid():
    """A 4 by 4 grid at the quartiles of a normal leaves 14% of its variance."""
    starts = np.random.default_rng(0).normal(size=(4096, 2))
    order = np.argsort(nr.cluster_superchains(starts, 16))
    assert starts[order].reshape(16, -1, 2).var(axis=1).mean() < 0.14 * starts.var()


def test_each_quantity_by_its_own_start():
    draws = 0.5 * STARTS + np.random.default_rng(1).normal(size=(2, 480, 3))
    ids = nr.cluster_superchains({"a": STARTS[:, 0], "b": STARTS[:, 1:]}, 4, per_quantity=True)
    expected = [oracle(draws[:, np.argsort(STARTS[:, i]), i], 4) for i in range(3)]
    for rhat in (nr.nested_rhat, lambda x, **_: tf.function(lambda x: nr.nested_rhat(x, superchain_ids=ids))(x)):
        found = rhat({"a": draws[..., 0], "b": draws[..., 1:]}, superchain_ids=ids)
        assert_same_rhat(np.hstack([found["a"], found["b"]]), expected)


@BOTH_WAYS
def test_the_verdict_is_calibrated_and_sees_what_random_groups_cannot(per_quantity):
    def failures(memory, ids):
        rngs = map(np.random.default_rng, range(1, 201))
        return sum(not nr.diagnose(memory * STARTS + rng.normal(size=(1, 480, 3)), superchain_ids=ids) for rng in rngs)

    ids, most = nr.cluster_superchains(STARTS, 8, per_quantity=per_quantity), stats.binom.isf(1e-4, 200, 0.05)
    assert failures(0, ids) <= most
    assert failures(0.5, np.arange(480) % 8) <= most
    assert failures(0.5, ids) == 200


PER_QUANTITY = {"superchain_ids": nr.cluster_superchains(STARTS, 4, per_quantity=True)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nr.cluster_superchains(STARTS, 7), "480 chains.*`num_superchains`, 7"),
        (lambda: nr.cluster_superchains(STARTS, 1), "at least 2"),
        (lambda: nr.cluster_superchains(0 * STARTS, 4), "the same"),
        (lambda: nr.cluster_superchains({"a": [0, np.nan]}, 2), r"`start_points\['a'\]` is nan for chain 1"),
        (lambda: nr.cluster_superchains([STARTS, STARTS[1:]], 4), "disagree on the number of chains"),
        (lambda: nr.diagnose(STARTS[None]), "cluster_superchains"),
        (lambda: nr.diagnose(STARTS[None, :, :2], **PER_QUANTITY), "same variables"),
        (lambda: nr.diagnose(STARTS[None], 4, **PER_QUANTITY), "Pass only one"),
        (lambda: nr.multivariate_nested_rhat(STARTS[None], **PER_QUANTITY), "needs whole chains"),
        (lambda: nr.nested_rstar(STARTS[None], **PER_QUANTITY), "needs whole chains"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
