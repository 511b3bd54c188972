"""The reparameterization: layers that lead from the coordinates of the chains to the model's, on any engine's arrays.

A scale sets the width of its group effects. A layer gives each effect as its mean plus its standard deviation times a
new coordinate, both given the scale. Whatever its tables hold, its Jacobian is exact.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tfp_nested_rhat._backends import Array, Backend, numpy_backend

Back: TypeAlias = Callable[[Array], Array]
"""From the gradient of a log density at a layer's output to that at its input, with the Jacobian's term."""

# The four cubic B-splines on an interval, by the powers of the way along it.
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Shared(NamedTuple):
    """One scale for k effects. Their means also follow P parents, of which the scale is the first."""

    order: Any
    """`[D]`: the effects, the parents, and the rest."""
    places: Any
    """Its inverse."""
    origin: Any
    """`[k + P]`."""
    knots: Any
    """`[G]` values of the scale."""
    cardinal: Any
    """`[3 G, G + 2]`: from the powers of the way along each interval to the weights of the rows of the table."""
    table: Any
    """`[G + 2, 3 k]`: means, log standard deviations and responses to a pull; then their slopes beyond each end."""
    parents: Any
    """`[P, 2 k]`: how the parents pull on the effects, and how they carry them along."""
    rotation: Any
    """`[k, k]` with determinant 1, to effects that are independent; `[0, 0]` if they are so already."""
    limits: Any
    """`[2, 2]`: the range of the scale in which the effects' widths survive rounding, and one well inside it. Beyond
    the first the layer stays as it is there. Narrower effects would be rounded onto their means."""

    @property
    def scales(self) -> np.ndarray:
        return self.order[len(self.effects)][None]

    @property
    def effects(self) -> np.ndarray:
        return self.order[: self.table.shape[1] // 3]

    def forward(self, xp: Backend, u: Array) -> tuple[Array, Array, Back]:
        sizes = _sizes(u, self.table.shape[1] // 3, self.parents.shape[0])
        z, parents, rest = xp.split(xp.take(u, self.order, axis=1), sizes)
        mean, log_width, response, pull, offset, slopes = self._terms(xp, parents)
        width = xp.exp(log_width)
        effects = offset + self._rotated(mean + response * pull + width * z, self.rotation)

        def back(gradient: Array) -> Array:
            on_effects, on_parents, on_rest = xp.split(xp.take(gradient, self.order, axis=1), sizes)
            on_rotated = self._rotated(on_effects, xp.transpose(self.rotation))
            on_table = xp.concatenate([on_rotated, on_rotated * width * z + 1, on_rotated * pull], 1) @ xp.transpose(
                self.table
            )
            on_parents = on_parents + xp.concatenate([on_rotated * response, on_effects], 1) @ xp.transpose(
                self.parents
            )
            on_scale = on_parents[:, :1] + xp.sum(on_table * slopes, axis=1)[:, None]
            return xp.take(
                xp.concatenate([on_rotated * width, on_scale, on_parents[:, 1:], on_rest], 1), self.places, axis=1
            )

        x = xp.take(xp.concatenate([effects, parents, rest], 1), self.places, axis=1)
        return x, xp.sum(log_width, axis=1), back

    def inverse(self, x: np.ndarray) -> np.ndarray:
        effects, parents, rest = numpy_backend.split(
            x[:, self.order], _sizes(x, self.table.shape[1] // 3, len(self.parents))
        )
        mean, log_width, response, pull, offset, _ = self._terms(numpy_backend, parents)
        z = (self._rotated(effects - offset, np.linalg.inv(self.rotation)) - mean - response * pull) / np.exp(log_width)
        return np.hstack([z, parents, rest])[:, self.places]

    def _terms(self, xp: Backend, parents: Array) -> tuple[Array, ...]:
        """The last are the derivatives of the weights of the table's rows."""
        k, knots = self.table.shape[1] // 3, self.knots
        scale = _clip(xp, parents[:, :1], self.limits[0, 0], self.limits[0, 1])
        way = (scale - knots[:-1]) / (knots[1:] - knots[:-1])
        t, rate = _clip(xp, way, 0, 1), xp.astype((way >= 0) & (way < 1), xp.dtype(way)) / (knots[1:] - knots[:-1])
        beyond = xp.concatenate([knots[:1] - scale, scale - knots[-1:]], 1)
        is_beyond = xp.astype(beyond > 0, xp.dtype(way))
        powers = xp.concatenate([0 * scale + 1, t, t * t, t * t * t, beyond * is_beyond], 1)
        slopes = xp.concatenate(
            [0 * scale, rate, 2 * t * rate, 3 * t * t * rate, -is_beyond[:, :1], is_beyond[:, 1:]], 1
        )
        pull, carried = xp.split((parents - self.origin[k:]) @ self.parents, [k, k])
        terms = xp.split(powers @ self.cardinal @ self.table, [k, k, k])
        slopes = xp.where(scale == parents[:, :1], slopes @ self.cardinal, 0)
        return *terms, pull, self.origin[:k] + carried, slopes

    @staticmethod
    def _rotated(x: Array, rotation: Array) -> Array:
        return x @ rotation if rotation.shape[0] else x


class Local(NamedTuple):
    """k effects that have a scale each, as in the horseshoe. P more scales may shift them all."""

    order: Any
    """`[D]`: the effects, their own scales, the shared ones, and the rest."""
    places: Any
    origin: Any
    """`[k + P]`: the values of the scales in the middle of the table."""
    shifts: Any
    """`[P, k]`: the change in its own scale that a change in a shared one is worth to an effect."""
    pace: Any
    """`[k]`: intervals of the table for each unit of the scale."""
    table: Any
    """`[2, k, G + 2]`: the coefficients of B-splines, for the means and the log standard deviations."""

    @property
    def scales(self) -> np.ndarray:
        return self.order[len(self.pace) :][: len(self.origin)]

    def forward(self, xp: Backend, u: Array) -> tuple[Array, Array, Back]:
        sizes = _sizes(u, self.pace.shape[0], self.origin.shape[0])
        z, scales, rest = xp.split(xp.take(u, self.order, axis=1), sizes)
        (mean, mean_slope), (log_width, log_width_slope) = self._terms(xp, scales)
        width = xp.exp(log_width)

        def back(gradient: Array) -> Array:
            on_effects, on_scales, on_rest = xp.split(xp.take(gradient, self.order, axis=1), sizes)
            on_own = on_effects * mean_slope + (on_effects * width * z + 1) * log_width_slope
            on_scales = on_scales + xp.concatenate([on_own, on_own @ xp.transpose(self.shifts)], 1)
            return xp.take(xp.concatenate([on_effects * width, on_scales, on_rest], 1), self.places, axis=1)

        x = xp.take(xp.concatenate([mean + width * z, scales, rest], 1), self.places, axis=1)
        return x, xp.sum(log_width, axis=1), back

    def inverse(self, x: np.ndarray) -> np.ndarray:
        effects, scales, rest = numpy_backend.split(x[:, self.order], _sizes(x, len(self.pace), len(self.origin)))
        (mean, _), (log_width, _) = self._terms(numpy_backend, scales)
        return np.hstack([(effects - mean) / np.exp(log_width), scales, rest])[:, self.places]

    def _terms(self, xp: Backend, scales: Array) -> list[tuple[Array, Array]]:
        """Each with its derivative. The table is flat at its ends, and so stays so beyond them."""
        (_, k, count), offset = self.table.shape, scales - self.origin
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
    """It makes k scales nearer to normal. The log of a scale has a long tail on one side, and a cliff on the other."""

    order: Any
    """`[D]`: the scales, and the rest."""
    places: Any
    origin: Any
    """`[k]`: the scales at the first knot."""
    slopes: Any
    """`[k, G]`: positive, at knots that are 1 apart and centred on 0, and linear between them."""

    @property
    def scales(self) -> np.ndarray:
        return self.order[: len(self.origin)]

    def forward(self, xp: Backend, u: Array) -> tuple[Array, Array, Back]:
        (k, count), first, rises = self.slopes.shape, self.slopes[:, 0], self.slopes[:, 1:] - self.slopes[:, :-1]
        v, rest = xp.split(xp.take(u, self.order, axis=1), _sizes(u, k))
        v = v + (count - 1) / 2
        past = v[..., None] - np.arange(count - 1, dtype=xp.dtype(v))
        t = _clip(xp, past, 0, 1)
        slope = first + xp.sum(rises * t, axis=2)
        scales = self.origin + first * v + xp.sum(rises * t * (past - t / 2), axis=2)

        def back(gradient: Array) -> Array:
            on_scales, on_rest = xp.split(xp.take(gradient, self.order, axis=1), _sizes(u, k))
            bend = xp.sum(rises * xp.astype((past >= 0) & (past < 1), xp.dtype(v)), axis=2)
            return xp.take(xp.concatenate([on_scales * slope + bend / slope, on_rest], 1), self.places, axis=1)

        return xp.take(xp.concatenate([scales, rest], 1), self.places, axis=1), xp.sum(xp.log(slope), axis=1), back

    def inverse(self, x: np.ndarray) -> np.ndarray:
        u = x.astype(float)
        for scale, origin, slopes in zip(self.scales, self.origin, self.slopes, strict=True):
            values = origin + np.r_[0, np.cumsum(slopes[1:] + slopes[:-1]) / 2]
            knot = np.maximum(np.searchsorted(values, x[:, scale]) - 1, 0)
            gap = x[:, scale] - values[knot]
            rise = np.diff(slopes, append=slopes[-1])[knot] * (gap > 0)
            way = 2 * gap / (slopes[knot] + np.sqrt(slopes[knot] ** 2 + 2 * rise * gap))
            u[:, scale] = knot + way - (len(slopes) - 1) / 2
        return u


Reparameterization: TypeAlias = tuple[Shared | Local | Marginal, ...]
"""The layer that gives the model's coordinates comes first. With none, nothing changes."""


def forward(xp: Backend, layers: Reparameterization, u: Array) -> tuple[Array, Array, list[Back]]:
    """The model's coordinates, the log of the Jacobian, and the way back through each layer."""
    log_jacobian, backs = 0 * u[:, 0], list[Back]()
    for layer in reversed(layers):
        u, term, back = layer.forward(xp, u)
        log_jacobian, backs = log_jacobian + term, [back, *backs]
    return u, log_jacobian, backs


def inverse(layers: Reparameterization, x: np.ndarray) -> np.ndarray:
    for layer in layers:
        x = layer.inverse(x)
    return x


def to_model(layers: Reparameterization, u: np.ndarray) -> np.ndarray:
    return forward(numpy_backend, layers, u)[0].astype(u.dtype, copy=False)


def reparameterized(
    xp: Backend, layers: Reparameterization, density: Callable[..., Sequence[Array]]
) -> Callable[..., Any]:
    """From a function that gives the log density and its gradient in the model's coordinates to one in the new."""

    def new_density(u: Array, *data: Array) -> list[Array]:
        x, log_jacobian, backs = forward(xp, layers, u)
        log_prob, gradient = density(x, *data)
        for back in backs:
            gradient = back(gradient)
        return [log_prob + log_jacobian, gradient]

    return new_density if layers else density


def _sizes(x: Array, *first: int) -> list[int]:
    return [*first, x.shape[1] - sum(first)]


def _clip(xp: Backend, x: Array, low: Any, high: Any) -> Array:
    return xp.minimum(xp.maximum(x, low), high)
