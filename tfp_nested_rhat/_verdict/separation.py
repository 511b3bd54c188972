"""Finding long chains that never meet, which agreeing superchains do not rule out.

Honest short chains need not overlap either, but their means are scattered like draws from the target. Chains in
separate modes have means that crowd together on both sides of a gap. docs/calibration.md measures the false alarms.
"""

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of

# More than one gap is examined, so that a stray chain cannot draw attention from the gap between two modes.
_NUM_GAPS = 3
# The chains on each side of a gap that are weighed. More would add nothing to a chance that is tiny already.
_NUM_NEIGHBOURS = 16


def gap_p_values(mean: Array, stddev: Array, typical: Array, n: Array) -> tuple[Array, Array]:
    """The chances that honest chains would crowd so closely beside a gap that none of them spans.

    Args:
      mean: `[d, K * M]` chain means, ascending.
      stddev: The standard deviations of those chains.
      typical: `[d]`, the standard deviation of a typical chain.
      n: N.

    Returns:
      Two `[d]` arrays: the chance of the crowds on both sides, and that of a well-mixed crowd on either side.
    """
    xp = backend_of(mean)
    gap = mean[:, 1:] - mean[:, :-1]
    clearance = gap - stddev[:, 1:] - stddev[:, :-1]
    return xp.cond(
        xp.any(clearance > 0),
        lambda: _weigh_gaps(mean, stddev, typical, n, gap, clearance),
        lambda: (xp.ones_like(typical),) * 2,
    )


def _weigh_gaps(
    mean: Array, stddev: Array, typical: Array, n: Array, gap: Array, clearance: Array
) -> tuple[Array, Array]:
    xp = backend_of(mean)
    num_chains = xp.shape(mean)[1]
    clearance, below = xp.top_k(clearance, xp.minimum(_NUM_GAPS, num_chains - 1))
    gap = xp.take_by_row(gap, below)[..., None]

    def of_chains(x: Array, index: Array) -> Array:
        return xp.take_by_row(x, xp.minimum(xp.maximum(index, 0), num_chains - 1))

    def side(edge: Array, direction: int, size: Array) -> tuple[Array, Array]:
        steps = xp.arange(xp.minimum(_NUM_NEIGHBOURS, num_chains - 1))
        neighbours = edge[..., None] + direction * steps
        means, stddevs = of_chains(mean, neighbours), of_chains(stddev, neighbours)
        # Chains that sit still prove nothing: those of a discrete quantity crowd on its values.
        moved = (stddevs > 0) & (steps < size[..., None])
        # Means closer than their least standard error are so by luck.
        width = abs(means - means[..., :1]) + stddevs / xp.sqrt(n)
        # A density with one mode is at least as high in a gap as on one of its sides. There, each chain after the
        # first lands within `width`, and not in the gap, with a chance of at most width / (width + gap).
        counted = xp.astype(moved, np.float64)
        others = xp.cumsum(counted, axis=-1) - counted
        log_chance = xp.where(moved, -xp.xlog1py(others, gap / width), xp.zeros_like(width))
        chance = xp.exp(xp.min(log_chance, axis=-1)) * xp.astype(num_chains - 1, np.float64)
        middle = edge + direction * (size // 2)
        reach = abs(of_chains(mean, middle) - means[..., 0])
        # A side whose middle chain sits still is discrete, and is given the reach of a chain that moves.
        reach = xp.where(of_chains(stddev, middle) > 0, reach, xp.maximum(reach, typical[:, None]))
        # A tail has gaps too, so one side is enough only if its chains overlap, and it ends well short of the other.
        return chance, (reach < 1.5 * typical[:, None]) & (clearance > 2 * reach)

    def smallest(chance: Array, counts: Array) -> Array:
        return xp.min(xp.where(counts & (chance < 1), chance, xp.ones_like(chance)), axis=1)

    low, low_suffices = side(below, -1, below + 1)
    high, high_suffices = side(below + 1, 1, num_chains - 1 - below)
    either = xp.minimum(smallest(low, low_suffices), smallest(high, high_suffices))
    return smallest(xp.maximum(low, high), clearance > 0), either
