import numpy as np
import pytest
import tensorflow as tf

import tfp_nested_rhat as nr


def test_init_superchains_keeps_structure_and_dtype():
    points = {"a": [np.arange(6.0).reshape(3, 2), tf.constant([True, False, True])], "b": ["x", "y", "z"]}
    state = nr.init_superchains(points, 2)
    np.testing.assert_array_equal(state["a"][0], np.repeat(points["a"][0], 2, axis=0), strict=True)
    assert state["a"][1].numpy().tolist() == [True, True, False, False, True, True]
    assert state["b"].numpy().tolist() == [b"x", b"x", b"y", b"y", b"z", b"z"]


@pytest.mark.parametrize("jit_compile", [False, True])
@pytest.mark.parametrize("size", [None, 2])
def test_init_superchains_in_a_graph(jit_compile, size):
    traced = tf.function(lambda x: nr.init_superchains(x, 2), jit_compile=jit_compile)
    concrete = traced.get_concrete_function(tf.TensorSpec([size]))
    assert concrete.structured_outputs.shape.as_list() == [size and 4]
    assert concrete(tf.constant([1.0, 2.0])).numpy().tolist() == [1, 1, 2, 2]


@pytest.mark.parametrize(
    ("points", "m", "message"),
    [
        (np.ones(3), 0, "`num_subchains` must be an integer of at least 1, but is 0"),
        (1.0, 2, r"`start_points` has shape \(\)"),
        ([np.ones(3), np.ones(4)], 2, "disagree on the number of superchains"),
    ],
)
def test_init_superchains_bad_input(points, m, message):
    with pytest.raises(ValueError, match=message):
        nr.init_superchains(points, m)


POINTS = np.random.default_rng(0).normal(size=(4, 2))


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (tf.tile(POINTS, [8, 1]), "tile"),
        (np.tile(POINTS, [3, 1]), "tile"),
        (np.tile(np.arange(4), 8), "tile"),
        ({"good": np.repeat(POINTS, 8, axis=0), "bad": np.tile(POINTS, [8, 1])}, r"\['bad'\].*tile"),
        (np.repeat(np.arange(8.0), 4), "num_superchains=8"),
        (np.zeros(6), "not a positive multiple"),
        ([np.zeros(8), np.zeros(4)], "disagree on the number of chains"),
    ],
)
def test_start_states_that_defeat_the_diagnostic(state, message):
    with pytest.raises(ValueError, match=message):
        nr.NestedRhatReducer(4).initialize(state)


@pytest.mark.parametrize(
    "state",
    [
        nr.init_superchains(POINTS, 8),
        np.random.default_rng(0).normal(size=(32, 2)),
        np.random.default_rng(0).integers(2, size=32),
    ],
    ids=["superchains", "warm", "warm and discrete"],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_legitimate_start_states(state):
    assert nr.NestedRhatReducer(4).initialize(state).step == 0


def test_one_start_for_all_chains_warns():
    with pytest.warns(UserWarning, match="same point"):
        nr.NestedRhatReducer(4).initialize(np.zeros([32, 2]))
