"""The layer for many scales that have one effect each, as the horseshoe has."""

import numpy as np
from scipy import ndimage

from tfp_nested_rhat._sampling.adaptation.reparameterization.path import newton
from tfp_nested_rhat._sampling.adaptation.reparameterization.scales import Cloud, Influence, derivatives
from tfp_nested_rhat._sampling.density.density import Evaluate
from tfp_nested_rhat._sampling.robust import median, spread
from tfp_nested_rhat._sampling.transforms.reparameterization import Local

# Fewer pairs can have a layer each.
_MIN_PAIRS, _MAX_SHARED = 4, 8
# Scales come as their logs, and these cover the tails of a Cauchy.
_GRID = np.linspace(-12, 12, 33)
_MAX_FITS, _LEAST_SPREAD = 5, 0.6


def learn(density: Evaluate, cloud: Cloud, influence: Influence) -> Local | None:
    # Scales that the data pin down, as they do the discriminations of test items, make no funnel.
    if (pairs := _pairs(influence)) is None or median(spread(cloud.position[:, pairs[1]])) < _LEAST_SPREAD:
        return None
    (effects, scales), shared = pairs, influence.scales()
    shared = shared[~np.isin(shared, pairs)][:_MAX_SHARED]
    base, steps = cloud.around(shared)
    slopes = np.hstack(
        [third[:, :, [*scales, *shared]] for *_, third in derivatives(density, base[None], steps, effects)]
    )[0]
    # A shared scale that multiplies every effect's own scale has the same ratio for all of them.
    ratios = slopes[:, len(scales) :] / np.diag(slopes)[:, None]
    is_shared = spread(ratios) < 0.1 * np.abs(median(ratios))
    shared, shifts = shared[is_shared], median(ratios)[is_shared]
    mean, log_width = _tables(density, base, steps, effects, scales)
    if not np.isfinite(mean + log_width).all() or np.ptp(log_width, axis=1).max() < 2:
        return None
    coefficients = ndimage.spline_filter1d([mean, log_width], axis=2, mode="mirror")
    order = np.concatenate([effects, scales, shared, np.setdiff1d(np.arange(len(base)), [*effects, *scales, *shared])])
    return Local(
        order,
        np.argsort(order),
        origin=base[[*scales, *shared]],
        shifts=np.repeat(shifts[:, None], len(effects), axis=1),
        pace=np.full(len(effects), 1 / np.diff(_GRID)[0]),
        table=np.pad(coefficients, [(0, 0), (0, 0), (1, 1)], mode="reflect"),
    )


def _pairs(influence: Influence) -> np.ndarray | None:
    """`[2, k]`: the effects and their scales."""
    scales = np.flatnonzero(influence.effect >= 0)
    scales = scales[np.argsort(-influence.largest[scales], kind="stable")]
    scales = np.sort(scales[np.unique(influence.effect[scales], return_index=True)[1]])
    scales = scales[~np.isin(influence.effect[scales], scales)]
    if len(scales) < _MIN_PAIRS or not np.isin(scales, influence.scales()).any():
        return None
    return np.array([influence.effect[scales], scales])


def _tables(
    density: Evaluate, base: np.ndarray, steps: np.ndarray, effects: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`[k, G]` means and log widths. Each pair moves alone, since the other effects must stay where the data want."""
    mean, log_width = (np.repeat(x[effects, None], len(_GRID), axis=1) for x in (base, np.log(steps)))
    for group in np.array_split(np.arange(len(effects)), 1 + len(effects) * len(base) // 2**15):
        own = np.arange(len(group))
        for _ in range(_MAX_FITS):
            points, width = np.tile(base, [len(group), 2, len(_GRID), 1]), np.exp(log_width[group])
            points[own, :, :, scales[group]] += _GRID
            points[own, :, :, effects[group]] = mean[group, None] + width[:, None] * [[1], [-1]]
            gradient = density(points.reshape(-1, len(base)))[1].reshape(points.shape)
            up, down = gradient[own, :, :, effects[group]].swapaxes(0, 1) * width
            mean_gradient, curvature, room = (up + down) / 2, (down - up) / 2, width.max(axis=1, keepdims=True) / width
            mean[group], log_width[group], moved = newton(mean[group], log_width[group], mean_gradient, curvature, room)
            if not moved.max() > 0.3:
                break
    return mean, log_width
