"""Ranks and order statistics along the last axis of `[quantities, values]` tensors without NaNs."""

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._nests import shape_of


def normal_scores(x: tf.Tensor, order: tf.Tensor | None = None) -> tf.Tensor:
    """Replaces values by the float64 normal quantiles of their ranks. Ties share their mean rank.

    `order` is `tf.argsort(x)`, if that is known already.
    """
    n = shape_of(x)[1]
    # Blom's (1958) offset, as in Vehtari et al. (2021), for every whole and half rank.
    rank = 1 + tf.cast(tf.range(2 * n - 1), tf.float64) / 2
    table = tf.math.ndtri((rank - 3 / 8) / (tf.cast(n, tf.float64) + 1 / 4))
    if tf.executing_eagerly():
        return tf.constant(np.take(table, [_doubled_ranks_of_row(row) for row in np.asarray(x)]))
    return tf.gather(table, _doubled_ranks(x, tf.argsort(x) if order is None else order))


def _doubled_ranks(x: tf.Tensor, order: tf.Tensor) -> tf.Tensor:
    """For each value, the sum of the first and last places that it takes in its sorted row."""
    rows, n = shape_of(x)
    order = tf.reshape(order + n * tf.range(rows)[:, None], [-1])
    ascending = tf.reshape(tf.gather(tf.reshape(x, [-1]), order), [rows, n])
    starts_tie = tf.concat([tf.ones([rows, 1], tf.bool), ascending[:, 1:] != ascending[:, :-1]], axis=1)
    tie = tf.cumsum(tf.cast(tf.reshape(starts_tie, [-1]), tf.int32)) - 1
    place = tf.tile(tf.range(n), [rows])
    ends = tf.math.unsorted_segment_min(place, tie, rows * n) + tf.math.unsorted_segment_max(place, tie, rows * n)
    return tf.reshape(tf.math.unsorted_segment_sum(tf.gather(ends, tie), order, rows * n), [rows, n])


def _doubled_ranks_of_row(row: np.ndarray) -> np.ndarray:
    """`_doubled_ranks` in NumPy, which is several times as fast on a CPU."""
    # A radix sort on 16 bits at a time. Flipping these bits makes floats order as unsigned integers do.
    width = 8 * row.itemsize
    bits = row.view(f"i{row.itemsize}")
    keys = bits ^ ((bits >> (width - 1)) | np.iinfo(bits.dtype).min)
    order = np.lexsort([(keys >> shift).astype(np.uint16) for shift in range(0, width, 16)])
    ascending = row[order]
    edges = np.flatnonzero(np.concatenate([[True], ascending[1:] != ascending[:-1], [True]]))
    ranks = np.empty_like(order)
    ranks[order] = np.repeat(edges[:-1] + edges[1:] - 1, np.diff(edges))
    return ranks


def fold(x: tf.Tensor) -> tf.Tensor:
    """Distances from the median, which turn a difference in spread into one in location."""
    if tf.executing_eagerly():
        return tf.abs(x - np.median(x, axis=1, keepdims=True))
    ascending, n = tf.sort(x), shape_of(x)[1]
    return tf.abs(x - (ascending[:, (n - 1) // 2, None] + ascending[:, n // 2, None]) / 2)


def without_nans(x: tf.Tensor) -> tf.Tensor:
    return tf.where(tf.math.is_nan(x), tf.zeros_like(x), x)
