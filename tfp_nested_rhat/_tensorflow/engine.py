"""The engine for TensorFlow."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.machine import SharedSwitch, one_blas_thread
from tfp_nested_rhat._base.nests import Nest, flatten, unflatten
from tfp_nested_rhat._engines.blocks import Block, Traced
from tfp_nested_rhat._engines.doors import noticing_the_other
from tfp_nested_rhat._engines.engine import Engine, OfBlock, Spread
from tfp_nested_rhat._tensorflow import backend, costs, internals
from tfp_nested_rhat._tensorflow.graphs import traced
from tfp_nested_rhat._tensorflow.programs import Program, concrete, on, on_cpu, require_eager_threads

with warnings.catch_warnings():
    # If TFP was imported before TensorFlow, its first use of `mcmc` warns of a rounding that every run switches off.
    warnings.filterwarnings("ignore", "TensorFloat-32")
    dir(tfp.mcmc)


class TensorFlow(Engine):
    name, xp = "tensorflow", backend

    def __init__(self, jit_compile: bool = True) -> None:
        self.compiles, self._on_cpu = jit_compile, on_cpu() if tf.executing_eagerly() else True

    def call(self, fn: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
        with noticing_the_other(fn, self.name):
            return internals.with_autograph(fn)(*arguments, **named)

    def differentiate(self, log_prob: Callable[[Nest], Array], free: Nest) -> tuple[Array, list[Array | None] | str]:
        value = log_prob(free)
        try:
            with internals.xla_context(self.compiles):
                return value, tf.gradients(value, flatten(free))
        except LookupError as error:
            return value, str(error)

    def seed(self, pair: Any) -> Array:
        return tf.convert_to_tensor(pair, tf.int32)

    def fresh_seed(self) -> Any:
        """It heeds `tf.random.set_seed`."""
        return tfp.random.sanitize_seed(None)

    def map(self, fn: Callable[..., Nest], *arguments: Nest) -> Nest:
        """TensorFlow can take ten times as long to vectorize a model."""
        parts, like = flatten(arguments), []

        def of_row(*row: tf.Tensor) -> list[tf.Tensor]:
            like.append(fn(*unflatten(arguments, row)))
            return flatten(like[0])

        one = concrete(of_row, *(tf.TensorSpec(x.shape[1:], x.dtype) for x in parts))
        signature = [x.dtype for x in one.structured_outputs]
        loop = traced(lambda parts: tf.map_fn(lambda row: one(*row), parts, fn_output_signature=signature))
        if tf.executing_eagerly():
            require_eager_threads()
        return unflatten(like[0], loop(parts))

    def trace(self, fn: Callable[..., list[Array]], *like: np.ndarray) -> Traced:
        function = concrete(fn, *like)
        plain = Program(lambda _: function, jit_compile=False)
        return Traced(function, plain.on_host, costs.measure(function.graph, self.compiles, self._on_cpu))

    def forget_traces(self, objects: Iterable[Any]) -> None:
        for x in objects:
            if isinstance(x, tf.types.experimental.PolymorphicFunction):
                internals.forget_traces(x)

    def repeat(self, count: Array, fn: Callable[[Nest, Nest], Nest], state: Nest, fixed: Nest) -> Nest:
        def turn(i: tf.Tensor, state: Nest, fixed: Nest) -> tuple[Any, ...]:
            # If the model calls a `tf.function`, XLA may take all that a loop leaves unchanged for constants, and
            # compile anew for each of their values.
            return i + 1, fn(state, fixed), tf.nest.map_structure(lambda x: x * 1 if x.dtype.is_floating else x, fixed)

        return tf.while_loop(lambda i, *_: i < count, turn, (0, state, fixed))[1]

    def spread(
        self, fn: OfBlock, block: Block, widths: Sequence[int], new_widths: Sequence[int], shared_like: Sequence[Array]
    ) -> Spread:
        """The results leave the loop as one matrix, since each costs as much there as a cheap step."""

        def like(num_rows: int | None) -> list[Any]:
            return [*(tf.TensorSpec([num_rows, width], block.dtype) for width in widths), *shared_like]

        def of_block(*arrays: tf.Tensor) -> tf.Tensor:
            return tf.concat(fn(arrays[: len(widths)], arrays[len(widths) :]), axis=1)

        def build(jit_compile: bool) -> Any:
            one = concrete(of_block, *like(block.size), jit_compile=jit_compile)

            def of_all(*arrays: tf.Tensor) -> list[tf.Tensor]:
                rows, shared = arrays[: len(widths)], arrays[len(widths) :]
                found = map_blocks(
                    lambda *x: one(*x, *shared), rows, block.size, block.num_threads if self._on_cpu else 1
                )
                return tf.split(found, new_widths, axis=1)

            return concrete(of_all, *like(None))

        program = Program(build, block.traced.costs.is_compiled, block)
        return lambda rows, shared, device, threads: program(*rows, *shared, device=device)

    def on_cpu(self) -> bool:
        return self._on_cpu

    def place(self, x: np.ndarray, device: Any) -> Array:
        if self.works_on_host(device):
            return x
        with on(device):
            return tf.identity(x)

    def normal(self, random: np.random.Generator, shape: tuple[int, int], dtype: np.dtype, device: Any) -> Array:
        if self.works_on_host(device):
            return super().normal(random, shape, dtype, device)
        with on(device):
            return tf.random.stateless_normal(shape, random.integers(2**31, size=2), dtype=dtype, alg="philox")

    def on(self, device: Any) -> contextlib.AbstractContextManager[Any]:
        return on(device)

    def on_host(self) -> contextlib.AbstractContextManager[Any]:
        return tf.device("CPU:0")

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        if not tf.executing_eagerly():
            raise ValueError("`Sampler.run` decides in Python when to stop. Call it outside `tf.function`.")
        with super().running(), _full_precision, one_blas_thread:
            yield

    def rounds_products(self) -> bool:
        """An environment variable or a graph option can make them."""
        options = tf.config.optimizer.get_experimental_options()
        if any(value for name, value in options.items() if name.startswith("auto_mixed_precision")):
            return True
        # Small products may skip the hardware that rounds.
        x = np.full([128, 128], 1 + 2.0**-20, np.float32)
        return not np.array_equal(tf.matmul(x, np.eye(128, dtype=np.float32)), x)


def map_blocks(fn: Callable[..., tf.Tensor], matrices: Sequence[tf.Tensor], size: int, num_threads: int) -> tf.Tensor:
    """`fn` of each `size` rows of the `matrices`. The last block is filled up with the first rows."""
    count = matrices[0].shape[0] or tf.shape(matrices[0])[0]
    found = tf.map_fn(
        lambda rows: fn(*(tf.gather(x, rows) for x in matrices)),
        tf.reshape(tf.range(-(-count // size) * size) % count, [-1, size]),
        fn_output_signature=matrices[0].dtype,
        parallel_iterations=num_threads,
    )
    return tf.reshape(found, [-1, found.shape[-1]])[:count]


@SharedSwitch
@contextlib.contextmanager
def _full_precision() -> Iterator[None]:
    """Stops GPUs and TPUs from rounding float32 products."""
    was_rounding = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(was_rounding)
