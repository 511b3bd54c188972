"""Checks on scalar arguments and sizes."""

import numbers
from typing import Any

import numpy as np
import tensorflow as tf


def check_count(value: Any, name: str, minimum: int, remedy: str = "") -> Any:
    """Returns `value` as an `int`, or as an int32 tensor if it is unknown at trace time."""
    message = f"`{name}` must be an integer of at least {minimum}, but is {{}}. {remedy}".strip()
    known = _static(value)
    if tf.is_tensor(value) and known is None:
        value = tf.convert_to_tensor(value)
        if not value.dtype.is_integer:
            raise ValueError(message.format(value))
        require(value >= minimum, message, value)
        return tf.cast(value, tf.int32)
    if isinstance(known, np.ndarray) and known.ndim == 0:
        known = known.item()
    if isinstance(known, bool) or not isinstance(known, numbers.Integral) or int(known) < minimum:
        raise ValueError(message.format(repr(known) if isinstance(known, str) else known))
    return int(known)


def require(condition: Any, message: str, *values: Any) -> None:
    """Raises a `ValueError` now if `condition` is known to be false, or else checks it when the graph runs.

    `values` fill the braces of `message`.
    """
    known = _static(condition)
    if known is None:
        tf.debugging.Assert(condition, [message.replace("{}", "(shown below)"), *values])
    elif not known:
        raise ValueError(message.format(*map(_static, values)))


def _static(value: Any) -> Any:
    return tf.get_static_value(value) if tf.is_tensor(value) else value
