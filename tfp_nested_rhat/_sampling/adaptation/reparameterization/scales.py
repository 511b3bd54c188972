"""Finding scales: coordinates whose moves change the curvature along others.

Draws cannot show that, since chains do not reach the neck of a funnel. Third derivatives have no sampling noise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.density.density import Evaluate
from tfp_nested_rhat._sampling.robust import clip_rows, median, spread

# A scale's influence on an effect is the change in its log curvature. The squares of those must add up to this.
_LEAST_INFLUENCE = 0.25
# A scale with no greater influence than this on any effect, such as the noise of the data, has no neck.
WEAK = 0.3
# Points are evaluated in batches of about this many numbers.
_BATCH = 2**21
# Beyond this many coordinates a few random directions first tell whether a search is called for.
_MOST_UNSCREENED = 256
# The precision of a larger model is not held as a matrix.
MAX_DENSE_SIZE = 640


class Cloud(NamedTuple):
    """Some chains that have reached the posterior."""

    position: np.ndarray
    log_density: np.ndarray
    gradient: np.ndarray

    @classmethod
    def of(cls, density: Evaluate, position: np.ndarray) -> "Cloud":
        log_density, gradient = density(position)
        usable = np.isfinite(log_density) & np.isfinite(gradient).all(axis=1)
        return cls(position[usable], log_density[usable], gradient[usable])

    def around(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chain that is most central in these, and about the conditional standard deviations there."""
        values = np.column_stack([self.position[:, coordinates], self.log_density])
        nearest = np.argsort(np.sum(((values - median(values)) / spread(values)) ** 2, axis=1), kind="stable")
        near = nearest[: max(len(nearest) // 4, 8)]
        return self.position[nearest[0]], np.minimum(1 / spread(self.gradient[near]), spread(self.position))


class Influence(NamedTuple):
    """For each coordinate, of a move by its spread among the chains."""

    total: np.ndarray
    squares: np.ndarray
    largest: np.ndarray
    effect: np.ndarray
    """Its only effect, or else -1."""
    on_itself: np.ndarray
    """It is 0 where the density is Gaussian given the others, as it is for most effects."""

    def scales(self) -> np.ndarray:
        """The strongest first. A group's effects then come before those of the groups above it."""
        ranked = np.argsort(-self.total, kind="stable")
        return ranked[self.squares[ranked] > _LEAST_INFLUENCE]


def measure(density: Evaluate, cloud: Cloud, doubt: float, random: np.random.Generator) -> Influence:
    """Each is the median over a few chains, and the lesser of two moves: alone, and with the others following.

    Either by itself would make a scale of every coordinate on a ridge, or of all that follow a scale. The chains'
    spread may be too small by the factor `doubt`.
    """
    size, widths = cloud.position.shape[1], spread(cloud.position)
    total, squares, largest, on_itself, claims, best = np.zeros([6, size])
    effect = np.full(size, -1)
    ranked, steps = np.argsort(cloud.log_density, kind="stable"), cloud.around(np.arange(0))[1]
    points = cloud.position[ranked[len(ranked) // 2 + np.array([0, -1, 1][: 1 if size > _MOST_UNSCREENED else 3])]]
    if size > _MOST_UNSCREENED and not _may_have_scales(density, points[0], steps, doubt * widths, random):
        return Influence(total, squares, largest, effect, on_itself)
    offsets = clip_rows((cloud.position - median(cloud.position)) / widths, 2)
    offsets = offsets - offsets.mean(axis=0)
    slopes = offsets / np.maximum(np.sum(offsets**2, axis=0), 1e-300)

    def lesser(alone: np.ndarray) -> np.ndarray:
        return median(np.nan_to_num(np.minimum(np.minimum(abs(alone), abs(alone @ offsets.T @ slopes)), 2)))

    precision = np.zeros([len(points), size, size * (size <= MAX_DENSE_SIZE)])
    for rows, curvature, third in derivatives(density, points, steps):
        own, precision[:, rows] = (np.arange(len(rows)), rows), curvature[..., : precision.shape[2]]
        alone = third * widths / np.maximum(curvature[:, own[0], rows], widths[rows] ** -2)[..., None]
        influence = lesser(alone)
        on_itself[rows], influence[own] = median(abs(alone[:, own[0], rows])), 0
        total, squares = total + influence.sum(axis=0), squares + np.sum(influence**2, axis=0)
        # A coordinate has a claim to be an effect if it is far more Gaussian than it is bent.
        claim = np.nan_to_num(median(abs(alone)) / (_LEAST_INFLUENCE / 10 + on_itself[rows, None]))
        claim[own] = 0
        effect = np.where(claim.max(axis=0) > best, rows[claim.argmax(axis=0)], effect)
        largest, best, claims = (
            np.maximum(influence.max(0), largest),
            np.maximum(claim.max(0), best),
            claims + np.sum(claim**2, 0),
        )
    effect[~((claims < 1.1 * best**2) & (on_itself > 5 * on_itself[effect]) & (best > 0))] = -1
    if precision.size and size > 3 and (third := _along_axes(density, points[0], precision[0], steps, cloud)).size:
        # The two axes that a coordinate changes most may be its own.
        influence = np.sort(lesser(third * widths), axis=0)[:-2]
        hidden = np.array([influence.sum(axis=0), np.sum(influence**2, axis=0), influence[-1]])
        total, squares, largest = np.where(hidden[1] > 2 * squares, hidden, [total, squares, largest])
    # An effect bends its scale too. But the density bends along a scale about as much as that bends its effects.
    trust = np.minimum(np.nan_to_num(3 * on_itself / largest), 1)
    return Influence(trust * total, (doubt * trust) ** 2 * squares, largest, effect, on_itself)


def _along_axes(
    density: Evaluate, point: np.ndarray, precision: np.ndarray, steps: np.ndarray, cloud: Cloud
) -> np.ndarray:
    """`[1, axes, k]`: how x[k] changes the log curvature along the principal axes.

    Data that fix a sum of effects make each stiff, and so hide what their scale does to their differences. It is empty
    if no axis is wide enough for that.
    """
    axes = _principal_axes(precision, steps, cloud)
    if not np.linalg.norm(axes * np.sqrt(np.abs(np.diag(precision))), axis=1).max() > 3:
        return np.zeros(0)
    up, down, here = np.split(density(point + np.vstack([axes, -axes, 0 * point]) / 3)[1], [len(axes), 2 * len(axes)])
    return 9 * (2 * here - up - down)[None]


def _principal_axes(precision: np.ndarray, steps: np.ndarray, cloud: Cloud) -> np.ndarray:
    """As rows, each a standard deviation long. Where it is flat or bends the wrong way, the `cloud` sets that."""
    precision = np.nan_to_num(precision, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((precision + precision.T) / 2 * steps * steps[:, None])
    widest = np.maximum(spread(cloud.position / steps @ vectors), 1)
    return (steps[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), widest**-2))).T


def derivatives(
    density: Evaluate, points: np.ndarray, steps: np.ndarray, along: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For a few coordinates j at a time: those, and as `[points, j, k]` the precision H[j, k] and dH[j, j] / dx[k]."""
    count, size = points.shape
    along = np.arange(size) if along is None else along
    for rows in np.array_split(along, 1 + 2 * count * len(along) * size // _BATCH):
        moves = (rows[:, None] == np.arange(size)) * steps
        shifted = points[:, None] + np.vstack([moves, -moves, np.zeros(size)])
        gradient = density(shifted.reshape(-1, size))[1].reshape(shifted.shape)
        up, down, here = np.split(gradient, [len(rows), 2 * len(rows)], axis=1)
        yield rows, (down - up) / (2 * steps[rows, None]), (2 * here - up - down) / steps[rows, None] ** 2


def _may_have_scales(
    density: Evaluate, point: np.ndarray, steps: np.ndarray, widths: np.ndarray, random: np.random.Generator
) -> bool:
    """Over random directions, second differences of the gradient average to the sum of each coordinate's influence."""
    moves = random.choice([-1, 1], (63, len(point))) * steps
    gradient = density(point + np.vstack([moves, -moves, 0 * point]))[1]
    return not np.abs((2 * (gradient[-1] - gradient[:-1].mean(axis=0))) * widths).max() < _LEAST_INFLUENCE**0.5
