"""Keeping TensorFlow's overhead down when tracing."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import tensorflow as tf

_Function = TypeVar("_Function", bound=Callable[..., Any])


def plain_python(fn: _Function) -> _Function:
    """Spares a public function AutoGraph, which it does not need and which takes seconds to convert it."""
    return tf.autograph.experimental.do_not_convert(fn)


def traced(fn: _Function) -> _Function:
    """`tf.function`, without AutoGraph, and without the retracing warning that making several samplers sets off."""
    function = tf.function(fn, autograph=False)
    return cast(_Function, lambda *args: function.get_concrete_function(*args)(*args))
