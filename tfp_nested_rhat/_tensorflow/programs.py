"""Running a graph: under XLA where that works, and saying why where it does not."""

import contextlib
import functools
import re
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.forks import require_threads
from tfp_nested_rhat._tensorflow.internals import in_own_session

# The models that XLA has failed on.
_uncompiled: weakref.WeakSet[Any] = weakref.WeakSet()


def on_cpu() -> bool:
    return "CPU" in (tf.zeros([]) + 0).device


def on(device: str | None) -> contextlib.AbstractContextManager[Any]:
    """None leaves the caller's choice as it is."""
    return tf.device(device) if device else contextlib.nullcontext()


def concrete(fn: Callable[..., Any], *like: Any, jit_compile: bool = False) -> Any:
    specs = (tf.TensorSpec(x.shape, x.dtype) for x in like)
    return tf.function(fn, autograph=False, jit_compile=jit_compile).get_concrete_function(*specs)


class Program:
    """Runs the concrete function `build(jit_compile)`, or the plain graph if its first call fails in XLA.

    Of the programs that hold the same `model`, only the first warns of that.
    """

    def __init__(self, build: Callable[[bool], Any], jit_compile: bool, model: Any = None) -> None:
        self._model = build if model is None else model
        self._build, self._function, self._may_fall_back = build, build(jit_compile), jit_compile

    def __call__(self, *arrays: Array, device: str | None = None) -> list[Array]:
        try:
            found = self._run(arrays, device)
        except tf.errors.OpError as error:
            if isinstance(error, tf.errors.ResourceExhaustedError) or "out of memory" in error.message.lower():
                raise MemoryError(
                    "The model ran out of memory. Use fewer `num_subchains` with a `target_ess`, or a model with "
                    f"smaller intermediate arrays. TensorFlow said: {_cause(error)}"
                ) from error
            if not self._may_fall_back:
                raise
            # If this fails too, then XLA was not at fault, and its error is the one to show.
            plain = Program(self._build, False, self._model)
            found, self.__dict__ = plain(*arrays, device=device), plain.__dict__
            if self._model not in _uncompiled:
                _uncompiled.add(self._model)
                warnings.warn(
                    "XLA could not compile the model, so it runs without, and more slowly. Pass `jit_compile=False` "
                    f"to skip the attempt. XLA said: {_cause(error)}",
                    stacklevel=2,
                )
        self._may_fall_back = False
        return found

    def on_host(self, *arrays: Array, device: str | None = None) -> list[np.ndarray]:
        return list(map(np.asarray, self(*arrays, device=device)))

    def _run(self, arrays: tuple[Array, ...], device: str | None) -> list[Array]:
        if device is None and self._session:
            require_threads("TensorFlow", _loop_in_session)
            return self._session(*arrays)
        require_eager_threads()
        with on(device):
            return self._function(*map(tf.convert_to_tensor, arrays))

    @functools.cached_property
    def _session(self) -> Callable[..., list[np.ndarray]] | None:
        """Eager TensorFlow never frees what XLA has compiled, and takes three times as long over a call.

        A session cannot read its variables, though, nor leave a result on an accelerator.
        """
        is_plain = all(x.dtype not in (tf.resource, tf.variant) for x in self._function.captured_inputs)
        return in_own_session(self._function) if is_plain and on_cpu() else None


def require_eager_threads() -> None:
    require_threads("TensorFlow", _loop_eagerly)


def _loop_eagerly() -> None:
    _loop(jit_compile=False)(tf.constant(0))


def _loop_in_session() -> None:
    in_own_session(_loop(jit_compile=True))(np.int32(0))


def _loop(jit_compile: bool) -> Any:
    """Enough work to be handed to a thread."""
    return concrete(
        lambda i: tf.while_loop(lambda i: i < 2, lambda i: [i + 1], [i]), np.int32(0), jit_compile=jit_compile
    )


def _cause(error: tf.errors.OpError) -> str:
    """The first line that is not part of a traceback. The last lines name only the function that was called."""
    lines = [line.strip() for line in error.message.splitlines() if not line.startswith((" ", "\t"))]
    frame = re.compile(r"$|Graph execution error|Detected at node|File \"|<stack traces")
    cause = next((line for line in lines if not frame.match(line)), error.message)
    return re.sub(r"\{\{.*?\}\}|__inference_\w+(\[.*?\])?", "", cause).strip()[:400]
