"""Ten posteriors of posteriordb (Magnusson and others), written as a user of TFP would, with their reference moments.

Each starts as Stan does: uniformly on (-2, 2), through `exp` for a positive parameter.
"""

import json

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from cases import DATA, Case

tfd, tfb = tfp.distributions, tfp.bijectors
ZERO, Root = np.float64(0), tfd.JointDistributionCoroutine.Root
# The others have a flat prior, and so no default starts.
PROPER = ("eight_schools_noncentered", "blr", "diamonds", "arma11", "hmm_example", "gp_regr", "gp_pois_regr")
ALL = ("earn_height", "kidscore_interaction", "kilpisjarvi", *PROPER)


def data(name):
    return {key: np.float64(x) for key, x in json.loads((DATA / "posteriordb" / f"{name}.json").read_text()).items()}


def case(name, model, shapes, positive, **options):
    references = json.loads((DATA / "posteriordb" / "reference.json").read_text())
    truth = next(moments for key, moments in references.items() if key.endswith(f"-{name}"))

    def starts(rng, k):
        points = {key: rng.uniform(-2, 2, (k, *shape)) for key, shape in shapes.items()}
        return {key: np.exp(x) if key in positive else x for key, x in points.items()}

    if not hasattr(model, "unnormalized_log_prob"):
        options["bijector"] = {key: tfb.Exp() if key in positive else tfb.Identity() for key in shapes}
    mean, stddev, square_stddev = (np.array(truth[key]) for key in ("mean", "stddev", "stddev_of_squared_deviation"))
    return Case(model, mean, stddev, starts, stddev / truth["num_draws"] ** 0.5, square_stddev, **options)


def eight_schools_noncentered():
    d = data("eight_schools")

    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        z = yield tfd.Sample(tfd.Normal(ZERO, 1), 8, name="z")
        mu = yield tfd.Normal(ZERO, 5, name="mu")
        tau = yield tfd.HalfCauchy(ZERO, 5, name="tau")
        yield tfd.Normal(mu + tau * z, d["sigma"], name="y")

    def quantities(x):
        return x.mu[:, None] + x.tau[:, None] * x.z, x.mu, x.tau

    shapes = {"z": [8], "mu": [], "tau": []}
    return case("eight_schools_noncentered", joint.experimental_pin(y=d["y"]), shapes, ["tau"], quantities=quantities)


def regression(name, columns, y, log_prior=lambda beta, sigma: 0):
    design = np.array([np.ones_like(y), *columns])

    def log_prob(beta, sigma):
        return log_prior(beta, sigma) + tf.reduce_sum(tfd.Normal(beta @ design, sigma[:, None]).log_prob(y), -1)

    return case(name, log_prob, {"beta": [len(design)], "sigma": []}, ["sigma"])


def earn_height():
    d = data("earnings")
    return regression("earn_height", [d["height"]], d["earn"])


def kidscore_interaction():
    d = data("kidiq")
    columns, prior = [d["mom_hs"], d["mom_iq"], d["mom_hs"] * d["mom_iq"]], tfd.HalfCauchy(ZERO, 2.5)
    return regression("kidscore_interaction", columns, d["kid_score"], lambda beta, sigma: prior.log_prob(sigma))


def kilpisjarvi():
    d = data("kilpisjarvi_mod")
    prior = tfd.MultivariateNormalDiag(np.r_[d["pmualpha"], d["pmubeta"]], np.r_[d["psalpha"], d["psbeta"]])
    return regression("kilpisjarvi", [d["x"]], d["y"], lambda beta, sigma: prior.log_prob(beta))


def blr():
    d = data("sblrc")

    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        beta = yield tfd.Sample(tfd.Normal(ZERO, 10), 5, name="beta")
        sigma = yield tfd.HalfNormal(np.float64(10), name="sigma")
        yield tfd.Normal(tf.linalg.matvec(d["X"], beta), sigma, name="y")

    return case("blr", joint.experimental_pin(y=d["y"]), {"beta": [5], "sigma": []}, ["sigma"])


def diamonds():
    d = data("diamonds")
    design = d["X"][:, 1:] - d["X"][:, 1:].mean(axis=0)

    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        b = yield tfd.Sample(tfd.Normal(ZERO, 1), 24, name="b")
        intercept = yield tfd.StudentT(np.float64(3), 8, 10, name="intercept")
        sigma = yield tfd.HalfStudentT(np.float64(3), 0, 10, name="sigma")
        yield tfd.Normal(intercept + tf.linalg.matvec(design, b), sigma, name="y")

    return case("diamonds", joint.experimental_pin(y=d["Y"]), {"b": [24], "intercept": [], "sigma": []}, ["sigma"])


def arma11():
    """This and the next batch by hand, because XLA cannot compile the gradient of an auto-batched loop."""
    y = data("arma")["y"]

    @tfd.JointDistributionCoroutine
    def joint():
        mu = yield Root(tfd.Normal(ZERO, 10, name="mu"))
        phi = yield Root(tfd.Normal(ZERO, 2, name="phi"))
        theta = yield Root(tfd.Normal(ZERO, 2, name="theta"))
        sigma = yield Root(tfd.HalfCauchy(ZERO, 2.5, name="sigma"))

        def step(last, now):
            return now, now - mu - phi * last[0] - theta * last[1]

        _, errors = tf.scan(step, tf.tensordot(y, tf.ones_like(mu), 0), (mu, 0 * mu))
        yield tfd.Independent(tfd.Normal(tf.transpose(errors), sigma[..., None]), 1, name="zeros")

    shapes = dict.fromkeys(["mu", "phi", "theta", "sigma"], ())
    return case("arma11", joint.experimental_pin(zeros=0 * y), shapes, ["sigma"])


def hmm_example():
    y = data("hmm_example")["y"]

    @tfd.JointDistributionCoroutine
    def joint():
        theta = yield Root(tfd.Sample(tfd.Dirichlet(np.ones(2)), 2, name="theta"))
        first = yield Root(tfd.TruncatedNormal(np.float64(3), 1, 0, np.inf, name="first"))
        gap = yield Root(tfd.HalfNormal(np.float64(10), name="gap"))
        # This swaps the stand-in prior of the gap for the prior of the second mean.
        swap = tfd.Normal(np.float64(10), 1).log_prob(first + gap) - tfd.HalfNormal(np.float64(10)).log_prob(gap)
        yield tfp.experimental.distributions.IncrementLogProb(swap, name="prior")
        states = tfd.Categorical(np.zeros(2)), tfd.Categorical(probs=theta)
        yield tfd.HiddenMarkovModel(*states, tfd.Normal(tf.stack([first, first + gap], -1), 1), len(y), name="y")

    shapes, model = {"theta": [2], "first": [], "gap": []}, joint.experimental_pin(y=y, prior=np.zeros(0))
    made = case(
        "hmm_example", model, shapes, ["first", "gap"], quantities=lambda x: (x.theta, x.first, x.first + x.gap)
    )

    def starts(rng, k):
        points = made.starts(rng, k)
        return points | {"theta": 1 / (1 + np.exp(points["theta"][..., None] * [-1, 1]))}

    return made._replace(starts=starts)


def low_dim_gauss_mix():
    """It is not among the ten. Its reference is a run of Stan's NUTS."""
    y = np.float64(json.loads((DATA / "stan" / "low_dim_gauss_mix.json").read_text())["y"])
    nuts = json.loads((DATA / "stan" / "nuts.json").read_text())["low_dim_gauss_mix-low_dim_gauss_mix"]

    def log_prob(mu, sigma, theta):
        prior = tf.reduce_sum(tfd.Normal(ZERO, 2).log_prob([mu, sigma]), [0, 2]) + tfd.Beta(ZERO + 5, 5).log_prob(theta)
        first, second = (tfd.Normal(mu[:, i, None], sigma[:, i, None]).log_prob(y) for i in range(2))
        weight = theta[:, None]
        return prior + tf.reduce_sum(
            tfp.math.log_add_exp(tf.math.log(weight) + first, tf.math.log1p(-weight) + second), 1
        )

    bijector = {"mu": tfb.Ascending(), "sigma": tfb.Exp(), "theta": tfb.Sigmoid()}

    def starts(rng, k):
        return {key: bijector[key](rng.uniform(-2, 2, k if key == "theta" else (k, 2))) for key in bijector}

    mean, stddev = np.array(nuts["mean"]), np.array(nuts["stddev"])
    return Case(log_prob, mean, stddev, starts, stddev / nuts["ess"] ** 0.5, bijector=bijector)


def covariance(x, rho, alpha):
    return tfp.math.psd_kernels.ExponentiatedQuadratic(alpha, rho).matrix(x[:, None], x[:, None])


def gp_regr():
    d = data("gp_pois_regr")

    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        rho = yield tfd.Gamma(np.float64(25), 4, name="rho")
        alpha = yield tfd.HalfNormal(np.float64(2), name="alpha")
        sigma = yield tfd.HalfNormal(np.float64(1), name="sigma")
        factor = tf.linalg.cholesky(covariance(d["x"], rho, alpha) + sigma * np.eye(11))
        yield tfd.MultivariateNormalTriL(scale_tril=factor, name="y")

    shapes = dict.fromkeys(["rho", "alpha", "sigma"], ())
    return case("gp_regr", joint.experimental_pin(y=d["y"]), shapes, shapes)


def gp_pois_regr():
    d = data("gp_pois_regr")

    def latent(rho, alpha, z):
        return tf.linalg.matvec(tf.linalg.cholesky(covariance(d["x"], rho, alpha) + 1e-10 * np.eye(11)), z)

    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        rho = yield tfd.Gamma(np.float64(25), 4, name="rho")
        alpha = yield tfd.HalfNormal(np.float64(2), name="alpha")
        z = yield tfd.Sample(tfd.Normal(ZERO, 1), 11, name="z")
        yield tfd.Poisson(log_rate=latent(rho, alpha, z), name="k")

    shapes, model = {"rho": [], "alpha": [], "z": [11]}, joint.experimental_pin(k=d["k"])
    return case("gp_pois_regr", model, shapes, ["rho", "alpha"], quantities=lambda x: (x.rho, x.alpha, latent(*x)))
