"""Small models that go through PyMC's distributions, transforms and idioms. Each is called inside a `pm.Model`."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.graph
import pytensor.tensor as pt

COORDS = {"group": ["a", "b", "c"], "row": range(6)}
_rng = np.random.default_rng(0)
X, Y, V = np.linspace(0, 1, 6), _rng.normal(size=6), _rng.normal(size=(6, 3))
GROUP, COUNTS = np.arange(6) % 3, np.array([0, 3, 1, 0, 5, 2])
_transforms = pm.distributions.transforms


def hierarchy():
    effect = pm.Normal("effect", pm.Normal("mu"), pm.HalfCauchy("tau", 1), dims="group")
    mean = pm.Deterministic("mean", effect[pm.Data("index", GROUP, dims="row")], dims="row")
    pm.StudentT("y", pm.Gamma("nu", 2, 0.1), mean, observed=pm.Data("seen", Y, dims="row"), dims="row")


def positive_values():
    a, b = pm.InverseGamma("a", 3, 2), pm.LogNormal("b")
    for kind in pm.Gamma, pm.Weibull, pm.Wald:
        kind(kind.__name__, a, b, observed=np.exp(Y))


def counts():
    rate = pm.math.exp(pm.Laplace("a", 0, 1) * X)
    pm.NegativeBinomial("y", mu=rate, alpha=pm.Exponential("alpha", 1), observed=COUNTS)
    pm.ZeroInflatedPoisson("z", pm.Beta("psi", 2, 2), rate, observed=COUNTS)
    pm.BetaBinomial("w", rate, 2, 5, observed=COUNTS)


def categories():
    pm.Categorical("y", pm.math.softmax(X[:, None] * pm.ZeroSumNormal("b", dims="group"), axis=-1), observed=GROUP)
    pm.Multinomial("m", 4, pm.Dirichlet("w", np.ones(3)), observed=[[1, 3, 0], [2, 1, 1]])


def ordinal():
    cuts = pm.Normal("cuts", [-1, 1], 3, transform=_transforms.ordered)
    pm.OrderedLogistic("y", pm.Normal("b") * X, cuts, observed=GROUP)
    pm.OrderedProbit("z", 0.0, cuts, observed=GROUP, compute_p=False)


def identity_link():
    pm.Poisson("y", pm.Normal("a", 5, 10) + pm.Normal("b", 0, 10) * X, observed=COUNTS)


def vague_priors():
    pm.Normal("y", pm.Flat("m"), tau=pm.Gamma("tau", 0.001, 0.001) + pm.HalfFlat("more"), observed=Y)


def bounds_that_move():
    top = pm.Pareto("top", 3, 1)
    pm.Triangular("inside", lower=-top, c=0, upper=top)
    pm.Uniform("below", 0, pm.Exponential("limit", 1 / top, observed=pm.Data("most", 2.0)))


def truncation_far_from_the_data():
    pm.TruncatedNormal("y", pm.Normal("m", 50, 5), pm.HalfNormal("s", 1), lower=0, upper=100, observed=Y + 50)


def truncation_and_censoring():
    mean = pm.TruncatedNormal("mean", 0, 1, lower=-1)
    pm.Truncated("y", pm.Logistic.dist(mean), lower=-2, observed=Y)
    pm.Censored("z", pm.Normal.dist(mean), -0.3, 0.3, observed=Y.clip(-0.3, 0.3))


def correlation_matrix():
    options = {"return_matrix": True} if pm.__version__.startswith("5") else {}
    pm.MvNormal("y", 0, cov=pm.LKJCorr("corr", n=3, eta=2, **options), observed=V)


def covariance_factor():
    factor, *_ = pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvStudentT("y", 4, mu=pm.Normal("mean", dims="group"), chol=factor, observed=V)


def marginal_process():
    kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("ell", 2, 1))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", X[:, None], Y, sigma=pm.HalfNormal("s"))


def approximate_process():
    kernel = pm.gp.cov.ExpQuad(1, pm.LogNormal("ell"))
    pm.Bernoulli("y", logit_p=pm.gp.HSGP([4], c=1.5, cov_func=kernel).prior("f", X[:, None]), observed=Y > 0)


def mixtures():
    weights, means = pm.Dirichlet("w", np.ones(2)), pm.Normal("means", [-1, 1])
    pm.NormalMixture("y", weights, means, 1, observed=Y)
    pm.Mixture("z", weights, [pm.Poisson.dist(1), pm.Geometric.dist(pm.Beta("p", 2, 2))], observed=COUNTS + 1)


def series():
    level = pm.GaussianRandomWalk("level", sigma=pm.HalfNormal("s"), init_dist=pm.Normal.dist(), dims="row")
    pm.AR("y", [pm.Uniform("keep", -1, 1)], pm.math.exp(level[0]), init_dist=pm.Normal.dist(), observed=Y)


def loop():
    def step(y, last, share):
        return share * y + (1 - share) * last

    level = pytensor.scan(step, pt.constant(Y), pm.Normal("first"), pm.Beta("share", 2, 2), return_updates=False)
    pm.Normal("y", pm.Deterministic("level", level[:-1]), observed=Y[1:])


def gaps_in_the_data():
    mean = pm.Normal("mean")
    pm.Normal("y", pm.Normal("x", mean, observed=np.where(GROUP == 1, np.nan, X)), observed=Y)


def potentials_and_switches():
    mean = pm.math.switch(pm.Uniform("change", 0, 1) < X, pm.Normal("a"), pm.Normal("b"))
    pm.Potential("pull", -(mean**2) * X)
    pm.SkewNormal("y", mu=mean, alpha=pm.Normal("skew"), observed=Y)


def own_distributions():
    def shifted(scale, size):
        return pm.Exponential.dist(1 / scale, size=size) - 3

    scale = pm.CustomDist("scale", logp=lambda x: -x, transform=_transforms.log, initval=1.0)
    pm.CustomDist("y", scale, dist=shifted, observed=Y)


def nested_models():
    with pm.Model("left"):
        angle = pm.VonMises("angle", 0, 2)
    pm.Gumbel("y", angle, pm.Kumaraswamy("scale", 2, 2), observed=Y)


def named_axes():
    seen = pmd.Data("seen", V, dims=("row", "group"))
    level = pmd.Normal("level", 0, 1, dims="group")
    mean = pmd.Deterministic("mean", level + pmd.Normal("slope") * pmd.Data("x", X, dims="row"), dims=("group", "row"))
    pmd.Normal("y", mean, pmd.HalfNormal("s", 1), observed=seen, dims=("row", "group"))


def named_axes_with_constraints():
    effect = pmd.ZeroSumNormal("effect", core_dims="group")
    pmd.Normal("y", effect.isel(group=pmd.Data("index", GROUP, dims="row")), observed=pmd.as_xtensor(Y, dims=["row"]))


def matrix_values():
    pm.MatrixNormal("y", pm.Normal("m") * np.ones((6, 3)), rowcov=np.eye(6), colcov=np.eye(3) + 0.5, observed=V)


def in_single_precision():
    pm.Normal("y", pm.Normal("m") * pm.Data("x", X), pm.HalfNormal("s"), observed=Y)
    pm.Poisson("z", pm.Gamma("rate", 2, 1), observed=COUNTS)


class _Square(pytensor.graph.Op):
    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] ** 2)

    def pullback(self, inputs, outputs, gradients):
        return [2 * inputs[0] * gradients[0]]

    L_op = pullback


def without_jax():
    pm.Potential("pull", -_Square()(pm.Normal("z")))
    pm.Normal("y", pm.Normal("m"), observed=Y)
