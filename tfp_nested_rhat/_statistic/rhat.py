"""From per-chain moments to nested R-hat (Definition 2.2)."""

from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of, numpy_backend, quietly
from tfp_nested_rhat._base.arguments import check_count, require
from tfp_nested_rhat._base.blocks import map_columns
from tfp_nested_rhat._base.nests import Nest, dtype_of, join_columns, map_structure, shape_of
from tfp_nested_rhat._statistic.moments import Moments, unit_of


class Chains(NamedTuple):
    """Chain moments in the user's units, in which no chain limits another's precision."""

    mean: Array
    """`[K, M, ...]`, less `loc`."""
    stddev: Array
    """`[K, M, ...]`, and 0 if N is 1."""
    loc: Array
    """`[1, 1, ...]`, or `[K, 1, ...]` if each superchain has its own."""

    def scaled(self) -> tuple[Array, Array, Array]:
        """The means and variances in a unit in which they can be summed, and that unit.

        Beside a huge chain the others may underflow, which a sum does not notice, but ranks would.
        """
        xp = backend_of(self.mean)
        unit = unit_of(xp.maximum(abs(self.mean), self.stddev), axis=(0, 1))
        return self.mean / unit, xp.square(self.stddev / unit), unit


class Variances(NamedTuple):
    """The three terms of Definition 2.2. The last two are averaged over superchains."""

    between_superchains: Array
    between_chains: Array
    within_chains: Array

    def rhat(self, scale: Any = 1.0) -> Array:
        """`scale` is the unit of the superchain means behind the first term, over that of the chains."""
        xp = backend_of(self.between_superchains)
        ratio = self.between_superchains / (self.between_chains + self.within_chains)
        rhat = xp.sqrt(1 + scale * (scale * ratio))
        # The square can overflow where R-hat does not. The inner choice keeps the gradient finite.
        huge = rhat == np.inf
        return xp.where(huge, scale * xp.sqrt(xp.where(huge, ratio, 1)), rhat)


def group_chains(moments: Moments, num_superchains: Any, shared_loc: bool = True) -> Chains:
    """Groups the moments of a single array by superchain. One `loc` for all needs the widest float."""
    xp = backend_of(num_superchains, *moments)
    num_chains, *event_shape = shape_of(moments.origin)
    shape = [num_superchains, num_chains // num_superchains, *event_shape]
    dtype = xp.widest_float() if shared_loc else dtype_of(moments.origin)
    origin, offset, spread = (xp.reshape(xp.astype(x, dtype), shape) for x in moments[1:])
    loc = _nearest_zero(origin, (0, 1) if shared_loc else 1)
    # Draws that were never made must not look like a constant, nor a spread that overflowed like agreement.
    known = xp.isfinite(spread) & (moments.count > 0)
    mean = xp.where(known, (origin - loc) + offset, np.nan)
    return Chains(mean, spread / xp.sqrt(xp.astype(xp.maximum(moments.count - 1, 1), dtype)), loc)


def _nearest_zero(x: Array, axis: Any) -> Array:
    """The point of the range that is nearest 0. Subtracting it makes no value larger, and so costs none its digits."""
    xp = backend_of(x)
    return xp.minimum(xp.maximum(xp.min(x, axis, keepdims=True), 0), xp.max(x, axis, keepdims=True))


def variances(mean: Array, variance: Array) -> Variances:
    """Splits the variance of chains with the given `[K, M, ...]` means and variances."""
    superchain_mean, *within = _within_superchains(mean, variance)
    return Variances(_mean_and_variance(superchain_mean, axis=0)[1], *within)


def _within_superchains(mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The mean of each superchain, and the last two terms of `Variances`."""
    xp = backend_of(mean)
    superchain_mean, between_chains = _mean_and_variance(mean, axis=1)
    return superchain_mean, xp.mean(between_chains, axis=0), xp.mean(xp.mean(variance, axis=1), axis=0)


def _mean_and_variance(x: Array, axis: int) -> tuple[Array, Array]:
    """The sample variance is exactly 0 for one value, and for equal values."""
    xp, before = backend_of(x), (slice(None),) * axis
    first = x[(*before, slice(1))]
    x = x - first
    mean = xp.mean(x, axis, keepdims=True)
    degrees_of_freedom = xp.astype(xp.maximum(shape_of(x)[axis] - 1, 1), xp.dtype(x))
    return (first + mean)[(*before, 0)], xp.sum(xp.square(x - mean), axis) / degrees_of_freedom


def rhat_of_moments(moments: Moments, num_superchains: Any) -> Nest:
    """Nested R-hat for each part, in the dtype of its moments."""

    def of_part(*part: Array) -> Array:
        xp = backend_of(num_superchains, moments.count, *part)
        columns = [join_columns(xp.asarray(x), 1) for x in part]
        (rhat,) = map_columns(lambda *x: [_rhat(Moments(moments.count, *x), num_superchains)], *columns, is_light=True)
        return xp.reshape(rhat, shape_of(part[0])[1:])

    return map_structure(of_part, *moments[1:])


@quietly
def _rhat(moments: Moments, num_superchains: Any) -> Array:
    """Chains and superchains each have their own zero and unit, so that float32 is enough however far apart."""
    chains = group_chains(moments, num_superchains, shared_loc=False)
    xp = backend_of(chains.mean)
    mean, variance, chain_unit = chains.scaled()
    small = chains.loc, chain_unit, *_within_superchains(mean, variance)
    loc, chain_unit, superchain_mean, *within = (xp.astype(x, xp.widest_float()) for x in small)
    superchain_mean = (loc - _nearest_zero(loc, 0))[:, 0] + chain_unit * superchain_mean
    unit = unit_of(superchain_mean, axis=0)
    rhat = Variances(_mean_and_variance(superchain_mean / unit, axis=0)[1], *within).rhat(unit / chain_unit)
    defined = (moments.count > 1) | (shape_of(mean)[1] > 1)
    return xp.astype(xp.where(defined, rhat, np.nan), dtype_of(moments.origin))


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
    xp = backend_of(num_subchains, tolerance)
    if xp is not numpy_backend:
        num_subchains, tolerance = (xp.astype(x, xp.widest_float()) for x in (num_subchains, tolerance))
    return threshold(num_subchains, tolerance)


def threshold(num_subchains: Any, tolerance: Any) -> Any:
    return (1 + 1 / num_subchains + tolerance) ** 0.5
