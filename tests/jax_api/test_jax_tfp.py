"""TFP on JAX, which needs tfp-nightly or a JAX below 0.7."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SMALL, assert_means, assert_same_rhat, assert_shares, oracle, python, tfp_on_jax, wide_starts
from scipy import stats
from units import check_units, regression, waiting_times

import tfp_nested_rhat
from tfp_nested_rhat import jax as nr
from tfp_nested_rhat._jax.engine import x64
from tfp_nested_rhat._models.coordinates import Coordinates
from tfp_nested_rhat._models.reading import read_model

pytestmark = pytest.mark.newest


tfp = tfp_on_jax()
tfd, tfb = tfp.distributions, tfp.bijectors
NORMAL = tfd.Sample(tfd.Normal(0.0, 1.0), 3)


def test_in_sample_chain_with_chees_hmc():
    reducer = nr.NestedRhatReducer(8, num_burnin_steps=100)
    kernel = tfp.experimental.mcmc.WithReductions(nr.chees_hmc(NORMAL.log_prob, 0.5, 100), reducer)

    @jax.jit
    def run(start_points):
        state = nr.init_superchains(start_points, 32)
        options = {"trace_fn": None, "return_final_kernel_results": True, "seed": jax.random.key(0)}
        draws, _, results = tfp.mcmc.sample_chain(3, state, kernel=kernel, num_burnin_steps=100, **options)
        return draws, results.reduction_results

    draws, state = run(wide_starts())
    assert_same_rhat(reducer.finalize(state), oracle(draws, 8), rtol=1e-4)
    assert reducer.diagnose(state, alpha=1e-4)
    assert abs(np.var(draws[0]) - 1) < 4.5 * (2 / 768) ** 0.5


@pytest.mark.filterwarnings("ignore:.*transitions diverged")
def test_a_pinned_coroutine_from_default_starts():
    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        rate = yield tfd.Gamma(2.0, 1.0, name="rate")
        yield tfd.WishartTriL(5.0, 0.2 * jnp.eye(2), name="matrix")
        yield tfd.Sample(tfd.Poisson(rate), 4, name="counts")

    result = nr.sample(joint.experimental_pin(counts=jnp.array([3.0, 1, 4, 2])), seed=0, **SMALL)
    assert isinstance(result.draws.rate, jax.Array)
    assert_means(result, [12 / 5, 0.2, 0, 0, 0.2], [12**0.5 / 5, *0.04 * np.sqrt([10, 5, 5, 10])])
    data = result.to_arviz(log_likelihood=True, posterior_predictive=True)
    rate = data.posterior["rate"].to_numpy()[..., None]
    np.testing.assert_allclose(data.log_likelihood["counts"], stats.poisson.logpmf([3, 1, 4, 2], rate), rtol=1e-4)
    assert abs(np.mean(data.posterior_predictive["counts"].to_numpy() - rate)) < 4.5 * (2.4 / 1024) ** 0.5
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).draws.rate, result.draws.rate)


def test_a_function_with_bijectors():
    def log_prob(rate, loc):
        return tfd.Gamma(5.0, 2.0).log_prob(rate) + tfd.Normal(-8.0, 0.1).log_prob(loc)

    starts = {"rate": np.exp(wide_starts()[:, 0] / 5), "loc": wide_starts()[:, 1]}
    result = nr.sample(log_prob, starts, seed=0, bijector={"rate": tfb.Exp(), "loc": tfb.Identity()}, **SMALL)
    assert_means(result, [-8, 2.5], [0.1, 5**0.5 / 2])


COIN = tfd.Categorical(probs=[0.4, 0.6])
MENDED = {
    "LKJ": lambda: tfd.LKJ(3, 2.0),
    "one-sided": lambda: tfd.Sample(tfd.TruncatedNormal(1.0, 2.0, 0.0, np.inf), 2),
    "angle": lambda: tfd.VonMises(3.0, 4.0),
    "mixture": lambda: tfd.Mixture(COIN, [tfd.LogNormal(0.0, 1.0), tfd.Normal(1.0, 1.0)]),
    "Pareto": lambda: tfd.GeneralizedPareto(1.0, 2.0, 0.2),
    "inverse Gaussian": lambda: tfd.InverseGaussian(2.0, 5.0),
    "blocks": lambda: tfd.Blockwise([tfd.Exponential(1.0), NORMAL]),
}


@pytest.mark.parametrize("name", MENDED)
def test_the_density_is_that_of_the_draws(name):
    """E[f(z) d log p(z) + f'(z)] is 0 only if the density, Jacobian included, is that of the draws z."""
    model = read_model(MENDED[name](), None, "jax")
    coordinates = Coordinates(model, None)

    @jax.jit
    def draws_and_gradient():
        z = coordinates.unconstrain(model.draw_prior(4000, [0, 1]))
        return z, coordinates.value_and_gradient(z)[1]

    z, gradient = map(np.asarray, draws_and_gradient())
    scale = stats.iqr(z, axis=0)
    f = np.tanh((z - np.median(z, axis=0)) / scale)
    terms = np.hstack([gradient, f * gradient + (1 - f**2) / scale])
    np.testing.assert_array_less(abs(terms.mean(axis=0)), 4.5 * stats.sem(terms))


@pytest.mark.parametrize(
    ("door", "model", "options", "message"),
    [
        (tfp_nested_rhat, NORMAL, {}, "TFP on jax.*from tfp_nested_rhat import jax as nr"),
        (nr, tfd.Poisson(1.0), {}, "discrete"),
        (nr, tfd.VonMisesFisher([0.0, 1.0], 2.0), {}, "unit vector"),
        (nr, NORMAL, {"kernel": lambda target_log_prob_fn, **_: tfp.mcmc.RandomWalkMetropolis(abs)}, "in TensorFlow"),
    ],
)
def test_bad_input(door, model, options, message):
    with pytest.raises(ValueError, match=message):
        door.sample(model, **options, **SMALL)


@pytest.mark.parametrize(("make", "dtype"), [(regression, np.float32), (waiting_times, np.float64)])
def test_a_fit_does_not_depend_on_units(make, dtype):
    with x64(dtype == np.float64):
        check_units(nr, tfd, make, dtype)


def test_predictions_have_fresh_noise_and_masked_rows_are_no_observations():
    def model(seen):
        parts = {
            "mu": tfd.Normal(0.0, 1.0),
            "y": lambda mu: tfd.Masked(tfd.Normal(mu * jnp.ones(len(seen)), 1.0), seen),
        }
        return tfd.JointDistributionNamedAutoBatched(parts)

    result = nr.sample(model(np.arange(4) < 3).experimental_pin(y=jnp.float32([1, 2, 1, 9])), seed=0, **SMALL)
    y, levels = result.predict(model(np.arange(2) < 1), seed=jax.random.key(0))["y"], np.array([0.05, 0.5, 0.95])
    assert isinstance(y, jax.Array)
    assert_shares(stats.norm(1, 1.25**0.5).cdf(y[0])[..., None] < levels, levels)
    assert result.to_arviz(log_likelihood=True)["log_likelihood"]["y"].shape == (256, 1, 3)


def test_a_pinned_model_is_refitted_without_tensorflow():
    code = """
import sys, numpy as np
sys.modules["tensorflow"] = None  # TFP itself imports it where it can.
from tensorflow_probability.substrates.jax import distributions as tfd
from tfp_nested_rhat import jax as nr
@tfd.JointDistributionCoroutineAutoBatched
def joint():
    yield tfd.Sample(tfd.Poisson((yield tfd.Gamma(2.0, 1.0, name="rate"))), 4, name="counts")
sampler = nr.Sampler(joint.experimental_pin(counts=np.ones(4, "float32")))
sampler.run(seed=0)
result = sampler.run(seed=0, data={"counts": [9, 9, 10, 10]})
data = result.to_arviz(log_likelihood=True, posterior_predictive=True)
print(abs(result.draws.rate.mean() - 8) < 4.5 * (40 / 25 / 2048) ** 0.5)
"""
    assert python(code) == "True\n"
