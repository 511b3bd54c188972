"""The map from the coordinates in which chains move to the model's, as layers, on the arrays of any engine.

A scale, or root, sets the width of other coordinates, its leaves. A layer gives each leaf as its mean plus its standard
deviation times a new coordinate, both given the root. Whatever its tables hold, it is a bijection with an exact
Jacobian, so a poor one costs time and not correctness.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tfp_nested_rhat._backends import Array, Backend, numpy_backend

Back: TypeAlias = Callable[[Array], Array]
"""From the gradient of a log density at a map's output to that at its input, with the Jacobian's term."""

# The four cubic B-splines on an interval, by the powers of the way along it.
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Shared(NamedTuple):
    """One root for k leaves. Their means also follow P parents, of which the root is the first."""

    order: Any
    """`[D]`: the leaves, the parents, and the rest."""
    places: Any
    """Its inverse."""
    origin: Any
    """`[k + P]`."""
    knots: Any
    """`[G]` values of the root."""
    cardinal: Any
    """`[3 G, G + 2]`: from the powers of the way along each interval to the weights of the rows of the table."""
    table: Any
    """`[G + 2, 3 k]`: means, log standard deviations and responses to a pull; then their slopes beyond each end."""
    parents: Any
    """`[P, 2 k]`: how the parents pull on the leaves, and how they carry them along."""
    rotation: Any
    """`[k, k]` with determinant 1, to leaves that are independent; `[0, 0]` if they are so already."""
    limits: Any
    """`[2, 2]`: the range of the root in which rounding leaves the leaves their widths, and one well inside it. The
    density is 0 beyond the first, since there a leaf that is rounded onto its mean would make it infinite."""

    @property
    def roots(self) -> np.ndarray:
        return self.order[len(self.leaves)][None]

    @property
    def leaves(self) -> np.ndarray:
        return self.order[: self.table.shape[1] // 3]

    def forward(self, xp: Backend, u: Array) -> tuple[Array, Array, Back]:
        sizes = _sizes(u, self.table.shape[1] // 3, self.parents.shape[0])
        z, parents, rest = xp.split(xp.take(u, self.order, axis=1), sizes)
        mean, log_width, response, pull, offset, slopes = self._terms(xp, parents)
        width = xp.exp(log_width)
        leaves = offset + self._rotated(mean + response * pull + width * z, self.rotation)

        def back(gradient: Array) -> Array:
            on_leaves, on_parents, on_rest = xp.split(xp.take(gradient, self.order, axis=1), sizes)
            force = self._rotated(on_leaves, xp.transpose(self.rotation))
            on_table = xp.concatenate([force, force * width * z + 1, force * pull], 1) @ xp.transpose(self.table)
            on_parents = on_parents + xp.concatenate([force * response, on_leaves], 1) @ xp.transpose(self.parents)
            on_root = on_parents[:, :1] + xp.sum(on_table * slopes, axis=1)[:, None]
            return xp.take(xp.concatenate([force * width, on_root, on_parents[:, 1:], on_rest], 1), self.places, axis=1)

        is_inside = (parents[:, 0] > self.limits[0, 0]) & (parents[:, 0] < self.limits[0, 1])
        log_jacobian = xp.where(is_inside, xp.sum(log_width, axis=1), -np.inf)
        return xp.take(xp.concatenate([leaves, parents, rest], 1), self.places, axis=1), log_jacobian, back

    def inverse(self, x: np.ndarray) -> np.ndarray:
        leaves, parents, rest = numpy_backend.split(
            x[:, self.order], _sizes(x, self.table.shape[1] // 3, len(self.parents))
        )
        mean, log_width, response, pull, offset, _ = self._terms(numpy_backend, parents)
        z = (self._rotated(leaves - offset, np.linalg.inv(self.rotation)) - mean - response * pull) / np.exp(log_width)
        return np.hstack([z, parents, rest])[:, self.places]

    def _terms(self, xp: Backend, parents: Array) -> tuple[Array, ...]:
        """The last are the derivatives of the weights of the table's rows."""
        k, root, knots = self.table.shape[1] // 3, parents[:, :1], self.knots
        way = (root - knots[:-1]) / (knots[1:] - knots[:-1])
        t, rate = _clip(xp, way, 0, 1), xp.astype((way >= 0) & (way < 1), xp.dtype(way)) / (knots[1:] - knots[:-1])
        beyond = xp.concatenate([knots[:1] - root, root - knots[-1:]], 1)
        is_beyond = xp.astype(beyond > 0, xp.dtype(way))
        powers = xp.concatenate([0 * root + 1, t, t * t, t * t * t, beyond * is_beyond], 1)
        slopes = xp.concatenate(
            [0 * root, rate, 2 * t * rate, 3 * t * t * rate, -is_beyond[:, :1], is_beyond[:, 1:]], 1
        )
        pull, carried = xp.split((parents - self.origin[k:]) @ self.parents, [k, k])
        terms = xp.split(powers @ self.cardinal @ self.table, [k, k, k])
        return *terms, pull, self.origin[:k] + carried, slopes @ self.cardinal

    @staticmethod
    def _rotated(x: Array, rotation: Array) -> Array:
        return x @ rotation if rotation.shape[0] else x


class Local(NamedTuple):
    """k leaves that have a root each, as in the horseshoe. P more roots may shift them all."""

    order: Any
    """`[D]`: the leaves, their own roots, the shared ones, and the rest."""
    places: Any
    origin: Any
    """`[k + P]`: the values of the roots in the middle of the table."""
    shifts: Any
    """`[P, k]`: the change in its own root that a change in a shared one is worth to a leaf."""
    pace: Any
    """`[k]`: intervals of the table for each unit of the root."""
    table: Any
    """`[2, k, G + 2]`: the coefficients of B-splines, for the means and the log standard deviations."""

    @property
    def roots(self) -> np.ndarray:
        return self.order[len(self.pace) :][: len(self.origin)]

    def forward(self, xp: Backend, u: Array) -> tuple[Array, Array, Back]:
        sizes = _sizes(u, self.pace.shape[0], self.origin.shape[0])
        z, roots, rest = xp.split(xp.take(u, self.order, axis=1), sizes)
        (mean, mean_slope), (log_width, log_width_slope) = self._terms(xp, roots)
        width = xp.exp(log_width)

        def back(gradient: Array) -> Array:
            force, on_roots, on_rest = xp.split(xp.take(gradient, self.order, axis=1), sizes)
            on_own = force * mean_slope + (force * width * z + 1) * log_width_slope
            on_roots = on_roots + xp.concatenate([on_own, on_own @ xp.transpose(self.shifts)], 1)
            return xp.take(xp.concatenate([force * width, on_roots, on_rest], 1), self.places, axis=1)

        x = xp.take(xp.concatenate([mean + width * z, roots, rest], 1), self.places, axis=1)
        return x, xp.sum(log_width, axis=1), back

    def inverse(self, x: np.ndarray) -> np.ndarray:
        leaves, roots, rest = numpy_backend.split(x[:, self.order], _sizes(x, len(self.pace), len(self.origin)))
        (mean, _), (log_width, _) = self._terms(numpy_backend, roots)
        return np.hstack([(leaves - mean) / np.exp(log_width), roots, rest])[:, self.places]

    def _terms(self, xp: Backend, roots: Array) -> list[tuple[Array, Array]]:
        """Each with its derivative. The table is flat at its ends, and so stays so beyond them."""
        (_, k, count), offset = self.table.shape, roots - self.origin
        place = (offset[:, :k] + offset[:, k:] @ self.shifts) * self.pace + (count - 3) / 2
        place = _clip(xp, xp.where(xp.isfinite(place), place, 0), 0, count - 3)
        interval = xp.minimum(xp.astype(place, np.int32), count - 4)
        t, first, terms = (
            place - xp.astype(interval, xp.dtype(place)),
            interval + count * np.arange(k, dtype=np.int32),
            [],
        )
        for i in range(2):
            near = [xp.take(xp.reshape(self.table[i], [-1]), first + j, axis=0) for j in range(4)]
            a, b, c, d = (
                sum(weight * x for weight, x in zip(row, near, strict=True) if weight) for row in _CUBICS.tolist()
            )
            terms.append((a + t * (b + t * (c + t * d)), (b + t * (2 * c + 3 * t * d)) * self.pace))
        return terms


class Marginal(NamedTuple):
    """It makes k roots nearer to normal. The log of a scale has a long tail on one side, and a wall on the other."""

    order: Any
    """`[D]`: the roots, and the rest."""
    places: Any
    origin: Any
    """`[k]`: the roots at the first knot."""
    slopes: Any
    """`[k, G]`: positive, at knots that are 1 apart and centred on 0, and linear between them."""

    @property
    def roots(self) -> np.ndarray:
        return self.order[: len(self.origin)]

    def forward(self, xp: Backend, u: Array) -> tuple[Array, Array, Back]:
        (k, count), first, rises = self.slopes.shape, self.slopes[:, 0], self.slopes[:, 1:] - self.slopes[:, :-1]
        v, rest = xp.split(xp.take(u, self.order, axis=1), _sizes(u, k))
        v = v + (count - 1) / 2
        past = v[..., None] - np.arange(count - 1, dtype=xp.dtype(v))
        t = _clip(xp, past, 0, 1)
        slope = first + xp.sum(rises * t, axis=2)
        roots = self.origin + first * v + xp.sum(rises * t * (past - t / 2), axis=2)

        def back(gradient: Array) -> Array:
            on_roots, on_rest = xp.split(xp.take(gradient, self.order, axis=1), _sizes(u, k))
            bend = xp.sum(rises * xp.astype((past >= 0) & (past < 1), xp.dtype(v)), axis=2)
            return xp.take(xp.concatenate([on_roots * slope + bend / slope, on_rest], 1), self.places, axis=1)

        return xp.take(xp.concatenate([roots, rest], 1), self.places, axis=1), xp.sum(xp.log(slope), axis=1), back

    def inverse(self, x: np.ndarray) -> np.ndarray:
        u = x.astype(float)
        for root, origin, slopes in zip(self.roots, self.origin, self.slopes, strict=True):
            values = origin + np.r_[0, np.cumsum(slopes[1:] + slopes[:-1]) / 2]
            knot = np.maximum(np.searchsorted(values, x[:, root]) - 1, 0)
            gap = x[:, root] - values[knot]
            rise = np.diff(slopes, append=slopes[-1])[knot] * (gap > 0)
            way = 2 * gap / (slopes[knot] + np.sqrt(slopes[knot] ** 2 + 2 * rise * gap))
            u[:, root] = knot + way - (len(slopes) - 1) / 2
        return u


Scales: TypeAlias = tuple[Shared | Local | Marginal, ...]
"""The layer that gives the model's coordinates comes first. With none, the map is the identity."""


def forward(xp: Backend, scales: Scales, u: Array) -> tuple[Array, Array, list[Back]]:
    """The model's coordinates, the log of the Jacobian, and the way back through each layer."""
    log_jacobian, backs = 0 * u[:, 0], list[Back]()
    for layer in reversed(scales):
        u, term, back = layer.forward(xp, u)
        log_jacobian, backs = log_jacobian + term, [back, *backs]
    return u, log_jacobian, backs


def inverse(scales: Scales, x: np.ndarray) -> np.ndarray:
    for layer in scales:
        x = layer.inverse(x)
    return x


def to_model(scales: Scales, u: np.ndarray) -> np.ndarray:
    return forward(numpy_backend, scales, u)[0].astype(u.dtype, copy=False)


def mapped(xp: Backend, scales: Scales, density: Callable[..., Sequence[Array]]) -> Callable[..., Any]:
    """From a function that gives the log density and its gradient in the model's coordinates to one in the new."""

    def new_density(u: Array, *data: Array) -> list[Array]:
        x, log_jacobian, backs = forward(xp, scales, u)
        log_prob, gradient = density(x, *data)
        for back in backs:
            gradient = back(gradient)
        return [log_prob + log_jacobian, gradient]

    return new_density if scales else density


def _sizes(x: Array, *first: int) -> list[int]:
    return [*first, x.shape[1] - sum(first)]


def _clip(xp: Backend, x: Array, low: int, high: int) -> Array:
    return xp.minimum(xp.maximum(x, low), high)
