"""Local nested R-hat, after Moins, Arbel, Dutfoy and Girard (2022)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_nested_rhat import _agreement, _ranks, _statistic
from tfp_nested_rhat._arguments import check_tolerance
from tfp_nested_rhat._draws import read_draws
from tfp_nested_rhat._graphs import map_columns, plain_python
from tfp_nested_rhat._nests import Nest, join_columns, shape_of, split_columns

_QUANTILES = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99)


class LocalNestedRhat(NamedTuple):
    quantiles: tf.Tensor
    """`[Q]` probabilities."""
    rhat: Nest
    """`[Q, ...]`: nested R-hat of being at most each quantile; NaN where every draw is."""
    max_rhat: Nest
    """`[...]`: the largest of them."""
    p_value: Nest
    """`[...]`: against agreement at every quantile. It allows for the Q looks, but not for other quantities."""


@plain_python
def local_nested_rhat(
    chains_states: Nest,
    num_superchains: int | None = None,
    *,
    quantiles: Sequence[float] = _QUANTILES,
    tolerance: float = 1e-4,
    **layout: Any,
) -> LocalNestedRhat:
    """Finds where in its distribution the superchains disagree about each quantity.

    Args:
      chains_states: Nest of arrays of shape `[N, K * M, ...]`.
      num_superchains: K.
      quantiles: Probabilities strictly between 0 and 1, at which to cut the pooled draws.
      tolerance: As for `diagnose`.
      **layout: `superchain_ids` and the other arguments with which `nested_rhat` finds the chains.
    """
    probabilities = np.asarray(quantiles, np.float64)
    if probabilities.ndim != 1 or not probabilities.size or not np.all((probabilities > 0) & (probabilities < 1)):
        raise ValueError(f"`quantiles` must list probabilities strictly between 0 and 1, but is {quantiles}.")
    allowed = check_tolerance(tolerance)
    draws = read_draws(chains_states, num_superchains, **layout)
    values = draws.tensors()
    columns = map_columns(lambda x: _local(x, draws.num_superchains, probabilities, allowed), join_columns(values, 2))
    return LocalNestedRhat(tf.constant(probabilities), *(split_columns(x, values, 2) for x in columns))


def _local(
    draws: tf.Tensor, num_superchains: Any, probabilities: np.ndarray, tolerance: tf.Tensor
) -> tuple[tf.Tensor, ...]:
    num_draws, num_chains, num_columns = shape_of(draws)
    num_subchains, size, n = (
        num_chains // num_superchains,
        num_draws * num_chains,
        tf.cast(num_draws, tf.float64),
    )
    ascending = tf.sort(_ranks.without_nans(tf.transpose(tf.reshape(draws, [size, num_columns]))))
    cuts = tf.gather(ascending, tf.cast(probabilities * tf.cast(size - 1, tf.float64), tf.int32), axis=1)
    shares = [tf.reduce_sum(tf.cast(draws <= cut, tf.float64), axis=0) / n for cut in tf.unstack(cuts, axis=1)]
    mean = tf.reshape(tf.stack(shares, axis=1), [num_superchains, num_subchains, len(shares) * num_columns])
    rhat = _statistic.variances(mean, mean * (1 - mean) * n / tf.maximum(n - 1, 1)).rhat()
    rhat, p_value = (tf.reshape(x, [len(shares), num_columns]) for x in (rhat, _agreement.p_value(mean, tolerance)))
    largest = tf.reduce_max(_ranks.without_nans(rhat), axis=0)
    p_value = _agreement.any_of(tf.reduce_min(p_value, axis=0), len(shares))
    defined = tf.reduce_all(tf.math.is_finite(draws), axis=[0, 1]) & (largest > 0)
    nan = tf.constant(math.nan, tf.float64)
    return (
        tf.where(defined, rhat, nan),
        tf.where(defined, largest, nan),
        tf.where(defined & (num_subchains > 1), p_value, nan),
    )
