"""The split and rank-normalized forms of nested R-hat, after Vehtari et al. (2021) and as ArviZ defines them."""

import functools
import math
from typing import Any

import tensorflow as tf

from tfp_nested_rhat import _moments, _ranks, _statistic
from tfp_nested_rhat._graphs import map_columns
from tfp_nested_rhat._nests import join_columns, shape_of, split_columns

METHODS = ("split", "z_scale", "folded", "rank")


def rhat(draws: tf.Tensor, num_superchains: Any, method: str) -> tf.Tensor:
    """From float draws of shape `[N, K * M, ...]` to `[...]`."""
    columns = map_columns(functools.partial(_rhat, num_superchains, method), join_columns(draws, 2))
    return split_columns(columns, draws, 2)


def _rhat(num_superchains: Any, method: str, draws: tf.Tensor) -> tf.Tensor:
    halves = _split(draws)
    num_draws, num_chains, num_columns = shape_of(halves)

    def plain(x: tf.Tensor) -> tf.Tensor:
        return _statistic.rhat_of_moments(_moments.of_draws(x), num_superchains)

    def ranked(rows: tf.Tensor) -> tf.Tensor:
        scores = _ranks.normal_scores(_ranks.without_nans(rows))
        return plain(tf.reshape(tf.transpose(scores), [num_draws, num_chains, num_columns]))

    if method == "split":
        value = plain(halves)
    else:
        rows = _ranks.without_nans(tf.transpose(tf.reshape(halves, [num_draws * num_chains, num_columns])))
        value = ranked(_ranks.fold(rows) if method == "folded" else rows)
        if method == "rank":
            # Folding can leave a constant, and its NaN must not hide the bulk value.
            tail = ranked(_ranks.fold(rows))
            value = tf.where(tail > value, tail, value)
    return tf.where(tf.reduce_any(tf.math.is_nan(draws), [0, 1]), tf.constant(math.nan, value.dtype), value)


def _split(draws: tf.Tensor) -> tf.Tensor:
    """Makes the halves of each chain subchains of its superchain. One draw stays whole; an odd middle one goes."""
    num_draws, num_chains, num_columns = shape_of(draws)
    maximum, minimum = (tf.maximum, tf.minimum) if tf.is_tensor(num_draws) else (max, min)
    length, num_halves = maximum(num_draws // 2, 1), minimum(num_draws, 2)
    halves = tf.stack([draws[:length], draws[num_draws - length :]], axis=2)[:, :, :num_halves]
    return tf.reshape(halves, [length, num_chains * num_halves, num_columns])
