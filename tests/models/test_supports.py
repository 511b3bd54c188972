"""Supports and densities. Most tests compile no sampler: they integrate, or use Stein's identities on exact draws."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from helpers import SMALL, assert_means
from scipy import integrate, stats

import tfp_nested_rhat as nr
from tfp_nested_rhat._models.reading import read_model
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.density.target import Target

tfd, tfb = tfp.distributions, tfp.bijectors
INF = np.inf
SIZE = 4000
COIN = tfd.Categorical(probs=[0.4, 0.6])

pytestmark = pytest.mark.filterwarnings("ignore:Saw Tensor seed", "error:.*bijector.* does not reach")


def read(model, bijector):
    return read_model(model, bijector, "tensorflow", jit_compile=False)


def unconstrained(model, size, bijector=None):
    model = read(model, bijector)
    model.check()
    return Target(model, None, size, size)


def assert_density_of_draws(dist, bijector=None):
    """E[f(z) d log p(z) + f'(z)] is 0 only if the density, Jacobian included, is that of the draws z."""
    target = unconstrained(dist, SIZE, bijector)
    z = target.unconstrain(tf.nest.map_structure(np.array, dist.sample(SIZE, seed=[0, 1])))
    gradient = Density(target)(z.numpy())[1]
    scale = stats.iqr(z, axis=0)
    f = np.tanh((z - np.median(z, axis=0)) / scale)
    terms = np.hstack([gradient, f * gradient + (1 - f**2) / scale])
    np.testing.assert_array_less(abs(terms.mean(axis=0)), 4.5 * stats.sem(terms))


def wishart(**options):
    return tfd.WishartTriL(5.0, [[0.3, 0.0], [0.1, 0.2]], **options)


def pinned(prior):
    return tfd.JointDistributionNamedAutoBatched({"b": prior, "y": tfd.Normal(0.0, 1.0)}).experimental_pin(y=0.5)


def bounded_by_others():
    low = yield tfd.JointDistribution.Root(tfd.Normal(0.0, 1.0))
    scale = yield tfd.JointDistribution.Root(tfd.LogNormal(0.0, 0.3))
    yield tfd.TruncatedNormal(0.5, scale, low, INF)
    yield tfd.MixtureSameFamily(COIN, tfd.PERT(*(low[..., None] + x for x in ([0.0, 1], [2.0, 3], [4.0, 6]))))


MENDED = {
    "Wishart": wishart,
    "Wishart factor": lambda: wishart(input_output_cholesky=True),
    "LKJ": lambda: tfd.LKJ(4, 1.5),
    "LKJ factor": lambda: tfd.Sample(tfd.LKJ(3, 2.0, input_output_cholesky=True), 2),
    "truncations": lambda: tfd.Independent(tfd.TruncatedNormal(1.0, 1.0, [0, -INF, 0], [INF, 2, 2]), 1),
    "bounds from other variables": lambda: tfd.JointDistributionCoroutine(bounded_by_others),
    "mixture": lambda: tfd.Mixture(COIN, [tfd.Normal(0.0, 2.0), tfd.Gamma(4.0, 2.0)]),
    "angle at the cut": lambda: tfd.VonMises(np.pi, 8.0),
    "large inverse Gaussian": lambda: tfd.InverseGaussian(100.0, 1000.0),
    "large generalized Pareto": lambda: tfd.GeneralizedPareto(1.0, 100.0, 0.1),
    "flat Dirichlet": lambda: tfd.FlatDirichlet([3]),
    "transformed simplex": lambda: tfd.TransformedDistribution(tfd.Dirichlet([2.0, 3.0, 4.0]), tfb.Log()),
    "blockwise": lambda: tfd.Blockwise([tfd.Gamma(2.0, 1.0), tfd.LKJ(3, 2.0)]),
    "nested": lambda: tfd.JointDistributionNamed(
        {
            "inner": tfd.JointDistributionSequential([tfd.TransformedDistribution(wishart(), tfb.Scale(2.0))]),
            "auto": tfd.JointDistributionNamedAutoBatched({"x": tfd.Normal(0.0, 1.0)}),
            "batch": tfd.Independent(tfd.BatchBroadcast(tfd.TruncatedNormal(0.0, 1.0, 1.0, INF), [2]), 1),
        }
    ),
}


@pytest.mark.parametrize("name", MENDED)
def test_the_density_is_that_of_the_draws(name):
    assert_density_of_draws(MENDED[name]())


def test_the_usual_bijectors_for_matrices_are_right_too():
    assert_density_of_draws(tfd.LKJ(3, 2.0), tfb.Chain([tfb.CholeskyOuterProduct(), tfb.CorrelationCholesky()]))
    assert_density_of_draws(wishart(input_output_cholesky=True), tfb.FillScaleTriL())


def test_a_bijector_of_ones_own_gets_the_plain_density_of_a_correlation_matrix():
    matrices = tfd.LKJ(2, 2.0).sample(3, seed=[0, 0])
    found = read(tfd.LKJ(2, 2.0), tfb.Inline(forward_min_event_ndims=1)).own_log_prob(matrices)
    np.testing.assert_allclose(found, stats.beta(2, 2, -1, 2).logpdf(matrices[:, 0, 1]), rtol=1e-4)


@pytest.mark.parametrize(
    ("dist", "mean_of_tanh"),
    [
        (tfd.TruncatedNormal(1.0, 2.0, -INF, INF), stats.norm(1, 2).expect(np.tanh)),
        (tfd.TruncatedCauchy(1.0, 2.0, 0.0, INF), stats.cauchy(1, 2).expect(np.tanh, lb=0, conditional=True)),
        (tfd.TruncatedCauchy(1.0, 2.0, -INF, 0.0), stats.cauchy(1, 2).expect(np.tanh, ub=0, conditional=True)),
        (
            tfd.Mixture(COIN, [tfd.Normal(0.0, 1.0), tfd.Exponential(1.0)]),
            0.6 * stats.expon.expect(np.tanh),
        ),
        (
            tfd.MixtureSameFamily(COIN, tfd.Uniform([0.0, 1.0], [2.0, 4.0])),
            0.4 * stats.uniform(0, 2).expect(np.tanh) + 0.6 * stats.uniform(1, 3).expect(np.tanh),
        ),
    ],
    ids=["no bound", "Cauchy above", "Cauchy below", "normal or exponential", "two intervals"],
)
def test_integrals_match_scipy(dist, mean_of_tanh):
    z = np.linspace(-20, 20, 40_000, dtype=np.float32)[:, None]
    target = unconstrained(pinned(dist), len(z))
    value, gradient = Density(target)(np.asarray(z))
    density = np.exp(value - stats.norm.logpdf(0.5))
    assert np.isfinite(gradient[density > 1e-6]).all()
    found = integrate.trapezoid([density, density * np.tanh(target.constrain(tf.constant(z))["b"])], z[:, 0])
    # The grid places each jump to within 0.001.
    np.testing.assert_allclose(found, [1, mean_of_tanh], atol=1e-3)


def test_a_truncated_likelihood_has_a_gradient():
    parts = {"s": tfd.LogNormal(0.0, 1.0), "y": lambda s: tfd.TruncatedNormal(1.0, s, 0.0, INF)}
    target = unconstrained(tfd.JointDistributionNamed(parts).experimental_pin(y=2.0), 1)

    def exact(z):
        return stats.norm.logpdf(z) + stats.truncnorm(-np.exp(-z), INF, 1, np.exp(z)).logpdf(2)

    found = np.column_stack(Density(target)(np.array([[0.5]])))[0]
    np.testing.assert_allclose(found, [exact(0.5), (exact(0.5001) - exact(0.4999)) / 2e-4], rtol=1e-4)


def test_masked_elements_stay_put_and_have_a_proper_density():
    dist = tfd.Independent(tfd.Masked(wishart(), [True, False]), 1)
    target = unconstrained(dist, 2)
    z = tf.constant(np.random.default_rng(0).normal(size=(2, 6)), tf.float32)
    np.testing.assert_allclose(target.constrain(z)[:, 1], dist.sample(2, seed=[0, 0])[:, 1])
    expected = np.hstack([Density(unconstrained(wishart(), 2))(np.asarray(z[:, :3]))[1], -z[:, 3:]])
    np.testing.assert_allclose(Density(target)(np.asarray(z))[1], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("dist", "bound"),
    [
        (tfd.HalfNormal(1.0), 0),
        (tfd.Gamma(2.0, 1.0), 0),
        (tfd.InverseGamma(2.0, 1.0), 0),
        (tfd.InverseGaussian(2.0, 1.0), 0),
        (tfd.Weibull(2.0, 1.0), 0),
        (tfd.Pareto(2.0, 3.0), 3),
        (tfd.GeneralizedPareto(3.0, 1.0, 0.1), 3),
        (tfd.Sample(tfd.Exponential(1.0), 1), 0),
        (tfd.MixtureSameFamily(COIN, tfd.Chi2([2.0, 3.0])), 0),
    ],
    ids=lambda x: getattr(x, "name", None),
)
def test_a_half_line_is_on_a_log_scale(dist, bound):
    free = np.float32([1, 8, 15]).reshape(3, *dist.event_shape)
    np.testing.assert_allclose(abs(np.log(read(dist, None).bijector.forward(free) - bound)), free, rtol=1e-5)


@pytest.mark.slow
def test_sampling_a_conjugate_precision_beside_an_angle_at_the_cut():
    y = np.random.default_rng(0).normal(0, 3, (10, 2)).astype(np.float32)

    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        precision = yield tfd.WishartTriL(4.0, tf.eye(2), name="precision")
        yield tfd.VonMises(np.pi, 8.0, name="angle")
        yield tfd.Sample(tfd.MultivariateNormalTriL(0.0, tf.linalg.cholesky(tf.linalg.inv(precision))), 10, name="y")

    exact = stats.wishart(14, np.linalg.inv(np.eye(2) + y.T @ y))
    result = nr.sample(model.experimental_pin(y=y), seed=0, **SMALL)
    assert_means(result, [*exact.mean().ravel(), 0], [*np.sqrt(exact.var()).ravel(), np.pi])


@pytest.mark.parametrize(
    "dist",
    [
        tfd.LKJ(3, 2.0),
        tfd.VonMises(1.0, 2.0),
        tfd.InverseGaussian(2.0, 5.0),
        tfd.Independent(tfd.GeneralizedPareto(1.0, 2.0, [0.2, 0.0, -0.3]), 1),
        tfd.JointDistributionSequential([tfd.Gamma(2.0, 1.0), lambda high: tfd.TruncatedNormal(0.0, 1.0, -1.0, high)]),
    ],
    ids=lambda dist: dist.name,
)
def test_positions_of_version_2_have_the_meaning_that_tfp_gives_them(dist):
    draws = tf.nest.map_structure(np.array, dist.sample(5, seed=[0, 0]))
    free = tf.nest.map_structure(np.array, dist.experimental_default_event_space_bijector().inverse(draws))
    bijector = read(dist, None).as_of_version(2).bijector
    np.testing.assert_allclose(tf.function(bijector.forward, autograph=False)(free), draws, atol=1e-5)


@pytest.mark.parametrize(
    "prior",
    [
        tfd.Poisson(3.0),
        tfd.Categorical([0.0, 0.0]),
        tfd.Deterministic(1.0),
        tfd.Sample(tfd.MixtureSameFamily(COIN, tfd.Poisson([1.0, 5.0])), 2),
        tfd.Mixture(COIN, [tfd.Deterministic(0.0), tfd.Normal(0.0, 1.0)]),
        tfb.Shift(0.5)(tfd.Binomial(3.0, probs=0.5)),
    ],
    ids=lambda dist: dist.name,
)
def test_a_discrete_part_is_named_unless_it_is_pinned(prior):
    for bijector in None, {"b": tfb.Identity()}:
        with pytest.raises(ValueError, match=r"^`b` is discrete\. Pin it to data, or sum it out\.$"):
            nr.sample(pinned(prior), bijector=bijector)
    value = prior.sample(seed=[0, 0])
    model = read(pinned(prior).distribution.experimental_pin(b=value), None)
    assert float(model.own_log_prob({"y": 0.5})) == pytest.approx(float(prior.log_prob(value)) + stats.norm.logpdf(0.5))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (tfd.Sample(tfd.VonMisesFisher([0.0, 1.0], 2.0), 2), "`b` is a unit vector.*l2_normalize"),
        (tfd.JointDistributionNamedAutoBatched({"n": tfd.Poisson(1.0)}), r"`b\.n` is discrete"),
        (tfb.AbsoluteValue()(tfd.Normal(1.0, 1.0)), "`b` is transformed by AbsoluteValue"),
        (tfd.TruncatedNormal(0.0, 1.0, -1e10, 1e10), "does not reach .* of `b`.*make it infinite"),
    ],
    ids=["unit vector", "nested", "folded", "huge bounds"],
)
def test_refusals_give_the_real_reason(prior, message):
    with pytest.raises(ValueError, match=message):
        nr.sample(pinned(prior), **SMALL)


class HalfReached(tfd.Normal):
    def _default_event_space_bijector(self):
        return tfb.Softplus()


class Unstable(tfd.Normal):
    def _log_prob(self, x):
        return super()._log_prob(x) + 0 * tf.sqrt(1 - x)


def test_a_prior_whose_formula_fails_at_its_own_draws_is_refused():
    with pytest.raises(ValueError, match=r"density of `b` is NaN at \d+ of 256"):
        nr.sample(pinned(Unstable(0.0, 1.0)), **SMALL)


@pytest.mark.parametrize("starts", [None, {"b": np.arange(1.0, 9.0)}])
def test_a_default_bijector_that_misses_the_prior_is_refused(starts):
    with pytest.raises(ValueError, match=r"default bijector does not reach \d+ of 256 prior draws of `b`"):
        nr.sample(pinned(HalfReached(2.0, 1.0)), starts, **SMALL)


@pytest.mark.parametrize("bijector", [tfb.Exp(), tfb.Exp(validate_args=True), tfb.Ascending()], ids=lambda b: b.name)
def test_a_given_bijector_may_restrict_the_support_with_a_warning(bijector):
    model = read(pinned(tfd.Sample(tfd.Normal(0.0, 1.0), 3)), {"b": bijector})
    with pytest.warns(UserWarning, match="prior draws of `b`, so the posterior is restricted"):
        model.check()


@pytest.mark.parametrize(
    "prior",
    [
        tfd.Gamma(0.001, 0.001),
        tfd.InverseGamma(0.001, 0.001),
        tfd.Beta(0.001, 0.001),
        tfd.Dirichlet([0.01] * 5),
        tfd.Dirichlet([1e-5] * 3, validate_args=True),
        tfd.LogNormal(0.0, 1000.0),
        tfd.WishartTriL(4.01, 1000 * tf.eye(4)),
        tfd.LKJ(8, 0.05),
        tfd.CholeskyLKJ(8, 0.05),
        tfb.Ascending()(tfd.Sample(tfd.Normal(0.0, 100.0), 4)),
        tfd.Uniform(-1e10, 1e10),
    ],
    ids=lambda dist: dist.name,
)
def test_draws_that_round_onto_the_edge_are_no_alarm(prior):
    model = read(prior, None)
    model.check()
    read(prior, model.bijector).check()
