"""The map by itself, for layers that were learned from models of every kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tensorflow as tf
from hierarchies import with_data

from tfp_nested_rhat._backends import jax_backend, numpy_backend, tensorflow_backend
from tfp_nested_rhat._engines.jax import x64
from tfp_nested_rhat._sampling.geometry import scales as maps
from tfp_nested_rhat._sampling.scales import learning

RNG = np.random.default_rng(0)


def hierarchy(**options):
    target = with_data(8, 1.0, **options)
    return target.value_and_gradient, target.draw(np.random.default_rng(0), 128)


def random_walk():
    """Its steps are the leaves, so they must be rotated. There are no data but on the first place."""
    root = RNG.normal(size=(128, 1))
    walk = np.cumsum(np.hstack([RNG.normal(size=(128, 1)), np.exp(root) * RNG.normal(size=(128, 5))]), axis=1)
    return differentiated(
        lambda x: -(x[0] ** 2 + x[1] ** 2 + jnp.sum(jnp.diff(x[1:]) ** 2) * jnp.exp(-2 * x[0])) / 2 - 5 * x[0]
    ), np.hstack([root, walk])


def local_scales():
    roots = RNG.normal(size=(128, 7))
    leaves = np.exp(roots[:, :1] + roots[:, 1:]) * RNG.normal(size=(128, 6))

    def log_prob(x):
        return -(jnp.sum(x[:7] ** 2) + jnp.sum((x[7:] / jnp.exp(x[0] + x[1:7])) ** 2)) / 2 - jnp.sum(x[0] + x[1:7])

    return differentiated(log_prob), np.hstack([roots, leaves])


def differentiated(log_prob):
    fn = jax.jit(jax.vmap(jax.value_and_grad(log_prob)))
    # Always as many points, so that it is compiled once.
    return lambda x: tuple(np.asarray(y)[: len(x)] for y in fn(np.resize(x, (512, x.shape[1]))))


MODELS = {
    "centred": (hierarchy, [maps.Shared, maps.Marginal]),
    "non-centred": (lambda: hierarchy(errors=0.02, is_centred=False, link="bounded"), [maps.Shared, maps.Marginal]),
    "random walk": (random_walk, [maps.Shared, maps.Marginal]),
    "local": (local_scales, [maps.Local]),
}


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    build, kinds = MODELS[request.param]
    with x64(True), np.errstate(all="ignore"):
        density, draws = build()
        scales = learning.learn(density, draws, draws, np.random.default_rng(0), (), 1)
        assert list(map(type, scales)) == kinds
        # Some points are beyond the ends of the tables.
        yield scales, density, draws, maps.inverse(scales, draws[:6]) * [[1], [1], [1], [2], [4], [-6]]


def test_the_inverse(case):
    scales, _, draws, u = case
    np.testing.assert_allclose(maps.to_model(scales, maps.inverse(scales, draws)), draws, atol=1e-9)
    np.testing.assert_allclose(maps.inverse(scales, maps.to_model(scales, u)), u, atol=1e-5)


def test_the_jacobian_and_the_gradient_against_automatic_differentiation(case):
    scales, _, _, u = case
    traced, weights = jax.tree.map(jnp.asarray, scales), np.linspace(1, 2, u.shape[1])

    def pulled_back(u):
        x, log_jacobian, _ = maps.forward(jax_backend, traced, u[None])
        return jnp.sum(weights * jnp.sin(x)) + log_jacobian[0]

    def by_jax(u):
        return jax.jacfwd(lambda u: maps.forward(jax_backend, traced, u[None])[0][0])(u), jax.grad(pulled_back)(u)

    jacobians, gradients = jax.jit(jax.vmap(by_jax))(u)
    np.testing.assert_allclose(maps.forward(numpy_backend, scales, u)[1], np.linalg.slogdet(jacobians)[1], atol=1e-6)
    for xp, convert, ops in (numpy_backend, np.asarray, np), (tensorflow_backend, tf.constant, tf.experimental.numpy):
        layers = jax.tree.map(lambda x, f=convert: f(x.astype(np.int32) if x.dtype.kind == "i" else x), scales)
        found = maps.mapped(xp, layers, lambda x, ops=ops: (0 * x[:, 0], weights * ops.cos(x)))(convert(u))[1]
        np.testing.assert_allclose(found, gradients, rtol=1e-6, atol=1e-8)


def test_the_leaves_become_standard_normals(case):
    """For those, the gradient is minus the position, with no sampling error."""
    scales, density, draws, _ = case
    u, leaves = maps.inverse(scales, draws), scales[0].order[:5]
    gradient = maps.mapped(numpy_backend, scales, density)(u)[1]
    assert np.sqrt(np.mean((gradient + u)[:, leaves] ** 2)) < 0.05
