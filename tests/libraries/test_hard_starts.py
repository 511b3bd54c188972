"""Models in which most prior draws have no density, or in which some chains meet an error."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytensor
import pytensor.graph
import pytensor.tensor as pt
import pytest
from conjugate import PROBS
from helpers import SMALL, assert_shares
from scipy import stats

import tfp_nested_rhat as nr

pytestmark = [pytest.mark.both_environments, pytest.mark.slow]
_rng = np.random.default_rng(0)
X, Y, GRADES = np.arange(40) % 2, _rng.normal(size=40), np.arange(50) % 5
COUNTS = _rng.poisson(20 - 12 * X)


@pytest.fixture(scope="module", autouse=True)
def without_a_compiler():
    with pytensor.config.change_flags(cxx=""):
        yield


def in_pymc():
    with pm.Model() as model:
        cuts = pm.Normal("cuts", 0, 3, shape=4, transform=pm.distributions.transforms.ordered)
        pm.OrderedLogistic("grades", 0.0, cuts, observed=GRADES, compute_p=False)
        pm.Poisson("counts", pm.Normal("a", 0, 1000) + pm.Normal("b", 0, 1000) * X, observed=COUNTS)
        pm.Normal("y", tau=pm.Gamma("tau", 0.001, 0.001), observed=Y)
    return nr.from_pymc(model)


def in_numpyro():
    def model():
        cuts = numpyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (4,)))
        numpyro.sample("grades", dist.OrderedLogistic(0.0, cuts), obs=GRADES)
        rate = numpyro.sample("a", dist.Normal(0, 1000)) + numpyro.sample("b", dist.Normal(0, 1000)) * X
        numpyro.sample("counts", dist.Poisson(rate), obs=COUNTS)
        numpyro.sample("y", dist.Normal(0, numpyro.sample("tau", dist.Gamma(0.001, 0.001)) ** -0.5), obs=Y)

    return nr.from_numpyro(model)


@pytest.mark.parametrize("write", [in_pymc, in_numpyro])
def test_ordered_cutpoints_an_identity_link_and_a_vague_prior_together(write):
    draws = {
        name: np.asarray(x)[0] for name, x in nr.sample(write(), seed=0, **SMALL).require_converged().draws.items()
    }
    # The priors of the two rates are as good as flat.
    ranks = [
        stats.gamma(COUNTS[X == 0].sum() + 1, scale=1 / 20).cdf(draws["a"]),
        stats.gamma(COUNTS[X == 1].sum() + 1, scale=1 / 20).cdf(draws["a"] + draws["b"]),
        stats.gamma(20.001, scale=1 / (0.001 + Y @ Y / 2)).cdf(draws["tau"]),
    ]
    assert_shares(np.transpose(ranks)[..., None] < PROBS, PROBS)
    assert np.all(np.diff(draws["cuts"]) > 0)


@pytest.mark.needs("start_shrinking")
def test_a_vague_prior_under_a_log_link_does_not_start_chains_on_a_cliff():
    predictors = np.random.default_rng(1).normal(size=(40, 5))

    def model():
        a, b = numpyro.sample("a", dist.Normal(0, 1000)), numpyro.sample("b", dist.Normal(0, 1000).expand([5]))
        numpyro.sample("counts", dist.Poisson(jnp.exp(a + predictors @ b)), obs=COUNTS)

    sampler = nr.Sampler(nr.from_numpyro(model), num_subchains=16)
    assert np.median([sampler.run(seed=seed).require_converged().num_gradient_evals for seed in range(3)]) < 120


class Solver(pytensor.graph.Op):
    """It gives 0, unless its input is over 1. JAX cannot run it."""

    itypes = otypes = (pt.dscalar,)

    def __init__(self, error):
        self.error = error

    def perform(self, node, inputs, outputs):
        if inputs[0] > 1:
            raise self.error
        outputs[0][0] = np.zeros(())

    def pullback(self, inputs, outputs, gradients):
        return [0 * gradients[0]]

    L_op = pullback


def with_solver(error):
    with pm.Model() as model:
        pm.Potential("solved", pm.Deterministic("solution", Solver(error)(pm.Normal("z"))))
    with pytest.warns(UserWarning, match="runs in PyTensor"):
        return nr.Sampler(nr.from_pymc(model), **SMALL)


@pytest.mark.filterwarnings("ignore:Some transitions diverged")
@pytest.mark.parametrize("error", [np.linalg.LinAlgError("singular"), ValueError("must not contain infs or NaNs")])
def test_a_numerical_error_in_some_chains_is_a_density_of_zero(error):
    draws = with_solver(error).run(seed=0).require_converged().draws
    assert_shares(stats.truncnorm(-np.inf, 1).cdf(draws["z"][0])[:, None] < PROBS, PROBS)


def test_any_other_error_stops_the_run():
    with pytest.raises(KeyError, match="typo"):
        with_solver(KeyError("typo")).run(seed=0)


def test_a_matrix_that_is_not_positive_definite_in_some_chains():
    def model():
        corr = numpyro.sample("corr", dist.Normal(0, 2))
        numpyro.sample("y", dist.MultivariateNormal(0, np.eye(2) + corr * (1 - np.eye(2))), obs=Y.reshape(-1, 2))

    draws = nr.sample(nr.from_numpyro(model), seed=0, **SMALL).require_converged().draws["corr"][0]
    grid, (u, v) = np.linspace(-1, 1, 2001)[1:-1, None], Y.reshape(-1, 2).T
    density = stats.norm.pdf(grid[:, 0], 0, 2) * stats.norm.pdf(v, grid * u, np.sqrt(1 - grid**2)).prod(axis=1)
    assert_shares(np.interp(draws, grid[:, 0], density.cumsum() / density.sum())[:, None] < PROBS, PROBS)


def angle_in_pymc(centre, concentration):
    with pm.Model() as model:
        pm.VonMises("angle", centre, concentration)
    return nr.from_pymc(model)


def angle_in_numpyro(centre, concentration):
    def model():
        numpyro.sample("angle", dist.VonMises(centre, concentration))

    return nr.from_numpyro(numpyro.handlers.reparam(model, {"angle": numpyro.infer.reparam.CircularReparam()}))


@pytest.mark.parametrize("write", [angle_in_pymc, angle_in_numpyro])
@pytest.mark.parametrize(("centre", "concentration"), [(1.0, 0.5), (3.1, 50.0)], ids=["all round", "at the cut"])
def test_an_angle_whose_density_repeats_along_the_line(write, centre, concentration):
    angle = nr.sample(write(centre, concentration), seed=0, progress=False).require_converged().draws["angle"][0]
    from_centre = (np.asarray(angle) - centre + np.pi) % (2 * np.pi) - np.pi
    assert_shares(stats.vonmises(concentration).cdf(from_centre)[:, None] < PROBS, PROBS)
