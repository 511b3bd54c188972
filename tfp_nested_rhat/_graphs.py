"""Keeping TensorFlow's overhead down, both when tracing and when running eagerly."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import tensorflow as tf

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Values in one block of `map_columns`.
_BLOCK_SIZE = 2**19


def plain_python(fn: _Function) -> _Function:
    """Spares a public function AutoGraph, which it does not need and which takes seconds to convert it."""
    return tf.autograph.experimental.do_not_convert(fn)


def traced(fn: _Function) -> _Function:
    """`tf.function`, without AutoGraph, and without the retracing warning that making several samplers sets off."""
    function = tf.function(fn, autograph=False)
    return cast(_Function, lambda *args: function.get_concrete_function(*args)(*args))


def graph_when_eager(fn: _Function) -> _Function:
    """Runs a function of many small ops as one graph, traced once for each set of ranks and dtypes."""

    @functools.cache
    def trace(*specs: tf.TensorSpec) -> Callable[..., Any]:
        return tf.function(fn, autograph=False).get_concrete_function(*specs)

    @functools.wraps(fn)
    def run(*args: Any) -> Any:
        if not tf.executing_eagerly():
            return fn(*args)
        tensors = [tf.convert_to_tensor(x) for x in args]
        return trace(*(tf.TensorSpec([None] * x.shape.rank, x.dtype) for x in tensors))(*tensors)

    return cast(_Function, run)


def map_columns(fn: Callable[..., Any], *tensors: Any) -> Any:
    """`fn(*tensors)`, for an `fn` that treats each index of the last axis alone.

    When running eagerly it works on a few columns at a time, which bounds the scratch memory and
    keeps every core busy.
    """
    if not tf.executing_eagerly():
        return fn(*tensors)
    *rows, num_columns = tensors[0].shape
    step = max(1, _BLOCK_SIZE // math.prod(rows))
    if step >= num_columns:
        return fn(*tensors)

    def block(start: int) -> Any:
        return fn(*(x[..., start : start + step] for x in tensors))

    # The first block runs alone, since it may have to trace.
    blocks = [block(0)]
    device = tf.nest.flatten(blocks)[0].device

    def block_on_device(start: int) -> Any:
        # A `tf.device` scope holds only in the thread that entered it.
        with tf.device(device):
            return block(start)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        blocks += pool.map(block_on_device, range(step, num_columns, step))
    return tf.nest.map_structure(lambda *pieces: tf.concat(pieces, axis=-1), *blocks)
