"""Which coordinates a root governs, and a basis in which they are independent given all the others."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from tfp_nested_rhat._sampling.geometry.robust import median
from tfp_nested_rhat._sampling.scales.roots import Density, derivatives

# A larger model is not held as a matrix, and its leaves are taken as they are.
_MAX_DENSE_SIZE = 640
# A correlation that is not worth a rotation.
_SLIGHT = 0.1


class Leaves(NamedTuple):
    """A hub, such as the mean of a group, is what the prior of the leaves is centred on."""

    own: np.ndarray
    """Their coordinates."""
    hubs: np.ndarray
    carried: np.ndarray
    """`[hubs, leaves]`: the moves of the leaves that leave their prior as it was."""
    rotation: np.ndarray
    """`[leaves, leaves]`, or `[0, 0]` for none."""
    widths: np.ndarray
    """A first guess, for each rotated leaf."""

    def moves(self, w: np.ndarray) -> np.ndarray:
        return w @ self.rotation if self.rotation.size else w

    def forces(self, gradient: np.ndarray) -> np.ndarray:
        return gradient[:, self.own] @ self.rotation.T if self.rotation.size else gradient[:, self.own]


def find(
    density: Density, ends: np.ndarray, steps: np.ndarray, widest: np.ndarray, barred: np.ndarray, noise: float
) -> Leaves | None:
    """From how the precision differs between two `ends`, which differ in the root alone.

    Args:
      density: The posterior.
      ends: `[2, D]`.
      steps: About the conditional standard deviations.
      widest: The marginal ones.
      barred: Which coordinates are scales themselves.
      noise: A relative change that may be due to rounding.
    """
    size, is_dense = len(steps), len(steps) <= _MAX_DENSE_SIZE
    stiffness, growth, reach = np.zeros([3, size])
    whole = np.zeros([2, size, size * is_dense])
    for rows, precision, _ in derivatives(density, ends, steps):
        own, change = (np.arange(len(rows)), rows), precision[1] - precision[0]
        stiffness[rows], growth[rows] = np.maximum(precision.mean(axis=0)[own], widest[rows] ** -2), change[own]
        reach[rows] = np.sum((change * np.where(barred, 0, steps)) ** 2, axis=1) / (change[own] * steps[rows]) ** 2 - 1
        whole[:, rows] = precision[..., : whole.shape[2]]
    block = np.flatnonzero((np.abs(growth) > noise * stiffness) & (ends[0] == ends[1]))
    if barred[block].all() or not np.isfinite(whole[:, block]).all():
        return None
    if not is_dense:
        hubs = block[reach[block] > max(8 * median(reach[block]), noise)][:_MAX_DENSE_SIZE]
        index = np.setdiff1d(block[~barred[block]], hubs)
        found = derivatives(density, ends, steps, hubs) if hubs.size else ()
        rows = np.vstack([np.zeros([0, size]), *(x[1] - x[0] for _, x, _ in found)])
        return Leaves(index, hubs, -rows[:, index] / growth[index], np.eye(0), stiffness[index] ** -0.5)
    precision, change = whole.mean(axis=0), whole[1] - whole[0]
    hubs = block[_hubs(change[np.ix_(block, block)], noise)]
    if not (index := np.setdiff1d(block[~barred[block]], hubs)).size:
        return None
    index = index[~_multiplied(change[np.ix_(index, index)], stiffness[index])]
    shares = _overlaps(change[np.ix_(index, index)]).sum(axis=1) - 1
    hubs, index = np.union1d(hubs, index[is_hub := shares > max(8 * median(shares), 0.25)]), index[~is_hub]
    # Each row is a change in the gradient of the prior, so this is exact whatever the shape of that prior.
    carried = -np.linalg.lstsq(change[np.ix_(index, index)], change[np.ix_(index, hubs)], rcond=None)[0].T
    among = np.ix_(index, index)
    return Leaves(index, hubs, carried, *_rotation(precision[among], change[among], stiffness[index] ** -0.5))


def _hubs(change: np.ndarray, noise: float) -> np.ndarray:
    """One for each direction whose precision does not change: the coordinate that it moves most."""
    unit = np.abs(np.diag(change)) ** -0.5
    _, values, vectors = np.linalg.svd(change * unit * unit[:, None])
    null = vectors[values < noise]
    return np.sort(linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]) if len(null) else np.arange(0)


def _multiplied(change: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """The coordinates that only share data with a leaf, as an intercept does with its slope.

    A scale changes the precision of its leaves the same way in every direction. Of a pair for which it does not, the
    one that it changes less is no leaf.
    """
    own = np.diag(change)
    is_mixed = _overlaps(change) > np.where(own * own[:, None] > 0, 1.1, _SLIGHT**2)
    share = np.abs(own) / stiffness
    return np.any(is_mixed & (share > share[:, None]), axis=1)


def _overlaps(change: np.ndarray) -> np.ndarray:
    """Squared correlations. Those of a hub with its leaves add up to 1."""
    return change**2 / np.abs(np.outer(*[np.diag(change)] * 2))


def _rotation(precision: np.ndarray, change: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The one that makes both diagonal, as a random walk or a spline needs. Also the widths along its axes."""
    precision, change = ((x + x.T) / 2 * widths * widths[:, None] for x in (precision, change))
    if max(np.linalg.norm(x - np.diag(np.diag(x)), axis=1).max() for x in (precision, change)) < _SLIGHT:
        return np.eye(0), widths
    values, vectors = np.linalg.eigh(precision)
    whitening = vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))
    rotation = (whitening @ np.linalg.eigh(whitening.T @ change @ whitening)[1]).T * widths
    width = np.exp(np.linalg.slogdet(rotation)[1] / len(widths))
    return rotation / width, np.full(len(widths), width)
