"""Each runs in a process of its own, which an alarm ends if it hangs."""

import os

import pytest
from helpers import python

pytestmark = [
    pytest.mark.both_environments,
    pytest.mark.slow,
    pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It needs Linux."),
]

FACTORIZATIONS = """
import os, signal, sys
signal.alarm(150)
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist, tfp_nested_rhat as nr

x = np.linspace(0, 10, 24)

def model(y=None):
    for name in "ab":
        scale = numpyro.sample(name, dist.LogNormal(0, 0.3))
        kernel = jnp.exp(-abs(x[:, None] - x) / scale) + jnp.eye(len(x))
        numpyro.sample(f"y_{name}", dist.MultivariateNormal(0, kernel), obs=y)
    numpyro.factor("solved", -jnp.linalg.solve(kernel, x).var())
    numpyro.deterministic("largest", jnp.linalg.eigvalsh(kernel)[-1])

result = nr.sample(nr.from_numpyro(model, np.sin(x)), num_superchains=8, num_subchains=32, seed=0)
terms = result.to_arviz(log_likelihood=True)["log_likelihood"]["y_a"]
print(result.converged, bool(np.isfinite(terms).all()), result.predict(nr.from_numpyro(model), seed=0)["y_b"].shape)
"""

FORK = """
import multiprocessing, signal, sys
import numpy as np, tfp_nested_rhat as nr
signal.alarm(150)

def fit(kind):
    starts = np.random.default_rng(0).normal(size=(16, 40))
    if kind == "numpy":
        return nr.sample(nr.from_numpy(lambda x: (-0.5 * (x**2).sum(1), -x)), starts, seed=0).draws
    import numpyro
    model = nr.from_numpyro(lambda: numpyro.sample("x", numpyro.distributions.Normal()))
    return np.asarray(nr.sample(model, num_superchains=8, num_subchains=32, seed=0).draws["x"])

def in_child(kind):
    with multiprocessing.get_context("fork").Pool(1, signal.alarm, [100]) as pool:
        return pool.apply(fit, [kind])

kind = sys.argv[1]
if kind == "numpyro":
    import numpyro
first, own = in_child(kind), fit(kind)
try:
    print(np.array_equal(first, own), np.array_equal(in_child(kind), own))
except RuntimeError as error:
    print(np.array_equal(first, own), error)
"""


@pytest.mark.parametrize("cores", ["1", "2"])
def test_several_factorizations_in_one_model(cores):
    assert python(FACTORIZATIONS, cores) == "True True (1, 256, 24)\n"


def test_a_forked_child_fits_as_its_parent_did():
    assert python(FORK, "numpy") == "True True\n"


def test_a_child_that_lost_the_threads_of_jax_says_so():
    found = python(FORK, "numpyro")
    assert found.startswith("True This process was forked after its parent had used JAX") and '"spawn"' in found
