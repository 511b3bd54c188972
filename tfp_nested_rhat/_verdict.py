"""From per-chain moments to a verdict on the whole model."""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_nested_rhat import _agreement, _ranks, _separation, _statistic
from tfp_nested_rhat._arguments import check_alpha, check_tolerance
from tfp_nested_rhat._diagnosis import Diagnosis, map_quantities
from tfp_nested_rhat._graphs import graph_when_eager, map_columns
from tfp_nested_rhat._moments import Moments, hypot
from tfp_nested_rhat._nests import join_columns, shape_of, split_columns
from tfp_nested_rhat._status import CLASSIC_MIN_DRAWS, CLASSIC_THRESHOLD, Status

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

    rhat: tf.Tensor
    f_ratio: tf.Tensor
    p_value: tf.Tensor
    spread_p_value: tf.Tensor
    mean: tf.Tensor
    stddev: tf.Tensor
    chain_error: tf.Tensor
    superchain_error: tf.Tensor
    classic_rhat: tf.Tensor
    classic_spread_rhat: tf.Tensor
    frozen: tf.Tensor
    """No chain has changed from one draw to the next."""
    continuous: tf.Tensor
    stranded: tf.Tensor
    """A chain sits still, far from others that mix well. Ranks would hide it, and it biases the mean."""
    pinned: tf.Tensor
    """Every superchain has one value in all its draws."""
    separated_p_value: tf.Tensor
    isolated_p_value: tf.Tensor


def diagnose_moments(moments: Moments, num_superchains: Any, tolerance: Any, alpha: Any) -> Diagnosis:
    columns = Moments(moments.count, *(join_columns(field, 1) for field in moments[1:]))
    diagnosis = diagnose_columns(columns, num_superchains, check_tolerance(tolerance), check_alpha(alpha))
    return map_quantities(lambda column: split_columns(column, moments.origin, 1), diagnosis)


def diagnose_columns(moments: Moments, num_superchains: Any, tolerance: tf.Tensor, alpha: tf.Tensor) -> Diagnosis:
    """For moments of shape `[K * M, d]`, in float64."""
    count, *columns = moments
    evidence = map_columns(lambda *block: _weigh(num_superchains, tolerance, count, *block), *columns)
    num_subchains = shape_of(columns[0])[0] // num_superchains
    return _decide(num_superchains, num_subchains, count, tolerance, alpha, *evidence)


@graph_when_eager
def _weigh(num_superchains: Any, tolerance: tf.Tensor, count: tf.Tensor, *part: tf.Tensor) -> _Evidence:
    chains = _statistic.group_chains(Moments(count, *part), num_superchains)
    k, m, n = (tf.cast(size, tf.float64) for size in (*shape_of(chains.mean)[:2], count))
    mean, variance, unit = chains.scaled()
    variances = _statistic.variances(mean, variance)

    # With each chain as its own superchain, the same formula is classic R-hat.
    mean, variance = (tf.reshape(x, tf.shape(part[0]))[:, None] for x in (mean, variance))
    classic = _statistic.variances(mean, variance)
    # A chain's standard deviation varies half as much as its mean does, for Gaussian draws.
    classic_spread = _statistic.variances(tf.sqrt(2 * variance), variance)
    sum_of_squares = n * (k * m - 1) * classic.between_superchains + k * m * (n - 1) * classic.within_chains

    means, stddevs = (_ranks.without_nans(tf.transpose(tf.reshape(x, tf.shape(part[0])))) for x in chains[:2])
    num_chains = shape_of(means)[1]
    negated, order = tf.math.top_k(-means, num_chains)
    ascending = -negated
    location = chains.mean - ascending[:, num_chains // 2]
    spread = hypot(tf.abs(location), chains.stddev * tf.sqrt((n - 1) / n))
    num_gaps = tf.reduce_sum(tf.cast(ascending[:, 1:] != ascending[:, :-1], tf.float64), axis=1)
    continuous = num_gaps >= k * m / 2
    num_moved = tf.math.count_nonzero(stddevs, axis=1, dtype=tf.int32)
    typical = _typical_stddev(stddevs, num_moved)
    quartile_range = ascending[:, 3 * (num_chains - 1) // 4] - ascending[:, (num_chains - 1) // 4]
    far_and_still = tf.reduce_any((chains.stddev == 0) & (tf.abs(location) > 3 * typical), axis=[0, 1])
    tie_width = _TIE_WIDTH * typical
    tie_width = tf.where(quartile_range > 0, tf.minimum(tie_width, _MAX_TIE_SHARE * quartile_range), tie_width)

    def gap_p_values() -> tuple[tf.Tensor, tf.Tensor]:
        both, either = _separation.gap_p_values(ascending, tf.gather(stddevs, order, batch_dims=1), typical, n)
        # Chains that hold different values throughout never meet either.
        draws_apart = n * tf.math.count_nonzero(location, [0, 1], dtype=tf.float64)
        idle = tf.where(continuous, 4 * num_moved < num_chains, (num_moved == 0) & (draws_apart >= _MIN_DRAWS_APART))
        return both, tf.where(idle, tf.zeros_like(either), either)

    # Short chains are not expected to meet, even on a target with several modes.
    separated, isolated = tf.cond(n >= CLASSIC_MIN_DRAWS, gap_p_values, lambda: (tf.ones_like(typical),) * 2)
    return _Evidence(
        rhat=variances.rhat(),
        f_ratio=_agreement.f_ratio(variances, m),
        p_value=_agreement.p_value(_restore_ties(location, tie_width), tolerance, order),
        spread_p_value=_agreement.p_value(_restore_ties(spread, tie_width), tolerance),
        mean=chains.loc + unit * tf.reduce_mean(mean, axis=[0, 1]),
        stddev=unit * tf.sqrt(sum_of_squares / (k * m * n - 1)),
        chain_error=unit * tf.sqrt(classic.between_superchains / (k * m)),
        superchain_error=unit * tf.sqrt(variances.between_superchains / k),
        classic_rhat=classic.rhat(),
        classic_spread_rhat=classic_spread.rhat(),
        frozen=(n > 1) & (num_moved == 0),
        continuous=continuous,
        stranded=continuous & (typical > _MIXES_WELL * quartile_range) & far_and_still,
        pinned=(num_moved == 0) & tf.reduce_all(chains.mean == chains.mean[:, :1], axis=[0, 1]),
        separated_p_value=separated,
        isolated_p_value=isolated,
    )


def _typical_stddev(stddevs: tf.Tensor, num_moved: tf.Tensor) -> tf.Tensor:
    """The lower median over the chains that moved, which no one chain can dominate; 0 unless two did."""

    def median() -> tf.Tensor:
        descending = tf.sort(stddevs, direction="DESCENDING")
        return tf.gather(descending, tf.maximum(num_moved // 2, 1), batch_dims=1)

    return tf.cond(tf.reduce_any(num_moved > 1), median, lambda: tf.zeros_like(num_moved, tf.float64))


def _restore_ties(values: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
    """Rounds away the order of summation, so that stored and streamed discrete draws rank alike."""
    rounded = tf.round(values / width) * width
    return tf.where(tf.math.is_finite(rounded), rounded, values)


@graph_when_eager
def _decide(
    num_superchains: Any,
    num_subchains: Any,
    num_draws: tf.Tensor,
    tolerance: tf.Tensor,
    alpha: tf.Tensor,
    *columns: tf.Tensor,
) -> Diagnosis:
    evidence = _Evidence(*columns)
    k, m, n = (tf.cast(size, tf.float64) for size in (num_superchains, num_subchains, num_draws))
    finite = tf.math.is_finite(evidence.stddev)
    constant = evidence.stddev == 0
    num_tests = 2 * tf.maximum(tf.reduce_sum(tf.cast(~constant, tf.float64)), 1)
    cutoff = _agreement.any_of(alpha, 1 / num_tests)

    testable = is_testable(k, m)
    nothing_moved = tf.reduce_all(evidence.frozen | constant)
    status = _first_true(
        (n * m < 2, Status.TOO_SMALL),
        (~finite, Status.NOT_FINITE),
        (constant, Status.CONSTANT),
        # A discrete quantity may well hold still for a few draws while the chains move.
        (
            evidence.pinned | evidence.stranded | evidence.frozen & (evidence.continuous | nothing_moved),
            Status.STUCK,
        ),
        (~testable & (n < CLASSIC_MIN_DRAWS), Status.TOO_SMALL),
        (
            ~tf.where(testable, evidence.p_value > cutoff, evidence.classic_rhat < CLASSIC_THRESHOLD),
            Status.LOCATION,
        ),
        (
            ~tf.where(testable, evidence.spread_p_value > cutoff, evidence.classic_spread_rhat < CLASSIC_THRESHOLD),
            Status.SPREAD,
        ),
        (evidence.separated_p_value < _GAP_SHARE * cutoff, Status.SEPARATED),
        (evidence.isolated_p_value < _GAP_SHARE * cutoff, Status.ISOLATED),
    )
    worst = tf.reduce_max(status)
    reason = _first_true((tf.reduce_all(constant) & (n * m > 1), Status.STUCK), (worst > Status.CONSTANT.value, worst))

    def where_defined(defined: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.where(defined, x, tf.constant(math.nan, tf.float64))

    # Chains are the independent units, unless the superchains show that they are not. Always using superchains
    # would leave K - 1 degrees of freedom, and 1.96 standard errors would cover too little.
    disagree = (status > Status.CONSTANT.value) | (_agreement.f_tail(evidence.f_ratio, k, m) < cutoff)
    mcse = tf.where(disagree, tf.maximum(evidence.superchain_error, evidence.chain_error), evidence.chain_error)
    tested = finite & ~constant & (m > 1)
    # Flooring the ratio at its typical value keeps a lucky draw from claiming more than the design resolves.
    bound = tf.maximum(evidence.f_ratio, 1) / _agreement.f_quantile(alpha, k, m)
    return Diagnosis(
        converged=reason == Status.OK.value,
        reason=reason,
        status=status,
        rhat=where_defined(n * m > 1, evidence.rhat),
        nonstationary_variance=where_defined(tested, (evidence.f_ratio - 1) / m),
        nonstationary_variance_bound=where_defined(tested, (bound - 1) / m),
        p_value=where_defined(tested, evidence.p_value),
        spread_p_value=where_defined(tested, evidence.spread_p_value),
        mean=where_defined(finite, evidence.mean),
        stddev=evidence.stddev,
        mcse=mcse,
        ess=tf.square(evidence.stddev / mcse),
        p_value_cutoff=cutoff,
        threshold=_statistic.threshold(m, tolerance),
        used_classic_rule=~testable,
        num_superchains=tf.convert_to_tensor(num_superchains),
        num_subchains=tf.convert_to_tensor(num_subchains),
        num_draws=num_draws,
        tolerance=tolerance,
        alpha=alpha,
    )


def is_testable(k: Any, m: Any) -> tf.Tensor:
    """Whether a design would typically notice superchains that differ as much as their chains do."""
    return (_agreement.f_tail(1 + m, k, m) < _CONVENTIONAL_LEVEL) & (m > 1)


def _first_true(*cases: tuple[tf.Tensor, Any]) -> tf.Tensor:
    status = tf.constant(Status.OK.value)
    for condition, value in reversed(cases):
        status = tf.where(condition, value if tf.is_tensor(value) else np.int32(value), status)
    return status
