"""Running under XLA where that works, and saying why where it does not."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import tensorflow as tf


class Compiled:
    """Calls `build(jit_compile)`, and falls back on the plain graph if its first call fails in XLA."""

    def __init__(self, build: Callable[[bool], Callable[..., Any]], jit_compile: bool) -> None:
        self._build, self._function, self._may_fall_back = build, build(jit_compile), jit_compile

    def __call__(self, *arguments: Any) -> Any:
        try:
            result = self._function(*arguments)
        except tf.errors.OpError as error:
            if isinstance(error, tf.errors.ResourceExhaustedError) or "out of memory" in error.message.lower():
                raise MemoryError(
                    "The model ran out of memory. Use fewer `num_subchains` with a `target_ess`, or a model with "
                    f"smaller intermediate arrays. TensorFlow said: {_cause(error)}"
                ) from error
            if not self._may_fall_back:
                raise
            # If this fails too, then XLA was not at fault, and its error is the one to show.
            plain = Compiled(self._build, jit_compile=False)
            result, self._function = plain(*arguments), plain._function
            warnings.warn(
                "XLA could not compile the model, so it runs without, and more slowly. Pass `jit_compile=False` to "
                f"skip the attempt. XLA said: {_cause(error)}",
                stacklevel=2,
            )
        self._may_fall_back = False
        return result


def _cause(error: tf.errors.OpError) -> str:
    """The first line that is not part of a traceback. The last lines name only the function that was called."""
    lines = [line.strip() for line in error.message.splitlines() if not line.startswith((" ", "\t"))]
    frame = re.compile(r"$|Graph execution error|Detected at node|File \"|<stack traces")
    cause = next((line for line in lines if not frame.match(line)), error.message)
    return re.sub(r"\{\{.*?\}\}|__inference_\w+(\[.*?\])?", "", cause).strip()[:400]
