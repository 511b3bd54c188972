"""The reducer as TFP's drivers and `tf.distribute` use it."""

from typing import Any, ClassVar

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._api.streaming import NestedRhatReducerState, StreamingRhat
from tfp_nested_rhat._backends import Backend
from tfp_nested_rhat._base.arguments import WORKER_TIMEOUT
from tfp_nested_rhat._tensorflow import backend
from tfp_nested_rhat._tensorflow.functions import returning_tensors
from tfp_nested_rhat._tensorflow.graphs import plain_python
from tfp_nested_rhat._tensorflow.replicas import Workers, join


class NestedRhatReducer(StreamingRhat, tfp.experimental.mcmc.Reducer):
    """Streams nested R-hat from chains that `init_superchains` started.

    Use it with `tfp.experimental.mcmc.WithReductions`, `sample_fold` or `sample_snaper_hmc`.

    Args:
      num_superchains: K. Chain `c` is in superchain `c // M`.
      num_burnin_steps: Steps to ignore first. Inside `tfp.mcmc.sample_chain`, which shows a reducer every
        step, pass it the same value. Leave it at 0 for `sample_fold` and `sample_snaper_hmc`, which discard
        burn-in before the reducer sees it.
      num_steps_between_results: Steps to ignore between draws; as for `num_burnin_steps`.
      transform_fn: Returns the nest of quantities to monitor, each with the chain axes first. If it has one
        required argument it gets the state, and otherwise `(state, kernel_results)`.
      independent_chain_ndims: How many leading axes index chains. With 2 the shape is `[K, M, ...]`.
    """

    _backend: ClassVar[Backend] = backend

    __init__ = plain_python(StreamingRhat.__init__)
    initialize = returning_tensors(StreamingRhat.initialize)
    one_step = returning_tensors(StreamingRhat.one_step)
    finalize = returning_tensors(StreamingRhat.finalize)
    diagnose = returning_tensors(StreamingRhat.diagnose)

    def merge(
        self, states: Any, *, strategy: tf.distribute.Strategy | None = None, worker_timeout: float = WORKER_TIMEOUT
    ) -> tuple["NestedRhatReducer", NestedRhatReducerState]:
        """Joins the superchains of separate runs of this reducer, each with its own start points and seed.

        Args:
          states: A sequence of final states, or with `strategy`, the state that `strategy.run` returned.
          strategy: Gathers from all its replicas. Every worker must then make this call, outside `tf.function`.
          worker_timeout: Seconds to wait for other workers.

        Returns:
          A reducer for all the superchains, and its state, to `finalize` or `diagnose`.
        """
        if strategy is None:
            return self._merge(states, join)
        workers = Workers(strategy, worker_timeout)
        return self._merge(strategy.experimental_local_results(states), workers.gather)
