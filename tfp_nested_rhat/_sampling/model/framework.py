"""What a model is written in. The sampler runs on TensorFlow, and a subclass brings it the models of another."""

import contextlib
import traceback
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tfp_nested_rhat._backends import Array, Backend, tensorflow_backend
from tfp_nested_rhat._backends.tensorflow_internals import with_autograph, xla_context
from tfp_nested_rhat._base.nests import Nest, flatten, unflatten
from tfp_nested_rhat._tensorflow.graphs import traced
from tfp_nested_rhat._tfp.substrates import substrate_name

_FRONT_DOORS = {"tensorflow": "import tfp_nested_rhat as nr", "jax": "from tfp_nested_rhat import jax as nr"}


class Framework:
    name = "tensorflow"
    xp: Backend = tensorflow_backend

    def check(self, x: Any, name: str) -> None:
        """Refuses an object of TFP's other substrate."""
        if (found := substrate_name(x)) not in (None, self.name):
            raise ValueError(
                f"`{name}` is a {type(x).__name__} of TFP on {found}, but this sampler is for {self.name}. Use "
                f"`{_FRONT_DOORS[str(found)]}`."
            )

    def call(self, fn: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
        """Calls a user's function."""
        try:
            return self._prepare(fn)(*arguments, **named)
        except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
            (other,) = _FRONT_DOORS.keys() - {self.name}
            if not _passed_through(error, other):
                raise
            raise ValueError(
                f"The function {getattr(fn, '__name__', fn)!r} calls {other}, but this sampler is for {self.name}. Use "
                f"`{_FRONT_DOORS[other]}`."
            ) from error

    def _prepare(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        return with_autograph(fn)

    def seed(self, pair: Any) -> Array:
        return tf.convert_to_tensor(pair, tf.int32)

    def map(self, fn: Callable[..., Nest], *arguments: Nest) -> Nest:
        """`fn` of one row of the `arguments` at a time. TensorFlow can take ten times as long to vectorize a model."""
        parts, like = flatten(arguments), []

        @tf.function(autograph=False)
        def of_row(*row: tf.Tensor) -> list[tf.Tensor]:
            like.append(fn(*unflatten(arguments, row)))
            return flatten(like[0])

        one = of_row.get_concrete_function(*(tf.TensorSpec(x.shape[1:], x.dtype) for x in parts))
        signature = [x.dtype for x in one.structured_outputs]
        loop = traced(lambda parts: tf.map_fn(lambda row: one(*row), parts, fn_output_signature=signature))
        return unflatten(like[0], loop(parts))

    def convert(self, fn: Callable[..., Nest]) -> Callable[..., Nest]:
        """A function of this framework's arrays as one of tensors. It need not be differentiable, nor compile."""
        return fn

    def differentiate(
        self, log_prob: Callable[[Nest], Array], free: Nest, weights: tf.Tensor, for_xla: bool
    ) -> tuple[tf.Tensor, list[tf.Tensor | None] | str]:
        """The value, and the gradient of its weighted sum for each part, or else why there is none."""
        value = log_prob(free)
        try:
            with xla_context(for_xla):
                return value, tf.gradients(value, flatten(free), weights)
        except LookupError as error:
            return value, str(error)

    def on_host(self) -> contextlib.AbstractContextManager[Any]:
        """Within it, new arrays are made in host memory."""
        return tf.device("CPU:0")


def _passed_through(error: BaseException | None, package: str) -> bool:
    """AutoGraph raises a copy of an error, and quotes its frames in the message."""
    if error is None:
        return False
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    quoted = f"/{package}/_src/" in str(error).replace("\\", "/")
    return (
        quoted or any(name.split(".")[0] == package for name in modules) or _passed_through(error.__context__, package)
    )
