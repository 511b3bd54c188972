"""The replicas of a `tf.distribute` strategy: running on each, and gathering from all."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._base.arguments import check_amount
from tfp_nested_rhat._base.nests import Nest, join_columns
from tfp_nested_rhat._tensorflow.graphs import traced

DEFAULT_TIMEOUT = 600.0


class Replicas:
    """With no strategy there is one replica, and every method is trivial.

    Methods take one value for each of this worker's replicas. Every worker must make the same calls in turn.
    """

    def __init__(self, strategy: tf.distribute.Strategy | None, timeout: float) -> None:
        if strategy is not None and not isinstance(strategy, tf.distribute.Strategy):
            raise ValueError(f"`strategy` must be a `tf.distribute.Strategy` or None, but is {strategy!r}.")
        self._strategy: Any = strategy
        self._timeout = check_amount(timeout, "worker_timeout")
        if not timeout:
            raise ValueError("`worker_timeout` is 0, which would wait for ever. Pass a positive number of seconds.")
        self.count: int = 1 if strategy is None else strategy.num_replicas_in_sync
        self.local_ids: tuple[int, ...] = (0,)
        if strategy is not None:
            ids = strategy.experimental_distribute_values_from_function(lambda c: c.replica_id_in_sync_group)
            self.local_ids = tuple(map(int, strategy.experimental_local_results(ids)))
        self.has_other_workers = len(self.local_ids) < self.count
        options = tf.distribute.experimental.CommunicationOptions(timeout_seconds=timeout)
        # The identity puts the value on the replica's device, which a gather requires.
        self._all_gather = self.on_each(
            lambda x: tf.distribute.get_replica_context().all_gather(tf.identity(x), 0, options)
        )

    def on_each(self, fn: Callable[..., Nest]) -> Callable[[Sequence[Sequence[Any]]], list[Nest]]:
        """Returns a function that calls `fn(*arguments[i])` on local replica `i`, all at once."""
        strategy = self._strategy
        if strategy is None:
            return lambda arguments: [fn(*map(tf.convert_to_tensor, arguments[0]))]

        @traced
        def run(arguments: Sequence[Sequence[tf.Tensor]]) -> list[Nest]:
            spread = strategy.experimental_distribute_values_from_function(
                lambda context: arguments[self.local_ids.index(context.replica_id_in_sync_group)]
            )
            return list(strategy.experimental_local_results(strategy.run(plain, args=tuple(spread))))

        plain = tf.autograph.experimental.do_not_convert(lambda *arguments: fn(*arguments))
        return lambda arguments: run(tf.nest.map_structure(tf.convert_to_tensor, arguments))

    def gather(self, nests: Sequence[Nest]) -> Nest:
        """Joins all replicas' nests along the first axis, whose size their parts share, in one exchange."""
        if not self.has_other_workers:
            return nests[0] if len(nests) == 1 else tf.nest.map_structure(lambda *x: tf.concat(x, 0), *nests)
        like = [tf.convert_to_tensor(x) for x in tf.nest.flatten(nests[0])]
        packed = [[join_columns([tf.cast(x, tf.float64) for x in tf.nest.flatten(nest)], 1)] for nest in nests]
        try:
            matrix = self._all_gather(packed)[0]
        except tf.errors.OpError as error:
            raise ConnectionError(
                f"Another worker failed, or did not answer in `worker_timeout={self._timeout:g}` seconds. Start all "
                "workers again; with a `checkpoint_dir` they go on from their last common checkpoint."
            ) from error
        pieces = tf.split(matrix, [x.shape[1:].num_elements() for x in like], axis=1)
        parts = [tf.reshape(tf.cast(p, x.dtype), [len(p), *x.shape[1:]]) for p, x in zip(pieces, like, strict=True)]
        return tf.nest.pack_sequence_as(nests[0], parts)

    def gather_arrays(self, lists: Sequence[Sequence[Any]]) -> list[np.ndarray]:
        """`gather` for flat lists, into host memory."""
        if self.has_other_workers:
            return list(map(np.asarray, self.gather(list(map(list, lists)))))
        return [np.concatenate(x) if len(x) > 1 else np.asarray(x[0]) for x in zip(*lists, strict=True)]

    def share(self, value: Any) -> np.ndarray:
        """Every replica's copy of a small array that belongs to its worker, stacked."""
        return np.asarray(self.gather([np.asarray(value)[None]] * len(self.local_ids)))
