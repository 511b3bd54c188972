"""From the evidence on each quantity to a verdict on the whole model."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of, quietly
from tfp_nested_rhat._base.arguments import check_alpha, check_tolerance
from tfp_nested_rhat._base.blocks import map_columns
from tfp_nested_rhat._base.nests import (
    join_columns,
    shape_of,
    split_columns,
)
from tfp_nested_rhat._statistic.moments import Moments
from tfp_nested_rhat._statistic.rhat import threshold
from tfp_nested_rhat._verdict import agreement
from tfp_nested_rhat._verdict.diagnosis import Diagnosis, map_quantities
from tfp_nested_rhat._verdict.evidence import Design, Evidence, weigh
from tfp_nested_rhat._verdict.status import CLASSIC_MIN_DRAWS, CLASSIC_THRESHOLD, Status

# Whether a design is large enough is judged at this level, whatever `alpha` is.
_CONVENTIONAL_LEVEL = 0.05
# The share of `alpha` that the search for gaps between chains may add to the false alarms.
_GAP_SHARE = 0.1


def diagnose_moments(moments: Moments, num_superchains: Any, tolerance: Any, alpha: Any) -> Diagnosis:
    columns = Moments(moments.count, *(join_columns(field, 1) for field in moments[1:]))
    diagnosis = diagnose_columns(columns, num_superchains, check_tolerance(tolerance), check_alpha(alpha))
    return map_quantities(lambda column: split_columns(column, moments.origin, 1), diagnosis)


def diagnose_columns(moments: Moments, num_superchains: Any, tolerance: Array, alpha: Array) -> Diagnosis:
    """For moments of shape `[K * M, d]`. It works in float64, so a framework without that must hand them to NumPy."""
    return diagnose_pieces([moments], num_superchains, tolerance, alpha)


def diagnose_pieces(pieces: Iterable[Moments], num_superchains: Any, tolerance: Array, alpha: Array) -> Diagnosis:
    """`diagnose_columns` of all the `pieces` side by side, which need never be held at once."""
    found = []
    for moments in pieces:
        xp = backend_of(*moments, num_superchains, tolerance, alpha)
        count, *columns = map(xp.asarray, moments)
        tolerance, alpha = xp.astype(tolerance, np.float64), xp.astype(alpha, np.float64)
        found.append(map_columns(functools.partial(_weigh, count, num_superchains, tolerance), *columns))
    evidence = found[0] if len(found) == 1 else [xp.concatenate(x, 0) for x in zip(*found, strict=True)]
    sizes = num_superchains, shape_of(columns[0])[0] // num_superchains, count
    return _decide(Evidence(*evidence), [xp.astype(size, np.int32) for size in sizes], tolerance, alpha)


def _weigh(count: Array, num_superchains: Any, tolerance: Array, *columns: Array) -> Evidence:
    return weigh(Moments(count, *columns), num_superchains, tolerance)


@quietly
def _decide(evidence: Evidence, sizes: list[Array], tolerance: Array, alpha: Array) -> Diagnosis:
    xp = backend_of(evidence.stddev)
    design = Design(*(xp.astype(size, np.float64) for size in sizes))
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


def _share_alpha(evidence: Evidence, alpha: Array) -> Array:
    """The level of each test: two for every quantity that varies."""
    xp = backend_of(alpha)
    num_tests = 2 * xp.maximum(xp.count_nonzero(evidence.stddev != 0), 1)
    return agreement.any_of(alpha, 1 / xp.astype(num_tests, np.float64))


def _judge_quantities(evidence: Evidence, design: Design, testable: Array, cutoff: Array) -> Array:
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


def _judge_model(evidence: Evidence, design: Design, status: Array) -> Array:
    xp = backend_of(status)
    worst = xp.max(xp.concatenate([status, np.zeros(1, np.int32)], 0))  # There may be no quantities.
    all_constant = xp.all(evidence.stddev == 0) & (design.n * design.m > 1)
    return _first_true((all_constant, Status.STUCK), (worst > Status.CONSTANT.value, worst))


def _disagreement(evidence: Evidence, design: Design, alpha: Array) -> dict[str, Array]:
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


def _summary(evidence: Evidence, design: Design, status: Array, cutoff: Array) -> dict[str, Array]:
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
