"""What is decided from a model's graph: the size of a block of chains, and whether to use XLA."""

import jax.numpy as jnp
import numpy as np
import pytest
import tensorflow as tf
from helpers import SMALL, assert_means, normal_log_prob, wide_starts

import tfp_nested_rhat as nr
from tfp_nested_rhat._engines import blocks
from tfp_nested_rhat._models.reading import read_model
from tfp_nested_rhat._sampling.density.target import Target


def block(log_prob, framework="tensorflow", size=1):
    """The one in which all chains run."""
    model = read_model(log_prob, None, framework)
    return Target(model, np.zeros([8, size], np.float32), 128, 2048, narrow=True).density.block_for(2048)


@pytest.mark.parametrize(("framework", "total"), [("tensorflow", tf.reduce_sum), ("jax", jnp.sum)])
def test_blocks_fit_the_cache_unless_the_data_do_not(framework, total):
    def of_rows(n):
        return block(lambda x: -total((x - np.zeros(n, np.float32)) ** 2, axis=1), framework)

    assert [of_rows(n).size for n in (100, 10**5, 10**6)] == [64, 4, 2]
    design = np.zeros([32, 10**5], np.float32)
    assert block(lambda x: -total((x @ design) ** 2, axis=1), framework, 32).size == 32


def test_draws_are_right_when_blocks_do_not_divide_the_chains(monkeypatch):
    sizes = []
    monkeypatch.setattr(blocks, "_MAX_BYTES", 2**11)
    options = {"num_superchains": 3, "num_subchains": 37}
    assert_means(
        nr.sample(lambda x: sizes.append(len(x)) or normal_log_prob(x), wide_starts()[:3], seed=0, **options), 0, 1
    )
    assert 111 % sizes[-1]


def test_rows_against_rows_are_refused():
    y = np.zeros(10**6, np.float32)
    with pytest.raises(MemoryError, match="rows against rows"):
        nr.sample(lambda x: tf.reduce_sum(normal_log_prob(x[:, :1, None] + y[:, None] - y), 1), wide_starts(), **SMALL)


def test_xla_is_left_out_for_a_gaussian_process_and_kept_for_a_regression():
    def process(x):
        return normal_log_prob(tf.linalg.diag_part(tf.linalg.cholesky(tf.exp(x[..., None]) * tf.eye(30) + 1)))

    assert not block(process).traced.costs.is_compiled
    assert block(lambda x: normal_log_prob(x - tf.zeros(1000))).traced.costs.is_compiled
