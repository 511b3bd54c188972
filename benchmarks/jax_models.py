"""The models of `posteriordb.py` and the logistic regression, as JAX densities on unconstrained float64 vectors.

Run this file to check each against its TFP twin.
"""

from collections import namedtuple
from collections.abc import Callable
from typing import NamedTuple

import everyday
import jax
import jax.numpy as jnp
import numpy as np
import posteriordb
from jax.scipy.stats import multivariate_normal
from posteriordb import data

jax.config.update("jax_enable_x64", True)
# One for each core of the benchmark machine. It must be set before the peers are imported.
jax.config.update("jax_num_cpu_devices", 2)


def real(x):
    """Like the next two, it returns the value and the log of the Jacobian."""
    return x, 0.0


def positive(x):
    return jnp.exp(x), x.sum()


def two_way_split(x):
    logs = jax.nn.log_sigmoid(jnp.stack([x, -x], -1))
    return jnp.exp(logs), logs.sum()


class Density(NamedTuple):
    constrained_log_prob: Callable
    parts: dict
    """The support and unconstrained shape of each parameter, in the order of the TFP model."""

    @property
    def size(self):
        return sum(int(np.prod(shape)) for _, *shape in self.parts.values())

    def constrain(self, x):
        values, log_jacobian, start = [], 0.0, 0
        for support, *shape in self.parts.values():
            end = start + int(np.prod(shape))
            value, term = support(x[start:end].reshape(shape))
            values.append(value)
            log_jacobian, start = log_jacobian + term, end
        return values, log_jacobian

    def log_prob(self, x):
        values, log_jacobian = self.constrain(x)
        return self.constrained_log_prob(*values) + log_jacobian

    def states(self, x):
        """From `[..., size]` to the TFP model's states, with the same leading axes."""
        values = jax.jit(jax.vmap(self.constrain))(x.reshape(-1, self.size))[0]
        return namedtuple("State", self.parts)(*(np.reshape(np.asarray(v), x.shape[:-1] + v.shape[1:]) for v in values))

    def starts(self, seed, num_chains):
        """As Stan's."""
        return np.random.default_rng(seed).uniform(-2, 2, (num_chains, self.size))


def normal(x, scale):
    """Summed and up to a constant, as is the next."""
    return -jnp.sum((x / scale) ** 2) / 2 - jnp.size(x) * jnp.mean(jnp.log(scale))


def student(x, df, scale):
    return -(df + 1) / 2 * jnp.log1p((x / scale) ** 2 / df)


def eight_schools_noncentered():
    d = data("eight_schools")

    def log_prob(z, mu, tau):
        return normal(z, 1) + normal(mu, 5) + student(tau, 1, 5) + normal(d["y"] - mu - tau * z, d["sigma"])

    return Density(log_prob, {"z": (real, 8), "mu": (real,), "tau": (positive,)})


def regression(columns, y, log_prior=lambda beta, sigma: 0):
    design = np.array(columns)

    def log_prob(beta, sigma):
        return log_prior(beta, sigma) + normal(y - beta @ design, sigma)

    return Density(log_prob, {"beta": (real, len(design)), "sigma": (positive,)})


def earn_height():
    d = data("earnings")
    return regression([np.ones_like(d["earn"]), d["height"]], d["earn"])


def kidscore_interaction():
    d = data("kidiq")
    columns = [np.ones_like(d["mom_hs"]), d["mom_hs"], d["mom_iq"], d["mom_hs"] * d["mom_iq"]]
    return regression(columns, d["kid_score"], lambda beta, sigma: student(sigma, 1, 2.5))


def kilpisjarvi():
    d = data("kilpisjarvi_mod")
    loc, scale = np.r_[d["pmualpha"], d["pmubeta"]], np.r_[d["psalpha"], d["psbeta"]]
    return regression([np.ones_like(d["x"]), d["x"]], d["y"], lambda beta, sigma: normal(beta - loc, scale))


def blr():
    d = data("sblrc")
    return regression(d["X"].T, d["y"], lambda beta, sigma: normal(beta, 10) + normal(sigma, 10))


def diamonds():
    d = data("diamonds")
    design = d["X"][:, 1:] - d["X"][:, 1:].mean(axis=0)

    def log_prob(b, intercept, sigma):
        prior = normal(b, 1) + student(intercept - 8, 3, 10) + student(sigma, 3, 10)
        return prior + normal(d["Y"] - intercept - design @ b, sigma)

    return Density(log_prob, {"b": (real, 24), "intercept": (real,), "sigma": (positive,)})


def arma11():
    y = data("arma")["y"]

    def log_prob(mu, phi, theta, sigma):
        def step(last_error, surprise):
            return (surprise - theta * last_error,) * 2

        _, errors = jax.lax.scan(step, 0 * mu, y - mu - phi * jnp.append(mu, y[:-1]))
        return normal(mu, 10) + normal(phi, 2) + normal(theta, 2) + student(sigma, 1, 2.5) + normal(errors, sigma)

    return Density(log_prob, {"mu": (real,), "phi": (real,), "theta": (real,), "sigma": (positive,)})


def hmm_example():
    y = data("hmm_example")["y"]

    def log_prob(theta, first, gap):
        def step(belief, likelihood):
            joint = belief * likelihood
            return jnp.sum(joint[:, None] * theta, 0) / joint.sum(), joint.sum()

        emissions = -((y[:, None] - jnp.stack([first, first + gap])) ** 2) / 2
        peaks = emissions.max(axis=1, keepdims=True)
        _, evidence = jax.lax.scan(step, jnp.full(2, 0.5), jnp.exp(emissions - peaks))
        return normal(first - 3, 1) + normal(first + gap - 10, 1) + jnp.log(evidence).sum() + peaks.sum()

    return Density(log_prob, {"theta": (two_way_split, 2), "first": (positive,), "gap": (positive,)})


def gaussian_process(x, rho, alpha, nugget):
    """The covariance, and the log prior of its parameters."""
    covariance = alpha**2 * jnp.exp(-(((x[:, None] - x) / rho) ** 2) / 2) + nugget * np.eye(len(x))
    return covariance, 24 * jnp.log(rho) - 4 * rho + normal(alpha, 2)


def gp_regr():
    d = data("gp_pois_regr")

    def log_prob(rho, alpha, sigma):
        covariance, prior = gaussian_process(d["x"], rho, alpha, sigma)
        return prior + normal(sigma, 1) + multivariate_normal.logpdf(d["y"], np.zeros(11), covariance)

    return Density(log_prob, dict.fromkeys(["rho", "alpha", "sigma"], (positive,)))


def gp_pois_regr():
    d = data("gp_pois_regr")

    def log_prob(rho, alpha, z):
        covariance, prior = gaussian_process(d["x"], rho, alpha, 1e-10)
        log_rate = jnp.linalg.cholesky(covariance) @ z
        return prior + normal(z, 1) + jnp.sum(d["k"] * log_rate - jnp.exp(log_rate))

    return Density(log_prob, {"rho": (positive,), "alpha": (positive,), "z": (real, 11)})


def logistic():
    age, income, bought = everyday.customers(2000)

    def log_prob(base, per_year, per_dollar):
        logits = base + per_year * age + per_dollar * income
        prior = normal(base, 5) + normal(per_year, 1) + normal(per_dollar, 1)
        return prior + jax.nn.log_sigmoid(np.where(bought, 1.0, -1.0) * logits).sum()

    return Density(log_prob, dict.fromkeys(["base", "per_year", "per_dollar"], (real,)))


def check(name):
    """The twins may differ by a constant alone."""
    density = globals()[name]()
    model = everyday.logistic_model(2000) if name == "logistic" else getattr(posteriordb, name)().model
    states = density.states(density.starts(0, 8) / 2)
    theirs = np.asarray(jax.jit(jax.vmap(density.constrained_log_prob))(*states))
    ours = np.asarray(getattr(model, "unnormalized_log_prob", model)(**states._asdict()))
    np.testing.assert_allclose(theirs - theirs[ours.argmax()], ours - ours.max(), rtol=1e-6, atol=1e-6, err_msg=name)
    print(f"{name} agrees with its TFP twin.", flush=True)


if __name__ == "__main__":
    for name in (*posteriordb.ALL, "logistic"):
        check(name)
