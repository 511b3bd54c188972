"""The reparameterization by itself, for layers that were learned from models of every kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tensorflow as tf
from hierarchies import with_data

from tfp_nested_rhat._backends import numpy_backend
from tfp_nested_rhat._jax import backend as jax_backend
from tfp_nested_rhat._jax.engine import x64
from tfp_nested_rhat._sampling.adaptation.reparameterization import learning
from tfp_nested_rhat._sampling.mechanisms import ALL
from tfp_nested_rhat._sampling.transforms import reparameterization as maps
from tfp_nested_rhat._tensorflow import backend as tensorflow_backend

RNG = np.random.default_rng(0)


def hierarchy(**options):
    target = with_data(8, 1.0, **options)
    return target.value_and_gradient, target.draw(np.random.default_rng(0), 128)


def random_walk():
    """Its steps are the effects, so they must be rotated. There are no data but on the first place."""
    log_scale = RNG.normal(size=(128, 1))
    walk = np.cumsum(np.hstack([RNG.normal(size=(128, 1)), np.exp(log_scale) * RNG.normal(size=(128, 5))]), axis=1)
    return differentiated(
        lambda x: -(x[0] ** 2 + x[1] ** 2 + jnp.sum(jnp.diff(x[1:]) ** 2) * jnp.exp(-2 * x[0])) / 2 - 5 * x[0]
    ), np.hstack([log_scale, walk])


def local_scales():
    logs = RNG.normal(size=(128, 7))
    effects = np.exp(logs[:, :1] + logs[:, 1:]) * RNG.normal(size=(128, 6))

    def log_prob(x):
        return -(jnp.sum(x[:7] ** 2) + jnp.sum((x[7:] / jnp.exp(x[0] + x[1:7])) ** 2)) / 2 - jnp.sum(x[0] + x[1:7])

    return differentiated(log_prob), np.hstack([logs, effects])


def fixed_effect():
    """The data hold the sum of each group's effect and the fixed effect, so the two can only move together."""
    log_scale, fixed = RNG.normal(size=(2, 128, 1))
    effects = np.exp(log_scale) * RNG.normal(size=(128, 5))
    return differentiated(
        lambda x: (
            -(x[0] ** 2 + jnp.sum(x[2:] ** 2) * jnp.exp(-2 * x[0]) + 100 * (x[1] + x[2:].sum()) ** 2) / 2 - 5 * x[0]
        )
    ), np.hstack([log_scale, fixed / 10 - effects.sum(axis=1, keepdims=True), effects])


def differentiated(log_prob):
    fn = jax.jit(jax.vmap(jax.value_and_grad(log_prob)))
    # Always as many points, so that it is compiled once.
    return lambda x: tuple(np.asarray(y)[: len(x)] for y in fn(np.resize(x, (512, x.shape[1]))))


MODELS = {
    "centred": (hierarchy, [maps.Shared, maps.Marginal]),
    "non-centred": (
        lambda: hierarchy(errors=0.02, is_centred=False, link="bounded"),
        [maps.Shared, maps.Marginal],
    ),
    "random walk": (random_walk, [maps.Shared, maps.Marginal]),
    "fixed effect": (fixed_effect, [maps.Shared, maps.Marginal]),
    "local": (local_scales, [maps.Local]),
}


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    build, kinds = MODELS[request.param]
    with x64(True), np.errstate(all="ignore"):
        density, draws = build()
        layers, _ = learning.learn(density, draws, draws, np.random.default_rng(0), (), 1, ALL)
        assert list(map(type, layers)) == kinds
        # Some points are beyond the ends of the tables.
        yield layers, density, draws, maps.inverse(layers, draws[:6]) * [[1], [1], [1], [2], [4], [-6]]


def test_the_inverse(case):
    layers, _, draws, u = case
    np.testing.assert_allclose(maps.to_model(layers, maps.inverse(layers, draws)), draws, atol=1e-9)
    np.testing.assert_allclose(maps.inverse(layers, maps.to_model(layers, u)), u, atol=1e-5)


def test_it_is_a_bijection_of_the_whole_space_however_deep_the_neck(case):
    layers, _, draws, _ = case
    for shift in -200, 200:
        x = draws[:6] + shift * np.isin(np.arange(draws.shape[1]), layers[0].scales)
        found, log_jacobian, _ = maps.forward(numpy_backend, layers, maps.inverse(layers, x))
        assert np.isfinite(log_jacobian).all()
        np.testing.assert_allclose(found, x, atol=1e-6)


def test_the_jacobian_and_the_gradient_against_automatic_differentiation(case):
    layers, _, _, u = case
    traced, weights = jax.tree.map(jnp.asarray, layers), np.linspace(1, 2, u.shape[1])

    def pulled_back(u):
        x, log_jacobian, _ = maps.forward(jax_backend, traced, u[None])
        return jnp.sum(weights * jnp.sin(x)) + log_jacobian[0]

    def by_jax(u):
        return jax.jacfwd(lambda u: maps.forward(jax_backend, traced, u[None])[0][0])(u), jax.grad(pulled_back)(u)

    jacobians, gradients = jax.jit(jax.vmap(by_jax))(u)
    np.testing.assert_allclose(maps.forward(numpy_backend, layers, u)[1], np.linalg.slogdet(jacobians)[1], atol=1e-6)
    for xp, convert, ops in (numpy_backend, np.asarray, np), (tensorflow_backend, tf.constant, tf.experimental.numpy):
        converted = jax.tree.map(lambda x, f=convert: f(x.astype(np.int32) if x.dtype.kind == "i" else x), layers)
        found = maps.reparameterized(xp, converted, lambda x, ops=ops: (0 * x[:, 0], weights * ops.cos(x)))(convert(u))[
            1
        ]
        np.testing.assert_allclose(found, gradients, rtol=1e-6, atol=1e-8)


def test_the_effects_become_standard_normals(case):
    """For those, the gradient is minus the position, with no sampling error."""
    layers, density, draws, _ = case
    u, effects = maps.inverse(layers, draws), layers[0].order[:5]
    gradient = maps.reparameterized(numpy_backend, layers, density)(u)[1]
    assert np.sqrt(np.mean((gradient + u)[:, effects] ** 2)) < 0.05


def test_a_local_scale_is_mended_far_from_where_the_chains_are():
    """Each coefficient is z times its scale, and the data put it at 30 give or take 1."""
    logs, effects = RNG.normal(3, 1, (128, 6)), RNG.normal(30, 1, (128, 6))
    with x64(True), np.errstate(all="ignore"):
        density = differentiated(
            lambda x: -jnp.sum((x[:6] - 3) ** 2 + (x[6:] / 30) ** 2 + (x[6:] * jnp.exp(x[:6]) - 30) ** 2) / 2
        )
        draws = np.hstack([logs, effects * np.exp(-logs)])
        layers, _ = learning.learn(density, draws, draws, np.random.default_rng(0), (), 1, ALL)
    far = maps.inverse(layers, np.hstack([logs * 0 + 11, effects * np.exp(-11)]))
    np.testing.assert_allclose(far[:, 6:], effects - 30, atol=0.2)


def test_correlated_effects_are_each_under_their_own_scale():
    """The coordinates are two log scales, a correlation, and 20 intercepts and 20 slopes that share their data."""

    def log_prob(x):
        first, second = x[3:23] * jnp.exp(x[0]), (x[3:23] * jnp.tanh(x[2]) + x[23:] / jnp.cosh(x[2])) * jnp.exp(x[1])
        return (
            -(
                jnp.sum(x[:3] ** 2)
                + jnp.sum(x[3:] ** 2)
                + 25 * jnp.sum((first - y[0]) ** 2 + (first + second - y.sum(0)) ** 2)
            )
            / 2
        )

    y, logs = RNG.normal(size=(2, 20)), RNG.normal([0, 0, -0.3], 0.2, (128, 3))
    first, both = RNG.normal(y[0], 0.2, (128, 20)), RNG.normal(y.sum(0), 0.2, (128, 20))
    z, turn = first / np.exp(logs[:, :1]), logs[:, 2:]
    draws = np.hstack([logs, z, ((both - first) / np.exp(logs[:, 1:2]) - z * np.tanh(turn)) * np.cosh(turn)])
    with x64(True), np.errstate(all="ignore"):
        layers, _ = learning.learn(differentiated(log_prob), draws, draws, np.random.default_rng(0), (), 1, ALL)
        effects = {layer.scales[0]: sorted(layer.effects) for layer in layers[:2]}
    assert effects == {0: list(range(3, 23)), 1: list(range(23, 43))}
