"""The reducer as JAX code uses it."""

from collections.abc import Sequence
from typing import ClassVar

from tfp_nested_rhat._api.streaming import NestedRhatReducerState, StreamingRhat
from tfp_nested_rhat._backends import Backend, jax_backend
from tfp_nested_rhat._base.nests import map_structure
from tfp_nested_rhat._jax.functions import on_the_host, returning_arrays


class NestedRhatReducer(StreamingRhat):
    """Streams nested R-hat from chains that `init_superchains` started. Its state is a pytree of arrays.

    Call `initialize` and `one_step` in a `scan` of your own, or hand it to TFP's `WithReductions` or `sample_fold`.

    Args:
      num_superchains: K. Chain `c` is in superchain `c // M`.
      num_burnin_steps: Steps to ignore first, of those that the reducer is shown.
      num_steps_between_results: Steps to ignore between draws.
      transform_fn: Returns the pytree of quantities to monitor, each with the chain axes first. If it has one
        required argument it gets the state, and otherwise `(state, kernel_results)`.
      independent_chain_ndims: How many leading axes index chains. With 2 the shape is `[K, M, ...]`.
    """

    _backend: ClassVar[Backend] = jax_backend

    initialize = returning_arrays(StreamingRhat.initialize)
    one_step = returning_arrays(StreamingRhat.one_step)
    finalize = returning_arrays(StreamingRhat.finalize)
    diagnose = on_the_host(StreamingRhat.diagnose)

    def merge(self, states: Sequence[NestedRhatReducerState]) -> tuple["NestedRhatReducer", NestedRhatReducerState]:
        """Joins the superchains of separate runs, each with its own start points and seed, outside `jit`.

        Returns:
          A reducer for all the superchains, and its state, to `finalize` or `diagnose`.
        """
        return self._merge(states, lambda nests: map_structure(lambda *x: jax_backend.concatenate(x), *nests))
