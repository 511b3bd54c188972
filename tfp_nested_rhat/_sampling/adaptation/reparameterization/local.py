"""The layer for many roots that have one leaf each, as the horseshoe has."""

import numpy as np
from scipy import ndimage

from tfp_nested_rhat._sampling.adaptation.reparameterization.path import newton
from tfp_nested_rhat._sampling.adaptation.reparameterization.scales import Cloud, Density, Effects, derivatives
from tfp_nested_rhat._sampling.robust import median, spread
from tfp_nested_rhat._sampling.transforms.reparameterization import Local

# Fewer pairs can have a layer each.
_MIN_PAIRS, _MAX_SHARED = 4, 8
# A root is on a log scale, and these cover the tails of a Cauchy.
_GRID = np.linspace(-12, 12, 33)
_MAX_FITS, _LEAST_SPREAD = 5, 0.6


def learn(density: Density, cloud: Cloud, effects: Effects) -> Local | None:
    # Roots that the data pin down, as they do the discriminations of test items, make no funnel.
    if (pairs := _pairs(effects)) is None or median(spread(cloud.position[:, pairs[1]])) < _LEAST_SPREAD:
        return None
    (leaves, roots), shared = pairs, effects.roots()
    shared = shared[~np.isin(shared, pairs)][:_MAX_SHARED]
    base, steps = cloud.around(shared)
    slopes = np.hstack(
        [third[:, :, [*roots, *shared]] for *_, third in derivatives(density, base[None], steps, leaves)]
    )[0]
    # A shared root that multiplies every leaf's own scale has the same ratio for all of them.
    ratios = slopes[:, len(roots) :] / np.diag(slopes)[:, None]
    is_shared = spread(ratios) < 0.1 * np.abs(median(ratios))
    shared, shifts = shared[is_shared], median(ratios)[is_shared]
    mean, log_width = _tables(density, base, steps, leaves, roots)
    if not np.isfinite(mean + log_width).all() or np.ptp(log_width, axis=1).max() < 2:
        return None
    coefficients = ndimage.spline_filter1d([mean, log_width], axis=2, mode="mirror")
    order = np.concatenate([leaves, roots, shared, np.setdiff1d(np.arange(len(base)), [*leaves, *roots, *shared])])
    return Local(
        order,
        np.argsort(order),
        origin=base[[*roots, *shared]],
        shifts=np.repeat(shifts[:, None], len(leaves), axis=1),
        pace=np.full(len(leaves), 1 / np.diff(_GRID)[0]),
        table=np.pad(coefficients, [(0, 0), (0, 0), (1, 1)], mode="reflect"),
    )


def _pairs(effects: Effects) -> np.ndarray | None:
    """`[2, k]`: the leaves and their roots."""
    roots = np.flatnonzero(effects.leaf >= 0)
    roots = roots[np.argsort(-effects.largest[roots], kind="stable")]
    roots = np.sort(roots[np.unique(effects.leaf[roots], return_index=True)[1]])
    roots = roots[~np.isin(effects.leaf[roots], roots)]
    if len(roots) < _MIN_PAIRS or not np.isin(roots, effects.roots()).any():
        return None
    return np.array([effects.leaf[roots], roots])


def _tables(
    density: Density, base: np.ndarray, steps: np.ndarray, leaves: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`[k, G]` means and log widths. Each pair moves alone, since the other leaves must stay where the data want."""
    mean, log_width = (np.repeat(x[leaves, None], len(_GRID), axis=1) for x in (base, np.log(steps)))
    for group in np.array_split(np.arange(len(leaves)), 1 + len(leaves) * len(base) // 2**15):
        own = np.arange(len(group))
        for _ in range(_MAX_FITS):
            points, width = np.tile(base, [len(group), 2, len(_GRID), 1]), np.exp(log_width[group])
            points[own, :, :, roots[group]] += _GRID
            points[own, :, :, leaves[group]] = mean[group, None] + width[:, None] * [[1], [-1]]
            gradient = density(points.reshape(-1, len(base)))[1].reshape(points.shape)
            up, down = gradient[own, :, :, leaves[group]].swapaxes(0, 1) * width
            force, stiffness, room = (up + down) / 2, (down - up) / 2, width.max(axis=1, keepdims=True) / width
            mean[group], log_width[group], moved = newton(mean[group], log_width[group], force, stiffness, room)
            if not moved.max() > 0.3:
                break
    return mean, log_width
