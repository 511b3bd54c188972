"""Exact draws from small non-linear models: what is linear and Gaussian integrates out, and the rest goes on a grid."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

# The mass that interpolation may misplace between two neighbouring nodes of an axis.
TOLERANCE = 1e-6
# On a log or logit scale no prior here has mass further out.
REACH = 80


class Grid(NamedTuple):
    """A density that is linear along each axis between its nodes."""

    axes: list[np.ndarray]
    masses: np.ndarray

    def draw(self, rng, n):
        """Such a density is a mixture of tents, one on each node."""
        chosen = np.unravel_index(rng.choice(self.masses.size, n, p=self.masses.ravel()), self.masses.shape)
        padded = (np.pad(axis, 1, "edge") for axis in self.axes)
        return [rng.triangular(x[i], x[i + 1], x[i + 2]) for x, i in zip(padded, chosen, strict=True)]


def adaptive_grid(log_density, centres, reaches, tolerance=TOLERANCE):
    """Splits intervals until none misplaces more than `tolerance`. `log_density` takes the axes, and broadcasts them.

    The first nodes are spaced in proportion to their distance from the `centres`. With the values that made the data as
    centres, they step over no peak, however narrow, and still reach the end of every arm.
    """
    ends = np.arcsinh((np.array(reaches) + np.abs(centres)) / 1e-3)
    axes = [c + 1e-3 * np.sinh(np.linspace(-e, e, 2 * int(5 * e) + 1)) for c, e in zip(centres, ends, strict=True)]
    for _ in range(20):
        heights = log_density(*np.ix_(*axes))
        widths = [np.convolve(np.diff(axis), [0.5, 0.5]) for axis in axes]
        masses = np.exp(heights - heights.max()) * functools.reduce(np.multiply.outer, widths)
        masses /= masses.sum()
        errors = [misplaced(axis, np.moveaxis(masses, i, -1) / widths[i]) / tolerance for i, axis in enumerate(axes)]
        if all(error.max() <= 1 for error in errors):
            return Grid(axes, masses)
        # The margin saves rounds that would add only a few nodes.
        pieces = (np.clip(np.ceil(np.cbrt(1.5 * error)), 1, 8).astype(int) for error in errors)
        axes = list(map(split, axes, pieces))
    raise RuntimeError("The grid did not settle.")


def misplaced(axis, densities):
    """The error of the trapezoid rule in each interval, summed over the other axes without cancelling."""
    steps = np.diff(axis)
    bends = 2 * abs(np.diff(np.diff(densities) / steps)) / (steps[1:] + steps[:-1])
    bends = np.pad(bends.reshape(-1, len(axis) - 2).sum(axis=0), 1, "edge")
    return steps**3 / 12 * np.maximum(bends[1:], bends[:-1])


def split(axis, pieces):
    return np.interp(np.arange(pieces.sum() + 1), np.r_[0, np.cumsum(pieces)], axis)


class Parameter(NamedTuple):
    """Functions of an unconstrained coordinate. Each gives its derivative too."""

    value: Callable
    log_prior: Callable
    centre: float
    """A coordinate near which the posterior may have fine detail."""
    reach: float = REACH


def exp_link(u):
    value = np.exp(u)
    return value, value


def normal(mean, sd, near):
    def log_prior(u):
        return -(((u - mean) / sd) ** 2) / 2, (mean - u) / sd**2

    return Parameter(lambda u: (u, np.ones_like(u)), log_prior, near, abs(mean) + 10 * sd + REACH)


def lognormal(median, sd, near):
    return Parameter(exp_link, normal(np.log(median), sd, 0).log_prior, np.log(near))


def exponential(scale, near, power=1):
    """With a `power` of 2 it is half-normal."""

    def log_prior(u):
        term = np.exp(power * u) / scale**power
        return u - term / power, 1 - term

    return Parameter(exp_link, log_prior, np.log(near))


def beta(top, shape, near, slope=1):
    """A symmetric beta on (0, `top`), whose logit is `slope` times the coordinate."""

    def value(u):
        share = special.expit(slope * u)
        return top * share, top * slope * share * special.expit(-slope * u)

    def log_prior(u):
        logit = slope * u
        return shape * (special.log_expit(logit) + special.log_expit(-logit)), -shape * slope * np.tanh(logit / 2)

    return Parameter(value, log_prior, special.logit(near / top) / slope)


def dot(a, b):
    return np.einsum("...i,...i->...", a, b)


@dataclass
class Regression:
    """y ~ normal(design @ features + linear @ coefficients, noise), where the features are a curve in one parameter.

    The coordinates are the `factors`, the noise if it is unknown, the amplitude if any, and the coefficients.
    """

    y: np.ndarray
    design: np.ndarray
    linear: np.ndarray
    linear_sd: np.ndarray
    """Of the coefficients' priors, which like the amplitude's are normal about zero."""
    noise: float | Parameter
    factors: list[Parameter]
    """The curve's parameter, or two on the log scale whose product it is."""
    curve: Callable
    """From a column of values of the parameter to the features and their derivatives."""
    is_scaled: np.ndarray | bool = False
    """Which features the amplitude multiplies."""
    amplitude_sd: float = 1.0
    power: int = 1
    """The combination of interest is the amplitude times this power of the parameter."""

    def __post_init__(self):
        self._has_noise, self._has_amplitude = isinstance(self.noise, Parameter), bool(np.any(self.is_scaled))
        self._gridded = self.factors + [self.noise] * self._has_noise
        self._sds = np.r_[[self.amplitude_sd] * self._has_amplitude, self.linear_sd]
        self.size = len(self._gridded) + len(self._sds)

    @functools.cached_property
    def _compressed(self):
        """Fewer rows of y, design and linear with the same sums of squares."""
        rows = np.linalg.qr(np.column_stack([self.y, self.design, self.linear]), mode="r")
        return rows[:, 0], *np.split(rows[:, 1:], [self.design.shape[1]], axis=1)

    def _unpack(self, x):
        """The curve's parameter with its slope, and the amplitude."""
        amplitude = x[:, len(self._gridded), None] if self._has_amplitude else 1.0
        return *self.factors[0].value(x[:, : len(self.factors)].sum(axis=1, keepdims=True)), amplitude

    def combination(self, x):
        parameter, _, amplitude = self._unpack(x)
        return amplitude * parameter**self.power

    def value_and_gradient(self, x):
        (y, design, linear), (parameter, slope, amplitude) = self._compressed, self._unpack(x)
        count, first = len(self._gridded), self.size - len(self.linear_sd)
        log_noise = x[:, count - 1] if self._has_noise else np.full(len(x), np.log(self.noise))
        (features, slopes), gains = self.curve(parameter), np.where(self.is_scaled, amplitude, 1)
        residuals = y - (gains * features) @ design.T - x[:, first:] @ linear.T
        force = residuals * np.exp(-2 * log_noise)[:, None]
        squares, on_features = dot(force, residuals), force @ design
        on_linear = -x[:, count:] / self._sds**2
        value = (dot(on_linear, x[:, count:]) - squares) / 2 - len(self.y) * log_noise
        gradient = np.column_stack(
            [dot(on_features, gains * slopes * slope)] * len(self.factors)
            + [squares - len(self.y)] * self._has_noise
            + [dot(on_features, features * self.is_scaled)] * self._has_amplitude
            + [force @ linear]
        )
        gradient[:, count:] += on_linear
        return with_priors(self._gridded, x, value, gradient)

    @functools.cached_property
    def _rotated(self):
        """Rows that stay independent without the coefficients, what those add to their spreads, and the way back."""
        y, design, linear = self._compressed
        left, spreads, right = np.linalg.svd(linear * self.linear_sd)
        return y @ left, design.T @ left, np.pad(spreads, (0, len(y) - len(spreads))), right * self.linear_sd

    def _given(self, total, second=None):
        """At a point of the grid: the residuals at no amplitude, what a unit of it adds, and the noise's variance."""
        y, design, _, _ = self._rotated
        features = self.curve(self.factors[0].value(total)[0][..., None])[0]
        variance = np.exp(2 * second) if self._has_noise else np.array(self.noise**2)
        return y - (features * np.logical_not(self.is_scaled)) @ design, (features * self.is_scaled) @ design, variance

    def _of_amplitude(self, residuals, shape, variance):
        """The weights of the rows, and the precision and centre of the amplitude."""
        weights = 1 / (variance[..., None] + self._rotated[2] ** 2)
        precision = dot(shape**2, weights) + self.amplitude_sd**-2
        return weights, precision, dot(shape * residuals, weights) / precision

    def _coordinates(self, total, *rest):
        """The grid's first axis is the sum of the factors' coordinates, so that their ridge lies along the second."""
        return [total - rest[0], *rest] if len(self.factors) == 2 else [total, *rest]

    def _log_marginal(self, *point):
        residuals, _, variance = given = self._given(*point)
        weights, precision, centre = self._of_amplitude(*given)
        spread = np.log(precision) - np.log(weights).sum(axis=-1) + (len(self.y) - weights.shape[-1]) * np.log(variance)
        prior = sum(p.log_prior(u)[0] for p, u in zip(self._gridded, self._coordinates(*point), strict=True))
        return prior + (precision * centre**2 - dot(residuals**2, weights) - spread) / 2

    def grid(self, tolerance=TOLERANCE):
        centres = [sum(p.centre for p in self.factors), *(p.centre for p in self._gridded[1:])]
        return adaptive_grid(self._log_marginal, centres, [p.reach for p in self._gridded], tolerance)

    def complete(self, rng, point):
        """Draws of all coordinates, given draws from the grid."""
        residuals, shape, variance = given = self._given(*point)
        (weights, precision, centre), (*_, spreads, back) = self._of_amplitude(*given), self._rotated
        amplitude = rng.normal(centre, precision**-0.5)
        means, sds = (
            spreads * weights * (residuals - amplitude[:, None] * shape),
            (variance[..., None] * weights) ** 0.5,
        )
        coefficients = rng.normal(means[:, : len(back)], sds[..., : len(back)]) @ back
        return np.column_stack([*self._coordinates(*point), *[amplitude] * self._has_amplitude, coefficients])


def with_priors(parameters, x, value, gradient):
    """Adds those of the first coordinates."""
    for i, parameter in enumerate(parameters):
        log_prior, slope = parameter.log_prior(x[:, i])
        value += log_prior
        gradient[:, i] += slope
    return value, gradient


class Contamination(NamedTuple):
    """y ~ (1 - weight) normal(0, 1) + weight normal(mean, 1). The first component is known, so labels cannot switch."""

    y: np.ndarray
    weight: Parameter
    mean: Parameter
    size = 2

    def combination(self, x):
        return special.expit(x[:, :1]) * x[:, 1:]

    def value_and_gradient(self, x):
        logit, mean = x[:, :1], x[:, 1:]
        second = special.expit(logit) * np.exp(mean * (self.y - mean / 2))
        both = special.expit(-logit) + second
        shares = second / both
        on_logit = shares.sum(axis=1) - len(self.y) * special.expit(logit[:, 0])
        gradient = np.column_stack([on_logit, dot(shares, self.y - mean)])
        return with_priors([self.weight, self.mean], x, np.log(both).sum(axis=1), gradient)

    def _log_marginal(self, logit, mean):
        odds = np.exp(logit)
        heights = self.weight.log_prior(logit)[0] + self.mean.log_prior(mean)[0] - len(self.y) * np.log1p(odds)
        for y in self.y:
            heights += np.log(1 + odds * np.exp(mean * (y - mean / 2)))
        return heights

    def grid(self, tolerance=TOLERANCE):
        both = self.weight, self.mean
        return adaptive_grid(self._log_marginal, [p.centre for p in both], [p.reach for p in both], tolerance)

    def complete(self, rng, point):
        return np.column_stack(point)
