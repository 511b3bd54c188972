"""From per-chain moments to a verdict on the whole model."""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_nested_rhat import _agreement, _ranks, _statistic
from tfp_nested_rhat._arguments import check_alpha, check_tolerance
from tfp_nested_rhat._diagnosis import Diagnosis, map_quantities
from tfp_nested_rhat._graphs import graph_when_eager, map_columns
from tfp_nested_rhat._moments import Moments
from tfp_nested_rhat._nests import join_columns, shape_of, split_columns
from tfp_nested_rhat._status import CLASSIC_MIN_DRAWS, CLASSIC_THRESHOLD, Status

# Whether a design is large enough is judged at this level, whatever `alpha` is.
_CONVENTIONAL_LEVEL = 0.05
# Chain summaries closer than this many within-chain standard deviations differ by rounding alone.
_TIE_WIDTH = 1e-4
# Chains whose standard deviation is this many interquartile ranges of their means have about 16 effective draws.
_MIXES_WELL = 3.0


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
    chains = _statistic.standardize(Moments(count, *part), num_superchains)
    k, m, n = (tf.cast(size, tf.float64) for size in (*shape_of(chains.mean)[:2], count))
    variances = _statistic.variances(chains.mean, chains.variance)
    f_ratio = _agreement.f_ratio(variances, m)

    # With each chain as its own superchain, the same formula is classic R-hat.
    mean, variance = (tf.reshape(x, tf.shape(part[0]))[:, None] for x in (chains.mean, chains.variance))
    classic = _statistic.variances(mean, variance)
    # A chain's standard deviation varies half as much as its mean does, for Gaussian draws.
    classic_spread = _statistic.variances(tf.sqrt(2 * variance), variance)
    sum_of_squares = n * (k * m - 1) * classic.between_superchains + k * m * (n - 1) * classic.within_chains

    ascending = tf.sort(_ranks.without_nans(tf.transpose(mean[:, 0])))
    location = chains.mean - ascending[:, shape_of(ascending)[1] // 2]
    spread = tf.sqrt(tf.square(location) + chains.variance * (n - 1) / n)
    num_gaps = tf.reduce_sum(tf.cast(ascending[:, 1:] != ascending[:, :-1], tf.float64), axis=1)
    continuous = num_gaps >= k * m / 2
    typical = _typical_stddev(chains.variance)
    quartiles = [ascending[:, i * (shape_of(ascending)[1] - 1) // 4] for i in (1, 3)]
    mixes_well = typical > _MIXES_WELL * (quartiles[1] - quartiles[0])
    far_and_still = tf.reduce_any((chains.variance == 0) & (tf.abs(location) > 3 * typical), axis=[0, 1])
    return _Evidence(
        rhat=variances.rhat(),
        f_ratio=f_ratio,
        p_value=_agreement.p_value(_restore_ties(location, typical), tolerance),
        spread_p_value=_agreement.p_value(_restore_ties(spread, typical), tolerance),
        mean=chains.loc + chains.scale * tf.reduce_mean(chains.mean, axis=[0, 1]),
        stddev=chains.scale * tf.sqrt(sum_of_squares / (k * m * n - 1)),
        chain_error=chains.scale * tf.sqrt(classic.between_superchains / (k * m)),
        superchain_error=chains.scale * tf.sqrt(variances.between_superchains / k),
        classic_rhat=classic.rhat(),
        classic_spread_rhat=classic_spread.rhat(),
        frozen=(n > 1) & (classic.within_chains == 0),
        continuous=continuous,
        stranded=continuous & mixes_well & far_and_still,
    )


def _typical_stddev(variance: tf.Tensor) -> tf.Tensor:
    """The geometric mean over the chains that moved, which no one chain can dominate; NaN if none did."""
    moved = tf.cast(variance > 0, tf.float64)
    log_variance = tf.reduce_sum(tf.math.xlogy(moved, variance), [0, 1]) / tf.reduce_sum(moved, [0, 1])
    return tf.exp(log_variance / 2)


def _restore_ties(values: tf.Tensor, stddev: tf.Tensor) -> tf.Tensor:
    """Rounds away the order of summation, so that stored and streamed discrete draws rank alike."""
    width = _TIE_WIDTH * stddev
    return tf.where(width > 0, tf.round(values / width), values)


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
            tf.math.is_inf(evidence.rhat) | evidence.stranded | evidence.frozen & (evidence.continuous | nothing_moved),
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
