"""Fitting a Gaussian to the other coordinates, at given values of the one that is followed.

It is variational inference by Newton's method, on pairs of points a standard deviation out. Those are not misled by
rounding, or by a mode at the bottom of a funnel, as the Hessian at the mode would be. The bound on the evidence is the
estimate of the marginal density.

Only the partners get a dense factor. The rest follow the partners linearly, and are rescaled until their gradients are
what they were at the first knot. So those that have nothing to do with the coordinate stay as they are, whatever their
shape, and the cost does not grow with their number.
"""

from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.adaptation.profile.screening import MAX_PARTNERS
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density import noise
from tfp_nested_rhat._sampling.density.batches import Search
from tfp_nested_rhat._sampling.kernels.profile import unstandardize
from tfp_nested_rhat._sampling.transforms.metric import Metric

# The rest are probed around a chain, which is a standard deviation out already.
_PAIRS_FOR_THE_REST, _REST_SPREAD = 4, 0.5
_MAX_STEPS = 8
# A fit is done when a step promises less than the first. If none does, one that promises less than the second will do.
_TOLERANCE, _ROUGH = 0.25, 5.0
# The least and the most curvature that one step believes, in units of the widths before it.
_CURVATURES = np.exp(-3), np.exp(14)
# The fall of the log density for each e-fold of the coordinate, under which even a very vague prior would show.
_FLAT = 1e-3
# The change in the log widths that shows the rest to be no bystanders. A shift must be of four times as many widths.
_COUPLED = 0.5


class Knots(NamedTuple):
    values: np.ndarray
    table: np.ndarray
    log_densities: np.ndarray
    """It is -inf where no Gaussian could be fitted, and NaN where the model's rounding is too coarse to tell."""
    num_steps: np.ndarray
    """That each fit took."""
    is_cut_short: np.ndarray
    """Whether its bound was still rising at the last step."""

    def take(self, index: np.ndarray) -> "Knots":
        return Knots(*(x[index] for x in self))


class Conditional:
    """Of the coordinates `order[1:]`, given `order[0]`. Any others stay where the chain at `anchor` is."""

    def __init__(
        self, order: np.ndarray, num_partners: int, anchor: State, metric: Metric, random: np.random.Generator
    ) -> None:
        self.order, self._metric, self._own, self._rest = order, metric, *np.split(order, [1 + (r := num_partners)])
        self._anchor, self._dtype = anchor.position[0].astype(float), anchor.position.dtype
        self._usual, size = float(anchor.log_density[0]), len(self._anchor)
        # Under the metric: the whitened directions that these span, and their columns of a triangular factor.
        span, upper = np.linalg.qr(metric.whiten_gradient(1.0 * (self._own[:, None] == np.arange(size))).T)
        self._span = span * np.sign(np.diag(upper))
        columns = metric.unwhiten(self._span.T)[:, order]
        self.start, self.width, self._slope = self._anchor[order[0]], columns[0, 0], columns[0, 1:] / columns[0, 0]
        self._first = _table(self._anchor[order[1:]], np.zeros(len(self._rest)), columns[1:, 1:])

        count = max(r + _PAIRS_FOR_THE_REST * bool(len(self._rest)), 1)
        design = np.linalg.qr(random.standard_normal((count, count)))[0] * count**0.5
        signs = design[:, r:] @ random.choice([-1.0, 1.0], (count - r, size)) / max(count - r, 1) ** 0.5
        self._design, self._residuals = design[:, :r], np.hstack([design[:, :r], _REST_SPREAD * self._of_rest(signs)])
        self._reference: list[np.ndarray] = []

    @property
    def residuals(self) -> np.ndarray:
        """`[pairs, k]`: typical standardized values."""
        return self._residuals

    def is_crowded(self, table: np.ndarray) -> bool:
        """Whether the rest change from row to row of a `table` too. Bystanders do not."""
        if not (len(table) and len(self._rest)):
            return False
        shifts, log_ratios = np.ptp(table[:, :2, (r := self._design.shape[1]) :], axis=0)
        changes = shifts / self._metric.widths()[self._rest] / 4, log_ratios
        return bool(r == MAX_PARTNERS or np.linalg.norm(changes, axis=1).max() > _COUPLED)

    def first_guess(self, values: np.ndarray) -> np.ndarray:
        table = np.repeat(self._first[None], len(values), axis=0)
        table[:, 0] += np.outer(values - self.start, self._slope)
        return table

    def fit(self, values: np.ndarray, guess: np.ndarray, top: float) -> Search:
        """Returns `Knots`. The very first value must be the `start`, and `top` is the highest log density so far."""
        count, active, table, best = len(values), np.arange(len(values)), guess.copy(), guess.copy()
        found = Knots(values, guess.copy(), np.full(count, -np.inf), np.zeros(count, int), np.zeros(count, bool))
        widths, bounds, earlier = self._metric.widths(), np.full(count, -np.inf), []
        for turn in range(_MAX_STEPS):
            points = self._points(values[active], table[active])
            log_density, gradient = yield np.vstack(
                [points.reshape(-1, len(self._anchor)), noise.nudged(points[:, 0, 0], widths, self._dtype)]
            )
            (log_density, of_nudged), shape = np.split(log_density, [-2 * len(active)]), points.shape
            log_density, gradient = log_density.reshape(shape[:-1]), gradient[: -2 * len(active)].reshape(shape)
            is_noisy = noise.shows(log_density[:, 0, 0], of_nudged, self._usual, self._dtype)
            stepped, gain, owed = self._step(table[active], gradient)
            bound = log_density.mean(axis=(1, 2)) + table[active, 1].sum(axis=1) + np.where(gain < _ROUGH, owed, 0)
            is_better = np.isfinite(bound + gain + stepped.sum(axis=(1, 2))) & (bound > bounds[active] - _TOLERANCE)
            top = max(top, bound[is_better & ~is_noisy].max(initial=-np.inf))
            # A low knot may be only a little rough, since where a scale soaks up a poor fit, steps promise too little.
            is_done = is_better & (gain < _TOLERANCE + np.maximum(top - bound - gain, 0) / 100)
            # Far from a Gaussian the steps may never settle. A bound that promises little more is still a bound.
            is_kept = is_done | is_better & (gain < _ROUGH)
            found.table[active[is_kept]] = np.where(is_done[:, None, None], stepped, table[active])[is_kept]
            found.log_densities[active[is_kept]] = (bound + is_done * gain)[is_kept]
            found.log_densities[active[is_noisy]], found.num_steps[active] = np.nan, turn + 1

            better, worse = active[is_better], active[~is_better]
            best[better], bounds[better], table[better] = table[better], bound[is_better], stepped[is_better]
            table[worse] = (2 * best[worse] + table[worse]) / 3
            # A first guess that is not finite may be too wide. If a narrower one is not either, it is out of reach.
            table[worse[np.isneginf(bounds[worse])], 1] -= 2
            if not len(active := active[~(is_done | is_noisy | np.isneginf(bounds[active]) & (turn > 0))]):
                return found
            earlier.append(bounds.copy())
        # At its pace in the second half, it would have to be able to matter within a few more fits.
        rising = active[(bounds - earlier[_MAX_STEPS // 2 - 1] > _TOLERANCE + np.maximum(top - bounds, 0) / 50)[active]]
        found.table[rising], found.is_cut_short[rising] = best[rising], True
        return found

    def is_flat_until_overflow(self, last: Knots, failed: float) -> Search:
        """Whether nothing pulls back at the `last` knot, and `exp` or its square overflows before a `failed` value."""
        limits = np.log(np.array([np.finfo(self._dtype).max, np.finfo(float).max], float)) / [[1], [2]]
        # The model's own factors shift the place a little.
        if not np.any((abs(last.values) < 1.1 * limits) & (0.9 * limits < abs(failed))):
            return False
        _, gradient = yield self._points(last.values, last.table).reshape(-1, len(self._anchor))
        return bool(abs(gradient[:, self.order[0]].mean() * last.values[0]) < _FLAT)

    def _points(self, values: np.ndarray, table: np.ndarray) -> np.ndarray:
        """`[knots, 2, pairs, D]`."""
        points = np.tile(self._anchor, (len(values), 2, len(self._residuals), 1))
        points[..., self.order[1:]] = unstandardize(table[:, None, None], np.array([self._residuals, -self._residuals]))
        points[..., self.order[0]] = values[:, None, None]
        return points

    def _step(self, table: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next table, and the rise of the bound that it promises.

        The third is what the rest add to that rise, by going back to their first gradients and not to 0.
        """
        if len(self.order) == 1:
            return table, np.zeros(len(table)), np.zeros(len(table))
        r, (up, down) = self._design.shape[1], np.moveaxis(gradient[..., self.order[1:]], 1, 0)
        # The mean gradient, its change along each partner's column, and the size of what is left.
        odd, scales = (up - down) / 2, np.exp(table[:, 1, r:])
        changes = self._design.T @ odd / len(self._design)
        pulls = np.concatenate([(up + down).mean(axis=1, keepdims=True) / 2, changes], axis=1)
        odd = (odd - self._design @ changes)[..., r:] * scales[:, None]
        left, stretch = np.linalg.norm(odd, axis=1), np.mean(odd * self._residuals[:, r:], axis=1)
        self._reference = self._reference or [pulls[0, :, r:] * scales[0], left[0]]

        curvatures = np.clip(np.nan_to_num(left / self._reference[1], nan=1), *_CURVATURES)
        scales = scales / np.sqrt(curvatures)
        excess = pulls[..., r:] * scales[:, None] - self._reference[0]
        shifts = self._rest_covariance(excess)
        owed = np.sum(shifts * self._reference[0], axis=(1, 2))
        owed += np.sum((1 - curvatures) * (1 + stretch / curvatures), axis=1) / 2
        # With the rest at their best, the partners have these gradients and this precision.
        columns, eased = _columns(table), excess @ shifts.swapaxes(1, 2)
        own = np.nan_to_num(pulls @ columns.swapaxes(1, 2) + eased[..., 1:], posinf=0, neginf=0).clip(-1e100, 1e100)
        precision = -(own[:, 1:] + own[:, 1:].swapaxes(1, 2)) / 2
        # Off a ridge the density is not concave, and only each partner's own curvature can be believed.
        is_concave = np.all(np.linalg.eigvalsh(precision) > 0, axis=1)[:, None, None]
        sizes, axes = np.linalg.eigh(np.where(is_concave, precision, precision * np.eye(r)))
        along = (own[:, :1] @ axes)[:, 0]
        # Where it seems flatter than before, the step and the widths go only halfway, or a scale would overshoot.
        step = along / np.maximum(np.abs(sizes), (1 + np.abs(sizes)) / 2)
        shifts = np.pad(shifts * scales[:, None], [(0, 0), (0, 0), (r, 0)])
        ratios = np.hstack([np.maximum(np.abs(sizes), 1e-8), curvatures])
        gain = np.sum(along**2 / ratios[:, :r], axis=1) + np.sum(ratios - 1 - np.log(ratios), axis=1)
        gain = (gain + np.trace(eased, axis1=1, axis2=2)) / 2
        columns = columns + shifts[:, 1:]
        sizes = np.clip(np.where(sizes > 1, sizes, np.abs(sizes) ** 0.5), *_CURVATURES)
        mean = table[:, 0] + shifts[:, 0] + (step[:, None] @ axes.swapaxes(1, 2) @ columns)[:, 0]
        columns = np.linalg.cholesky(axes / sizes[:, None] @ axes.swapaxes(1, 2)).swapaxes(1, 2) @ columns

        return _table(mean, np.log(scales), columns), gain, owed

    def _of_rest(self, z: np.ndarray) -> np.ndarray:
        """From whitened moves, without their part in the coordinate and its partners."""
        return self._metric.unwhiten(z - z @ self._span @ self._span.T)[..., self._rest]

    def _rest_covariance(self, gradient: np.ndarray) -> np.ndarray:
        """Times the `gradient`. It is the metric's, given the coordinate and its partners."""
        whole = np.zeros([*gradient.shape[:-1], len(self._anchor)])
        whole[..., self._rest] = gradient
        return self._of_rest(self._metric.whiten_gradient(whole))


def _table(mean: np.ndarray, log_scales: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """From the partners' `[..., r, k]` columns of a triangular factor, and the scales of the rest."""
    widths = np.diagonal(columns, axis1=-2, axis2=-1)
    first = np.stack([mean, np.concatenate([np.log(widths), log_scales], axis=-1)], axis=-2)
    return np.concatenate([first, np.triu(columns / widths[..., None], 1)], axis=-2)


def _columns(table: np.ndarray) -> np.ndarray:
    loadings = table[:, 2:]
    return (loadings + np.eye(*loadings.shape[1:])) * np.exp(table[:, 1, : loadings.shape[1], None])
