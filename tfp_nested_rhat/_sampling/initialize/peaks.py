"""Peaks that a start leads up to, and that its pilots missed.

Chains go where the mass is. In the wide skirt of a mode that is outward, so they may never meet its narrow core.
"""

import numpy as np

from tfp_nested_rhat._sampling.chains import Chains, Ensemble
from tfp_nested_rhat._sampling.density.density import Transition
from tfp_nested_rhat._sampling.initialize.climb import noise
from tfp_nested_rhat._sampling.initialize.modes import WAITING, Survey, along_lines, has_no_dip
from tfp_nested_rhat._sampling.kernels import modes as regions
from tfp_nested_rhat._sampling.transforms.metric import Metric

# A step of the ascent tries these multiples of the last one's length at once.
_FACTORS = 2.0 ** np.array([-6, -4, -2, -1, 0, 1, 2, 4])
_MAX_STEPS, _LEAST_GAIN = 24, 0.01


def send_pilots(
    transition: Transition, ensemble: Ensemble, survey: Survey, starts: np.ndarray, is_plain: bool
) -> tuple[Ensemble, Survey]:
    """Returns the `ensemble` charged for the search. Half of the pilots of each start with a new peak wait there.

    If the posterior `is_plain` so far, with one region and light tails, the search is a short one, for a core alone.
    """
    metric, (count, size) = survey.tuning[regions.log_masses(survey.tuning).argmax()].metric, starts.shape
    heights, survey = np.concatenate([x.chains.log_prob for x in survey.regions]), survey._replace(has_peaks=True)
    (ensemble, tops), length = transition.evaluate(ensemble, starts), np.ones(count)
    if is_plain:
        # A start below the pilots leads to where they are. From there, one Newton step takes a Gaussian to its top.
        is_low, pilots = (
            tops.log_prob < np.nanmin(heights),
            survey.pilots.take(slice(0, None, len(survey.region_of) // count)),
        )
        tops = tops.put(is_low, pilots.take(is_low))
        length = np.fmin(np.linalg.norm(metric.whiten_gradient(tops.gradient), axis=1), noise(size))
    ensemble, peaks = _ascend(transition, ensemble, metric, tops, length)
    # A peak that is lower than all the chains holds little, or is so wide that they would have met it.
    is_high = peaks.log_prob > (np.nanmax(heights) + size / 2 + noise(size) if is_plain else np.nanmin(heights))
    if not is_high.any():
        return ensemble, survey
    centres = np.array([region.centre for region in survey.tuning])
    ends = np.repeat(peaks.position, len(centres), axis=0), np.tile(centres, [count, 1])
    ensemble, log_prob = along_lines(transition, ensemble, *ends)
    is_known = has_no_dip(log_prob) & (log_prob[0] < log_prob[-1] + noise(size))
    is_new = is_high & ~is_known.reshape(count, -1).any(axis=1)
    start_of = np.arange(num_pilots := len(survey.region_of)) * count // num_pilots
    chosen = is_new[start_of] & (np.arange(num_pilots) % 2 == 1)
    pilots = survey.pilots.moved(chosen, peaks.take(start_of[chosen]))
    return ensemble, survey._replace(pilots=pilots, region_of=np.where(chosen, WAITING, survey.region_of))


def _ascend(
    transition: Transition, ensemble: Ensemble, metric: Metric, tops: Chains, length: np.ndarray
) -> tuple[Ensemble, Chains]:
    for _ in range(_MAX_STEPS):
        force = metric.whiten_gradient(tops.gradient.astype(float))
        way = np.nan_to_num(metric.colour(force / np.linalg.norm(force, axis=1, keepdims=True)))
        lengths = length[:, None] * _FACTORS
        ensemble, tried = transition.evaluate(
            ensemble, np.vstack(tops.position[:, None] + lengths[..., None] * way[:, None])
        )
        # It stops at the first fall, so as not to leap a valley.
        heights = np.column_stack([tops.log_prob, tried.log_prob.reshape(lengths.shape)])
        count = np.cumprod(np.diff(heights, axis=1) > 0, axis=1).sum(axis=1)
        risen, length = np.flatnonzero(count), lengths[range(len(count)), np.maximum(count - 1, 0)]
        tops = tops.put(risen, tried.take(risen * len(_FACTORS) + count[risen] - 1))
        if not np.any((tops.log_prob - heights[:, 0] > _LEAST_GAIN) | (count == len(_FACTORS))):
            break
    return ensemble, tops
