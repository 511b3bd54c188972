"""The exact answers of `benchmarks/nonlinear.py`, checked against its densities. No sampler runs here."""

import json

import numpy as np
import pytest
import quadrature
import random_targets
from nonlinear import COUPLINGS, KINDS, random_nonlinear
from scipy import special

# The chance that a test of right draws fails.
LEVEL = 1e-4
QUANTILES = np.array([0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999])


def examples(kind):
    """The kind alone, and with each coupling that it has."""
    among = {(t := random_nonlinear(seed, kind, 3)).description["coupling"]: t for seed in range(30)}
    assert len(among) == (2 if kind == "weak mixture" else len(COUPLINGS))
    return [random_nonlinear(30, kind, 0), *among.values()]


def gradient_error(target, x):
    """Relative to the gradient, with the best of several steps, since scales differ by orders of magnitude."""
    gradient, errors = target.value_and_gradient(x)[1], []
    for i in range(x.shape[1]):
        steps = np.eye(x.shape[1])[i] * 10.0 ** np.arange(-9, 0)[:, None, None]
        up, down = (target.value_and_gradient(np.vstack(x + s))[0].reshape(len(s), -1) for s in (steps, -steps))
        differences = (up - down) / (2 * steps[..., i])
        errors.append(np.min(abs(differences - gradient[:, i]), axis=0) / (abs(gradient[:, i]) + 1e-3))
    return np.max(errors)


def balance(target, rng, n):
    """A p-value for the draws. If they are right, Metropolis moves cross any boundary as often up as down.

    Unlike Stein's identity this has bounded terms, so it holds its level where gradients have heavy tails. The moves
    are along one coordinate or all, by the difference of two other draws, which is shrunk at random to fit thin arms.
    """
    x, other, views = target.draw(rng, n), target.draw(rng, n), target.viewer(rng, random_targets.MAX_VIEWS)
    height, bounds, size = target.value_and_gradient(x)[0], np.quantile(views(other), QUANTILES, axis=0), x.shape[1]
    moved, new_height = x.copy(), height.copy()
    for i in [*target.places[:5], None] * 3:
        step = (other[rng.permutation(n)] - other[rng.permutation(n)]) * 10 ** rng.uniform(-1.5, 0.5, (n, 1))
        proposed = moved + step * (size**-0.5 if i is None else np.arange(size) == i)
        found = target.value_and_gradient(proposed)[0]
        is_taken = found - new_height > -rng.exponential(size=n)
        moved[is_taken], new_height[is_taken] = proposed[is_taken], found[is_taken]
    levels = np.quantile(target.value_and_gradient(other)[0], QUANTILES)
    bounds = np.c_[bounds, levels][:, None]
    before, after = np.c_[views(x), height] < bounds, np.c_[views(moved), new_height] < bounds
    up, down = np.sum(before & ~after, axis=1), np.sum(after & ~before, axis=1)
    return min(2 * special.bdtr(np.minimum(up, down), up + down, 0.5).min() * up.size, 1)


def marginal_cdfs(grid, points):
    """Exact for the grid's tents, at `points` on each axis."""
    for i, (axis, at) in enumerate(zip(grid.axes, points, strict=True)):
        masses, steps = np.moveaxis(grid.masses, i, 0).reshape(len(axis), -1).sum(axis=1), np.diff(axis)
        density, k = masses / np.convolve(steps, [0.5, 0.5]), np.searchsorted(axis, at) - 1
        below = np.r_[0, np.cumsum(steps * (density[1:] + density[:-1]) / 2)]
        yield below[k] + (at - axis[k]) * (density[k] + np.interp(at, axis, density)) / 2


def refinement_error(target, rng):
    """The largest change in a tail's mass on a much finer grid, as a share of that mass."""
    points = np.quantile(target.grid.draw(rng, 20_000), QUANTILES, axis=1).T
    ours, finer = (np.array([*marginal_cdfs(g, points)]) for g in (target.grid, target.model.grid(3e-8)))
    return np.max(abs(ours - finer) / np.minimum(finer, 1 - finer))


def brute_force(target, rng, n):
    """A p-value for draws in two dimensions, against the density itself on a grid that owes nothing to the target's.

    This weighs arms and plateaus against the peak, which local moves do poorly. Ridges are too thin for a plain grid,
    so each row is centred on its own peak, which bisection finds.
    """
    x, order = target.draw(rng, n)[:, target.places], np.argsort(target.places)
    centre, scale = np.median(x[:, 0]), np.subtract(*np.quantile(x[:, 0], [0.51, 0.49]))
    end = np.arcsinh(max(3 * abs(x[:, 0] - centre).max(), 40) / scale)
    edges = centre + scale * np.sinh(np.linspace(-end, end, 1502))
    rows, peaks = (edges[1:] + edges[:-1]) / 2, np.zeros(len(edges) - 1)
    for step in 8 * 0.5 ** np.arange(45):
        slopes = target.value_and_gradient(np.c_[rows, np.sinh(peaks)][:, order])[1][:, target.places[1]]
        peaks += step * np.sign(np.where(np.isfinite(slopes), slopes, -peaks))
    offsets, peaks = 1e-6 * np.sinh(np.linspace(-27, 27, 1001)), np.sinh(peaks)
    middles, bounds = (offsets[1:] + offsets[:-1]) / 2, np.quantile(target.draw(rng, n), QUANTILES, axis=0)
    points = (np.c_[np.full_like(middles, u), peak + middles][:, order] for u, peak in zip(rows, peaks, strict=True))
    heights = np.array([target.value_and_gradient(row)[0] for row in points])
    masses = special.softmax(
        np.where(np.isnan(heights), -np.inf, heights) + np.log(np.diff(edges)[:, None] * np.diff(offsets))
    )
    first, second = bounds[:, target.places].T
    on_first = np.interp(first, edges[1:], np.cumsum(masses.sum(axis=1)))
    on_second = sum(np.interp(second - p, offsets[1:], np.cumsum(row)) for p, row in zip(peaks, masses, strict=True))
    counts, shares = np.sum(x[:, :, None] < [first, second], axis=0), [on_first, on_second]
    tests = special.bdtr(counts, n, shares), special.bdtrc(counts - 1, n, shares)
    return min(np.min(tests) * np.size(tests), 1)


def integration_error(target, rng):
    """Of a regression's closed form, in nats, against Laplace's method on the density, which is exact here."""
    model, errors = target.model, []
    points = np.transpose(target.grid.draw(rng, 2000))
    for point in points[[0, 1, *points.argmin(axis=0), *points.argmax(axis=0)]]:
        x, count = model.complete(rng, list(point[:, None])), len(point)
        values, gradients = model.value_and_gradient(np.r_[x, x + np.eye(model.size)[count:]])
        slope, hessian = gradients[0, count:], (gradients[0] - gradients[1:])[:, count:]
        laplace = values[0] + (slope @ np.linalg.solve(hessian, slope) - np.linalg.slogdet(hessian)[1]) / 2
        errors.append(laplace - model._log_marginal(*point[:, None])[0])
    return np.ptp(errors)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_finite_differences(kind):
    for seed in range(12):
        target = random_nonlinear(seed, kind, 3 * (seed % 3 > 0))
        assert gradient_error(target, target.starts[:4]) < 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_draws_are_in_balance_under_the_density(kind):
    targets, rng = examples(kind), np.random.default_rng(0)
    for target in targets:
        assert gradient_error(target, target.draw(rng, 4)) < 1e-4
        assert balance(target, rng, 3000) > LEVEL / len(targets)
        assert kind == "weak mixture" or integration_error(target, rng) < 1e-3


def test_the_balance_notices_a_missing_jacobian():
    target = random_nonlinear(0, "unit root", 0)
    tilted = target.grid.masses * np.exp(np.ix_(*target.grid.axes)[0] / -2)
    target.grid = target.grid._replace(masses=tilted / tilted.sum())
    assert balance(target, np.random.default_rng(0), 3000) < LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_draws_match_brute_force_and_a_finer_grid(kind):
    targets, rng = (random_nonlinear(seed, kind, 0) for seed in range(100)), np.random.default_rng(0)
    for target in [t for t in targets if t.description["size"] == 2][: 1 if kind == "weak mixture" else 3]:
        assert brute_force(target, rng, 100_000) > LEVEL
        assert refinement_error(target, rng) < 0.02


def test_the_grid_resolves_a_narrow_peak_beside_a_wide_arm():
    def log_density(u):
        return np.logaddexp(np.log(0.99 / 1e-3) - ((u - 3.002) / 1e-3) ** 2 / 2, np.log(0.01 / 1e4) - u**2 / 2e8)

    at = np.array([-1e4, 0, 3.0, 3.002, 3.005, 1e4])
    (found,) = marginal_cdfs(quadrature.adaptive_grid(log_density, [3], [1e5]), [at])
    exact = 0.99 * special.ndtr((at - 3.002) / 1e-3) + 0.01 * special.ndtr(at / 1e4)
    assert np.all(abs(found - exact) < 0.01 * np.minimum(exact, 1 - exact))


def test_the_viewer_shows_all_of_the_small_model():
    target, rng = random_nonlinear(1, "saturating curve", 20), np.random.default_rng(0)
    own, views = target.places[:-20], target.viewer(rng, random_targets.MAX_VIEWS)(target.starts)
    np.testing.assert_array_equal(views[:, : len(own)], target.starts[:, own])
    assert views.shape[1] == len(own) + 5


def test_three_seeds_in_eight_are_shared_out_in_small_groups_without_quadrature(monkeypatch):
    monkeypatch.delattr(quadrature, "adaptive_grid")
    described = [json.loads(json.dumps(random_targets.any_target(seed).description)) for seed in range(16)]
    assert [seed for seed in range(16) if described[seed]["shape"] in KINDS] == [1, 2, 3, 9, 10, 11]
    jobs = list(random_targets.jobs(range(40), "nonlinear"))
    assert sorted(np.concatenate(jobs)) == list(range(40)) and max(map(len, jobs)) == random_targets.GROUP_SIZE
