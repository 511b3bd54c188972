"""`sample` on JAX functions, with any release of TFP. Estimates are held to 4.5 standard errors."""

import dataclasses
import functools
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability
from helpers import SMALL, assert_means, normal_log_prob, wide_starts

import tfp_nested_rhat
from tfp_nested_rhat import jax as nr
from tfp_nested_rhat._jax import bridge

pytestmark = pytest.mark.newest


def log_prob(x):
    return -0.5 * jnp.sum(x**2, axis=-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Line:
    slope: jax.Array
    intercept: jax.Array


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_pytree_with_a_clean_log(caplog, capfd, tmp_path):
    def one(line):
        return log_prob(line.slope - 3) + log_prob(line.intercept[None] / 10)

    sampler = nr.Sampler(jax.vmap(one), derived_fn=lambda line: {"total": line.slope.sum(-1)}, **SMALL)
    starts = Line(wide_starts()[:, :2], wide_starts()[:, 2])
    with caplog.at_level(logging.WARNING):
        result = sampler.run(starts, seed=jax.random.key(0), checkpoint_dir=tmp_path)
    assert (caplog.text, capfd.readouterr()) == ("", ("", ""))
    assert result.converged
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves([result.draws, result.stats, result.diagnosis]))
    assert np.all(abs(result.draws.slope.mean((0, 1)) - 3) < 4.5 / 16)
    assert abs(result.draws.intercept.std() - 10) < 4.5 * 10 / 512**0.5
    np.testing.assert_allclose(result.derived["total"], result.draws.slope.sum(-1), rtol=1e-6)
    again = sampler.run(starts, seed=jax.random.key(0), checkpoint_dir=tmp_path)
    np.testing.assert_array_equal(again.draws.slope, result.draws.slope)
    assert len(sampler.run(resume=result).draws.slope) == 2
    assert result.to_arviz().posterior["slope"].shape == (256, 1, 2)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_factorization_in_float64():
    """On a CPU, JAX leaves these to LAPACK, which TensorFlow's XLA cannot call."""

    def one(x):
        return log_prob(x) + jnp.log(jnp.linalg.cholesky(jnp.diag(jnp.exp(2 * x)))[0, 0])

    with bridge._x64(True):
        result = nr.sample(jax.vmap(one), np.float64(wide_starts()), seed=0, **SMALL)
    assert result.draws.dtype == np.float64
    assert_means(result, [1, 0, 0], 1)


def test_many_rows_are_taken_in_blocks():
    sizes, rows = [], np.zeros(10**6, np.float32)
    sampler = nr.Sampler(lambda x: sizes.append(len(x)) or log_prob(x - rows), **SMALL)
    assert sampler._build(jnp.asarray(wide_starts()[:, :1])).target.density.first.size == sizes[-1] < 64


def test_the_papers_kernel():
    kernel = functools.partial(nr.chees_hmc, step_size=1.0)
    assert_means(nr.sample(log_prob, wide_starts(), seed=0, kernel=kernel, **SMALL), 0, 1)


@pytest.mark.parametrize(
    ("door", "model", "message"),
    [
        (tfp_nested_rhat, log_prob, "calls jax.*from tfp_nested_rhat import jax as nr"),
        (tfp_nested_rhat, jax.jit(log_prob), "calls jax.*from tfp_nested_rhat import jax as nr"),
        (tfp_nested_rhat, jax.vmap(log_prob), "calls jax.*from tfp_nested_rhat import jax as nr"),
        (nr, normal_log_prob, "calls tensorflow.*import tfp_nested_rhat as nr"),
        (nr, tensorflow_probability.distributions.Normal(0.0, 1.0), "TFP on tensorflow"),
        (nr, lambda x: -jnp.sum(x**2), "one value per chain.*jax.vmap"),
        (nr, lambda x: jnp.ones([3, 3]) @ x, "256 is the number of chains.*jax.vmap"),
    ],
)
def test_bad_input(door, model, message):
    with pytest.raises(ValueError, match=message):
        door.sample(model, wide_starts(), **SMALL)


def test_a_tensorflow_that_cannot_read_this_jax(monkeypatch):
    def convert(*_, **__):
        raise tf.errors.InvalidArgumentError(None, None, "Cannot deserialize computation")

    monkeypatch.setattr("jax.experimental.jax2tf.convert", convert)
    monkeypatch.setattr(bridge, "_jax2tf", bridge._jax2tf.__wrapped__)
    with pytest.raises(
        ImportError, match=r"cannot hand a function to TensorFlow.*Cannot deserialize.*jit_compile=False"
    ):
        nr.sample(log_prob, wide_starts(), **SMALL)
    assert_means(nr.sample(log_prob, wide_starts(), seed=0, jit_compile=False, **SMALL), 0, 1)
