"""Small posteriors in NumPy, which need no compiling. Each gives its log density and its gradient."""

import numpy as np
from scipy import special

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.density.target import Target


def normal(x):
    return -np.sum(x**2, axis=1) / 2, -x


def cauchy(x):
    return -np.sum(np.log1p(x**2), axis=1), -2 * x / (1 + x**2)


def funnel(x):
    """The first coordinate is the log variance of the others."""
    count, precision, squares = x.shape[1] - 1, np.exp(-x[:, 0]), np.sum(x[:, 1:] ** 2, axis=1)
    on_scale = -x[:, 0] / 9 - count / 2 + squares * precision / 2
    value = -(x[:, 0] ** 2) / 18 - count / 2 * x[:, 0] - squares * precision / 2
    return value, np.column_stack([on_scale, -x[:, 1:] * precision[:, None]])


def two_modes(x):
    """The one at 9 has three quarters of the mass."""
    values, gradients = zip(normal(x + 9), normal(x - 9), strict=True)
    values = values + np.log([[1], [3]])
    return special.logsumexp(values, axis=0), np.sum(special.softmax(values, axis=0)[..., None] * gradients, axis=0)


def ratio(x):
    """A denominator is measured as 3.5, and the ratio times it as 1, each give or take 1. The priors are vague."""
    quotient, denominator = x.T
    error, off = quotient * denominator - 1, denominator - 3.5
    gradient = [-error * denominator - quotient / 200**2, -error * quotient - off]
    return -(error**2 + off**2 + (quotient / 200) ** 2) / 2, np.column_stack(gradient)


def ratio_cdf(values):
    """The denominator integrates out."""
    grid = np.sinh(np.linspace(-8, 8, 20_001))
    precision = 1 + grid**2
    masses = special.softmax((3.5 + grid) ** 2 / precision / 2 - (grid / 200) ** 2 / 2)
    return np.interp(values, grid, np.cumsum(masses))


def plateau(depth, prior_sd=np.inf):
    """A standard normal that levels off on both sides."""

    def value_and_gradient(x):
        value = np.logaddexp(-(x**2) / 2, -depth)
        return (value - (x / prior_sd) ** 2 / 2)[:, 0], -x * np.exp(-(x**2) / 2 - value) - x / prior_sd**2

    return value_and_gradient


def among_normals(fn, size):
    """It has the first `size` coordinates."""

    def value_and_gradient(x):
        values, gradients = zip(fn(x[:, :size]), normal(x[:, size:]), strict=True)
        return sum(values), np.hstack(gradients)

    return value_and_gradient


def starts(size, width=2, seed=0):
    return np.random.default_rng(seed).uniform(-width, width, (16, size))


def density_of(fn, size, **options):
    model = nr.from_numpy(fn)
    return Density(Target(model, model.read_start_points(starts(size), 16), 2048, 2048), **options)
