"""What is decided from a model's graph: the size of a block of chains, and whether to use XLA."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import SMALL, assert_means, normal_log_prob, wide_starts

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling.density import blocks
from tfp_nested_rhat._sampling.density.compiled import Target
from tfp_nested_rhat._sampling.model.reading import Model


def target(log_prob):
    return Target(Model(log_prob, None), tf.zeros([8, 1]), 128, 2048, jit_compile=True)


def test_ten_times_the_rows_take_no_more_memory():
    fewer, more = (target(lambda x, n=n: normal_log_prob(x - tf.zeros(n))).density for n in (10**5, 10**6))
    assert more.block_for(2048).size < fewer.block_for(2048).size / 4
    assert more.block_for(2048).costs.num_bytes < 2 * fewer.block_for(2048).costs.num_bytes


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

    assert not target(process).uses_xla
    assert target(lambda x: normal_log_prob(x - tf.zeros(1000))).uses_xla
