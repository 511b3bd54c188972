"""Profiles against closed forms."""

import numpy as np
import pytest
from nonlinear import random_nonlinear
from sampling.posteriors import among_normals, funnel, normal, plateau, ratio, ratio_cdf
from scipy import special, stats

from tfp_nested_rhat._sampling.adaptation.profile import learning, screening
from tfp_nested_rhat._sampling.adaptation.profile.conditional import Conditional
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.transforms.metric import Dense, diagonal_metric

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
LEVELS = np.array([1e-4, 0.01, 0.5, 0.99, 1 - 1e-4])


def learn(fn, centre, widths, dtype=float):
    """From chains that have seen only a Gaussian core."""
    rng, centre, widths = np.random.default_rng(0), np.array(centre, float), np.array(widths, float)
    position = rng.normal(centre, widths, (128, len(centre))).astype(dtype)
    profiles = learning.learn(rng, fn, State(position, *fn(position)), Mode(diagonal_metric(widths), centre, 1, 1))
    return {profile.coordinate: profile for profile in profiles}


def assert_marginal(profile, cdf):
    """The knots allow an error of a few tenths in the log density."""
    assert np.abs(special.logit(cdf(profile.quantiles(LEVELS))) - special.logit(LEVELS)).max() < 0.5


@pytest.mark.parametrize("num_others", [0, 300, 1000])
def test_the_arms_of_a_ratio_among_other_coordinates(num_others):
    size = 2 + num_others
    profile = learn(among_normals(ratio, 2), np.r_[0.3, 3.5, np.zeros(num_others)], np.r_[0.3, np.ones(size - 1)])[0]
    assert_marginal(profile, ratio_cdf)
    assert not learning.is_served(profile)
    carried = profile.carry(points := np.random.default_rng(0).normal(size=(5, size)), np.full(5, 50.0))[0]
    np.testing.assert_allclose(carried[:, 2:], points[:, 2:], atol=1e-6)


@pytest.mark.parametrize("shortfall", [200, np.inf])
def test_a_poor_fit_does_not_pass_for_the_end_of_an_arm(monkeypatch, shortfall):
    fit, spoiled = Conditional.fit, []

    def once_poorly(self, values, guess, top):
        knots = yield from fit(self, values, guess, top)
        if self.order[0] == 0 and not spoiled and values.min() < -5:
            spoiled.append(values.min())
            knots.log_densities[values.argmin()] -= shortfall
        return knots

    monkeypatch.setattr(Conditional, "fit", once_poorly)
    assert_marginal(learn(ratio, [0.3, 3.5], [0.3, 1])[0], ratio_cdf)
    assert spoiled


def test_a_narrow_peak_beyond_a_plateau_and_a_valley_is_found():
    """The noise of a decaying curve is twenty times smaller at the peak, which holds 4% of the mass."""
    target, rng = random_nonlinear(5065, "decaying curve", num_others=0), np.random.default_rng(0)
    draws = target.draw(rng, 20_000)
    plateau, share = draws[draws[:, 0] > -4], np.mean(draws[:, 0] < -7.5)
    edges, masses = learn(target.value_and_gradient, plateau.mean(axis=0), plateau.std(axis=0))[0].cells()
    # Proposals are spread more evenly than the marginal, so a third of the mass is ample.
    assert share / 3 < masses[edges[1:] < -7.5].sum() < 3 * share


@pytest.mark.parametrize("size", [2, 10, 200])
def test_a_funnel_with_more_effects_than_a_coordinate_has_partners(size):
    assert_marginal(learn(funnel, np.zeros(size), np.r_[(2 / size) ** 0.5, np.ones(size - 1)])[0], stats.norm(0, 3).cdf)


def test_a_gaussian_has_no_suspects_however_correlated():
    rng = np.random.default_rng(0)
    factor = np.tril(rng.normal(size=(6, 6))) + 3 * np.eye(6)
    precision, position = np.linalg.inv(factor @ factor.T), rng.normal(size=(128, 6)) @ factor.T

    def gaussian(x):
        return -np.sum(x @ precision * x, axis=1) / 2, -x @ precision

    metric = Dense(factor @ np.diag(rng.uniform(0.8, 1.25, 6)))
    assert screening.suspects(gaussian, State(position, *gaussian(position)), metric) == []


@pytest.mark.parametrize("depth", [8, 18, 28])
def test_a_plateau_is_endless_unless_a_prior_ends_it(depth):
    assert learn(plateau(depth), [0], [1])[0].is_endless
    assert not learn(plateau(depth, prior_sd=1e6), [0], [1])[0].is_endless


def test_so_is_one_that_is_flat_until_it_is_lost_to_rounding():
    def noisy(x):
        (value, gradient), huge = plateau(14)(x), np.exp(np.minimum(np.abs(x[:, 0]), 600))
        return np.sqrt(huge) ** 2 - huge + value, gradient

    assert learn(noisy, [0], [1])[0].is_endless


@pytest.mark.parametrize("beyond", [np.nan, -np.inf])
@pytest.mark.parametrize(("end", "dtype"), [(709, float), (354, float), (88, np.float32)])
def test_so_is_one_that_is_flat_until_it_overflows_but_not_one_with_a_bound(end, dtype, beyond):
    def is_endless(end, prior_sd=np.inf):
        def fn(x):
            value, gradient = plateau(20, prior_sd)(x)
            return np.where(np.abs(x[:, 0]) < end, value, beyond), gradient

        return learn(fn, [0], [1], dtype)[0].is_endless

    assert is_endless(end)
    assert not (is_endless(end, prior_sd=1000) or is_endless(20) or is_endless(200) or is_endless(5000))


def test_a_basin_ends_at_the_valleys_beside_it():
    def fn(x):
        parts = -((x - [0, 12]) ** 2) / 2 - [0, 1]
        return special.logsumexp(parts, 1), np.sum(special.softmax(parts, 1) * ([0, 12] - x), 1, keepdims=True)

    whole = learn(fn, [0], [1])[0]
    assert whole.quantiles(LEVELS)[-1] > 12
    for peak in 0, 12:
        assert_marginal(whole.basin(peak + 0.5), stats.norm(peak).cdf)


def test_a_coordinate_with_few_bits_to_spare_is_not_taken_for_noise():
    def shifted(x):
        return among_normals(plateau(14, prior_sd=1e6), 1)(x - [0, 4e6])

    assert not learning.is_served(learn(shifted, [0, 4e6], [1, 1], np.float32)[0])


def test_the_knots_end_where_rounding_makes_noise_of_the_density():
    """The noise reaches thousands before the true mass has fallen by 20. Real rounding is often 0 by luck, and the
    processor decides where."""

    def noisy(x):
        huge = np.exp(np.minimum(x[:, 0], 600)) * (2 + np.sin(x[:, 1]))
        value, gradient = normal(x[:, 1:])
        value += 1e-16 * huge * np.sin(1e15 * x[:, 0]) - np.hypot(1, x[:, 0]) / 3
        return value, np.column_stack([-x[:, 0] / np.hypot(1, x[:, 0]) / 3, gradient])

    profile = learn(noisy, [0, 0], [2, 1])[0]
    assert profile.knots[-1] < 41 and abs(profile.quantiles(0.5)) < 0.5


def test_at_a_boundary_the_others_are_left_where_they_are():
    def walled(x):
        value = np.where(np.abs(x[:, 1]) < 1, -np.log1p(x[:, 0] ** 2), -np.inf)
        return value, np.column_stack([-2 * x[:, 0] / (1 + x[:, 0] ** 2), 0 * value])

    assert_marginal(learn(walled, [0, 0], [1, 0.3])[0], stats.cauchy.cdf)
