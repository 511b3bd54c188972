"""Following a coordinate through its whole range: outward until no mass is left, and between knots where it bends."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy import ndimage, special

from tfp_nested_rhat._sampling.adaptation.profile.conditional import Conditional, Knots
from tfp_nested_rhat._sampling.density.batches import Search
from tfp_nested_rhat._sampling.kernels.profile import Profile, standardize, unstandardize, weights

# It ends where the log of the mass has fallen by this much. A plateau or a valley that is any lower is not seen.
_DEPTH = 32.0
# The first knots, in the metric's standard deviations. A Gaussian needs no others.
_LADDER = np.array([0, -2.25, 2.25, -4.5, 4.5, -9, 9])
# As many of those from the start, a float32 has long since lost the posterior's core.
_REACH = 1e12
_STEPS_TO_SETTLE, _MAX_IF_COARSE = 4, 24
_MAX_KNOTS, _MAX_IN_SEQUENCE, _MAX_FAILURES = 128, 160, 7
# The errors that interpolation may have where the mass is: in the log density, and in standard deviations.
_DENSITY_ERROR, _TABLE_ERROR = 0.15, 0.3
_ALIKE = 2.0
# An interval whose mass is this many e-folds under the whole holds no draw, so its table may be rough.
_NO_DRAW = 9.0
# Leapfrog is unstable where the posterior is this many times narrower than its metric, and slow where it is wider.
_MAX_RATIO = 2.0
# In the metric's standard deviations. A Gaussian has no draw so far out.
_FAR = 4.0
# Twice the slope that it has there.
_STEEP = 2 * _FAR


_Wanted: TypeAlias = Iterator[tuple[float, np.ndarray]]
"""Values for new knots, each with a guess at its row of the table."""


def follow(conditional: Conditional, seen: np.ndarray, width: float, is_fine: bool = True) -> Search:
    """Returns a `Profile`, or None if no Gaussians could be fitted from the start to the chains.

    HMC is tuned for chains that have been `seen` at these values, and takes the coordinate to have this `width`.
    Unless it `is_fine`, it gets few knots if its fits are slow to settle.
    """
    values = conditional.start + conditional.width * _LADDER
    tried = yield from conditional.fit(values, conditional.first_guess(values), -np.inf)
    # Where many coordinates are coupled, fits may not settle even among the chains. Their shapes are then noise.
    num_gradients, is_unsettled = 0, _is_unsettled(conditional, tried, tried.num_steps[:3])
    low, high = np.quantile(seen, [0.02, 0.98])
    while num_gradients < (_MAX_IF_COARSE if (is_coarse := is_unsettled and not is_fine) else _MAX_IN_SEQUENCE):
        if not len((knots := _usable(tried, conditional.start)).values):
            return None
        wanted = [] if is_coarse else [*_between(tried, knots, conditional)][: max(_MAX_KNOTS - len(tried.values), 0)]
        known = tried.values[~np.isneginf(tried.log_densities)]
        wanted = [x for x in [*wanted, *_outward(tried, knots, conditional)] if x[0] not in known]
        if not (wanted := wanted if is_coarse else [*wanted, *_doubted(tried, knots)]):
            break
        values, guess = map(np.array, zip(*wanted, strict=True))
        new = yield from conditional.fit(values, guess, knots.log_densities.max())
        num_gradients += new.num_steps.max()
        tried, among = _merged(tried, new), new.num_steps[(values > low) & (values < high)]
        is_unsettled |= _is_unsettled(conditional, tried, among)
    knots = _usable(tried, conditional.start)
    # One that does not reach the chains is of another mode, and cannot say how much mass that has.
    if len(knots.values) < 3 or not knots.values[0] <= np.median(seen) <= knots.values[-1]:
        return None
    # Chains that HMC has spread more widely than a Gaussian, as along an exponential tail, it takes further too.
    reach = _FAR * min(max(np.var(seen) / width, width), 2 * width)
    # The median may be the one place that is unlike the rest.
    options = [_misfits(knots, conditional.residuals, x, width, reach) for x in np.quantile(seen, [0.5, 0.3, 0.7])]
    unserved = [np.mean(np.interp(seen, knots.values, misfits) > 1) for misfits in options]
    misfits = options[np.argmin(np.floor(4 * np.array(unserved)))]
    if is_unsettled:
        misfits = ndimage.minimum_filter1d(misfits, 3)
    if is_coarse:
        misfits = _beyond(np.abs(knots.values - np.median(seen)) / max(reach, high - low))
    below = yield from _is_endless(tried, knots, conditional, -1)
    above = yield from _is_endless(tried, knots, conditional, 1)
    return Profile(conditional.order, *knots[:3], misfits, below or above)


def _is_unsettled(conditional: Conditional, tried: Knots, num_steps: np.ndarray) -> bool:
    fitted = tried.table[np.isfinite(tried.log_densities)]
    return num_steps.max(initial=0) > _STEPS_TO_SETTLE and conditional.is_crowded(fitted)


def _is_endless(tried: Knots, knots: Knots, conditional: Conditional, side: int) -> Search:
    """Whether that side ends for its distance with mass to spare, or is flat until rounding or overflow ends it."""
    distances, log_densities = side * (knots.values[::side] - conditional.start), knots.log_densities[::side]
    if distances[-1] > _REACH * conditional.width:
        return bool(log_densities[-1] + np.log(distances[-1]) > _log_masses(knots, conditional.width)[1] - _NO_DRAW)
    is_lost = np.any(np.isnan(tried.log_densities) & (side * (tried.values - conditional.start) > 0))
    fall = np.interp(distances[-1] / 2, distances, log_densities) - log_densities[-1]
    if not (distances[-1] > 2 * _FAR * conditional.width and fall < np.log(2)):
        return False
    last = knots.take(np.arange(len(distances))[::side][-1:])
    if is_lost or not len(failed := tried.values[side * (tried.values - last.values) > 0]):
        return bool(is_lost)
    return (yield from conditional.is_flat_until_overflow(last, np.abs(failed).min()))


def _merged(tried: Knots, new: Knots) -> Knots:
    """The best fit at each value, in the order of the latest ones. Noise outranks only a failure."""
    both = Knots(*map(np.concatenate, zip(tried, new, strict=True)))
    both.is_cut_short[: len(tried.values)] = False
    scores = np.nan_to_num(both.log_densities, nan=-1e300, neginf=-np.inf)
    ranks, is_same = np.argsort(np.lexsort([both.is_cut_short, scores])), both.values[:, None] == both.values
    return both.take(np.where(is_same[~np.triu(is_same, 1).any(axis=1)], ranks, -1).argmax(axis=1))


def _usable(tried: Knots, start: float) -> Knots:
    """In order. Past a place that is lost to rounding, nothing can be believed."""
    noisy = tried.values[np.isnan(tried.log_densities)]
    low, high = noisy[noisy < start].max(initial=-np.inf), noisy[noisy > start].min(initial=np.inf)
    knots = tried.take(np.isfinite(tried.log_densities) & (tried.values > low) & (tried.values < high))
    return knots.take(np.argsort(knots.values))


def _log_masses(knots: Knots, width: float) -> tuple[np.ndarray, float]:
    """Of each interval at most, and roughly of the whole."""
    log_lengths, ends = np.log(np.diff(knots.values)), np.array([knots.log_densities[1:], knots.log_densities[:-1]])
    whole = special.logsumexp(ends.mean(axis=0) + log_lengths) if len(log_lengths) else -np.inf
    return ends.max(axis=0) + log_lengths, max(whole, knots.log_densities.max() + min([np.log(width), *log_lengths]))


def _failures(tried: Knots, ends: np.ndarray, low: float, high: float) -> tuple[np.ndarray, int]:
    """The values in a range that failed since its `ends` were known, and how many have no fit in all.

    An earlier one may only have had a poor guess.
    """
    has_failed = ~np.isfinite(tried.log_densities) & (tried.values > low) & (tried.values < high)
    since = np.flatnonzero(np.isin(tried.values, ends)).max()
    return tried.values[since:][has_failed[since:]], int(has_failed.sum())


def _outward(tried: Knots, knots: Knots, conditional: Conditional) -> _Wanted:
    start, width = conditional.start, conditional.width
    for side in -1, 1:
        values, _, log_densities, num_steps, _ = last = knots.take(np.arange(len(knots.values))[::side][-3:])
        distance = abs(values[-1] - start) + width
        depth = max(_log_masses(knots, width)[1] - log_densities[-1] - np.log(distance), 0)
        failed, count = _failures(tried, values[-1:], *sorted([values[-1], side * np.inf]))
        if depth > _DEPTH or distance > _REACH * width or count >= _MAX_FAILURES + 2 * (depth < _NO_DRAW):
            continue
        stride, fall = (abs(values[-1] - values[-2]), -np.diff(log_densities)[-1]) if len(values) > 1 else (width, 0)
        # The less mass there is, the less a long stride can miss. It need not go much further than to the end.
        growth = min(
            (3 + depth / 4) ** (1 / max(num_steps[-1] - 1, 1)), 0.25 + 1.5 * (_DEPTH - depth) / max(fall, 1e-3)
        )
        value = values[-1] + side * min([stride * growth, *np.abs(failed - values[-1]) / 3])
        yield from _warily(last, value) if len(failed) else [_onward(last, value)]


def _between(tried: Knots, knots: Knots, conditional: Conditional) -> _Wanted:
    """The middle of each rough interval. If that fails, the two sides are followed toward it.

    The foot of a cliff may be a poor fit, so it has no say in the guess.
    """
    values, rough = knots.values, _rough(knots, conditional)
    middles = (values[rough] + values[rough + 1]) / 2
    guesses = np.tensordot(weights(values, middles), knots.table, 1) if len(rough) else ()
    for i, middle, guess in zip(rough, middles, guesses, strict=True):
        failed, count = _failures(tried, values[i : i + 2], *values[i : i + 2])
        if count >= _MAX_FAILURES:
            continue
        below, above = knots.take(np.arange(i + 1)[-3:]), knots.take(np.arange(len(values) - 1, i, -1)[-3:])
        if len(failed):
            yield from _warily(below, (2 * values[i] + failed.min()) / 3)
            yield from _warily(above, (2 * values[i + 1] + failed.max()) / 3)
        elif abs(rise := above.log_densities[-1] - below.log_densities[-1]) > _NO_DRAW:
            yield from _warily(above if rise > 0 else below, middle)
        else:
            yield middle, guess


def _doubted(tried: Knots, knots: Knots) -> _Wanted:
    """Fits give only lower bounds. Some were cut short, and some are at the foot of a cliff whose top is now closer."""
    for side in -1, 1:
        values, _, log_densities, *_ = ordered = knots.take(np.arange(len(knots.values))[::side])
        is_older = np.diff((values[:, None] == tried.values).argmax(axis=1)) < 0
        is_cliff = (np.diff(log_densities) < -_NO_DRAW) & (log_densities[:-1] > log_densities.max() - _DEPTH)
        for i in np.flatnonzero(is_older & is_cliff):
            yield from _warily(ordered.take(np.arange(i + 1)[-3:]), values[i + 1])
    yield from zip(tried.values[tried.is_cut_short], tried.table[tried.is_cut_short], strict=True)


def _warily(last: Knots, value: float) -> _Wanted:
    """Two guesses, since where a fit has gone wrong the trend may be at fault."""
    yield from (_onward(last, value), (value, last.table[-1]))


def _onward(last: Knots, value: float) -> tuple[float, np.ndarray]:
    """Each entry goes on along the hyperbola through the `last` three knots, which a ratio follows exactly."""
    if len(last.values) == 1:
        return value, last.table[0]
    lengths, ahead = np.diff(last.values), value - last.values[-1]
    slopes = np.diff(last.table, axis=0) / lengths[:, None, None]
    growth = np.nan_to_num(slopes[-1] / slopes[0]).clip(0)
    flattening = (ahead * (1 - growth) + lengths[0] + lengths[-1]) / (lengths[0] + growth * lengths[-1])
    return value, last.table[-1] + ahead * slopes[-1] / np.fmax(flattening, 0.4)


def _rough(knots: Knots, conditional: Conditional) -> np.ndarray:
    """The intervals that a cubic cannot be trusted with, those with the most mass first."""
    (values, table, log_densities, *_), width = knots, conditional.width
    lengths = np.diff(values)
    if len(values) < 4:
        return np.arange(len(lengths))
    log_masses, whole = _log_masses(knots, width)
    depths = np.maximum(whole - log_masses, 0)
    stencils, z = _error_weights(values), conditional.residuals[:2, None]
    # A step between two levels may hide a peak, however low they are. A cliff beside an interval says nothing of it.
    is_own = np.eye(len(lengths), len(values), dtype=bool) | np.eye(len(lengths), len(values), 1, dtype=bool)
    has_cliff = np.any((stencils != 0) & ~is_own & (log_densities < log_densities.max() - 2 * _DEPTH), axis=2)
    errors = np.max(np.abs(stencils @ log_densities) * ~has_cliff, axis=0)
    is_rough = errors > _DENSITY_ERROR + (depths + np.abs(np.diff(log_densities)).clip(max=2 * _DEPTH)) / 50
    is_rough |= has_cliff.all(axis=0) & (depths < _NO_DRAW)
    is_rough &= (depths < _NO_DRAW) | (depths < 2 * _DEPTH / 3) & (lengths > width / 2)
    errors = np.fmin.reduce([_felt(table, np.tensordot(x, table, 1), z) for x in stencils])
    is_rough |= ~(errors < _TABLE_ERROR * (1 + depths / 4)) & (depths < _NO_DRAW)
    # Where the ends are alike, what seems rough is the error of the fits.
    is_rough &= ~(_felt(table, np.diff(table, axis=0), z) + np.abs(np.diff(log_densities)) + lengths / width < _ALIKE)
    is_rough |= _hides_a_peak(values, log_densities)
    return np.flatnonzero(is_rough)[np.argsort(depths[is_rough])]


def _hides_a_peak(values: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
    """Whether the parabolas from both sides rise within each interval, which the marginal's monotone cubic cannot."""
    lengths, changes = np.diff(values), np.diff(log_densities)
    bends = np.pad(-np.diff(changes / lengths) / (lengths[1:] + lengths[:-1]), 1, mode="edge")
    rises = np.minimum(bends[1:], bends[:-1]) * lengths**2 / 4 - np.abs(changes) / 2
    heights = np.maximum(log_densities[1:], log_densities[:-1]) + rises
    return (rises > 3 * _DENSITY_ERROR) & (heights > log_densities.max() - _NO_DRAW)


def _felt(table: np.ndarray, changes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """How far a change to the table in each interval moves some residuals `z`, at the narrower end."""
    shifts = [standardize(x, unstandardize(x + changes, z)) - z for x in (table[1:], table[:-1])]
    return np.linalg.norm(shifts, axis=-1).mean(axis=1).max(axis=0)


def _error_weights(values: np.ndarray) -> np.ndarray:
    """`[3, intervals, knots]`: the cubic term at the middle of each interval, from each four knots that include it.

    A cliff beside an interval spoils only some of the three, and one within it spoils all.
    """
    count = len(values)
    intervals, found = np.arange(count - 1), np.zeros([3, count - 1, count])
    for shift, errors in enumerate(found):
        index = np.clip(intervals - shift, 0, count - 4)[:, None] + np.arange(4)
        x = (values[index] - (values[1:] + values[:-1])[:, None] / 2) / np.diff(values)[:, None]
        divided = 1 / np.prod(x[:, :, None] - x[:, None] + np.eye(4), axis=2)
        errors[intervals[:, None], index] = divided * np.prod(np.sort(np.abs(x))[:, :3], axis=1, keepdims=True)
    return found


def _misfits(knots: Knots, residuals: np.ndarray, centre: float, width: float, reach: float) -> np.ndarray:
    """The worst of the distance from the `centre`, the change in any width, the ridge's bend and the steepness."""
    (values, table, log_densities, *_), r = knots, knots.table.shape[1] - 2
    home = np.abs(values - centre).argmin()
    slopes = np.gradient(table[:, 0], values, axis=0) * width
    units = np.eye(r, table.shape[2])[:, None]
    moves = np.concatenate([unstandardize(table[home], units) - table[home, 0] + 0 * slopes, [slopes - slopes[home]]])
    # The rest are rescaled in the model's own units.
    sizes = np.r_[np.ones(r), np.sqrt(np.mean(residuals[:, r:] ** 2, axis=0))]
    seen = np.nan_to_num(standardize(table, table[:, 0] + moves) / sizes, posinf=1e100, neginf=-1e100)
    ratios = np.hstack([np.linalg.svd(seen[:r, :, :r].swapaxes(0, 1))[1], np.exp(table[:, 1] - table[home, 1])[:, r:]])
    bend = np.log1p(np.sum(seen[r, :, :r] ** 2, axis=1)) / 2
    worst = np.maximum(np.abs(np.log(ratios)).max(axis=1, initial=0), bend) / np.log(_MAX_RATIO)
    # The errors of the fits are no slopes.
    steepness = np.maximum(np.abs(np.diff(log_densities)) - 1, 0) / np.diff(values) * width / _STEEP
    steepness = np.pad(steepness, 1, mode="edge")
    # The top of a spike is level, but the density falls close by on both sides.
    falls = np.clip(log_densities[:, None] - log_densities - 1, 0, 2) / (values - values[:, None] + np.eye(len(values)))
    in_a_spike = np.minimum(falls.max(axis=1), -falls.min(axis=1)) * width / _STEEP
    steepness = np.maximum(np.minimum(steepness[:-1], steepness[1:]), in_a_spike)
    beyond = np.maximum(np.abs(values - centre) / reach, steepness)
    return np.maximum(worst, _beyond(beyond)).clip(max=100)


def _beyond(ratio: np.ndarray) -> np.ndarray:
    return np.minimum(ratio, 1 + np.log2(np.maximum(ratio, 1)))
