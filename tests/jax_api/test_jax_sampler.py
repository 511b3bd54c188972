"""`sample` on JAX functions, with any release of TFP. Estimates are held to 4.5 standard errors."""

import dataclasses
import functools
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tensorflow_probability
from helpers import SMALL, assert_means, normal_log_prob, python, wide_starts

import tfp_nested_rhat
from tfp_nested_rhat import jax as nr
from tfp_nested_rhat._jax.engine import x64

pytestmark = pytest.mark.newest


def log_prob(x):
    return -0.5 * jnp.sum(x**2, axis=-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Line:
    slope: jax.Array
    intercept: jax.Array


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_pytree_with_a_clean_log(caplog, capfd, tmp_path):
    def one(line):
        return log_prob(line.slope - 3) + log_prob(line.intercept[None] / 10)

    sampler = nr.Sampler(jax.vmap(one), derived_fn=lambda line: {"total": line.slope.sum(-1)}, **SMALL)
    starts = Line(wide_starts()[:, :2], wide_starts()[:, 2])
    with caplog.at_level(logging.WARNING):
        result = sampler.run(starts, seed=jax.random.key(0), checkpoint_dir=tmp_path)
    assert (caplog.text, capfd.readouterr()) == ("", ("", ""))
    assert result.converged
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves([result.draws, result.stats, result.diagnosis]))
    assert np.all(abs(result.draws.slope.mean((0, 1)) - 3) < 4.5 / 16)
    assert abs(result.draws.intercept.std() - 10) < 4.5 * 10 / 512**0.5
    np.testing.assert_allclose(result.derived["total"], result.draws.slope.sum(-1), rtol=1e-6)
    again = sampler.run(starts, seed=jax.random.key(0), checkpoint_dir=tmp_path)
    np.testing.assert_array_equal(again.draws.slope, result.draws.slope)
    assert len(sampler.run(resume=result).draws.slope) == 2
    assert result.to_arviz().posterior["slope"].shape == (256, 1, 2)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_factorization_in_float64():
    def one(x):
        return log_prob(x) + jnp.log(jnp.linalg.cholesky(jnp.diag(jnp.exp(2 * x)))[0, 0])

    with x64(True):
        result = nr.sample(jax.vmap(one), np.float64(wide_starts()), seed=0, **SMALL)
    assert result.draws.dtype == np.float64
    assert_means(result, [1, 0, 0], 1)


def test_the_papers_kernel():
    kernel = functools.partial(nr.chees_hmc, step_size=1.0)
    assert_means(nr.sample(log_prob, wide_starts(), seed=0, kernel=kernel, **SMALL), 0, 1)


@pytest.mark.parametrize(
    ("door", "model", "message"),
    [
        (tfp_nested_rhat, log_prob, "calls jax.*from tfp_nested_rhat import jax as nr"),
        (tfp_nested_rhat, jax.jit(log_prob), "calls jax.*from tfp_nested_rhat import jax as nr"),
        (tfp_nested_rhat, jax.vmap(log_prob), "calls jax.*from tfp_nested_rhat import jax as nr"),
        (nr, normal_log_prob, "calls tensorflow.*import tfp_nested_rhat as nr"),
        (nr, tensorflow_probability.distributions.Normal(0.0, 1.0), "TFP on tensorflow"),
        (nr, lambda x: -jnp.sum(x**2), "one value per chain.*jax.vmap"),
        (nr, lambda x: jnp.ones([3, 3]) @ x, "256 is the number of chains.*jax.vmap"),
    ],
)
def test_bad_input(door, model, message):
    with pytest.raises(ValueError, match=message):
        door.sample(model, wide_starts(), **SMALL)


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "compiled by the user"])
def test_new_data_are_used(wrap):
    y = np.zeros(3, np.float32)
    sampler = nr.Sampler(wrap(jax.vmap(lambda x: log_prob(x - y))), **SMALL)
    assert_means(sampler.run(wide_starts(), seed=0), 0, 1)
    y = y + 5
    assert_means(sampler.run(wide_starts(), seed=0), 5, 1)


def test_an_index_out_of_range_is_found_in_the_gradient():
    group = np.repeat([1, 2, 3], 20)
    model = jax.vmap(lambda effect: log_prob(effect) + log_prob(2.0 * group - effect[group]))
    with pytest.warns(nr.ConvergenceWarning, match=r"gradient disagrees .* in x\[2\]\."):
        nr.sample(model, wide_starts(), seed=0, max_warmup_steps=40, **SMALL)


def test_an_error_in_the_users_function_reaches_them_as_itself():
    with pytest.raises(TypeError, match="incompatible shapes"):
        nr.sample(jax.vmap(lambda x: log_prob(x[0] * jnp.ones(256) - jnp.ones(255))), wide_starts(), **SMALL)


def with_a_loop(x):
    """Far from 2 it would never end, because of rounding."""
    return log_prob(jax.lax.while_loop(lambda r: abs(r - (x - 2)).max() > 1e-4, lambda r: (r + x - 2) / 2, 0 * x))


def with_a_callback(x):
    return log_prob(jax.pure_callback(lambda x: np.asarray(x) - 2, x, x))


@pytest.mark.parametrize("model", [with_a_loop, with_a_callback])
def test_a_density_without_a_gradient(model):
    def walk(target_log_prob_fn, num_adaptation_steps):
        return tensorflow_probability.mcmc.RandomWalkMetropolis(target_log_prob_fn)

    assert_means(nr.sample(model, wide_starts(), seed=0, kernel=walk, **SMALL), 2, 1)
    with pytest.raises(ValueError, match=r"has no gradient \(.*a `kernel` that needs no gradient"):
        nr.sample(model, wide_starts(), **SMALL)


def test_keys_of_four_words():
    sampler = nr.Sampler(log_prob, **SMALL)
    first, again, other = (sampler.run(wide_starts(), seed=jax.random.key(i, impl="rbg")).draws for i in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.any(first == other)


def test_an_argument_that_is_named_like_its_only_part():
    assert_means(nr.sample(lambda z: log_prob(z["z"] - 1), {"z": wide_starts()}, seed=0, **SMALL), 1, 1)


def test_a_whole_fit_never_imports_tensorflow(tmp_path):
    code = """
import sys, numpy as np
from tfp_nested_rhat import jax as nr
for _ in range(2):
    starts = np.linspace(-5, 5, 16, dtype="float32")
    result = nr.sample(lambda x: -x**2 / 2, starts, seed=0, checkpoint_dir=sys.argv[1])
result.summary(), str(result), result.to_arviz().to_netcdf(sys.argv[1] + "/fit.nc")
print(result.converged, "tensorflow" in sys.modules)
"""
    assert python(code, tmp_path) == "True False\n"


def test_labels_and_sampling_under_a_mesh():
    code = """
import jax, numpy as np
from tfp_nested_rhat import jax as nr
jax.config.update("jax_num_cpu_devices", 2)
draws, ids = np.random.default_rng(0).normal(size=(5, 32)).astype("float32"), np.arange(32) // 8
expected = nr.nested_rhat(draws, 4).item()
with jax.set_mesh(mesh := jax.make_mesh([2], ["chains"], (jax.sharding.AxisType.Explicit,))):
    found = nr.nested_rhat(jax.device_put(draws, jax.P(None, "chains")), superchain_ids=jax.numpy.asarray(ids))
    result = nr.sample(lambda x: -x**2 / 2, np.linspace(-5, 5, 16, dtype="float32"), seed=0, strategy=mesh)
print(np.isclose(found.item() - 1, expected - 1, rtol=1e-3), result.converged)
"""
    assert python(code) == "True True\n"


def test_new_data_in_the_body_of_a_loop_are_used():
    y = np.zeros(3, np.float32)

    def body(x, _):
        return x - y, None

    sampler = nr.Sampler(lambda x: log_prob(jax.lax.scan(body, x, length=1)[0]), **SMALL)
    assert_means(sampler.run(wide_starts(), seed=0), 0, 1)
    y = y + 5
    assert_means(sampler.run(wide_starts(), seed=0), 5, 1)


@pytest.mark.parametrize(
    ("wrap", "y", "message"),
    [(jax.jit, [5 * 10**9] * 3, "5000000000 in y, which int32"), (jax.vmap, [1.0] * 3, "but not its `data`")],
)
def test_bad_data(wrap, y, message):
    with pytest.raises(ValueError, match=message):
        nr.sample(wrap(lambda x, y: log_prob(x - y)), wide_starts(), data={"y": y}, **SMALL)
