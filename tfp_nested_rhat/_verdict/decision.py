"""From per-chain moments to a verdict on the whole model."""

import math
from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of, quietly
from tfp_nested_rhat._base.arguments import check_alpha, check_tolerance
from tfp_nested_rhat._base.blocks import map_columns
from tfp_nested_rhat._base.nests import (
    join_columns,
    shape_of,
    split_columns,
)
from tfp_nested_rhat._draws.superchains import merge_axes
from tfp_nested_rhat._statistic import ranks
from tfp_nested_rhat._statistic.moments import Moments, hypot
from tfp_nested_rhat._statistic.rhat import Chains, group_chains, threshold, variances
from tfp_nested_rhat._verdict import agreement, separation
from tfp_nested_rhat._verdict.diagnosis import Diagnosis, map_quantities
from tfp_nested_rhat._verdict.status import CLASSIC_MIN_DRAWS, CLASSIC_THRESHOLD, Status

# Whether a design is large enough is judged at this level, whatever `alpha` is.
_CONVENTIONAL_LEVEL = 0.05
# Chain summaries closer than this many within-chain standard deviations differ by rounding alone.
_TIE_WIDTH = 1e-4
# Whatever the chains' own spread, ties are at most this share of the interquartile range of their means.
_MAX_TIE_SHARE = 1e-2
# Chains whose standard deviation is this many interquartile ranges of their means have about 16 effective draws.
_MIXES_WELL = 3.0
# The share of `alpha` that the search for gaps between chains may add to the false alarms.
_GAP_SHARE = 0.1
# A discrete value that lasts this many draws over all chains is left in well under 1% of steps, if at all.
_MIN_DRAWS_APART = 500


class _Evidence(NamedTuple):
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


class _Design(NamedTuple):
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


def diagnose_moments(moments: Moments, num_superchains: Any, tolerance: Any, alpha: Any) -> Diagnosis:
    columns = Moments(moments.count, *(join_columns(field, 1) for field in moments[1:]))
    diagnosis = diagnose_columns(columns, num_superchains, check_tolerance(tolerance), check_alpha(alpha))
    return map_quantities(lambda column: split_columns(column, moments.origin, 1), diagnosis)


def diagnose_columns(moments: Moments, num_superchains: Any, tolerance: Array, alpha: Array) -> Diagnosis:
    """For moments of shape `[K * M, d]`. It works in float64, so a framework without that must hand them to NumPy."""
    xp = backend_of(*moments, num_superchains, tolerance, alpha)
    count, *columns = map(xp.asarray, moments)
    tolerance, alpha = xp.astype(tolerance, np.float64), xp.astype(alpha, np.float64)
    evidence = map_columns(lambda *block: _weigh(Moments(count, *block), num_superchains, tolerance), *columns)
    sizes = num_superchains, shape_of(columns[0])[0] // num_superchains, count
    return _decide(_Evidence(*evidence), [xp.astype(size, np.int32) for size in sizes], tolerance, alpha)


@quietly
def _weigh(moments: Moments, num_superchains: Any, tolerance: Array) -> _Evidence:
    chains = group_chains(moments, num_superchains)
    xp = backend_of(chains.mean)
    design = _Design(*(xp.astype(size, np.float64) for size in (*shape_of(chains.mean)[:2], moments.count)))
    lineup = _line_up(chains, design)
    return _Evidence(
        **_estimate(chains, design),
        **_test_agreement(chains, lineup, design, tolerance),
        **_look_for_stillness(chains, lineup, design),
        **_look_for_gaps(lineup, design),
    )


def _line_up(chains: Chains, design: _Design) -> _Lineup:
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


def _estimate(chains: Chains, design: _Design) -> dict[str, Array]:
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


def _test_agreement(chains: Chains, lineup: _Lineup, design: _Design, tolerance: Array) -> dict[str, Array]:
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


def _look_for_stillness(chains: Chains, lineup: _Lineup, design: _Design) -> dict[str, Array]:
    xp, typical, none_moved = backend_of(chains.mean), lineup.typical_stddev, lineup.num_moved == 0
    far_and_still = xp.any((chains.stddev == 0) & (abs(lineup.location) > 3 * typical), axis=(0, 1))
    return {
        "frozen": (design.n > 1) & none_moved,
        "continuous": lineup.continuous,
        "stranded": lineup.continuous & (typical > _MIXES_WELL * lineup.quartile_range) & far_and_still,
        "pinned": none_moved & xp.all(chains.mean == chains.mean[:, :1], axis=(0, 1)),
    }


def _look_for_gaps(lineup: _Lineup, design: _Design) -> dict[str, Array]:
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


@quietly
def _decide(evidence: _Evidence, sizes: list[Array], tolerance: Array, alpha: Array) -> Diagnosis:
    xp = backend_of(evidence.stddev)
    design = _Design(*(xp.astype(size, np.float64) for size in sizes))
    testable = is_testable(design.k, design.m)
    cutoff = _share_alpha(evidence, alpha)
    status = _judge_quantities(evidence, design, testable, cutoff)
    reason = _judge_model(evidence, design, status)
    return Diagnosis(
        converged=reason == Status.OK.value,
        reason=reason,
        status=status,
        **_disagreement(evidence, design, alpha),
        **_summary(evidence, design, status, cutoff),
        p_value_cutoff=cutoff,
        threshold=threshold(design.m, tolerance),
        used_classic_rule=~testable,
        num_superchains=sizes[0],
        num_subchains=sizes[1],
        num_draws=sizes[2],
        tolerance=tolerance,
        alpha=alpha,
    )


def is_testable(k: Any, m: Any) -> Array:
    """Whether a design would typically notice superchains that differ as much as their chains do."""
    return (agreement.f_tail(1 + m, k, m) < _CONVENTIONAL_LEVEL) & (m > 1)


def _share_alpha(evidence: _Evidence, alpha: Array) -> Array:
    """The level of each test: two for every quantity that varies."""
    xp = backend_of(alpha)
    num_tests = 2 * xp.maximum(xp.count_nonzero(evidence.stddev != 0), 1)
    return agreement.any_of(alpha, 1 / xp.astype(num_tests, np.float64))


def _judge_quantities(evidence: _Evidence, design: _Design, testable: Array, cutoff: Array) -> Array:
    xp, constant = backend_of(cutoff), evidence.stddev == 0
    nothing_moved = xp.all(evidence.frozen | constant)
    # A discrete quantity may well hold still for a few draws while the chains move.
    stuck = evidence.pinned | evidence.stranded | evidence.frozen & (evidence.continuous | nothing_moved)

    def disagree(p_value: Array, classic_rhat: Array) -> Array:
        return ~xp.where(testable, p_value > cutoff, classic_rhat < CLASSIC_THRESHOLD)

    return _first_true(
        (design.n * design.m < 2, Status.TOO_SMALL),
        (~xp.isfinite(evidence.stddev), Status.NOT_FINITE),
        (constant, Status.CONSTANT),
        (stuck, Status.STUCK),
        (~testable & (design.n < CLASSIC_MIN_DRAWS), Status.TOO_SMALL),
        (disagree(evidence.p_value, evidence.classic_rhat), Status.LOCATION),
        (disagree(evidence.spread_p_value, evidence.classic_spread_rhat), Status.SPREAD),
        (evidence.separated_p_value < _GAP_SHARE * cutoff, Status.SEPARATED),
        (evidence.isolated_p_value < _GAP_SHARE * cutoff, Status.ISOLATED),
    )


def _judge_model(evidence: _Evidence, design: _Design, status: Array) -> Array:
    xp = backend_of(status)
    worst = xp.max(xp.concatenate([status, np.zeros(1, np.int32)], 0))  # There may be no quantities.
    all_constant = xp.all(evidence.stddev == 0) & (design.n * design.m > 1)
    return _first_true((all_constant, Status.STUCK), (worst > Status.CONSTANT.value, worst))


def _disagreement(evidence: _Evidence, design: _Design, alpha: Array) -> dict[str, Array]:
    """How far the superchains differ, with NaN where that could not be measured."""
    xp, (k, m, n) = backend_of(alpha), design
    tested = xp.isfinite(evidence.stddev) & (evidence.stddev != 0) & (m > 1)
    # Flooring the ratio at its typical value keeps a lucky draw from claiming more than the design resolves.
    bound = xp.maximum(evidence.f_ratio, 1) / agreement.f_quantile(alpha, k, m)
    return {
        "rhat": xp.where(n * m > 1, evidence.rhat, math.nan),
        "nonstationary_variance": xp.where(tested, (evidence.f_ratio - 1) / m, math.nan),
        "nonstationary_variance_bound": xp.where(tested, (bound - 1) / m, math.nan),
        "p_value": xp.where(tested, evidence.p_value, math.nan),
        "spread_p_value": xp.where(tested, evidence.spread_p_value, math.nan),
    }


def _summary(evidence: _Evidence, design: _Design, status: Array, cutoff: Array) -> dict[str, Array]:
    xp = backend_of(status)
    # Chains are the independent units, unless the superchains show that they are not. Always using superchains
    # would leave K - 1 degrees of freedom, and 1.96 standard errors would cover too little.
    disagree = (status > Status.CONSTANT.value) | (agreement.f_tail(evidence.f_ratio, design.k, design.m) < cutoff)
    mcse = xp.where(disagree, xp.maximum(evidence.superchain_error, evidence.chain_error), evidence.chain_error)
    return {
        "mean": xp.where(xp.isfinite(evidence.stddev), evidence.mean, math.nan),
        "stddev": evidence.stddev,
        "mcse": mcse,
        "ess": xp.square(evidence.stddev / mcse),
    }


def _first_true(*cases: tuple[Array, Any]) -> Array:
    xp = backend_of(*(condition for condition, _ in cases))
    status = xp.astype(Status.OK, np.int32)
    for condition, value in reversed(cases):
        status = xp.where(condition, xp.astype(value, np.int32), status)
    return status
