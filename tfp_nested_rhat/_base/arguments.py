"""Checks on scalar arguments, sizes and functions."""

import inspect
import math
import numbers
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of
from tfp_nested_rhat._base.nests import on_host

WORKER_TIMEOUT = 600.0


def check_count(value: Any, name: str, minimum: int, remedy: str = "") -> Any:
    """Returns `value` as an `int`, or as an int32 array if it is unknown at trace time."""
    message = f"`{name}` must be an integer of at least {minimum}, but is {{}}. {remedy}".strip()
    xp, known = backend_of(value), static_value(value)
    if xp.owns(value) and known is None:
        value = xp.asarray(value)
        if xp.dtype(value).kind not in "iu":
            raise ValueError(message.format(value))
        require(value >= minimum, message, value)
        return xp.astype(value, np.int32)
    if isinstance(known, np.ndarray) and known.ndim == 0:
        known = known.item()
    if isinstance(known, bool) or not isinstance(known, numbers.Integral) or int(known) < minimum:
        raise ValueError(message.format(repr(known) if isinstance(known, str) else known))
    return int(known)


def check_amount(value: Any, name: str) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf):
        raise ValueError(f"`{name}` must be a finite number that is not negative, but is {value!r}.")
    return float(value)


def check_timeout(seconds: Any) -> float:
    if not check_amount(seconds, "worker_timeout"):
        raise ValueError("`worker_timeout` is 0, which would wait for ever. Pass a positive number of seconds.")
    return float(seconds)


def lost_worker(timeout: float) -> ConnectionError:
    return ConnectionError(
        f"Another worker failed, or did not answer in `worker_timeout={timeout:g}` seconds. Start all workers again; "
        "with a `checkpoint_dir` they go on from their last common checkpoint."
    )


def check_tolerance(tolerance: Any) -> Array:
    value = _as_float(tolerance, "tolerance")
    require(
        (tolerance >= 0) & (tolerance <= 1),
        "`tolerance` is a share of one chain's variance, from 0 to 1, but is {}. The usual value is 1e-4.",
        tolerance,
    )
    return value


def check_alpha(alpha: Any) -> Array:
    value = _as_float(alpha, "alpha")
    require(
        (alpha > 0) & (alpha < 1),
        "`alpha` is the chance of a false alarm, strictly between 0 and 1, but is {}. The usual value is 0.05.",
        alpha,
    )
    return value


def _as_float(value: Any, name: str) -> Array:
    if not (isinstance(value, numbers.Real) or tuple(getattr(value, "shape", [1])) == ()):
        raise ValueError(f"`{name}` must be one number, but is {value!r}.")
    xp = backend_of(value)
    return on_host(xp.astype(value, xp.widest_float()))


def read_seed(seed: Any) -> np.ndarray:
    """Two int32s. Unlike in TFP, an integer gives the same stream every time."""
    if seed is None:
        return np.random.default_rng().integers(2**31, size=2, dtype=np.int32)
    is_key = str(getattr(seed, "dtype", "")).startswith("key<")
    array = np.asarray(sys.modules["jax"].random.key_data(seed) if is_key else seed)
    if isinstance(seed, int) or (array.shape == () and array.dtype.kind in "iu"):
        return np.array([int(seed) >> 32 & 0xFFFFFFFF, int(seed) & 0xFFFFFFFF], np.uint32).view(np.int32)
    if array.shape == (4,) and array.dtype == np.uint32:
        # Some kinds of JAX key have four words.
        return np.random.SeedSequence(array).generate_state(2).view(np.int32)
    if array.shape != (2,) or array.dtype.kind not in "iu":
        raise ValueError(f"`seed` must be an integer, a pair of integers, a JAX key or None, but is {seed!r}.")
    return array.astype(np.int32)


def sole_parameter(fn: Callable[..., Any]) -> str | None:
    """The name of the one argument that `fn` requires, if it is one and `fn` takes no `*args`."""
    required = [
        p
        for p in inspect.signature(fn).parameters.values()
        if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD, p.VAR_POSITIONAL)
    ]
    return required[0].name if len(required) == 1 and required[0].kind is not required[0].VAR_POSITIONAL else None


def require(condition: Any, message: str, *values: Any) -> None:
    """Raises a `ValueError` now if `condition` is known to be false, or else checks it when the graph runs.

    `values` fill the braces of `message`.
    """
    known = static_value(condition)
    if known is None:
        backend_of(condition).assert_that(condition, message.replace("{}", "(shown below)"), values)
    elif not known:
        raise ValueError(message.format(*map(static_value, values)))


def static_value(value: Any) -> Any:
    """`value` as Python or NumPy holds it, or None if it is unknown at trace time."""
    return backend_of(value).static_value(value)
