"""Which coordinates a scale governs, and a basis in which they are independent given all the others."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from tfp_nested_rhat._sampling.adaptation.reparameterization.scales import MAX_DENSE_SIZE, derivatives
from tfp_nested_rhat._sampling.density.density import Evaluate
from tfp_nested_rhat._sampling.robust import median

# A correlation that is not worth a rotation.
_SLIGHT = 0.1
# The log of a scale has a standard deviation of 1 / sqrt(2 k) where its k effects are known. With more of them than
# the first, it varies too little to matter to followers that the data have any hold on.
_FEW_EFFECTS, _MAX_FOLLOWERS = 24, 64


class Group(NamedTuple):
    """The effects of one scale. A group mean is a coordinate that their prior is centred on."""

    own: np.ndarray
    """Their coordinates."""
    group_means: np.ndarray
    carried: np.ndarray
    """`[group means, effects]`: the moves of the effects that leave their prior as it was."""
    rotation: np.ndarray
    """`[effects, effects]`, or `[0, 0]` for none."""
    widths: np.ndarray
    """A first guess, for each rotated effect."""

    def moves(self, w: np.ndarray) -> np.ndarray:
        return w @ self.rotation if self.rotation.size else w

    def gradients(self, gradient: np.ndarray) -> np.ndarray:
        return gradient[:, self.own] @ self.rotation.T if self.rotation.size else gradient[:, self.own]


def find(
    density: Evaluate,
    ends: np.ndarray,
    steps: np.ndarray,
    widest: np.ndarray,
    barred: np.ndarray,
    others: np.ndarray,
    noise: float,
) -> Group | None:
    """From how the precision differs between two `ends`, which differ in the scale alone.

    Args:
      density: The posterior.
      ends: `[2, D]`.
      steps: About the conditional standard deviations.
      widest: The marginal ones.
      barred: Which coordinates are scales themselves.
      others: Which of those may yet get a layer for their necks.
      noise: A relative change that may be due to rounding.
    """
    size, is_dense = len(steps), len(steps) <= MAX_DENSE_SIZE
    curvature, growth, reach, bent = np.zeros([4, size])
    whole = np.zeros([2, size, size * is_dense])
    for rows, precision, third in derivatives(density, ends, steps):
        own, change = (np.arange(len(rows)), rows), precision[1] - precision[0]
        curvature[rows], growth[rows] = np.maximum(precision.mean(axis=0)[own], widest[rows] ** -2), change[own]
        reach[rows] = np.sum((change * np.where(barred, 0, steps)) ** 2, axis=1) / (change[own] * steps[rows]) ** 2 - 1
        bent[rows] = np.abs(third * widest * others).max(axis=(0, 2)) / curvature[rows]
        whole[:, rows] = precision[..., : whole.shape[2]]
    block = np.flatnonzero((np.abs(growth) > noise * curvature) & (ends[0] == ends[1]))
    if barred[block].all() or not np.isfinite(whole[:, block]).all():
        return None
    if not is_dense:
        group_means = block[reach[block] > max(8 * median(reach[block]), noise)][:MAX_DENSE_SIZE]
        index = np.setdiff1d(block[~barred[block]], group_means)
        found = derivatives(density, ends, steps, group_means) if group_means.size else ()
        rows = np.vstack([np.zeros([0, size]), *(x[1] - x[0] for _, x, _ in found)])
        return Group(index, group_means, -rows[:, index] / growth[index], np.eye(0), curvature[index] ** -0.5)
    precision, change = (whole + whole.swapaxes(1, 2)).mean(axis=0) / 2, whole[1] - whole[0]
    group_means = block[_group_means(change[np.ix_(block, block)], noise)]
    if not (index := np.setdiff1d(block[~barred[block]], group_means)).size:
        return None
    index = index[~_is_partner(change[np.ix_(index, index)], curvature[index])]
    # A group mean that is bounded, or enters through some other curve, leaves no direction quite unchanged.
    shares = _overlaps(change[np.ix_(index, index)]).sum(axis=1) - 1
    is_mean = shares > max(8 * median(shares), 0.25)
    group_means, index = np.union1d(group_means, index[is_mean]), index[~is_mean]
    among, widths = np.ix_(index, index), curvature**-0.5
    # Each row is a change in the gradient of the prior, so this is exact whatever the shape of that prior.
    carried = -np.linalg.lstsq(change[among], change[np.ix_(index, group_means)], rcond=None)[0].T
    effects = Group(index, group_means, carried, *_rotation(precision[among], change[among], widths[index]))
    # Moving an effect of another scale would shift that scale's neck.
    is_free = ~barred & (bent < _SLIGHT**2)
    return _with_followers(effects, precision, change, widths, is_free) or effects


def _with_followers(
    effects: Group, precision: np.ndarray, change: np.ndarray, widths: np.ndarray, is_free: np.ndarray
) -> Group | None:
    """Group means and fixed effects follow the effects, and are fitted with them. None if that would gain little.

    Effects that the data hold still can move together with those, as far as the scale lets them.
    """
    index, group_means, ways = effects.own, effects.group_means, np.eye(len(widths))
    ways[np.ix_(group_means, index)] = effects.carried
    changed = np.abs(ways @ change[index].T * widths[index] * widths[:, None]).max(axis=1)
    followers = np.setdiff1d(np.flatnonzero(is_free & (changed < _SLIGHT**2 * median(changed[index]))), index)
    if not 0 < len(followers) <= _MAX_FOLLOWERS:
        return None
    among, follow = np.ix_(index, index), ways[followers] * widths[followers, None]
    values, vectors = np.linalg.eigh(follow @ precision @ follow.T)
    if not values[0] > 0:
        return None
    follow = (vectors / np.sqrt(values)).T @ follow
    coupling = follow @ precision[:, index]
    # The greatest share of the precision in any direction that is lost once they follow.
    lost = np.abs(np.linalg.eigvals(coupling @ np.linalg.lstsq(precision[among], coupling.T, rcond=None)[0])).max()
    if lost < (0.5 if len(index) <= _FEW_EFFECTS else 0.99):
        return None
    rotation, own_widths = _rotation(precision[among] - coupling.T @ coupling, change[among], widths[index])
    lead = effects._replace(rotation=rotation).moves(np.diag(own_widths)) @ (ways[index] - coupling.T @ follow)
    own, rest = np.concatenate([index, followers]), ~np.isin(group_means, followers)
    carried = np.pad(effects.carried[rest], [(0, 0), (0, len(followers))])
    return Group(own, group_means[rest], carried, *_keeping_volume(np.vstack([lead, follow])[:, own]))


def _group_means(change: np.ndarray, noise: float) -> np.ndarray:
    """One for each direction whose precision does not change: the coordinate that it moves most."""
    unit = np.abs(np.diag(change)) ** -0.5
    _, values, vectors = np.linalg.svd(change * unit * unit[:, None])
    null = vectors[values < noise]
    return np.sort(linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]) if len(null) else np.arange(0)


def _is_partner(change: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Which coordinates only share data with an effect, as an intercept does with its slope.

    A scale changes the precision of its effects the same way in every direction. Of a pair for which it does not, the
    one that it changes less is no effect.
    """
    own = np.diag(change)
    is_mixed = _overlaps(change) > np.where(own * own[:, None] > 0, 1.1, _SLIGHT**2)
    share = np.abs(own) / curvature
    return np.any(is_mixed & (share > share[:, None]), axis=1)


def _overlaps(change: np.ndarray) -> np.ndarray:
    """Squared correlations. Those of a group mean with its effects add up to 1."""
    return change**2 / np.abs(np.outer(*[np.diag(change)] * 2))


def _rotation(precision: np.ndarray, change: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The one that makes both diagonal, as a random walk or a spline needs. Also the widths along its axes."""
    precision, change = ((x + x.T) / 2 * widths * widths[:, None] for x in (precision, change))
    if max(np.linalg.norm(x - np.diag(np.diag(x)), axis=1).max() for x in (precision, change)) < _SLIGHT:
        return np.eye(0), widths
    values, vectors = np.linalg.eigh(precision)
    whitening = vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))
    return _keeping_volume((whitening @ np.linalg.eigh(whitening.T @ change @ whitening)[1]).T * widths)


def _keeping_volume(axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rotation and widths, from axes that are each one standard deviation long."""
    width = np.exp(np.linalg.slogdet(axes)[1] / len(axes))
    return axes / width, np.full(len(axes), width)
