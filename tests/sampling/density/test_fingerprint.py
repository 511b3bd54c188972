"""Telling a changed model from one that is only rounded differently. The models are NumPy's, to control the sums."""

import numpy as np
import pytest

from tfp_nested_rhat._sampling.density.fingerprint import Fingerprint

SIZE = 10_000
DATA = np.random.default_rng(0).normal(size=SIZE)
DATA = (DATA - DATA.mean()) / DATA.std()
SUMS = {
    "in pairs": lambda terms: terms.sum(axis=1),
    "in turn": lambda terms: terms.cumsum(axis=1)[:, -1],
    "sorted": lambda terms: np.sort(terms).cumsum(axis=1)[:, -1],
}


def measure(model, points):
    def evaluate(x):
        value, gradient = model(x.astype(points.dtype))
        return value, np.zeros_like(x) if gradient is None else gradient

    return Fingerprint.measure(evaluate, points)


def gaussian(data, total=SUMS["in pairs"], has_gradient=True):
    """Of a mean and a log scale. At the mode, the log density and both derivatives are sums that cancel."""

    def model(x):
        mean, log_scale = x.astype(data.dtype).T[..., None]
        z = (data - mean) * np.exp(-log_scale)
        gradient = np.column_stack([total(z * np.exp(-log_scale)), total(z**2 - 1)])
        return total(0.5 - z**2 / 2 - log_scale), gradient if has_gradient else None

    return model


def starts(spread, dtype, seed=0):
    return (np.random.default_rng(seed).normal(size=(8, 2)) * spread).astype(dtype)


@pytest.mark.parametrize("spread", [2, SIZE**-0.5, [0, 2]], ids=["wide", "the posterior's", "one at the mode"])
@pytest.mark.parametrize(("dtype", "inner"), [(np.float32,) * 2, (np.float64,) * 2, (np.float64, np.float32)])
def test_sums_in_another_order_are_no_change(dtype, inner, spread):
    first, *others = (measure(gaussian(DATA.astype(inner), total), starts(spread, dtype)) for total in SUMS.values())
    for other in others:
        assert np.any(other.values != first.values)
        assert (other.change_from(first), first.change_from(other)) == (None, None)


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize(("dtype", "step"), [(np.float32, 1.0), (np.float64, 1e-8)])
def test_one_changed_datum_among_many_is_a_change(dtype, step, has_gradient):
    changed = DATA + step * (np.arange(SIZE) == np.argmax(DATA))
    before, now = (
        measure(gaussian(y.astype(dtype), has_gradient=has_gradient), starts(2, dtype)) for y in (DATA, changed)
    )
    assert "the model or its data differ" in now.change_from(before)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("centre", "scale"), [(0, 1), (0, 1e-9), (1e3, 1), (0, 1e9)])
def test_a_small_shift_is_seen_in_any_units_and_beside_a_huge_gradient(dtype, centre, scale):
    def cauchy(shift):
        def model(x):
            z = (x[:, 1] - dtype(centre)) / dtype(scale) - dtype(shift)
            gradient = [-2e20 * x[:, 0], -2 * z / (1 + z**2) / dtype(scale)]
            return -1e20 * x[:, 0] ** 2 - np.log1p(z**2), np.column_stack(gradient)

        return measure(model, starts([1, 3 * scale], dtype) + np.array([0, centre], dtype))

    assert "gradient" in cauchy(0.05 if dtype is np.float32 else 1e-9).change_from(cauchy(0))


def test_a_gradient_that_one_side_lacks_is_not_compared():
    full = measure(gaussian(DATA), starts(2, np.float64))
    bare = full._replace(values=full.values[:, :1], errors=full.errors[:, :1])
    assert (full.change_from(bare), bare.change_from(full)) == (None, None)


@pytest.mark.parametrize("outside", [-np.inf, np.nan])
def test_points_at_a_wall_and_beyond_it(outside):
    def walled(wall, slope=1):
        points = np.array([[-1.0], [1e-9], [2e-9], [5], [-5], [-9]])
        return measure(lambda x: (np.where((x > wall) & (x < 1), -slope * x, outside)[:, 0], None), points)

    assert walled(0).change_from(walled(0)) is None
    assert "log density" in walled(0, slope=1.001).change_from(walled(0))
    assert "log density" in walled(-2).change_from(walled(0))
    assert "log density" in walled(0).change_from(walled(-2))
