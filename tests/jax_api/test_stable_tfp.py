import jax
import pytest
import tensorflow_probability as tfp
from helpers import SMALL, assert_means, wide_starts

from tfp_nested_rhat import jax as nr


def log_prob(x):
    return -0.5 * (x**2).sum(axis=-1)


@pytest.mark.skipif("dev" in tfp.__version__ or jax.__version_info__ < (0, 7), reason="This TFP runs on this JAX.")
def test_a_tfp_that_cannot_import_on_this_jax_says_so_and_still_samples_functions():
    with pytest.raises(ImportError, match=r"does not import on JAX.*pip install tfp-nightly"):
        nr.chees_hmc(log_prob, 0.1, 10)
    assert_means(nr.sample(log_prob, wide_starts(), seed=0, **SMALL), 0, 1)
