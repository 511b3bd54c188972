"""Small models that go through NumPyro's distributions, transforms and idioms. Their arguments are in `DATA`."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro import distributions as dist
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer import reparam

_rng = np.random.default_rng(0)
DATA = {
    "x": np.linspace(0, 1, 6),
    "y": _rng.normal(size=6),
    "v": _rng.normal(size=(6, 3)),
    "group": np.arange(6) % 3,
    "counts": np.array([0, 3, 1, 0, 5, 2]),
    "seen": np.arange(6) % 3 > 0,
}


def hierarchy(group, y):
    mu, tau = sample("mu", dist.Normal()), sample("tau", dist.HalfCauchy(1))
    with plate("groups", len(np.unique(group))):
        effect = sample("effect", dist.Normal(mu, tau))
    with plate("row", 6):
        sample("y", dist.StudentT(4, deterministic("mean", effect[group])), obs=y)


def positive_values(y):
    a, b = sample("a", dist.InverseGamma(3, 2)), sample("b", dist.LogNormal())
    for kind in dist.Gamma, dist.Weibull, dist.Gompertz:
        sample(kind.__name__, kind(a, b), obs=jnp.exp(y))


def counts(x, counts):
    rate = jnp.exp(sample("a", dist.Laplace()) * x)
    sample("y", dist.NegativeBinomial2(rate, sample("alpha", dist.Exponential())), obs=counts)
    sample("z", dist.ZeroInflatedPoisson(sample("gate", dist.Beta(2, 2)), rate), obs=counts)
    sample("w", dist.Binomial(5, logits=rate), obs=counts)


def categories(x, group):
    sample("y", dist.Categorical(logits=x[:, None] * sample("b", dist.ZeroSumNormal(1, (3,)))), obs=group)
    sample("m", dist.Multinomial(4, sample("w", dist.Dirichlet(np.ones(3)))), obs=np.array([[1, 3, 0], [2, 1, 1]]))


def ordinal(x, group):
    cuts = sample("cuts", dist.TransformedDistribution(dist.Normal().expand([2]), dist.transforms.OrderedTransform()))
    sample("y", dist.OrderedLogistic(sample("b", dist.Normal()) * x, cuts), obs=group)


def flat_priors(y):
    cuts = sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    with plate("row", 6):
        scale = sample("scale", dist.ImproperUniform(dist.constraints.positive, (), ()))
        sample("y", dist.Normal(cuts[1], scale), obs=y)


def bounds_that_move(y):
    top = sample("top", dist.Pareto(1, 3))
    inside = sample("inside", dist.Uniform(-top, top))
    sample("y", dist.Normal(sample("above", dist.TruncatedNormal(low=inside))), obs=y)


def truncation_far_from_the_data(y):
    mean, scale = 50 + sample("mean", dist.TruncatedCauchy(high=2)), sample("scale", dist.HalfNormal())
    sample("y", dist.TruncatedNormal(mean, scale, low=0, high=100), obs=y + 50)
    sample("z", dist.FoldedDistribution(dist.Normal(mean - 50, scale)), obs=abs(y))


def correlation_matrix(v):
    sample("y", dist.MultivariateNormal(0, sample("corr", dist.LKJ(3, 2))), obs=v)


def covariance_factor(v):
    root = sample("scale", dist.Exponential().expand([3, 1]).to_event()) * sample("root", dist.LKJCholesky(3, 2))
    sample("y", dist.MultivariateStudentT(4, jnp.zeros(3), root), obs=v)


def factorizations(x, y):
    kernel = jnp.exp(-(((x[:, None] - x) / sample("ell", dist.Gamma(2, 1))) ** 2)) + jnp.diag(1 + x)
    sample("y", dist.MultivariateNormal(0, precision_matrix=kernel), obs=y)
    factor("pull", -y @ jnp.linalg.solve(kernel, y) - jnp.linalg.slogdet(kernel)[1])
    deterministic("spectrum", jnp.linalg.eigvalsh(kernel))


def mixtures(y):
    which = dist.Categorical(sample("w", dist.Dirichlet(np.ones(2))))
    means = sample("means", dist.Normal(np.array([-1.0, 1])))
    sample("y", dist.MixtureSameFamily(which, dist.Normal(means)), obs=y)
    sample("z", dist.MixtureGeneral(which, [dist.Normal(means[0]), dist.StudentT(3, means[1])]), obs=y)


def enumeration(y):
    means, share = sample("means", dist.Normal(np.array([-1.0, 1])).to_event()), sample("share", dist.Beta(2, 2))
    deterministic("odds", share / (1 - share))
    with plate("row", 6):
        sample("y", dist.Normal(means[sample("kind", dist.Bernoulli(share), infer={"enumerate": "parallel"})]), obs=y)


def enumeration_in_a_scan(y):
    def step(state, y):
        state = sample("state", dist.Categorical(moves[state]), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(state), obs=y)
        return state, None

    moves = sample("moves", dist.Dirichlet(np.ones((2, 2))).to_event(1))
    scan(step, 0, y)


@handlers.reparam(config={"a": reparam.LocScaleReparam(0), "b": reparam.TransformReparam()})
def reparameterized(y):
    a = sample("a", dist.Normal(1, sample("tau", dist.HalfNormal())))
    b = sample("b", dist.TransformedDistribution(dist.Normal(), dist.transforms.AffineTransform(a, 2)))
    sample("y", dist.Normal(b), obs=y)


@handlers.reparam(config={"angle": reparam.CircularReparam(), "way": reparam.ProjectedNormalReparam()})
def directions(y, v):
    sample("y", dist.VonMises(sample("angle", dist.VonMises(0, 2)), 1), obs=y)
    sample("z", dist.Normal(sample("way", dist.ProjectedNormal(jnp.ones(3)))), obs=v)


def scopes(x, y):
    for name, seen in ("left", x), ("right", y):
        with handlers.scope(prefix=name), plate("row", 6):
            sample("y", dist.Gumbel(sample("a", dist.Logistic())), obs=seen)


def _walk(y, **options):
    def step(last, seen):
        level = sample("level", dist.Gamma(3, 3 / last))
        sample("y", dist.Normal(deterministic("mean", keep * level)), obs=seen)
        return level, None

    keep = sample("keep", dist.Uniform(-1, 1))
    scan(step, 1.0, y, **options)


def series(y):
    _walk(y)


def series_in_reverse(y):
    _walk(y, reverse=True)


def conditioned_series(y):
    with handlers.condition(data={"y": jnp.asarray(y)}):
        _walk(None, length=6)


def branches(y):
    a = sample("a", dist.Normal())
    b = cond(a > 0, lambda _: sample("b", dist.Normal(a)), lambda _: sample("b", dist.Normal(-1.0)), None)
    sample("y", dist.Normal(b), obs=y)


def masks(y, seen):
    mean = sample("mean", dist.Normal())
    with plate("row", 6), handlers.mask(mask=seen):
        sample("y", dist.Normal(mean), obs=jnp.where(seen, y, np.nan))
    sample("z", dist.Normal(mean, 2).mask(~seen), obs=y)


def padded_indices(group, y, seen):
    effect = sample("effect", dist.Normal().expand([3]))
    with handlers.mask(mask=seen):
        sample("y", dist.Normal(effect[jnp.where(seen, group, 99)]), obs=y)


def weights_and_factors(x, y):
    with handlers.scale(scale=0.5):
        mean = sample("mean", dist.SoftLaplace(0, 1))
    with handlers.scale(scale=1 + x):
        sample("y", dist.Normal(mean), obs=y)
    factor("pull", -(mean**2) * x)


def nested_plates(v):
    with plate("column", 3):
        level = sample("level", dist.Kumaraswamy(2.0, 2.0))
        with plate("row", 6):
            sample("y", dist.Normal(level * sample("noise", dist.Cauchy())), obs=v)


def broadcast_observations(y):
    with plate("device", 2, dim=-2):
        bias = sample("bias", dist.Normal())
        with plate("row", 6):
            sample("y", dist.Normal(bias), obs=y)
    sample("z", dist.Normal(bias), obs=1.0)


def jax_arguments(y):
    def step(last, t):
        return sample("y", dist.Normal(keep * last), obs=y[t]), None

    assert isinstance(y, jax.Array)
    keep = sample("keep", dist.Normal())
    scan(step, y[0], jnp.arange(1, len(y)))


def updates_by_index(group, y):
    walk = sample("walk", dist.GaussianRandomWalk(sample("s", dist.HalfNormal()), 6))
    sample("y", dist.Normal(jax.ops.segment_sum(walk, group, 3).at[0].add(1)), obs=y[:3])


def in_single_precision(x, y):
    sample("y", dist.Normal(sample("m", dist.Normal()) * x, sample("s", dist.HalfNormal())), obs=y)
