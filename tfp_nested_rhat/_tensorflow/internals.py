"""The only module that reaches into TensorFlow's internals."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.core.protobuf import config_pb2
from tensorflow.python.eager.polymorphic_function import polymorphic_function
from tensorflow.python.ops import control_flow_util, gradients_util

nest = tf.__internal__.nest
# Under it, the gradients of branches and loops are built in the form that XLA can compile.
xla_context = polymorphic_function.OptionalXlaContext


def subgraphs(op: tf.Operation) -> list[Any]:
    """The graphs of the functions that a call, a branch or a loop runs."""
    names = [op.get_attr(attr.name).name for attr in op.op_def.attr if attr.type == "func"]
    return [function.graph for name in names if hasattr(function := op.graph._get_function(name), "graph")]


def forget_traces(function: Any) -> None:
    """Makes a `tf.function` trace again. One that has made variables cannot."""
    if not function._created_variables:
        function._function_cache.clear()


def in_own_session(function: Any) -> Callable[..., list[np.ndarray]]:
    """A concrete function of flat arguments and results, on a CPU. All that it holds is freed with it."""
    captured, threading = list(map(np.asarray, function.captured_inputs)), tf.config.threading
    with tf.Graph().as_default() as graph, graph.device("CPU:0"):
        inputs = [tf.compat.v1.placeholder(x.dtype, x.shape) for x in function.inputs]
        outputs = function._call_flat(inputs, captured_inputs=[])
    config = config_pb2.ConfigProto(
        device_count={"GPU": 0},
        allow_soft_placement=True,
        inter_op_parallelism_threads=threading.get_inter_op_parallelism_threads(),
        intra_op_parallelism_threads=threading.get_intra_op_parallelism_threads(),
    )
    # The function is optimized when it is called. Done here, that would leave its loops in a form that XLA cannot read.
    config.graph_options.rewrite_options.disable_meta_optimizer = True
    options = config_pb2.CallableOptions(feed=[x.name for x in inputs], fetch=[x.name for x in outputs])
    run = tf.compat.v1.Session(graph=graph, config=config)._make_callable_from_options(options)
    return lambda *arrays: list(map(np.asarray, run(*map(np.asarray, arrays), *captured)))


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
