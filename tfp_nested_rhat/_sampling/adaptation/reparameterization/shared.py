"""The layer for one scale with many effects, and whether it is worth having."""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from tfp_nested_rhat._sampling.adaptation.reparameterization import groups, path
from tfp_nested_rhat._sampling.adaptation.reparameterization.groups import Group
from tfp_nested_rhat._sampling.adaptation.reparameterization.path import Knot
from tfp_nested_rhat._sampling.adaptation.reparameterization.scales import WEAK, Cloud, Influence
from tfp_nested_rhat._sampling.density.density import Evaluate
from tfp_nested_rhat._sampling.robust import median, spread
from tfp_nested_rhat._sampling.transforms.reparameterization import Shared

# Always as many, so that what is compiled for one layer serves the next.
_NUM_KNOTS, _MAX_PARENTS = 24, 256
# An effect whose width varies by more than this factor needs too many step sizes.
_MAX_RATIO = 2.5
# A model that is non-centred and has much data has 0.5.
_MAX_SLOWING = 0.2
# The share of the mass at each end that such a variation may leave out.
_TAIL = 1e-3
# Toward a neck the mass falls as a power of the width that is at most this. It is 1 for a prior that is flat at zero.
_MAX_POWER = 8


class Survey(NamedTuple):
    """The marginal density of a scale, as its layer suggests it."""

    grid: np.ndarray
    probabilities: np.ndarray
    neck: int
    """-1 or 1 if its effects get far narrower toward that side, and otherwise 0."""
    variance: float
    """Of the log width of a typical effect."""


def learn(
    density: Evaluate,
    cloud: Cloud,
    taken: list[int],
    seen: np.ndarray,
    is_wanted: bool,
    influence: Influence,
    kind: np.finfo,
    random: np.random.Generator,
) -> tuple[Shared, Survey] | None:
    """For the last of the `taken` scales, which has been `seen` over a range. No scale can be an effect.

    None if one metric would do as well, unless it `is_wanted`.
    """
    scale, widths = taken[-1], spread(cloud.position)
    base, steps = cloud.around(np.union1d(influence.scales()[:4], scale))
    pace = widths[scale] * min(1 / influence.largest[scale], 2)
    # An effect that is not normal bends the scale and a group mean or two. It neither rivals the scale nor bends many.
    # One in a series does bend many neighbours, but with a tiny share of the scale's influence.
    most = np.clip(8 * influence.largest, influence.total[scale] / 100, influence.total[scale] / 8)
    barred = influence.total > np.maximum(4 * median(influence.total), most)
    barred[taken] = False
    others = barred & (influence.largest >= WEAK)
    barred[taken] = True
    ends = base + np.outer([-0.5, 0.5], pace * (np.arange(len(base)) == scale))
    if (effects := groups.find(density, ends, steps, widths, barred, others, float(kind.eps) ** 0.45)) is None:
        return None
    nudge = np.where(barred, 0, random.choice([-1, 1], len(base)) * steps / len(base) ** 0.5)
    nudge[effects.own] = nudge[effects.group_means] @ effects.carried
    knots = path.follow(density, base, scale, effects, min(pace, widths[scale]), nudge, seen, random)
    log_masses = np.array([knot.log_mass for knot in knots])
    if len(knots) < 4 or (survey := _survey(knots, is_wanted)) is None:
        return None
    peak = knots[log_masses.argmax()]
    at_peak = base.copy()
    at_peak[scale], at_peak[effects.own] = peak.scale, base[effects.own] + effects.moves(peak.mean)
    parents = _parents(density, at_peak, scale, effects, steps, random)
    layer = _layer(base, effects, parents, _pulls(density, at_peak, parents, effects, steps), knots, peak)
    sizes = np.abs(layer.origin[: len(effects.own)]) + widths[effects.group_means] @ np.abs(effects.carried)
    if effects.rotation.size:
        sizes = np.sqrt((sizes + widths[effects.own]) ** 2 @ np.linalg.inv(effects.rotation) ** 2)
    # A normal's gradient divides by the cube of its width.
    least = np.maximum(4 * kind.eps * sizes, float(kind.tiny) ** 0.3)
    return layer._replace(limits=np.array([_range_above(layer, np.log(least) + x, peak.scale) for x in (0, 1)])), survey


def _range_above(layer: Shared, floor: np.ndarray, peak: float) -> list[float]:
    """The range of the scale, around its `peak`, in which no log width is below its `floor`."""
    log_widths, far = np.split(layer.table, 3, axis=1)[1], 1e3 * np.ptp(layer.knots)
    scales = np.r_[layer.knots[0] - far, layer.knots, layer.knots[-1] + far]
    ends = log_widths[[0, -3]] + far * log_widths[-2:]
    room = np.vstack([ends[0], log_widths[:-2], ends[1]]) - floor
    found = []
    for side in -1, 1:
        outward = np.flatnonzero(side * (scales - peak) >= 0)[::side]
        least = np.minimum.accumulate(room[outward], axis=0)
        crossings = [np.interp(0, -x, scales[outward]) for x in least.T[least[-1] < 0]]
        found.append(side * min((side * x for x in crossings), default=np.inf))
    return found


def _survey(knots: list[Knot], is_wanted: bool) -> Survey | None:
    """None unless the coordinate is a scale indeed, and its effects vary enough over its range to slow the chains."""
    scales, _, log_widths, log_masses, _, misfits = map(np.array, zip(*knots, strict=True))
    grid = np.interp(np.linspace(0, len(scales) - 1, 4 * len(scales)), np.arange(len(scales)), scales)
    log_width = interpolate.CubicSpline(scales, log_widths)(grid)
    probabilities = special.softmax(interpolate.PchipInterpolator(scales, log_masses)(grid) + np.log(np.gradient(grid)))
    low, middle, high = np.searchsorted(np.cumsum(probabilities), [_TAIL, 0.5, 1 - _TAIL])
    bulk = log_width[low : high + 1]
    # Widths that grow toward both ends are those of a heavy tail, which has moves of its own.
    if (trend := bulk.mean(axis=1))[0] - trend.min() > 0.25 < trend[-1] - trend.min():
        return None
    # For a normal hierarchy, twice this is the ratio of the scale's marginal variance to its conditional one, less 1.
    slowing = probabilities @ np.sum((log_width - probabilities @ log_width) ** 2, axis=1)
    depths, limit = np.mean(log_width[middle] - log_width[[0, -1]], axis=1), np.log(_MAX_RATIO)
    has_mass = np.max(log_width[middle] - bulk[[0, -1]], axis=1) > limit
    # The path goes twice as far into a neck without mass only for chains that are caught in it.
    is_neck = np.where(has_mass, depths > limit, _ends_in_necks(knots) & (depths > 2 * limit))
    neck = (2 * int(np.argmax(depths * is_neck)) - 1) * bool(is_neck.any())
    is_slow = slowing > _MAX_SLOWING or np.ptp(bulk, axis=0).max() > limit
    # Without a neck a layer only saves time, which it does not if it leaves about as much amiss as it mends.
    saves_time = is_slow and 4 * probabilities @ np.interp(grid, scales, misfits) < slowing
    return Survey(grid, probabilities, neck, slowing / log_width.shape[1]) if neck or is_wanted or saves_time else None


def _ends_in_necks(knots: list[Knot]) -> np.ndarray:
    """Whether the effects narrow at each end while the mass falls only as a power of their width, unlike at a cliff."""
    ends = (knots[0], knots[1]), (knots[-1], knots[-2])
    return np.array(
        [y.log_mass - x.log_mass < _MAX_POWER * max(np.mean(y.log_width - x.log_width), 0) for x, y in ends]
    )


def _parents(
    density: Evaluate, point: np.ndarray, scale: int, effects: Group, steps: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """The scale, the group means, and of the other coordinates those that feel the effects most."""
    others = np.setdiff1d(np.arange(len(point)), [scale, *effects.own, *effects.group_means])
    if len(others) > _MAX_PARENTS:
        moves = random.choice([-1, 1], (16, len(point))) * steps * np.isin(np.arange(len(point)), effects.own)
        felt = np.std(density(point + moves)[1] * steps, axis=0)[others]
        others = np.sort(others[np.argsort(-felt, kind="stable")[:_MAX_PARENTS]])
    return np.concatenate([[scale], effects.group_means, others])


def _pulls(density: Evaluate, point: np.ndarray, parents: np.ndarray, effects: Group, steps: np.ndarray) -> np.ndarray:
    """`[parents, effects]`: the change in gradient from a unit move of each. The scale's is in the table instead."""
    moves = np.zeros([len(parents), len(point)])
    moves[np.arange(1, len(parents)), parents[1:]] = 1
    moves[:, effects.own] = moves[:, effects.group_means] @ effects.carried
    moves *= steps[parents, None]
    up, down = np.split(effects.gradients(density(point + np.vstack([moves, -moves]))[1]), 2)
    return np.nan_to_num((up - down) / (2 * steps[parents, None]), posinf=0, neginf=0)


def _layer(
    base: np.ndarray, effects: Group, parents: np.ndarray, pulls: np.ndarray, knots: list[Knot], peak: Knot
) -> Shared:
    scales, means, log_widths, _, responses, _ = map(np.array, zip(*knots, strict=True))
    # The pulls grow with the scale if it multiplies the effects in the likelihood, and otherwise stay as they are.
    weights = peak.response * np.exp(2 * peak.log_width)
    growth = responses @ weights / size if (size := peak.response @ weights) > 1e-6 else np.ones(len(scales))
    # Measured from the narrowest place, the means lose nothing to rounding there.
    narrowest = means[log_widths.sum(axis=1).argmin()]
    columns = np.hstack([means - narrowest, log_widths, growth[:, None] * np.exp(2 * log_widths)])
    grid = np.interp(np.linspace(0, len(scales) - 1, _NUM_KNOTS), np.arange(len(scales)), scales)
    # A neck goes on beyond the last knot. All else stays as it is there.
    beyond = np.minimum(log_widths[[0, -1]] - log_widths[[1, -2]], 0) / np.diff(scales)[[0, -1], None]
    beyond *= _ends_in_necks(knots)[:, None]
    table = np.vstack([interpolate.CubicSpline(scales, columns)(grid), np.hstack([0 * beyond, beyond, 0 * beyond])])

    carried = np.zeros_like(pulls)
    carried[1 : 1 + len(effects.group_means)] = effects.carried
    order = np.concatenate([effects.own, parents, np.setdiff1d(np.arange(len(base)), [*effects.own, *parents])])
    origin = np.concatenate([base[effects.own] + effects.moves(narrowest), base[parents]])
    pieces = np.hstack([pulls, carried])
    return Shared(order, np.argsort(order), origin, grid, _cardinal(grid), table, pieces, effects.rotation, np.eye(0))


def _cardinal(grid: np.ndarray) -> np.ndarray:
    """A spline is its first value, plus what it gains over as much of each interval as lies behind."""
    spline, count = interpolate.CubicSpline(grid, np.eye(len(grid))), len(grid)
    gains = [spline.c[3 - power] * np.diff(grid)[:, None] ** power for power in (1, 2, 3)]
    return np.vstack([np.pad(np.vstack([np.eye(1, count), *gains]), [(0, 0), (0, 2)]), np.eye(2, count + 2, count)])
