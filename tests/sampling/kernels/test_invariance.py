"""Every kernel keeps the posterior: from exact draws, and with parameters that fit it badly."""

import importlib
import inspect
import pkgutil

import numpy as np
import pytest
from sampling.posteriors import density_of
from scipy import special, stats

from tfp_nested_rhat._sampling import kernels
from tfp_nested_rhat._sampling.initialize.climb import greedy_step
from tfp_nested_rhat._sampling.kernels import default, jumps, metropolis, tails
from tfp_nested_rhat._sampling.kernels.default import InTurn, WithinModes
from tfp_nested_rhat._sampling.kernels.hmc import Hmc, HmcParameters
from tfp_nested_rhat._sampling.kernels.jumps import Jumps
from tfp_nested_rhat._sampling.kernels.modes import Mode, Parameters, draw_labels, likeliest
from tfp_nested_rhat._sampling.kernels.profile import Profile
from tfp_nested_rhat._sampling.kernels.rays import Lines, Ray, Tails
from tfp_nested_rhat._sampling.kernels.rounding import ShunningNoise
from tfp_nested_rhat._sampling.kernels.tails import AlongTails
from tfp_nested_rhat._sampling.mechanisms import ALL
from tfp_nested_rhat._sampling.transforms.metric import Dense, LowRank
from tfp_nested_rhat._sampling.transforms.reparameterization import Marginal, inverse, to_model

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

# Two overlapping modes, each a product of Student t laws, cut off below in the last coordinate.
WEIGHTS, LOCS, WIDTHS, DEGREES, EDGE = np.array([0.3, 0.7]), np.array([[-1.5, 0, 0], [1.5, 1, 0]]), [0.5, 1], 3, -1.5
COUNT, NUM_STEPS, LEVEL = 20_000, 8, 1e-4


def posterior(x):
    z = (x[:, None] - LOCS) / np.reshape(WIDTHS, (2, 1))
    terms = np.log(WEIGHTS) - 3 * np.log(WIDTHS) - (DEGREES + 1) / 2 * np.log1p(z**2 / DEGREES).sum(axis=2)
    slopes = -(DEGREES + 1) * z / (DEGREES + z**2) / np.reshape(WIDTHS, (2, 1))
    value = np.where(x[:, 2] > EDGE, special.logsumexp(terms, axis=1), -np.inf)
    return value, np.sum(special.softmax(terms, axis=1)[..., None] * slopes, axis=1)


def exact_draws(rng):
    which = rng.choice(2, 2 * COUNT, p=WEIGHTS)
    x = LOCS[which] + np.take(WIDTHS, which)[:, None] * rng.standard_t(DEGREES, (2 * COUNT, 3))
    return x[x[:, 2] > EDGE][:COUNT]


DENSE = Dense(np.array([[1.5, 0, 0], [0.6, 0.8, 0], [-0.3, 0.2, 1]]))
LOW_RANK = LowRank(np.array([0.4, 0.7, 0.5]), np.array([[0.6], [0], [0.8]]), np.array([1.7]))
SEEN = exact_draws(np.random.default_rng(1))[:500]
# The lines are not orthogonal, so a move along one changes the probability of picking the others.
DIRECTIONS = np.array([[1, 0, 0], [0, 1, 0], [0.6, 0.8, 0]])
RAYS = {
    "whole": Ray.heavy(None, SEEN),
    "plane": Ray.heavy(np.eye(3, 2), SEEN),
    "line": Ray.heavy(np.eye(3, 1), SEEN),
    "light": Ray.around(None, 3, 8),
    "lines": Lines(DIRECTIONS, np.array([Ray.heavy(x[:, None], SEEN).log_probs for x in DIRECTIONS])),
}


def along(*names, metric=DENSE):
    return Tails(metric, np.array([0.5, -0.3, 0.2]), tuple(RAYS[name] for name in names))


def profile(order, num_partners):
    """Its table is noise, and some chains are beyond its knots."""
    rng, knots = np.random.default_rng(2), np.array([-6, -2, -1.5, 0, 1, 4])
    table = rng.normal(0, 0.3, (len(knots), 2 + num_partners, len(order) - 1))
    table[:, 2:] = np.triu(table[:, 2:], 1)
    return Profile(np.array(order), knots, table, rng.normal(-np.abs(knots), 0.5), np.abs(knots))


def only(**moves):
    return Parameters((Mode(DENSE, LOCS[1], 0.5, 1.2, **moves),), 10)


PROFILES = {"dense": profile([0, 2, 1], 2), "one partner": profile([1, 0, 2], 1), "alone": profile([0], 0)}
FIRST = Mode(LOW_RANK, LOCS[0] + 0.4, 0.9, 2.0, 1.0, along("whole", metric=LOW_RANK), (PROFILES["dense"],))
SECOND = Mode(DENSE, LOCS[1] - 0.5, 0.5, 1.2, -0.5, along("plane", "lines"), (PROFILES["one partner"],))
ONE, TWO = Parameters((SECOND,), 10), Parameters((FIRST, SECOND), 10)
CASES = {
    "HMC": (Hmc(), HmcParameters(DENSE, 0.8, 3)),
    "HMC with a step size for each chain": (Hmc(), HmcParameters(LOW_RANK, np.linspace(0.2, 1.4, COUNT), 2)),
    "one mode": (WithinModes(), ONE),
    "labels": (WithinModes(), TWO),
    "jumps": (Jumps(), TWO),
    "tails": (AlongTails(), ONE),
    "tails of two modes": (AlongTails(), TWO),
    **{f"ray: {name}": (AlongTails(), only(tails=along(name))) for name in RAYS},
    **{f"profile: {name}": (AlongTails(), only(profiles=(x,))) for name, x in PROFILES.items()},
    "all in turn": (InTurn(WithinModes(), (Jumps(), AlongTails())), TWO),
    "shunning noise": (ShunningNoise(InTurn(WithinModes(), (AlongTails(),))), ONE),
}


def p_value_after(step, parameters, layers=()):
    """The chains are independent, so those that enter a bin and those that leave it differ as in McNemar's test."""
    rng, density = np.random.default_rng(0), density_of(posterior, 3, reparameterization=layers)
    state = density.at(inverse(layers, before := exact_draws(rng)))
    for _ in range(NUM_STEPS):
        state, _ = step(rng, state, parameters, density)
    after = to_model(layers, state.position)
    assert np.mean(np.any(abs(after - before) > 1e-9, axis=1)) > 0.2
    np.testing.assert_allclose(np.column_stack(state[1:]), np.column_stack(density(state.position)), atol=1e-9)

    def views(x):
        return np.column_stack([x, x[:, 0] - x[:, 1], np.linalg.norm(x, axis=1), posterior(x)[0]])

    edges = np.quantile(views(exact_draws(rng)), [0.002, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.998], axis=0)
    was, is_now = (views(x)[:, None] < edges for x in (before, after))
    entered, left = np.sum(is_now & ~was, axis=0), np.sum(was & ~is_now, axis=0)
    return 2 * edges.size * stats.binom.cdf(np.minimum(entered, left), entered + left, 0.5).min()


@pytest.mark.parametrize("name", CASES)
def test_it_keeps_the_posterior(name):
    kernel, parameters = CASES[name]
    assert p_value_after(kernel.step, parameters) > LEVEL


def test_so_it_does_in_other_coordinates():
    layer = Marginal(np.array([1, 0, 2]), np.array([1, 0, 2]), np.array([-2.0]), np.array([[2, 0.5, 1, 3.0]]))
    kernel, parameters = CASES["all in turn"]
    assert p_value_after(kernel.step, parameters, (layer,)) > LEVEL


def test_every_kernel_is_among_the_cases():
    modules = [importlib.import_module(f"{kernels.__name__}.{x.name}") for x in pkgutil.iter_modules(kernels.__path__)]
    found = {
        cls for module in modules for cls in vars(module).values() if isinstance(cls, type) and hasattr(cls, "step")
    }
    assert found - {metropolis.Kernel} == {type(kernel) for kernel, _ in CASES.values()}


@pytest.mark.parametrize(("module", "name"), [(default, "labels"), (jumps, "jumps"), (tails, "tails of two modes")])
def test_the_test_notices_labels_that_are_not_weighed(module, name, monkeypatch):
    monkeypatch.setattr(module, "log_probs_of", lambda labels, *_: np.zeros(len(labels)))
    monkeypatch.setattr(module, "draw_labels", lambda *x: (draw_labels(*x)[0], np.zeros(COUNT)))
    kernel, parameters = CASES[name]
    assert p_value_after(kernel.step, parameters) < LEVEL


def test_the_test_notices_a_profile_move_without_its_jacobian(monkeypatch):
    carry = Profile.carry
    monkeypatch.setattr(Profile, "carry", lambda *x: (carry(*x)[0], 0))
    assert p_value_after(AlongTails().step, only(profiles=(PROFILES["dense"],))) < LEVEL


def test_the_test_notices_the_greedy_steps_of_initialization(monkeypatch):
    monkeypatch.setattr(inspect.getmodule(greedy_step), "usual_change", lambda _: 0.25)
    assert p_value_after(lambda *x: greedy_step(*x, ALL), HmcParameters(DENSE, 1.2, 3)) < LEVEL


def test_a_move_that_its_label_turns_back_counts_as_a_rejection(monkeypatch):
    """The steps are so small that the energy is kept, and the labels are so sure that no chain may change sides."""
    monkeypatch.setattr("tfp_nested_rhat._sampling.kernels.modes._LEAST_MASS", 1e-300)
    rng, density = np.random.default_rng(0), density_of(posterior, 3)
    modes = tuple(Mode(Dense(np.diag([x, 1, 1])), np.zeros(3), 0.05, 1.5, y) for x, y in [(1, 0), (1e-3, 30)])
    before = density.at(exact_draws(rng))
    after, info = WithinModes().step(rng, before, Parameters(modes, 100), density)
    has_moved = np.any(after.position != before.position, axis=1)
    is_smooth = abs(info.energy_error) < 0.01
    assert set(likeliest(modes, before.position)) == {0, 1}
    assert np.mean(~has_moved[is_smooth]) > 0.1
    np.testing.assert_array_equal(info.has_moved, has_moved)
    assert abs(info.acceptance_rate.mean() - has_moved.mean()) < 4.5 * 0.5 / COUNT**0.5
