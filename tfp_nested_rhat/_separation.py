"""Finding long chains that never meet, which agreeing superchains do not rule out.

Honest short chains need not overlap either, but their means are scattered like draws from the target. Chains in
separate modes have means that crowd together on both sides of a gap. docs/calibration.md measures the false alarms.
"""

import tensorflow as tf

from tfp_nested_rhat._nests import shape_of

# More than one gap is examined, so that a stray chain cannot draw attention from the gap between two modes.
_NUM_GAPS = 3
# The chains on each side of a gap that are weighed. More would add nothing to a chance that is tiny already.
_NUM_NEIGHBOURS = 16


def gap_p_values(mean: tf.Tensor, stddev: tf.Tensor, typical: tf.Tensor, n: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The chances that honest chains would crowd so closely beside a gap that none of them spans.

    Args:
      mean: `[d, K * M]` chain means, ascending.
      stddev: The standard deviations of those chains.
      typical: `[d]`, the standard deviation of a typical chain.
      n: N.

    Returns:
      Two `[d]` tensors: the chance of the crowds on both sides, and that of a well-mixed crowd on either side.
    """
    gap = mean[:, 1:] - mean[:, :-1]
    clearance = gap - stddev[:, 1:] - stddev[:, :-1]
    return tf.cond(
        tf.reduce_any(clearance > 0),
        lambda: _weigh_gaps(mean, stddev, typical, n, gap, clearance),
        lambda: (tf.ones_like(typical),) * 2,
    )


def _weigh_gaps(
    mean: tf.Tensor, stddev: tf.Tensor, typical: tf.Tensor, n: tf.Tensor, gap: tf.Tensor, clearance: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    num_chains = shape_of(mean)[1]
    clearance, below = tf.math.top_k(clearance, tf.minimum(_NUM_GAPS, num_chains - 1))
    gap = tf.gather(gap, below, batch_dims=1)[..., None]

    def of_chains(x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
        return tf.gather(x, tf.clip_by_value(index, 0, num_chains - 1), batch_dims=1)

    def side(edge: tf.Tensor, direction: int, size: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        steps = tf.range(tf.minimum(_NUM_NEIGHBOURS, num_chains - 1))
        neighbours = edge[..., None] + direction * steps
        means, stddevs = of_chains(mean, neighbours), of_chains(stddev, neighbours)
        # Chains that sit still prove nothing: those of a discrete quantity crowd on its values.
        moved = (stddevs > 0) & (steps < size[..., None])
        # Means closer than their least standard error are so by luck.
        width = tf.abs(means - means[..., :1]) + stddevs / tf.sqrt(n)
        # A density with one mode is at least as high in a gap as on one of its sides. There, each chain after the
        # first lands within `width`, and not in the gap, with a chance of at most width / (width + gap).
        others = tf.cumsum(tf.cast(moved, tf.float64), axis=-1, exclusive=True)
        log_chance = tf.where(moved, -tf.math.xlog1py(others, gap / width), tf.zeros_like(width))
        chance = tf.exp(tf.reduce_min(log_chance, axis=-1)) * tf.cast(num_chains - 1, tf.float64)
        middle = edge + direction * (size // 2)
        reach = tf.abs(of_chains(mean, middle) - means[..., 0])
        # A side whose middle chain sits still is discrete, and is given the reach of a chain that moves.
        reach = tf.where(of_chains(stddev, middle) > 0, reach, tf.maximum(reach, typical[:, None]))
        # A tail has gaps too, so one side is enough only if its chains overlap, and it ends well short of the other.
        return chance, (reach < 1.5 * typical[:, None]) & (clearance > 2 * reach)

    def smallest(chance: tf.Tensor, counts: tf.Tensor) -> tf.Tensor:
        return tf.reduce_min(tf.where(counts & (chance < 1), chance, tf.ones_like(chance)), axis=1)

    low, low_suffices = side(below, -1, below + 1)
    high, high_suffices = side(below + 1, 1, num_chains - 1 - below)
    either = tf.minimum(smallest(low, low_suffices), smallest(high, high_suffices))
    return smallest(tf.maximum(low, high), clearance > 0), either
