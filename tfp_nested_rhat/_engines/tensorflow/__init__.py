"""The engine for models in TensorFlow, and for TFP's kernels."""

import warnings

import tensorflow  # noqa: F401
import tensorflow_probability as tfp

with warnings.catch_warnings():
    # If TFP was imported before TensorFlow, its first use of `mcmc` warns of a rounding that every run switches off.
    warnings.filterwarnings("ignore", "TensorFloat-32")
    dir(tfp.mcmc)
