"""Whether the ensemble as a whole has moved, which no comparison of superchains can show."""

import tensorflow as tf

from tfp_nested_rhat import _agreement, _ranks
from tfp_nested_rhat._graphs import map_columns


def drift_p_values(before: tf.Tensor, after: tf.Tensor) -> tf.Tensor:
    """Tests each column of two `[chains, d]` snapshots for a change in location or spread.

    It is a paired t-test on normal scores, so it holds for any distribution and any correlation between the two.
    """
    return map_columns(_p_values, before, after)


def _p_values(before: tf.Tensor, after: tf.Tensor) -> tf.Tensor:
    rows = _ranks.without_nans(tf.transpose(tf.concat([before, after], axis=0)))
    scores = _ranks.normal_scores(tf.concat([rows, _ranks.fold(rows)], axis=0))
    change = tf.subtract(*tf.split(scores, 2, axis=1))
    n = tf.constant(len(before), tf.float64)
    explained = tf.math.divide_no_nan(tf.square(tf.reduce_mean(change, 1)), tf.reduce_mean(tf.square(change), 1))
    p = tf.math.betainc((n - 1) / 2, tf.constant(0.5, tf.float64), tf.maximum(1 - explained, 0))
    return _agreement.any_of(tf.minimum(*tf.split(p, 2)), 2)
