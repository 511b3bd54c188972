"""Peaks: which modes share one, and those that a start leads up to but its pilots missed.

Chains go where the mass is. In the wide skirt of a mode that is outward, so they may never meet its narrow core.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from tfp_nested_rhat._sampling.adaptation.per_chain import usual_change
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density import noise
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.initialize.modes import ModeSearch
from tfp_nested_rhat._sampling.kernels.modes import Modes, heaviest
from tfp_nested_rhat._sampling.transforms.metric import Metric

# A step of the ascent tries these multiples of the last one's length at once.
_FACTORS = 2.0 ** np.array([-6, -4, -2, -1, 0, 1, 2, 4])
_MAX_STEPS, _LEAST_RISE = 24, 0.01


def send_pilots(
    density: Density, search: ModeSearch, starts: np.ndarray, is_brief: bool, scales: Sequence[int]
) -> ModeSearch:
    """Half of a start's pilots go to its peak, if none is there. A search that `is_brief` is for a core alone.

    It leaves the `scales` as they are, since the density of a funnel rises along those with no mass to show for it.
    """
    metric, (count, size), num_pilots = heaviest(search.modes).metric, starts.shape, search.pilots.num_chains
    seen, search = (
        np.concatenate([x.state.log_density for x in search.found]),
        search._replace(has_climbed_to_peaks=True),
    )
    tops, length, usual = density.at(starts), np.ones(count), usual_change(size)
    if is_brief:
        # A start below the pilots leads to where they are. From there, one Newton step takes a Gaussian to its top.
        is_low, pilots = tops.log_density < np.nanmin(seen), search.pilots.take(slice(0, None, num_pilots // count))
        tops = tops.put(is_low, pilots.take(is_low))
        length = np.fmin(np.linalg.norm(metric.whiten_gradient(tops.gradient), axis=1), usual)
    # Pilots go no higher than shows a core, so that they are soon back if it has no mass.
    ceilings = np.array([np.nanmax(x.state.log_density) for x in search.found]) + size / 2 + usual
    ceiling = ceilings.max()
    peaks = _ascend(density, metric, tops, length, ceiling, ~np.isin(np.arange(size), scales if is_brief else ()))
    # A peak that is lower than all the chains holds little, or is so wide that they would have met it.
    is_high = peaks.log_density > (ceiling if is_brief else np.nanmin(seen))
    is_high[is_high] = ~noise.is_at(density, peaks.take(is_high), metric.widths(), np.nanmax(seen))
    if not is_high.any():
        return search
    centres = np.array([mode.centre for mode in search.modes])
    on_the_way = _along_lines(density, np.repeat(peaks.position, len(centres), axis=0), np.tile(centres, [count, 1]))
    is_known = _has_no_dip(on_the_way) & (on_the_way[0] <= np.tile(ceilings, count))
    start_of, is_known = np.arange(num_pilots) * count // num_pilots, is_known.reshape(count, -1)
    # A start that leads to a known peak counts among those that found it, even if its pilots went elsewhere.
    is_there = (search.mode_of >= 0) & is_known[start_of, search.mode_of.clip(0)]
    is_new = is_high & ~np.isin(np.arange(count), start_of[is_there])
    chosen = is_new[start_of] & (np.arange(num_pilots) % 2 == 1)
    # One stays in each mode that a start has reached, since the verdict counts those.
    chosen[np.unique(np.column_stack([start_of, search.mode_of]), axis=0, return_index=True)[1]] = False
    return search.sending(chosen, peaks.take(start_of[chosen]))


def peak_of(density: Density, modes: Modes) -> np.ndarray:
    """For each mode. Those with no dip between their centres, such as a core and its halo, share one."""
    if len(modes) == 1:
        return np.zeros(1, int)
    centres, joined = np.array([mode.centre for mode in modes]), np.zeros([len(modes)] * 2)
    a, b = np.transpose(list(itertools.combinations(range(len(modes)), 2)))
    joined[a, b] = _has_no_dip(_along_lines(density, centres[a], centres[b]))
    return csgraph.connected_components(joined, directed=False)[1]


def _ascend(
    density: Density, metric: Metric, tops: State, length: np.ndarray, ceiling: float, is_free: np.ndarray
) -> State:
    for _ in range(_MAX_STEPS):
        gradient = metric.whiten_gradient(tops.gradient.astype(float) * is_free)
        way = np.nan_to_num(metric.unwhiten(gradient / np.linalg.norm(gradient, axis=1, keepdims=True))) * is_free
        lengths = length[:, None] * _FACTORS
        tried = density.at(np.vstack(tops.position[:, None] + lengths[..., None] * way[:, None]))
        # It stops at the first fall, so as not to leap a valley.
        on_the_way = np.column_stack([tops.log_density, tried.log_density.reshape(lengths.shape)])
        count = np.cumprod((np.diff(on_the_way, axis=1) > 0) & (on_the_way[:, :-1] <= ceiling), axis=1).sum(axis=1)
        risen, length = np.flatnonzero(count), lengths[range(len(count)), np.maximum(count - 1, 0)]
        tops = tops.put(risen, tried.take(risen * len(_FACTORS) + count[risen] - 1))
        if not np.any((tops.log_density - on_the_way[:, 0] > _LEAST_RISE) | (count == len(_FACTORS))):
            break
    return tops


def _along_lines(density: Density, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`[places, lines]`: the log density on the way from each row of `a` to that of `b`."""
    return density.at(np.vstack(a + np.linspace(0, 1, 17)[:, None, None] * (b - a))).log_density.reshape(-1, len(a))


def _has_no_dip(log_density: np.ndarray) -> np.ndarray:
    return log_density.min(axis=0) > np.minimum(log_density[0], log_density[-1]) - 0.5
