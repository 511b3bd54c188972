import pickle

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from conjugate import NEW_X, OTHER_Y, PROBS, Posterior, X, Y, assert_agrees_with_nuts, elpd, log_likelihood
from helpers import assert_shares
from numpyro.contrib.control_flow import scan
from scipy import stats

import tfp_nested_rhat as nr

pytestmark = pytest.mark.both_environments
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())
SEEN = np.arange(20) % 4 > 0


def regression(x, y=None, scale=1e4):
    a, b = numpyro.sample("a", FLAT), numpyro.sample("b", FLAT)
    sd = numpyro.deterministic("sd", jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(3, scale))))
    numpyro.deterministic("endless", jnp.log(0 * sd))
    with numpyro.plate("baby", len(x)):
        numpyro.sample("y", dist.Normal(a + b * (x - 170), sd), obs=y)


@pytest.fixture(scope="module")
def sampler():
    return nr.Sampler(nr.from_numpyro(regression, X, y=Y))


@pytest.fixture(scope="module")
def result(sampler):
    return sampler.run(seed=0)


def nuts(model, *args):
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=4000, progress_bar=False
    )
    mcmc.run(jax.random.key(0), *args)
    return {name: np.asarray(x) for name, x in mcmc.get_samples(group_by_chain=True).items()}


def test_closed_form(result):
    Posterior(Y).check(result)
    assert list(result.draws) == ["a", "b", "variance", "sd", "endless"]
    assert result.diagnosis.status["endless"] == nr.Status.UNTESTED


def test_the_export(result):
    data = result.to_arviz(log_likelihood=True, posterior_predictive=True, coords={"baby": np.arange(20) + 100})
    assert data.log_likelihood["y"].dims == ("chain", "draw", "baby") and data.observed_data["baby"][0] == 100
    np.testing.assert_allclose(data.observed_data["y"], Y, rtol=1e-6)
    np.testing.assert_allclose(data.log_likelihood["y"][:, 0], log_likelihood(result, Y), rtol=1e-4)
    theirs = numpyro.infer.log_likelihood(regression, {name: x[0] for name, x in result.draws.items()}, X, Y)["y"]
    np.testing.assert_allclose(data.log_likelihood["y"][:, 0], theirs, rtol=1e-4)
    Posterior(Y).check_predictions(X, data.posterior_predictive["y"].to_numpy().swapaxes(0, 1))


@pytest.mark.parametrize("y", [None, np.zeros(3)])
def test_predictions_for_new_rows(result, y):
    found = pickle.loads(pickle.dumps(result)).predict(nr.from_numpyro(regression, NEW_X, y), seed=0)
    Posterior(Y).check_predictions(NEW_X, np.asarray(found["y"]))


def test_refits_need_no_compiling_and_checkpoints_notice_them(tmp_path, caplog):
    # On some seeds the noise counts as a scale, and new coordinates are compiled.
    (sampler := nr.Sampler(nr.from_numpyro(regression, X, y=Y), reparameterize=False)).run(seed=0)
    with jax.log_compiles():
        Posterior(OTHER_Y).check(sampler.run(data={"y": OTHER_Y}, seed=0, checkpoint_dir=tmp_path))
    assert "Compiling" not in caplog.text
    with pytest.raises(ValueError, match=r"the model or its data differ|start_points` differ"):
        sampler.run(seed=0, checkpoint_dir=tmp_path)
    with pytest.raises(ValueError, match=r"`data` has \['z'\]"):
        sampler.run(data={"z": Y})
    with pytest.raises(ValueError, match=r"`y` have nan at index \[2\]"):
        sampler.run(data={"y": np.where(np.arange(20) == 2, np.nan, Y)})


@pytest.mark.slow
def test_data_that_the_model_needs_as_numbers():
    def model(group, y, noise):
        with numpyro.plate("groups", len(np.unique(group))):
            mean = numpyro.sample("mean", dist.Normal(0, 1))
        numpyro.sample("y", dist.Normal(mean[group], noise), obs=y)

    sampler = nr.Sampler(nr.from_numpyro(model, np.array([0, 0, 1]), y := np.array([3.0, 3, -2]), 1))
    y += 1
    for data, mean, precision in [
        (None, [8 / 3, -0.5], [3, 2]),
        ({"group": [0, 1, 2], "noise": 2}, [0.8, 0.8, -0.2], 1.25),
    ]:
        draws = sampler.run(data=data, seed=0).require_converged().draws["mean"][0]
        assert_shares(stats.norm.cdf(draws, mean, np.power(precision, -0.5))[..., None] < PROBS, PROBS)


def constrained():
    rng = np.random.default_rng(0)
    w = numpyro.sample("w", dist.Dirichlet(np.ones(3)))
    numpyro.sample("counts", dist.Multinomial(13, w), obs=np.array([9, 0, 4]))
    numpyro.sample(
        "cuts", dist.TransformedDistribution(dist.Normal(0, 1).expand([2]), dist.transforms.OrderedTransform())
    )
    factor = numpyro.sample("factor", dist.LKJCholesky(2, 2))
    numpyro.sample(
        "v", dist.MultivariateNormal(0, scale_tril=factor), obs=rng.normal(size=(12, 1)) + rng.random((12, 2))
    )
    top = numpyro.sample("top", dist.Gamma(5, 1))
    numpyro.factor("pull", -numpyro.sample("inside", dist.Uniform(0, top)))


def missing():
    y = np.where(SEEN, (Y - 3400) / 100, np.nan)
    mean = numpyro.sample("mean", dist.Normal(0, 2))
    with numpyro.plate("row", 20), numpyro.handlers.mask(mask=SEEN):
        numpyro.sample("masked", dist.Normal(mean, 2), obs=y)
    imputed = numpyro.sample("imputed", dist.Normal(mean, 2).expand([5]).mask(False))
    numpyro.sample("filled", dist.Normal(mean, 2), obs=jnp.asarray(y).at[np.flatnonzero(~SEEN)].set(imputed))


def series():
    def step(level, y):
        level = numpyro.sample("level", dist.Normal(keep * level, 1))
        numpyro.sample("y", dist.Normal(level, 1), obs=y)
        return level, None

    keep = numpyro.sample("keep", dist.Uniform(-1, 1))
    scan(step, 0.0, jnp.asarray(Y[:8] - 3200) / 100)


def mixture():
    share = numpyro.sample("share", dist.Beta(2, 2))
    with numpyro.plate("row", 20):
        kind = numpyro.sample("kind", dist.Bernoulli(share), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(numpyro.deterministic("centre", 3200 + 300 * kind), 100), obs=Y)
    numpyro.deterministic("odds", share / (1 - share))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [missing, *(pytest.param(x, marks=pytest.mark.newest) for x in (constrained, series, mixture))]
)
def test_against_numpyros_nuts(model):
    result, theirs = nr.sample(nr.from_numpyro(model), seed=0), nuts(model)
    theirs.pop("centre", None)
    assert set(result.draws) == set(theirs)
    assert_agrees_with_nuts(result, theirs)
    if model is mixture:
        with pytest.raises(ValueError, match=r"\['kind'\] are summed out"):
            result.to_arviz(log_likelihood=True)
        return
    data = result.to_arviz(chains="superchains", log_likelihood=True, posterior_predictive=True)
    assert {n: x.shape[2:] for n, x in data.posterior_predictive.items()} == {
        n: x.shape for n, x in data.observed_data.items()
    }
    if model is missing:
        assert data.log_likelihood["masked"].shape[2:] == (15,)
        assert np.array_equal(np.isnan(data.observed_data["filled"]), ~SEEN)
        terms = numpyro.infer.log_likelihood(model, theirs, batch_ndims=2)["masked"][..., SEEN]
        groups = {"posterior": theirs, "log_likelihood": {"masked": np.asarray(terms)}}
        other = az.from_dict(**groups) if az.__version__.startswith("0.") else az.from_dict(groups)
        assert abs(elpd(data, var_name="masked") - elpd(other, reff=1)) < 4.5 * (2 / 2048) ** 0.5


@pytest.mark.slow
def test_obs_mask():
    def model(y):
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        with numpyro.plate("row", 8):
            numpyro.sample("y", dist.Exponential(rate), obs=y, obs_mask=SEEN[:8])

    draws = nr.sample(nr.from_numpyro(model, np.where(SEEN[:8], 0.5, np.nan)), seed=0).require_converged().draws
    ranks = stats.gamma(8, scale=1 / 4).cdf(draws["rate"][0]), stats.lomax(8, scale=4).cdf(draws["y"][0, :, 0])
    assert_shares(np.transpose(ranks)[..., None] < PROBS, PROBS)


def test_what_cannot_be_sampled_is_refused_by_name():
    def counted():
        numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Exponential())))

    def subsampled():
        with numpyro.plate("rows", 20, subsample_size=5):
            numpyro.sample("y", dist.Normal())

    for model, words in [
        (nr.from_numpyro(counted), "`count` is discrete"),
        (nr.from_numpyro(subsampled), "'rows' is subsampled"),
        (counted, r"nr\.from_numpyro\(model"),
        (numpyro.handlers.condition(counted, {"count": 1}), r"nr\.from_numpyro\(model"),
    ]:
        with pytest.raises(ValueError, match=words):
            nr.sample(model)
    with pytest.raises(ValueError, match="missing a required argument: 'x'"):
        nr.from_numpyro(regression)
    with pytest.raises(ValueError, match="`y` is a masked array"):
        nr.from_numpyro(regression, X, np.ma.masked_less(Y, 3400))
