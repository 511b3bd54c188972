"""From per-chain moments to nested R-hat (Definition 2.2)."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._arguments import check_count, require
from tfp_nested_rhat._graphs import graph_when_eager
from tfp_nested_rhat._moments import Moments, unit_of
from tfp_nested_rhat._nests import Nest, shape_of


class Chains(NamedTuple):
    """Chain moments in float64 and in the user's units, in which no chain's value limits another's precision."""

    mean: tf.Tensor
    """`[K, M, ...]`, less `loc`."""
    stddev: tf.Tensor
    """`[K, M, ...]`, and 0 if N is 1."""
    loc: tf.Tensor
    """`[...]`."""

    def scaled(self) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The means and variances in a unit in which they can be summed, and that unit.

        Beside a huge chain the others may underflow, which a sum does not notice, but ranks would.
        """
        unit = unit_of(tf.maximum(tf.abs(self.mean), self.stddev), axis=[0, 1])
        return self.mean / unit, tf.square(self.stddev / unit), unit


class Variances(NamedTuple):
    """The three terms of Definition 2.2. The last two are averaged over superchains."""

    between_superchains: tf.Tensor
    between_chains: tf.Tensor
    within_chains: tf.Tensor

    def rhat(self) -> tf.Tensor:
        return tf.sqrt(1 + self.between_superchains / (self.between_chains + self.within_chains))


def group_chains(moments: Moments, num_superchains: Any) -> Chains:
    """Groups the moments of a single tensor by superchain."""
    origin, offset, spread = (tf.cast(x, tf.float64) for x in moments[1:])
    num_chains, *event_shape = shape_of(origin)
    shape = [num_superchains, num_chains // num_superchains, *event_shape]
    # The point of their range that is nearest 0. Subtracting it makes no value larger, and so costs none its digits.
    loc = tf.minimum(tf.maximum(tf.reduce_min(origin, axis=0), 0), tf.reduce_max(origin, axis=0))
    # Draws that were never made must not look like a constant, nor a spread that overflowed like agreement.
    known = (moments.count > 0) & tf.math.is_finite(spread)
    mean = tf.where(known, (origin - loc) + offset, tf.constant(np.nan, tf.float64))
    stddev = spread / tf.sqrt(tf.cast(tf.maximum(moments.count - 1, 1), tf.float64))
    return Chains(tf.reshape(mean, shape), tf.reshape(stddev, shape), loc)


def variances(mean: tf.Tensor, variance: tf.Tensor) -> Variances:
    """Splits the variance of chains with the given `[K, M, ...]` means and variances."""
    superchain_mean, between_chains = _mean_and_variance(mean, axis=1)
    _, between_superchains = _mean_and_variance(superchain_mean, axis=0)
    return Variances(between_superchains, tf.reduce_mean(between_chains, axis=0), tf.reduce_mean(variance, axis=[0, 1]))


def _mean_and_variance(x: tf.Tensor, axis: int) -> tuple[tf.Tensor, tf.Tensor]:
    """The sample variance is exactly 0 for one value, and for equal values."""
    first = x[(slice(None),) * axis + (slice(1),)]
    x -= first
    mean = tf.reduce_mean(x, axis, keepdims=True)
    degrees_of_freedom = tf.cast(tf.maximum(shape_of(x)[axis] - 1, 1), x.dtype)
    variance = tf.reduce_sum(tf.math.squared_difference(x, mean), axis) / degrees_of_freedom
    return tf.squeeze(first + mean, axis), variance


def rhat_of_moments(moments: Moments, num_superchains: Any) -> Nest:
    """Nested R-hat for each part, in the dtype of its moments."""
    return tf.nest.map_structure(lambda *part: _rhat(num_superchains, moments.count, *part), *moments[1:])


@graph_when_eager
def _rhat(num_superchains: Any, count: tf.Tensor, *part: tf.Tensor) -> tf.Tensor:
    mean, variance, _ = group_chains(Moments(count, *part), num_superchains).scaled()
    rhat = variances(mean, variance).rhat()
    defined = (count > 1) | (shape_of(mean)[1] > 1)
    return tf.cast(tf.where(defined, rhat, tf.constant(np.nan, tf.float64)), part[0].dtype)


def nested_rhat_threshold(num_subchains: int, tolerance: float = 1e-4) -> Any:
    """The paper's threshold on nested R-hat for one draw per chain: `sqrt(1 + 1/M + tolerance)`.

    It is about the *typical* value of a converged quantity, which therefore exceeds it nearly half the time.
    For a verdict, use `diagnose`.

    Args:
      num_subchains: M, the number of chains in each superchain.
      tolerance: The nonstationary variance to allow, as a share of one chain's persistent variance.

    Returns:
      A float, or a float64 tensor if an argument is unknown at trace time.
    """
    num_subchains = check_count(num_subchains, "num_subchains", 1)
    require(tolerance >= 0, "`tolerance` is a variance, so it must be at least 0, but is {}.", tolerance)
    if tf.is_tensor(num_subchains) or tf.is_tensor(tolerance):
        num_subchains, tolerance = (
            tf.cast(tf.convert_to_tensor(x, dtype_hint=tf.float64), tf.float64) for x in (num_subchains, tolerance)
        )
    return threshold(num_subchains, tolerance)


def threshold(num_subchains: Any, tolerance: Any) -> Any:
    return (1 + 1 / num_subchains + tolerance) ** 0.5
