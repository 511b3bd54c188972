"""The only module that reaches into TensorFlow's or TFP's internals."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf
from tensorflow.python.ops import control_flow_util
from tensorflow_probability.python.distributions import distribution
from tensorflow_probability.python.internal import unnest
from tensorflow_probability.python.mcmc.internal import leapfrog_integrator

nest = tf.__internal__.nest
# These reach a named field of kernel results, however deeply the kernels are nested.
get_innermost, replace_innermost = unnest.get_innermost, unnest.replace_innermost
DiscreteDistribution = distribution.DiscreteDistributionMixin
LeapfrogIntegrator = leapfrog_integrator.SimpleLeapfrogIntegrator


def in_xla() -> bool:
    return control_flow_util.GraphOrParentsInXlaContext(tf.compat.v1.get_default_graph())


def with_autograph(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a user's function branch and loop on tensors, although the code that calls it is not converted."""
    autograph = tf.__internal__.autograph
    context = autograph.control_status_ctx()
    return autograph.tf_convert(fn, type(context)(type(context.status).ENABLED))
