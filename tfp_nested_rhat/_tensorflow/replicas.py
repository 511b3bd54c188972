"""The replicas of a `tf.distribute` strategy, and gathering from all of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._base.arguments import check_timeout, lost_worker
from tfp_nested_rhat._base.nests import Nest, join_columns


class Workers:
    """Methods take one value for each of this worker's replicas. Every worker must make the same calls in turn."""

    def __init__(self, strategy: tf.distribute.Strategy, timeout: float) -> None:
        if not isinstance(strategy, tf.distribute.Strategy):
            raise ValueError(f"`strategy` must be a `tf.distribute.Strategy` or None, but is {strategy!r}.")
        self._strategy, self._timeout, self.count = strategy, check_timeout(timeout), strategy.num_replicas_in_sync
        ids = strategy.experimental_distribute_values_from_function(lambda context: context.replica_id_in_sync_group)
        self.local_ids = tuple(map(int, strategy.experimental_local_results(ids)))
        self.devices = tuple(strategy.extended.worker_devices)
        self._graphs: dict[tuple[Any, ...], Any] = {}

    def exchange(self, rows: np.ndarray) -> np.ndarray:
        """From a row for each local replica to one for each of all."""
        return self._all_gather([tf.constant(row[None]) for row in rows]).numpy()

    def gather(self, nests: Sequence[Nest]) -> Nest:
        """Joins all replicas' nests along the first axis, whose size their parts share, in one exchange."""
        if len(self.local_ids) == self.count:
            return join(nests)
        like = [tf.convert_to_tensor(x) for x in tf.nest.flatten(nests[0])]
        packed = [join_columns([tf.cast(x, tf.float64) for x in tf.nest.flatten(nest)], 1) for nest in nests]
        pieces = tf.split(self._all_gather(packed), [x.shape[1:].num_elements() for x in like], axis=1)
        parts = [tf.reshape(tf.cast(p, x.dtype), [len(p), *x.shape[1:]]) for p, x in zip(pieces, like, strict=True)]
        return tf.nest.pack_sequence_as(nests[0], parts)

    def _all_gather(self, matrices: Sequence[tf.Tensor]) -> tf.Tensor:
        if (key := (matrices[0].dtype, *matrices[0].shape)) not in self._graphs:
            self._graphs[key] = tf.function(self._trace, autograph=False).get_concrete_function(*matrices)
        try:
            return self._graphs[key](*matrices)
        except tf.errors.OpError as error:
            raise lost_worker(self._timeout) from error

    def _trace(self, *matrices: tf.Tensor) -> tf.Tensor:
        strategy, options = (
            self._strategy,
            tf.distribute.experimental.CommunicationOptions(timeout_seconds=self._timeout),
        )
        spread = strategy.experimental_distribute_values_from_function(
            lambda context: matrices[self.local_ids.index(context.replica_id_in_sync_group)]
        )

        @tf.autograph.experimental.do_not_convert
        def gather(x: tf.Tensor) -> tf.Tensor:
            # The identity puts the value on the replica's device, which a gather requires.
            return tf.distribute.get_replica_context().all_gather(tf.identity(x), 0, options)

        return strategy.experimental_local_results(strategy.run(gather, args=(spread,)))[0]


def join(nests: Sequence[Nest]) -> Nest:
    return nests[0] if len(nests) == 1 else tf.nest.map_structure(lambda *x: tf.concat(x, 0), *nests)
