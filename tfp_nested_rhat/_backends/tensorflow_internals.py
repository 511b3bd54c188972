"""The only module that reaches into TensorFlow's internals."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf
from tensorflow.python.eager.polymorphic_function import polymorphic_function
from tensorflow.python.ops import control_flow_util, gradients_util

nest = tf.__internal__.nest
# Under it, the gradients of branches and loops are built in the form that XLA can compile.
xla_context = polymorphic_function.OptionalXlaContext


def subgraphs(op: tf.Operation) -> list[Any]:
    """The graphs of the functions that a call, a branch or a loop runs."""
    names = [op.get_attr(attr.name).name for attr in op.op_def.attr if attr.type == "func"]
    return [function.graph for name in names if hasattr(function := op.graph._get_function(name), "graph")]


def in_xla() -> bool:
    return control_flow_util.GraphOrParentsInXlaContext(tf.compat.v1.get_default_graph())


def is_watched(x: tf.Tensor) -> bool:
    """Whether a gradient tape or a forward accumulator would record an op on this eager tensor."""
    return gradients_util.PossibleTapeGradientTypes([x]) != gradients_util.POSSIBLE_GRADIENT_TYPES_NONE


def with_autograph(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a user's function branch and loop on tensors, although the code that calls it is not converted."""
    autograph = tf.__internal__.autograph
    context = autograph.control_status_ctx()
    return autograph.tf_convert(fn, type(context)(type(context.status).ENABLED))
