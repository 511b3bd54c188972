"""Keeping TensorFlow's Python overhead down, both when tracing and when running eagerly."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import tensorflow as tf

_Function = TypeVar("_Function", bound=Callable[..., Any])


def plain_python(fn: _Function) -> _Function:
    """Spares a public function AutoGraph, which it does not need and which takes seconds to convert it."""
    return tf.autograph.experimental.do_not_convert(fn)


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
