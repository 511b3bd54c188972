"""One core gives the same results on NumPy and on TensorFlow, and needs no framework itself."""

import pickle

import numpy as np
import pytest
import tensorflow as tf
from helpers import assert_same_rhat, assert_same_tensors, disagreeing_draws, fold, oracle, python, streamed

import tfp_nested_rhat as nr
from tfp_nested_rhat._backends import numpy_backend, philox
from tfp_nested_rhat._tensorflow import backend as tensorflow_backend

DRAWS = disagreeing_draws(5, 4, 8, [2])


def everything(x, k=4, **levels):
    reducer = nr.NestedRhatReducer(k)
    return [
        nr.nested_rhat(x, k),
        nr.nested_rhat(x, k, method="rank"),
        nr.diagnose(x, k, **levels),
        nr.local_nested_rhat(x, k, quantiles=[0.3, 0.6]),
        nr.multivariate_nested_rhat(x, k, num_permutations=19),
        reducer.diagnose(fold(reducer, x)),
    ]


def test_backends_have_the_same_operations():
    assert [name for name in numpy_backend.__all__ if not hasattr(tensorflow_backend, name)] == []


def test_the_core_runs_without_a_framework():
    printed = python("""
import sys
import numpy as np
sys.modules["tensorflow"] = sys.modules["tensorflow_probability"] = sys.modules["jax"] = None
from tfp_nested_rhat._api import local, multivariate, stored, streaming
draws = np.random.default_rng(0).normal(size=(1, 64, 2))
draws[:, :16, 1] += 9
print(stored.diagnose({"b": [draws[..., 0], draws], "a": draws[..., 0]}, 4).to_json())
""")
    assert "differ in location for b.1[1]." in printed


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("convert", [np.asarray, tf.constant, tf.Variable])
def test_host_data_stays_out_of_tensorflow(monkeypatch, convert):
    expected = everything(DRAWS)
    monkeypatch.delattr(tensorflow_backend, "sqrt")
    assert_same_tensors(everything(convert(DRAWS)), expected)
    assert nr.diagnose(convert(np.full_like(DRAWS, np.inf)), 4).reason == nr.Status.NOT_FINITE


def test_eager_tensors_on_an_accelerator(monkeypatch):
    expected = everything(DRAWS)
    monkeypatch.setattr(tensorflow_backend, "is_on_host", lambda x: False)
    monkeypatch.delattr(numpy_backend, "sqrt")
    assert_same_tensors(everything(tf.constant(DRAWS)), expected, rtol=1e-7)


@pytest.mark.slow
def test_results_land_on_the_callers_device():
    printed = python("""
import tensorflow as tf
import tfp_nested_rhat as nr
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
with tf.device("CPU:1"):
    print(nr.nested_rhat(tf.random.stateless_normal([4, 256, 300], [0, 0]), 4, method="rank").device)
""")
    assert printed.strip().endswith("CPU:1")


def test_known_draws_with_arguments_that_only_the_graph_knows():
    traced = tf.function(lambda k, alpha: everything(DRAWS, k, alpha=alpha), autograph=False)
    assert_same_tensors(traced(tf.constant(4), tf.constant(0.25)), everything(DRAWS, alpha=0.25), rtol=1e-7)


def test_in_a_saved_model(tmp_path):
    module = tf.Module()
    module.diagnose = tf.function(lambda x: nr.diagnose(x, 4), [tf.TensorSpec([None, None, 2], tf.float64)])
    tf.saved_model.save(module, str(tmp_path))
    found = tf.saved_model.load(str(tmp_path)).diagnose(DRAWS)
    assert_same_tensors(found._asdict(), nr.diagnose(DRAWS, 4)._asdict(), rtol=1e-7)


@pytest.mark.parametrize("rhat", [nr.nested_rhat, streamed])
def test_gradients_match_finite_differences(rhat):
    x, direction = tf.Variable(DRAWS), disagreeing_draws(5, 4, 8, [2], seed=1)
    with tf.GradientTape() as tape:
        value = rhat(x, 4)
    slope = (oracle(DRAWS + 1e-6 * direction, 4) - oracle(DRAWS - 1e-6 * direction, 4)) / 2e-6
    np.testing.assert_allclose(np.sum(tape.gradient(value, x) * direction, axis=(0, 1)), slope, rtol=1e-6)


@pytest.mark.parametrize("size", [1, 7, 30_000])
def test_permutations_are_tensorflows(size):
    expected = [tf.argsort(tf.random.stateless_uniform([size], [seed, 0], alg="philox")) for seed in range(3)]
    np.testing.assert_array_equal(list(philox.permutations(size, 3)), expected)


@pytest.mark.parametrize("jit_compile", [False, True])
@pytest.mark.parametrize("rhat", [nr.nested_rhat, streamed])
def test_the_statistic_needs_no_float64(monkeypatch, rhat, jit_compile):
    z = disagreeing_draws(200, 4, 8, disagreement=0.1)
    last = np.arange(32) >= 24
    hard = [z, 1e4 + z / 100, 1e-30 * z, 1e30 * z, z / 500 + 1e4 * last, np.where(last, 1e30, z)]
    draws = np.stack(hard, axis=-1).astype(np.float32)
    monkeypatch.setattr(tensorflow_backend, "widest_float", lambda: np.dtype(np.float32))
    traced = tf.function(lambda x: rhat(x, 4), jit_compile=jit_compile, autograph=False)
    assert "DT_DOUBLE" not in str(traced.get_concrete_function(tf.constant(draws)).graph.as_graph_def())
    assert_same_rhat(traced(tf.constant(draws)), oracle(draws, 4), rtol=1e-5)


def test_public_functions_and_results_can_be_pickled():
    for fn in (nr.nested_rhat, nr.diagnose, nr.init_superchains):
        assert pickle.loads(pickle.dumps(fn)) is fn
    found = nr.diagnose(DRAWS, 4)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
