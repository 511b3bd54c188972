import json

import numpy as np
import pytest
import tensorflow_probability as tfp
from helpers import assert_shares, sampler_on
from hierarchies import with_data
from scipy import special, stats

import tfp_nested_rhat as nr
from tfp_nested_rhat._jax.engine import x64

tfd, PROBS = tfp.distributions, np.array([0.01, 0.05, 0.5, 0.95])
STARTS = np.random.default_rng(0).uniform(-2, 2, (16, 10)).astype(np.float32)


def assert_ranks(*ranks):
    assert_shares(np.transpose(ranks)[..., None] < PROBS, PROBS)


def assert_cost(result, in_sequence, per_draw):
    assert result.converged
    assert result.num_gradient_evals <= in_sequence and result.total_gradient_evals <= 2048 * per_draw


def fit(target, seed=0, **options):
    return nr.sample(nr.from_numpy(target.value_and_gradient), target.starts, seed=seed, **options)


def funnel(xp, x):
    return -(x[:, 0] ** 2) / 18 - 4.5 * x[:, 0] - xp.sum(x[:, 1:] ** 2, axis=1) * xp.exp(-x[:, 0]) / 2


def test_neals_funnel_and_its_checkpoints(engine, tmp_path):
    result = (sampler := sampler_on(engine, funnel, checkpoint_interval=0)).run(STARTS, seed=0)
    assert_cost(result, 800, 250)
    x = np.asarray(result.draws)[0]
    assert_ranks(stats.norm.cdf(x[:, 0] / 3), stats.norm.cdf(x[:, 1] / np.exp(x[:, 0] / 2)))
    np.testing.assert_allclose(result.stats["lp"][0], funnel(np, x), atol=0.02)
    assert str(result).endswith("reparameterized for: x[0].")

    def interrupt(check):
        if check.num_chains == 2048:
            raise KeyboardInterrupt

    with pytest.warns(nr.ConvergenceWarning, match="Interrupted"):
        sampler.run(STARTS, seed=0, checkpoint_dir=tmp_path, callback=interrupt)
    assert np.array_equal(sampler.run(STARTS, seed=0, checkpoint_dir=tmp_path).draws, result.draws)


@pytest.mark.parametrize(
    ("count", "errors", "options"),
    [
        (8, 3, {}),
        (8, 3, {"is_centred": False}),
        (8, 0.01, {"is_centred": False, "link": "variance"}),
        (30, 1.5, {"link": "precision"}),
        (30, np.geomspace(0.1, 10, 30), {"link": "bounded"}),
        pytest.param(100, 2, {}, marks=pytest.mark.slow),
        pytest.param(100, 0.01, {"is_centred": False}, marks=pytest.mark.slow),
    ],
)
def test_normal_hierarchies_against_quadrature(count, errors, options):
    result = fit(target := with_data(count, 1.0, errors, **options))
    assert_cost(result, 800, 250)
    assert_ranks(np.interp(result.draws[0, :, 0], *target.root_cdf()))


@pytest.mark.parametrize("is_float64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_funnel_that_a_fixed_sum_hides_from_every_coordinate(is_float64):
    """In float32 the scale's share of the curvature is about as small as rounding, so it is often left as it is."""

    def model(xp, x):
        prior = x[:, 0] ** 2 + xp.sum(x[:, 2:] ** 2, axis=1) * xp.exp(-2 * x[:, 0])
        return -(prior + 1e4 * xp.sum(x[:, 1:], axis=1) ** 2) / 2 - 8 * x[:, 0]

    with x64(is_float64):
        result = sampler_on("jax", model).run(STARTS.astype(float) if is_float64 else STARTS, seed=0)
    assert_cost(result, *((800, 250) if is_float64 else (20_000, 8000)))
    x = np.asarray(result.draws)[0]
    assert_ranks(stats.norm.cdf(x[:, 0]), stats.norm.cdf(x[:, 2] / np.exp(x[:, 0])))


@pytest.mark.slow
def test_a_thousand_groups():
    result = fit(target := with_data(1000, 1.0, 3), num_subchains=32)
    assert result.converged and result.num_gradient_evals < 1500 and result.total_gradient_evals < 512 * 500
    assert_ranks(np.interp(result.draws[0, :, 0], *target.root_cdf()))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_centred_joint_in_float32_and_any_unit(unit):
    target = with_data(30, 0.8)

    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        mean = yield tfd.Normal(0.0, 5 * unit, name="mean")
        scale = yield tfd.HalfNormal(5 * unit, name="scale")
        effects = yield tfd.Sample(tfd.Normal(mean, scale), 30, name="effects")
        yield tfd.Normal(effects, unit, name="y")

    sampler = nr.Sampler(model.experimental_pin(y=np.float32(target.y * unit)))
    results = sorted((sampler.run(seed=seed) for seed in range(5)), key=lambda result: result.num_gradient_evals)
    assert_cost(results[2], 800, 250)
    for result in results:
        assert_ranks(np.interp(np.log(result.require_converged().draws.scale[0] / unit), *target.root_cdf()))


@pytest.mark.slow
def test_effects_that_are_not_normal():
    def model(xp, x):
        z = (x[:, 2:] - x[:, 1:2]) * xp.exp(-x[:, :1])
        return -(x[:, 0] ** 2) / 8 - x[:, 1] ** 2 / 2 - 8 * x[:, 0] - 2.5 * xp.sum(xp.log1p(z**2 / 4), axis=1)

    x = np.asarray(sampler_on("jax", model).run(STARTS, seed=0).require_converged().draws)[0]
    assert_ranks(stats.norm.cdf(x[:, 0] / 2), stats.t(4).cdf((x[:, 2] - x[:, 1]) / np.exp(x[:, 0])))


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [False, True])
@pytest.mark.needs("local_scales")
def test_the_horseshoe_against_quadrature(is_centred):
    """Given the overall scale the coefficients are independent, and each local scale integrates out on a grid."""
    y = np.r_[30, -20, 8, np.random.default_rng(0).normal(size=17)]

    def model(xp, x):
        logs, own = x[:, :21], x[:, 21:]
        scale = xp.exp(logs[:, :1] + logs[:, 1:])
        z, effect = (own / scale, own) if is_centred else (own, own * scale)
        prior = xp.sum(logs - xp.logaddexp(0, 2 * logs), axis=1) - is_centred * xp.sum(xp.log(scale), axis=1)
        return prior - xp.sum(z**2 + (effect - y) ** 2, axis=1) / 2

    result = sampler_on("jax", model).run(np.random.default_rng(0).uniform(-2, 2, (16, 41)), seed=0)
    assert_cost(result, 20_000, 2000)
    overall, local = np.linspace(-6, 4, 300), np.linspace(-14, 14, 281)
    spread = np.sqrt(1 + np.exp(2 * (overall[:, None, None] + local[:, None])))
    terms = stats.norm.pdf(y, 0, spread) / np.cosh(local[:, None])
    chances = terms.sum(axis=1).prod(axis=1) / np.cosh(overall)
    of_last = chances @ (terms[..., -1] / terms[..., -1].sum(axis=1, keepdims=True))
    pairs = zip(np.asarray(result.draws)[0].T[[0, 20]], (overall, local), (chances, of_last), strict=True)
    assert_ranks(*(np.interp(x, grid, (np.cumsum(p) - p / 2) / p.sum()) for x, grid, p in pairs))


@pytest.mark.slow
def test_crossed_groups_in_stan_against_quadrature(outside_data):
    """NUTS diverges on this model, and misses the neck."""
    folder = outside_data / "stan"
    data, grids = json.loads((folder / "pilots.json").read_text()), [(-12, 1, 70), (-3, 2.5, 60), (-2.2, -0.7, 60)]
    a, b, noise = (np.linspace(*x) for x in grids)
    same = [np.equal.outer(data[name], data[name]) for name in ("group_id", "scenario_id")]
    values, vectors = np.linalg.eigh(
        200 + np.exp(2 * a)[:, None, None, None] * same[0] + np.exp(2 * b)[:, None, None] * same[1]
    )
    variances = values[:, :, None] + np.exp(2 * noise)[:, None]
    height = -np.sum(np.log(variances) + (data["y"] @ vectors)[:, :, None] ** 2 / variances, axis=3) / 2
    chances = np.exp(height - height.max() + a[:, None, None] + b[:, None] + noise)
    assert_cost(result := nr.sample(nr.from_stan(folder / "pilots.stan", data), seed=0), 800, 250)
    for name, grid, others in ("sigma_a", a, (1, 2)), ("sigma_b", b, (0, 2)), ("sigma_y", noise, (0, 1)):
        p = chances.sum(axis=others) / chances.sum()
        assert_ranks(np.interp(np.log(result.draws[name][0]), grid, np.cumsum(p) - p / 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Chains from")
def test_overdispersed_counts_in_stan_against_importance_sampling(outside_data):
    """Given the scale all else is nearly normal, so its Laplace approximation is the proposal."""
    folder, grid, rng = outside_data / "stan", np.linspace(-10, -1, 91), np.random.default_rng(0)
    data = json.loads((folder / "GLMM_Poisson_data.json").read_text())
    counts, powers, heights = np.array(data["C"]), np.array(data["year"])[:, None] ** np.arange(4), []
    prior, x = np.diag(np.arange(44) >= 4), np.r_[np.log(counts.mean()), np.zeros(43)]
    for log_scale in grid:
        design = np.hstack([powers, np.exp(log_scale) * np.eye(40)])
        for _ in range(20):
            precision = prior + design.T * (rates := np.exp(design @ x)) @ design
            x = x + np.linalg.solve(precision, design.T @ (counts - rates) - prior @ x)
        points = (proposal := stats.multivariate_normal(x, np.linalg.inv(precision))).rvs(2000, rng)
        log_rates = points @ design.T
        joint = np.sum(counts * log_rates - np.exp(log_rates) - points[:, 4:] ** 2 / 2, axis=1)
        heights.append(special.logsumexp(joint - proposal.logpdf(points)) + log_scale)
    chances = special.softmax(heights)
    result = nr.sample(nr.from_stan(folder / "GLMM_Poisson_model.stan", data), seed=0).require_converged()
    assert_ranks(np.interp(np.log(result.draws["sigma"][0]), grid, np.cumsum(chances) - chances / 2))


def test_a_model_with_nothing_to_mend_pays_little():
    results = [fit(with_data(30, 1.0, 0.1), reparameterize=x) for x in (False, True)]
    assert np.array_equal(*(result.draws for result in results)) and "reparameterized" not in str(results[1])
    assert results[1].converged
    assert np.median([fit(with_data(30, 1.0, 0.1), seed).num_gradient_evals for seed in range(7)]) < 120
