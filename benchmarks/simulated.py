"""Simulated data for the twelve Stan programs in `programs/`, which are written as applied users write them.

`TUNED` and `HELD_OUT` map the name of a program to the function that returns its data. The held-out half is for final
reports only: do not run it while the sampler is being changed.
"""

import math

import numpy as np


def _inv_logit(x):
    return 1 / (1 + np.exp(-x))


def _correlated(rng, covariance, size):
    return rng.normal(size=(size, len(covariance))) @ np.linalg.cholesky(covariance).T


def _ordered_logistic(rng, eta, thresholds):
    return 1 + np.sum((eta + rng.logistic(size=eta.shape))[..., None] > thresholds, axis=-1)


def _thin_plate(x, k=10):
    """The linear and the penalized columns of a thin plate regression spline, much as brms gets them from mgcv."""
    x = x - x.mean()
    values, vectors = np.linalg.eigh(np.abs(x[:, None] - x) ** 3 / 12)
    largest = np.argsort(-np.abs(values))[:k]
    values, vectors = values[largest], vectors[:, largest]
    free = np.linalg.svd(np.array([np.ones_like(x), x]) @ vectors)[2][2:].T
    basis, penalty = vectors * values @ free, free.T * values @ free
    values, vectors = np.linalg.eigh(penalty)
    penalized = (basis - basis.mean(axis=0)) @ vectors / np.sqrt(values)
    # Neither the units of x nor the signs that LAPACK picks should matter.
    penalized *= np.sign(penalized[np.argmax(x)]) / np.sqrt(np.mean(np.sum(penalized**2, axis=1)))
    return x / x.std(), penalized


def irt_regression():
    rng, items, persons = np.random.default_rng(1), 15, 100
    w = np.column_stack([np.ones(persons), rng.normal(size=persons), rng.integers(2, size=persons)])
    theta = rng.normal(w @ [0.2, 0.5, -0.4])
    alpha, beta = rng.lognormal(0.1, 0.3, items), np.linspace(-1.5, 1.5, items)
    jj, ii = np.indices((persons, items)).reshape(2, -1)
    y = rng.binomial(1, _inv_logit(alpha[ii] * theta[jj] - beta[ii]))
    return dict(I=items, J=persons, N=len(y), ii=ii + 1, jj=jj + 1, y=y, K=3, W=w)


def hierarchical_gp():
    rng, groups, times = np.random.default_rng(2), 15, np.arange(1.0, 11)

    def gp(alpha, rho, size):
        return _correlated(rng, alpha**2 * np.exp(-0.5 * ((times[:, None] - times) / rho) ** 2) + jitter, size)

    jitter = 1e-6 * np.eye(len(times))
    f = 0.5 + gp(1, 3, 1) + gp(0.5, 1.5, groups) + rng.normal(0, 0.5, (groups, 1))
    group, time = np.nonzero(rng.random(f.shape) < 0.9)
    y = rng.normal(f[group, time], 0.4)
    return dict(N=len(y), N_times=len(times), N_groups=groups, times=times, time_index=time + 1, group=group + 1, y=y)


def bym2():
    rng, n = np.random.default_rng(3), 120
    cells = np.indices((10, 12)).reshape(2, n).T
    adjacent = np.abs(cells[:, None] - cells).sum(axis=-1) == 1
    node1, node2 = np.nonzero(np.triu(adjacent))
    covariance = np.linalg.inv(np.diag(adjacent.sum(axis=1)) - adjacent + 1 / n)
    scaling = np.exp(np.mean(np.log(np.diag(covariance) - 1 / n)))
    phi = _correlated(rng, covariance, 1)[0]
    effects = np.sqrt(0.3) * rng.normal(size=n) + np.sqrt(0.7 / scaling) * (phi - phi.mean())
    x, expected = rng.normal(size=n), rng.lognormal(2.3, 0.6, n)
    y = rng.poisson(expected * np.exp(-0.1 + 0.3 * x + 0.5 * effects))
    graph = dict(N=n, N_edges=len(node1), node1=node1 + 1, node2=node2 + 1, scaling_factor=scaling)
    return dict(**graph, y=y, x=x, E=expected)


def volatility():
    rng, days, mu, phi, sigma = np.random.default_rng(4), 250, -1.02, 0.9, 0.3
    h = [rng.normal(mu, sigma / np.sqrt(1 - phi**2))]
    for _ in range(days - 1):
        h.append(rng.normal(mu + phi * (h[-1] - mu), sigma))
    y = rng.normal(0, np.exp(np.array(h) / 2))
    return dict(T=days, y=y - y.mean())


def ordinal():
    rng, subjects, visits = np.random.default_rng(5), 40, 8
    subject, visit = np.indices((subjects, visits)).reshape(2, -1)
    time = (visit - visit.mean()) / visit.std()
    x = np.column_stack([time, subject % 2])
    r = _correlated(rng, [[1.44, 0.34], [0.34, 0.49]], subjects)[subject]
    y = _ordered_logistic(rng, x @ [0.5, 0.8] + r[:, 0] + r[:, 1] * time, [-1.8, -0.4, 1, 2.5])
    varying = dict(N_1=subjects, M_1=2, J_1=subject + 1, Z_1_1=np.ones(len(y)), Z_1_2=time)
    return dict(N=len(y), Y=y, nthres=4, K=2, X=x, **varying, prior_only=0)


def smooth():
    rng, n = np.random.default_rng(6), 200
    x = rng.random(n)
    y = rng.normal(0.2 * x**11 * (10 * (1 - x)) ** 6 + 10 * (10 * x) ** 3 * (1 - x) ** 10, 2)
    linear, penalized = _thin_plate(x)
    return dict(N=n, Y=y, Ks=1, Xs=linear[:, None], nb_1=1, knots_1=[8], Zs_1_1=penalized, prior_only=0)


def sir():
    rng, days, steps, population = np.random.default_rng(7), 14, 1000, 800.0
    s, i, infected = population - 1, 1.0, []
    for _ in range(days):
        for _ in range(steps):
            new = 1.7 * s * i / population
            s, i = s - new / steps, i + (new - 0.5 * i) / steps
        infected.append(i)
    cases = rng.negative_binomial(10, 10 / (10 + np.array(infected)))
    return dict(n_days=days, y0=[population - 1, 1, 0], t0=0.0, ts=np.arange(1.0, days + 1), N=population, cases=cases)


def occupancy():
    rng, species, sites, visits = np.random.default_rng(8), 15, 30, 4
    forest = rng.normal(size=sites)
    a, b, logit_p = rng.normal([0, 0.6, -0.7], [1, 0.6, 0.8], (species, 3)).T[..., None]
    present = rng.binomial(1, _inv_logit(a + b * forest))
    return dict(S=species, J=sites, K=visits, forest=forest, y=rng.binomial(visits, present * _inv_logit(logit_p)))


def frailty():
    rng, n, centres, shape = np.random.default_rng(9), 200, 25, 1.3
    x = np.column_stack([np.ones(n), rng.normal(60, 10, n).round(), rng.integers(2, size=(n, 2))])
    centre = np.arange(n) % centres
    mean = np.exp(x @ [6.8, -0.02, 0.2, 0.5] + rng.normal(0, 0.5, centres)[centre])
    event, end = mean / math.gamma(1 + 1 / shape) * rng.weibull(shape, n), rng.uniform(100, 900, n)
    varying = dict(N_1=centres, M_1=1, J_1=centre + 1, Z_1_1=np.ones(n))
    days, censored = np.ceil(np.minimum(event, end)), (event > end).astype(int)
    return dict(N=n, Y=days, cens=censored, K=4, X=x, Kc=3, **varying, prior_only=0)


def graded_response():
    rng, items, persons = np.random.default_rng(10), 8, 100
    theta, alpha = rng.normal(size=persons), rng.lognormal(0.3, 0.3, (items, 1))
    kappa = rng.normal(0, 0.6, (items, 1, 1)) + rng.normal([-2.2, -0.7, 0.7, 2.2], 0.2, (items, 1, 4))
    return dict(I=items, J=persons, K=5, y=_ordered_logistic(rng, alpha * theta, kappa))


def additive_counts():
    rng, n = np.random.default_rng(11), 150
    (x1, x2), habitat, effort = rng.random((2, n)), rng.integers(2, size=n), rng.uniform(0.5, 2, n)
    mean = effort * np.exp(1.2 + 0.8 * np.sin(3 * np.pi * x1) + 1.2 * np.exp(-(((x2 - 0.4) / 0.15) ** 2)))
    shape = np.exp(0.8 + 0.7 * habitat)
    y = rng.negative_binomial(shape, shape / (shape + mean))
    (linear1, z1), (linear2, z2) = _thin_plate(x1), _thin_plate(x2)
    linear = dict(Ks=2, Xs=np.column_stack([linear1, linear2]), offsets=np.log(effort))
    penalized = dict(nb_1=1, knots_1=[8], Zs_1_1=z1, nb_2=1, knots_2=[8], Zs_2_1=z2)
    dispersion = dict(K_shape=2, X_shape=np.column_stack([np.ones(n), habitat]), Kc_shape=1)
    return dict(N=n, Y=y, **linear, **penalized, **dispersion, prior_only=0)


def growth_curves():
    rng, plants = np.random.default_rng(12), 20
    plant, visit = np.indices((plants, 8)).reshape(2, -1)
    day, tau = 10.0 * (visit + 1), np.array([0.25, 0.12, 0.12])
    covariance = np.outer(tau, tau) * [[1, 0.4, 0.2], [0.4, 1, 0.3], [0.2, 0.3, 1]]
    final, middle, scale = (np.exp(_correlated(rng, covariance, plants)) * [180, 35, 11])[plant].T
    height = rng.lognormal(np.log(final * _inv_logit((day - middle) / scale)), 0.1)
    return dict(N=len(day), J=plants, plant=plant + 1, day=day, height=height)


TUNED = {f.__name__: f for f in (irt_regression, hierarchical_gp, bym2, volatility, ordinal, smooth)}
HELD_OUT = {f.__name__: f for f in (sir, occupancy, frailty, graded_response, additive_counts, growth_curves)}
