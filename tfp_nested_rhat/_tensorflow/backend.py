"""TensorFlow, for graphs, gradients and other devices. `numpy_backend` documents each operation."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._tensorflow import internals

asarray, is_traced = tf.convert_to_tensor, tf.is_symbolic_tensor
arange, eye, ones_like, zeros_like = tf.range, tf.eye, tf.ones_like, tf.zeros_like
concatenate, stack, reshape, transpose, take = tf.concat, tf.stack, tf.reshape, tf.transpose, tf.gather
divide_no_nan, square, sqrt, rint = tf.math.divide_no_nan, tf.square, tf.sqrt, tf.round
exp, expm1, log, log1p = tf.exp, tf.math.expm1, tf.math.log, tf.math.log1p
isfinite, isnan = tf.math.is_finite, tf.math.is_nan
betainc, betaincinv = tf.math.betainc, tfp.math.betaincinv
erfc, ndtri, xlog1py = tf.math.erfc, tf.math.ndtri, tf.math.xlog1py
all, any, max, min = tf.reduce_all, tf.reduce_any, tf.reduce_max, tf.reduce_min
sum, mean, cumsum = tf.reduce_sum, tf.reduce_mean, tf.cumsum
sort, top_k, eigh = tf.sort, tf.math.top_k, tf.linalg.eigh
cond, while_loop, drops_assertions = tf.cond, tf.while_loop, internals.in_xla
flatten, unflatten = tf.nest.flatten, tf.nest.pack_sequence_as


def owns(x: Any) -> bool:
    # `tf.is_tensor` checks protocols, which takes longer than a small op does.
    return isinstance(x, tf.Tensor) or (not isinstance(x, np.ndarray | np.generic | int | float) and tf.is_tensor(x))


def astype(x: Any, dtype: Any) -> tf.Tensor:
    # `tf.cast` would take a Python float through float32.
    return tf.cast(asarray(x), dtype) if owns(x) else tf.constant(np.asarray(x, dtype))


def dtype(x: tf.Tensor) -> np.dtype:
    return np.dtype(x.dtype.as_numpy_dtype)


def widest_float() -> np.dtype:
    return np.dtype(np.float64)


def shape(x: tf.Tensor) -> list[Any]:
    return [tf.shape(x)[axis] if size is None else size for axis, size in enumerate(x.shape)]


def static_shape(x: tf.Tensor) -> tuple[int | None, ...] | None:
    return None if x.shape.rank is None else tuple(x.shape)


def static_value(x: Any) -> Any:
    return tf.get_static_value(x)


def is_on_host(x: tf.Tensor) -> bool:
    return not is_traced(x) and "CPU" in x.device and not internals.is_watched(x)


def ensure_shape(x: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    return tf.ensure_shape(x, like.shape)


def split(x: tf.Tensor, sizes: Sequence[Any]) -> list[tf.Tensor]:
    return tf.split(x, sizes, axis=-1)


def take_by_row(x: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
    return tf.gather(x, index, batch_dims=1)


def _alike(x: Any, y: Any) -> tuple[Any, Any]:
    """Gives a plain number the data type of the tensor beside it."""
    like = x.dtype if owns(x) else y.dtype if owns(y) else None
    return asarray(x, like), asarray(y, like)


def where(condition: Any, x: Any, y: Any) -> tf.Tensor:
    return tf.where(condition, *_alike(x, y))


def maximum(x: Any, y: Any) -> Any:
    """Sizes that are known stay so."""
    return tf.maximum(*_alike(x, y)) if owns(x) or owns(y) else np.maximum(x, y).tolist()


def minimum(x: Any, y: Any) -> Any:
    return tf.minimum(*_alike(x, y)) if owns(x) or owns(y) else np.minimum(x, y).tolist()


def subtract(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    return tf.cast(x, y.dtype) - y


def argmax(x: tf.Tensor) -> tf.Tensor:
    return tf.argmax(x, output_type=tf.int32)


def count_nonzero(x: tf.Tensor, axis: Any = None) -> tf.Tensor:
    return tf.math.count_nonzero(x, axis, dtype=tf.int32)


def mean_and_squares(x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    centre = mean(x, axis=0)
    return centre, sum(square(x - centre), axis=0)


def argsort(x: tf.Tensor) -> tf.Tensor:
    return tf.argsort(x, stable=True)


def median(x: tf.Tensor, axis: int) -> tf.Tensor:
    ascending, n = sort(x, axis), shape(x)[axis]
    return (take(ascending, (n - 1) // 2, axis=axis) + take(ascending, n // 2, axis=axis)) / 2


def doubled_ranks(x: tf.Tensor, order: tf.Tensor) -> tf.Tensor:
    rows, n = shape(x)
    order = tf.reshape(order + n * tf.range(rows)[:, None], [-1])
    ascending = tf.reshape(tf.gather(tf.reshape(x, [-1]), order), [rows, n])
    starts_tie = tf.concat([tf.ones([rows, 1], tf.bool), ascending[:, 1:] != ascending[:, :-1]], axis=1)
    tie = tf.cumsum(tf.cast(tf.reshape(starts_tie, [-1]), tf.int32)) - 1
    place = tf.tile(tf.range(n), [rows])
    ends = tf.math.unsorted_segment_min(place, tie, rows * n) + tf.math.unsorted_segment_max(place, tie, rows * n)
    return tf.reshape(tf.math.unsorted_segment_sum(tf.gather(ends, tie), order, rows * n), [rows, n])


def unique_inverse_counts(x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    return tf.unique_with_counts(x)[1:]


def singular_values(x: tf.Tensor) -> tf.Tensor:
    return tf.linalg.svd(x, compute_uv=False)


def right_singular_vectors(x: tf.Tensor) -> tf.Tensor:
    return tf.linalg.svd(x)[2]


def map_permutations(fn: Callable[[tf.Tensor], tf.Tensor], size: Any, count: Any) -> tf.Tensor:
    def shuffled(seed: tf.Tensor) -> tf.Tensor:
        return fn(argsort(tf.random.stateless_uniform([size], tf.stack([seed, 0]), alg="philox")))

    return tf.map_fn(shuffled, tf.range(count), fn_output_signature=tf.float64)


def assert_that(condition: tf.Tensor, message: str, values: Sequence[Any]) -> None:
    tf.debugging.Assert(condition, [message, *values])


def paths(structure: Any, expand_composites: bool = False) -> list[tuple[Any, ...]]:
    return list(internals.nest.yield_flat_paths(structure, expand_composites=expand_composites))


def map_up_to(is_leaf: Callable[[Any], bool], fn: Callable[[Any], Any], structure: Any) -> Any:
    shallow = internals.nest.get_traverse_shallow_structure(lambda x: not is_leaf(x), structure)
    return internals.nest.map_structure_up_to(shallow, fn, structure)
