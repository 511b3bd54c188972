"""Every continuous distribution in `tfd`: `nr.sample(d)` must match `d.sample()`, or be refused for its real reason.

    python benchmarks/supports.py [--quick] [NAME ...]

`--quick` compiles no sampler. It tests bijector, Jacobian and density together, by Stein's identities.
"""

import argparse
import sys
import warnings

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats

import tfp_nested_rhat as nr
from tfp_nested_rhat._base.nests import join_columns
from tfp_nested_rhat._models.reading import read_model
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.density.target import Target

tfd, tfb = tfp.distributions, tfp.bijectors
INF = np.inf
TRIL = [[1.0, 0.0], [0.5, 2.0]]
POINTS = [[0.0], [1.0], [2.5]]
# The chance that a sweep of right samplers reports a fault.
FALSE_ALARM = 0.01


def operator():
    return tf.linalg.LinearOperatorLowerTriangular(TRIL)


def kernel():
    return tfp.math.psd_kernels.ExponentiatedQuadratic(1.0, 1.0)


def coin():
    return tfd.Categorical(probs=[0.4, 0.6])


def normals():
    return tfd.MultivariateNormalDiag([0.0, 1.0], [1.0, 2.0])


def coroutine(root):
    def model():
        scale = yield root(tfd.TruncatedNormal(2.0, 1.0, 1.0, INF, name="scale"))
        yield tfd.TruncatedNormal(0.0, scale, -INF, scale, name="x")

    return model


def sequence():
    return [tfd.Gamma(5.0, 2.0), lambda high: tfd.Uniform(0.0, high)]


def named():
    return {"r": tfd.LKJ(3, 2.0), "x": lambda r: tfd.TruncatedNormal(0.0, 1.0, r[..., 0, 1], INF)}


# A name starts with the class that it covers.
SAMPLED = {
    "Autoregressive": lambda: tfd.Autoregressive(
        lambda x: tfd.Independent(tfd.Normal(x[..., :1] * [0.0, 0.5], 1.0), 1), tf.zeros(2), 2
    ),
    "BatchBroadcast": lambda: tfd.Independent(tfd.BatchBroadcast(tfd.WishartTriL(5.0, TRIL), [2]), 1),
    "BatchConcat": lambda: tfd.Independent(tfd.BatchConcat([tfd.Exponential([1.0]), tfd.Normal([0.0], 1.0)], 0), 1),
    "BatchReshape": lambda: tfd.Independent(tfd.BatchReshape(tfd.TruncatedNormal([0.0, 1], 1, 0, INF), [2, 1]), 2),
    "Bates": lambda: tfd.Bates(4.0, -1.0, 2.0),
    "Beta": lambda: tfd.Beta(2.0, 3.0),
    "Blockwise": lambda: tfd.Blockwise([tfd.Gamma(2.0, 1.0), tfd.Dirichlet([2.0, 3, 4]), tfd.LKJ(3, 2.0)]),
    "Blockwise of a joint": lambda: tfd.Blockwise(tfd.JointDistributionSequential(sequence())),
    "Blockwise with a dtype": lambda: tfd.Blockwise([tfd.Exponential(1.0), normals()], dtype_override=tf.float32),
    "Cauchy": lambda: tfd.Cauchy(1.0, 2.0),
    "Chi": lambda: tfd.Chi(3.0),
    "Chi2": lambda: tfd.Chi2(3.0),
    "CholeskyLKJ": lambda: tfd.CholeskyLKJ(3, 2.0),
    "ContinuousBernoulli": lambda: tfd.ContinuousBernoulli(probs=0.2),
    "Dirichlet": lambda: tfd.Dirichlet([1.0, 2.0, 3.0]),
    "DoublesidedMaxwell": lambda: tfd.DoublesidedMaxwell(1.0, 2.0),
    "ExpGamma": lambda: tfd.ExpGamma(2.0, 3.0),
    "ExpInverseGamma": lambda: tfd.ExpInverseGamma(2.0, 3.0),
    "ExpRelaxedOneHotCategorical": lambda: tfd.ExpRelaxedOneHotCategorical(1.5, probs=[0.2, 0.3, 0.5]),
    "Exponential": lambda: tfd.Exponential(2.0),
    "ExponentiallyModifiedGaussian": lambda: tfd.ExponentiallyModifiedGaussian(1.0, 2.0, 0.5),
    "FlatDirichlet": lambda: tfd.FlatDirichlet([3]),
    "Gamma": lambda: tfd.Gamma(2.0, 3.0),
    "GammaGamma": lambda: tfd.GammaGamma(3.0, 4.0, 2.0),
    "GaussianProcess": lambda: tfd.GaussianProcess(kernel(), POINTS),
    "GaussianProcessRegressionModel": lambda: tfd.GaussianProcessRegressionModel(kernel(), POINTS, [[4.0]], [1.0]),
    "GeneralizedExtremeValue": lambda: tfd.GeneralizedExtremeValue(1.0, 2.0, 0.2),
    "GeneralizedExtremeValue, bounded above": lambda: tfd.GeneralizedExtremeValue(1.0, 2.0, -0.3),
    "GeneralizedNormal": lambda: tfd.GeneralizedNormal(1.0, 2.0, 3.0),
    "GeneralizedPareto": lambda: tfd.GeneralizedPareto(1.0, 2.0, 0.2),
    "GeneralizedPareto, bounded above": lambda: tfd.GeneralizedPareto(1.0, 2.0, -0.3),
    "GeneralizedPareto, large": lambda: tfd.GeneralizedPareto(1.0, 100.0, 0.1),
    "Gumbel": lambda: tfd.Gumbel(1.0, 2.0),
    "HalfCauchy": lambda: tfd.HalfCauchy(1.0, 2.0),
    "HalfNormal": lambda: tfd.HalfNormal(2.0),
    "HalfStudentT": lambda: tfd.HalfStudentT(4.0, 1.0, 2.0),
    "HiddenMarkovModel": lambda: tfd.HiddenMarkovModel(
        coin(), tfd.Categorical(probs=[[0.7, 0.3], [0.2, 0.8]]), tfd.Gamma([2.0, 4.0], 1.0), 3
    ),
    "Horseshoe": lambda: tfd.Horseshoe(1.0),
    "Independent": lambda: tfd.Independent(tfd.TruncatedNormal(1.0, 1.0, [0, -INF, 0, -INF], [INF, 2, 2, INF]), 1),
    "InverseGamma": lambda: tfd.InverseGamma(4.0, 2.0),
    "InverseGaussian": lambda: tfd.InverseGaussian(2.0, 5.0),
    "InverseGaussian, large": lambda: tfd.InverseGaussian(100.0, 1000.0),
    "JohnsonSU": lambda: tfd.JohnsonSU(0.5, 2.0, 1.0, 2.0),
    "JointDistributionCoroutine": lambda: tfd.JointDistributionCoroutine(coroutine(tfd.JointDistribution.Root)),
    "JointDistributionCoroutineAutoBatched": lambda: tfd.JointDistributionCoroutineAutoBatched(coroutine(lambda d: d)),
    "JointDistributionNamed": lambda: tfd.JointDistributionNamed(named()),
    "JointDistributionNamedAutoBatched": lambda: tfd.JointDistributionNamedAutoBatched(named()),
    "JointDistributionSequential": lambda: tfd.JointDistributionSequential(sequence()),
    "JointDistributionSequentialAutoBatched": lambda: tfd.JointDistributionSequentialAutoBatched(sequence()),
    "Kumaraswamy": lambda: tfd.Kumaraswamy(2.0, 3.0),
    "LKJ": lambda: tfd.LKJ(4, 1.0),
    "LKJ as a factor": lambda: tfd.LKJ(3, 2.0, input_output_cholesky=True),
    "LambertWDistribution": lambda: tfd.LambertWDistribution(tfd.Normal(1.0, 2.0), 1.0, 2.0, 0.1),
    "LambertWNormal": lambda: tfd.LambertWNormal(1.0, 2.0, 0.1),
    "Laplace": lambda: tfd.Laplace(1.0, 2.0),
    "LinearGaussianStateSpaceModel": lambda: tfd.LinearGaussianStateSpaceModel(
        3, 0.5 * tf.eye(2), normals(), tf.eye(2), normals(), normals()
    ),
    "LogLogistic": lambda: tfd.LogLogistic(1.0, 0.5),
    "LogNormal": lambda: tfd.LogNormal(1.0, 0.5),
    "Logistic": lambda: tfd.Logistic(1.0, 2.0),
    "LogitNormal": lambda: tfd.LogitNormal(0.5, 1.0),
    "MarkovChain": lambda: tfd.MarkovChain(tfd.Normal(0.0, 1.0), lambda _, x: tfd.Normal(0.5 * x, 1.0), 3),
    "MarkovChain that rises": lambda: tfd.MarkovChain(
        tfd.Normal(0.0, 1.0), lambda _, x: tfd.TruncatedNormal(x, 1.0, x, INF), 3
    ),
    # The default filler is a seeded draw, which differs under XLA.
    "Masked": lambda: tfd.Independent(
        tfd.Masked(tfd.TruncatedNormal([0.0, 1, 2], 1, 0, INF), [True, False, True], lambda _: 1.0), 1
    ),
    "MatrixNormalLinearOperator": lambda: tfd.MatrixNormalLinearOperator(tf.eye(2), operator(), operator()),
    "MatrixTLinearOperator": lambda: tfd.MatrixTLinearOperator(8.0, tf.eye(2), operator(), operator()),
    "Mixture": lambda: tfd.Mixture(coin(), [tfd.Normal(0.0, 2.0), tfd.Gamma(4.0, 2.0)]),
    "Mixture of positive parts": lambda: tfd.Mixture(coin(), [tfd.Exponential(1.0), tfd.LogNormal(0.5, 0.5)]),
    "MixtureSameFamily": lambda: tfd.MixtureSameFamily(coin(), tfd.Normal(0.0, [1.0, 3.0])),
    "MixtureSameFamily of intervals": lambda: tfd.MixtureSameFamily(coin(), tfd.PERT([0.0, 1], [2.0, 3], [4.0, 6])),
    "MixtureSameFamily of simplices": lambda: tfd.MixtureSameFamily(coin(), tfd.Dirichlet([[2.0, 3, 4], [4, 2, 2]])),
    "Moyal": lambda: tfd.Moyal(1.0, 2.0),
    "MultivariateNormalDiag": normals,
    "MultivariateNormalDiagPlusLowRank": lambda: tfd.MultivariateNormalDiagPlusLowRank([0.0, 1], [1.0, 2], TRIL),
    "MultivariateNormalDiagPlusLowRankCovariance": lambda: tfd.MultivariateNormalDiagPlusLowRankCovariance(
        [0.0, 1.0], [1.0, 2.0], [[1.0], [0.5]]
    ),
    "MultivariateNormalFullCovariance": lambda: tfd.MultivariateNormalFullCovariance([0.0, 1], [[1, 0.5], [0.5, 2]]),
    "MultivariateNormalLinearOperator": lambda: tfd.MultivariateNormalLinearOperator([0.0, 1.0], operator()),
    "MultivariateNormalTriL": lambda: tfd.MultivariateNormalTriL([0.0, 1.0], TRIL),
    "MultivariateStudentTLinearOperator": lambda: tfd.MultivariateStudentTLinearOperator(8.0, [0.0, 1], operator()),
    "NoncentralChi2": lambda: tfd.NoncentralChi2(4.0, 2.0),
    "Normal": lambda: tfd.Normal(1.0, 2.0),
    "NormalInverseGaussian": lambda: tfd.NormalInverseGaussian(1.0, 2.0, 2.0, 0.5),
    "PERT": lambda: tfd.PERT(1.0, 2.0, 5.0),
    "Pareto": lambda: tfd.Pareto(5.0, 2.0),
    "RelaxedBernoulli": lambda: tfd.RelaxedBernoulli(1.5, probs=0.3),
    "RelaxedOneHotCategorical": lambda: tfd.RelaxedOneHotCategorical(1.5, probs=[0.2, 0.3, 0.5]),
    "Sample": lambda: tfd.Sample(tfd.LKJ(3, 2.0), 2),
    "SigmoidBeta": lambda: tfd.SigmoidBeta(2.0, 3.0),
    "SinhArcsinh": lambda: tfd.SinhArcsinh(1.0, 2.0, 0.5, 1.2),
    "StudentT": lambda: tfd.StudentT(5.0, 1.0, 2.0),
    "StudentTProcess": lambda: tfd.StudentTProcess(8.0, kernel(), POINTS),
    "StudentTProcessRegressionModel": lambda: tfd.StudentTProcessRegressionModel(8.0, kernel(), POINTS, [[4.0]], [1.0]),
    "TransformedDistribution": lambda: tfd.TransformedDistribution(tfd.WishartTriL(5.0, TRIL), tfb.Scale(0.1)),
    "TransformedDistribution of a simplex": lambda: tfd.TransformedDistribution(tfd.Dirichlet([2.0, 3, 4]), tfb.Log()),
    "TransformedDistribution to a factor": lambda: tfd.TransformedDistribution(
        tfd.LKJ(3, 2.0), tfb.Invert(tfb.CholeskyOuterProduct())
    ),
    "Triangular": lambda: tfd.Triangular(1.0, 5.0, 2.0),
    "TruncatedCauchy": lambda: tfd.TruncatedCauchy(1.0, 2.0, -1.0, 6.0),
    "TruncatedCauchy on one side": lambda: tfd.TruncatedCauchy(1.0, 2.0, 0.0, INF),
    "TruncatedNormal": lambda: tfd.TruncatedNormal(1.0, 2.0, -1.0, 6.0),
    "TruncatedNormal on one side": lambda: tfd.TruncatedNormal(1.0, 1.0, 0.0, INF),
    "TwoPieceNormal": lambda: tfd.TwoPieceNormal(1.0, 2.0, 1.5),
    "TwoPieceStudentT": lambda: tfd.TwoPieceStudentT(6.0, 1.0, 2.0, 1.5),
    "Uniform": lambda: tfd.Uniform(-1.0, 3.0),
    "VariationalGaussianProcess": lambda: tfd.VariationalGaussianProcess(
        kernel(), POINTS, [[0.5], [2.0]], [0.0, 1.0], TRIL, predictive_noise_variance=0.5
    ),
    "VonMises": lambda: tfd.VonMises(0.5, 2.0),
    "VonMises at the cut": lambda: tfd.VonMises(np.pi, 8.0),
    "Weibull": lambda: tfd.Weibull(1.5, 2.0),
    "WishartLinearOperator": lambda: tfd.WishartLinearOperator(4.0, operator()),
    "WishartTriL": lambda: tfd.WishartTriL(4.0, 0.1 * tf.eye(2)),
    "WishartTriL as a factor": lambda: tfd.WishartTriL(5.0, TRIL, input_output_cholesky=True),
}

# TFP cannot draw from these two, so they are compared with the same between remote bounds.
FINITE_TWINS = {
    "Independent": lambda: tfd.TruncatedNormal(1.0, 1.0, [0, -50, 0, -50], [50, 2, 2, 50]),
    "TruncatedCauchy on one side": lambda: tfd.TruncatedCauchy(1.0, 2.0, 0.0, 1e9),
}

REFUSED = {
    "BetaQuotient": (lambda: tfd.BetaQuotient(3.0, 4.0, 5.0, 3.0), "is NaN at"),
    "Deterministic": (lambda: tfd.Deterministic(1.0), "is discrete"),
    "Inflated": (lambda: tfd.Inflated(tfd.Normal(0.0, 1.0), inflated_loc_probs=0.3), "is discrete"),
    "PoissonLogNormalQuadratureCompound": (lambda: tfd.PoissonLogNormalQuadratureCompound(0.0, 1.0), "is discrete"),
    "PowerSpherical": (lambda: tfd.PowerSpherical([0.0, 0.0, 1.0], 2.0), "is a unit vector"),
    "SphericalUniform": (lambda: tfd.SphericalUniform(3), "is a unit vector"),
    "VectorDeterministic": (lambda: tfd.VectorDeterministic([1.0, 2.0]), "is discrete"),
    "VonMisesFisher": (lambda: tfd.VonMisesFisher([0.0, 0.0, 1.0], 2.0), "is a unit vector"),
    "ZeroInflatedNegativeBinomial": (
        lambda: tfd.ZeroInflatedNegativeBinomial(inflated_loc_probs=0.3, total_count=3.0, probs=0.5),
        "is discrete",
    ),
}

# HMC cannot cross these points, so a run may say that it has not converged.
OBSTACLES = {"DoublesidedMaxwell": "zero density between two modes", "Horseshoe": "infinite density at zero"}

# Base classes, and a neural network for discrete images.
NOT_BUILT = {"AutoCompositeTensorDistribution", "Distribution", "JointDistribution", "PixelCNN"}


def uncovered():
    classes = {name: cls for name, cls in vars(tfd).items() if isinstance(cls, type) and name[0] != "_"}
    continuous = {
        name
        for name, cls in classes.items()
        if issubclass(cls, tfd.Distribution)
        and "DiscreteDistributionMixin" not in [base.__name__ for base in cls.__mro__]
    }
    return sorted(continuous - {name.split()[0] for name in SAMPLED | REFUSED} - NOT_BUILT)


def start_points(dist):
    """Only where TFP does not give the shape of an event."""
    return 2 * dist.sample(16, seed=2) if isinstance(dist, tfd.Autoregressive) else None


def stein_p_value(dist, _, size=4000):
    """E[f(z) d log p(z) + f'(z)] = 0 for each unconstrained coordinate, with two bounded choices of f."""
    model = read_model(dist, None, "tensorflow", jit_compile=False)
    model.check()
    target = Target(model, start_points(dist), size, size)
    z = target.unconstrain(tf.nest.map_structure(tf.identity, dist.sample(size, seed=[0, 1])))
    z, gradient = z.numpy(), Density(target)(z.numpy())[1]
    varies = z.std(axis=0) > 0
    z, gradient = z[:, varies], gradient[:, varies]
    scale = stats.iqr(z, axis=0)
    f = np.tanh((z - np.median(z, axis=0)) / scale)
    terms = np.hstack([gradient, f * gradient + (1 - f**2) / scale])
    return stats.ttest_1samp(terms, 0).pvalue.min() * terms.shape[1]


def sampled_p_value(dist, name):
    """Kolmogorov-Smirnov tests of each element. None if the run did not converge."""
    result = nr.sample(dist, start_points(dist), seed=0, num_subchains=64)
    if not result.converged:
        return None
    exact = (FINITE_TWINS[name]() if name in FINITE_TWINS else dist).sample(20_000, seed=1)
    found, exact = (
        join_columns(x, 1).numpy().round(4) for x in (tf.nest.map_structure(lambda x: x[0], result.draws), exact)
    )
    return stats.ks_2samp(found, exact, method="asymp").pvalue.min() * found.shape[1]


def judge(name, p_value_of):
    """What happened, and whether that is a fault."""
    build, reason = REFUSED.get(name) or (SAMPLED[name], None)
    try:
        p_value = p_value_of(build(), name)
    except Exception as error:
        expected = reason is not None and isinstance(error, ValueError) and reason in str(error)
        return f"{'refused' if expected else type(error).__name__}: {str(error)[:200]}", not expected
    if p_value is None:
        return f"not converged: {OBSTACLES.get(name, 'for no known reason')}", name not in OBSTACLES
    return f"p = {min(p_value, 1):.2g}", reason is not None or not p_value > FALSE_ALARM / len(SAMPLED)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("names", nargs="*", default=[*SAMPLED, *REFUSED])
    arguments = parser.parse_args()
    if missing := uncovered():
        sys.exit(f"The sweep does not cover {missing}. Add them to it.")
    warnings.simplefilter("ignore")
    faults = []
    for name in arguments.names:
        outcome, is_fault = judge(name, stein_p_value if arguments.quick else sampled_p_value)
        print(f"{'FAULT' if is_fault else 'ok':5} {name:45} {outcome}", flush=True)
        faults += [name] * is_fault
    sys.exit(f"Faults: {faults}" if faults else 0)


if __name__ == "__main__":
    main()
