"""What the moments of its chains say about each quantity."""

from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of, quietly
from tfp_nested_rhat._base.nests import (
    shape_of,
)
from tfp_nested_rhat._draws.superchains import merge_axes
from tfp_nested_rhat._statistic import ranks
from tfp_nested_rhat._statistic.moments import Moments, hypot
from tfp_nested_rhat._statistic.rhat import Chains, group_chains, variances
from tfp_nested_rhat._verdict import agreement, separation
from tfp_nested_rhat._verdict.status import CLASSIC_MIN_DRAWS

# Chain summaries closer than this many within-chain standard deviations differ by rounding alone.
_TIE_WIDTH = 1e-4
# Whatever the chains' own spread, ties are at most this share of the interquartile range of their means.
_MAX_TIE_SHARE = 1e-2
# Chains whose standard deviation is this many interquartile ranges of their means have about 16 effective draws.
_MIXES_WELL = 3.0
# A discrete value that lasts this many draws over all chains is left in well under 1% of steps, if at all.
_MIN_DRAWS_APART = 500


class Evidence(NamedTuple):
    """What is known of each quantity before the others are considered. Every field has shape `[d]`."""

    rhat: Array
    f_ratio: Array
    p_value: Array
    spread_p_value: Array
    mean: Array
    stddev: Array
    chain_error: Array
    superchain_error: Array
    classic_rhat: Array
    classic_spread_rhat: Array
    frozen: Array
    """No chain has changed from one draw to the next."""
    continuous: Array
    stranded: Array
    """A chain sits still, far from others that mix well. Ranks would hide it, and it biases the mean."""
    pinned: Array
    """Every superchain has one value in all its draws."""
    separated_p_value: Array
    isolated_p_value: Array


class Design(NamedTuple):
    """K, M and N as float64 scalars."""

    k: Array
    m: Array
    n: Array


class _Lineup(NamedTuple):
    """The chains in order of their means, and what is usual among them."""

    order: Array
    """`[d, K * M]`."""
    means: Array
    """`[d, K * M]`, ascending."""
    stddevs: Array
    """`[d, K * M]`, in the chains' own order."""
    location: Array
    """`[K, M, d]`: each chain's mean, less the median one."""
    quartile_range: Array
    """`[d]`, of the means."""
    num_moved: Array
    typical_stddev: Array
    continuous: Array


@quietly
def weigh(moments: Moments, num_superchains: Any, tolerance: Array) -> Evidence:
    chains = group_chains(moments, num_superchains)
    xp = backend_of(chains.mean)
    design = Design(*(xp.astype(size, np.float64) for size in (*shape_of(chains.mean)[:2], moments.count)))
    lineup = _line_up(chains, design)
    return Evidence(
        **_estimate(chains, design),
        **_test_agreement(chains, lineup, design, tolerance),
        **_look_for_stillness(chains, lineup, design),
        **_look_for_gaps(lineup, design),
    )


def _line_up(chains: Chains, design: Design) -> _Lineup:
    xp = backend_of(chains.mean)
    means, stddevs = ranks.as_rows(chains.mean), ranks.as_rows(chains.stddev)
    num_chains, order = shape_of(means)[1], xp.argsort(means)
    means, num_moved = xp.take_by_row(means, order), xp.count_nonzero(stddevs, 1)
    num_gaps = xp.astype(xp.count_nonzero(means[:, 1:] != means[:, :-1], 1), np.float64)
    return _Lineup(
        order=order,
        means=means,
        stddevs=stddevs,
        location=chains.mean - means[:, num_chains // 2],
        quartile_range=means[:, 3 * (num_chains - 1) // 4] - means[:, (num_chains - 1) // 4],
        num_moved=num_moved,
        typical_stddev=_typical_stddev(stddevs, num_moved),
        continuous=num_gaps >= design.k * design.m / 2,
    )


def _typical_stddev(stddevs: Array, num_moved: Array) -> Array:
    """The lower median over the chains that moved, which no one chain can dominate; 0 unless two did."""
    xp = backend_of(stddevs)

    def median() -> Array:
        return xp.take_by_row(xp.sort(stddevs), shape_of(stddevs)[1] - 1 - xp.maximum(num_moved // 2, 1))

    return xp.cond(xp.any(num_moved > 1), median, lambda: xp.zeros_like(num_moved, np.float64))


def _estimate(chains: Chains, design: Design) -> dict[str, Array]:
    """The evidence that comes from sums over chains."""
    xp, (k, m, n) = backend_of(chains.mean), design
    mean, variance, unit = chains.scaled()
    nested = variances(mean, variance)
    # With each chain as its own superchain, the same formula is classic R-hat.
    mean, variance = (merge_axes(x, 0, 2)[:, None] for x in (mean, variance))
    classic = variances(mean, variance)
    # A chain's standard deviation varies half as much as its mean does, for Gaussian draws.
    classic_spread = variances(xp.sqrt(2 * variance), variance)
    sum_of_squares = n * (k * m - 1) * classic.between_superchains + k * m * (n - 1) * classic.within_chains
    return {
        "rhat": nested.rhat(),
        "f_ratio": agreement.f_ratio(nested, m),
        "mean": chains.loc[0, 0] + unit * xp.mean(mean, axis=(0, 1)),
        "stddev": unit * xp.sqrt(sum_of_squares / (k * m * n - 1)),
        "chain_error": unit * xp.sqrt(classic.between_superchains / (k * m)),
        "superchain_error": unit * xp.sqrt(nested.between_superchains / k),
        "classic_rhat": classic.rhat(),
        "classic_spread_rhat": classic_spread.rhat(),
    }


def _test_agreement(chains: Chains, lineup: _Lineup, design: Design, tolerance: Array) -> dict[str, Array]:
    xp, n = backend_of(chains.mean), design.n
    spread = hypot(abs(lineup.location), chains.stddev * xp.sqrt((n - 1) / n))
    width = _TIE_WIDTH * lineup.typical_stddev
    width = xp.where(lineup.quartile_range > 0, xp.minimum(width, _MAX_TIE_SHARE * lineup.quartile_range), width)
    return {
        "p_value": agreement.p_value(_restore_ties(lineup.location, width), tolerance, lineup.order),
        "spread_p_value": agreement.p_value(_restore_ties(spread, width), tolerance),
    }


def _restore_ties(values: Array, width: Array) -> Array:
    """Rounds away the order of summation, so that stored and streamed discrete draws rank alike."""
    xp = backend_of(values)
    rounded = xp.rint(values / width) * width
    return xp.where(xp.isfinite(rounded), rounded, values)


def _look_for_stillness(chains: Chains, lineup: _Lineup, design: Design) -> dict[str, Array]:
    xp, typical, none_moved = backend_of(chains.mean), lineup.typical_stddev, lineup.num_moved == 0
    far_and_still = xp.any((chains.stddev == 0) & (abs(lineup.location) > 3 * typical), axis=(0, 1))
    return {
        "frozen": (design.n > 1) & none_moved,
        "continuous": lineup.continuous,
        "stranded": lineup.continuous & (typical > _MIXES_WELL * lineup.quartile_range) & far_and_still,
        "pinned": none_moved & xp.all(chains.mean == chains.mean[:, :1], axis=(0, 1)),
    }


def _look_for_gaps(lineup: _Lineup, design: Design) -> dict[str, Array]:
    xp, n, typical = backend_of(lineup.means), design.n, lineup.typical_stddev

    def p_values() -> tuple[Array, Array]:
        both, either = separation.gap_p_values(lineup.means, xp.take_by_row(lineup.stddevs, lineup.order), typical, n)
        # Chains that hold different values throughout never meet either.
        draws_apart = n * xp.astype(xp.count_nonzero(lineup.location, (0, 1)), np.float64)
        mostly_still = 4 * lineup.num_moved < shape_of(lineup.means)[1]
        idle = xp.where(lineup.continuous, mostly_still, (lineup.num_moved == 0) & (draws_apart >= _MIN_DRAWS_APART))
        return both, xp.where(idle, 0, either)

    # Short chains are not expected to meet, even on a target with several modes.
    separated, isolated = xp.cond(n >= CLASSIC_MIN_DRAWS, p_values, lambda: (xp.ones_like(typical),) * 2)
    return {"separated_p_value": separated, "isolated_p_value": isolated}
