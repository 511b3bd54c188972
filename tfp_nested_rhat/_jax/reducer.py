"""The reducer as JAX code uses it."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from tfp_nested_rhat._api.streaming import NestedRhatReducerState, StreamingRhat
from tfp_nested_rhat._backends import Backend
from tfp_nested_rhat._base.nests import Nest, map_structure
from tfp_nested_rhat._draws.parts import map_arrays
from tfp_nested_rhat._jax import backend
from tfp_nested_rhat._jax.functions import on_any_mesh, on_the_host, returning_arrays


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

    _backend: ClassVar[Backend] = backend

    initialize = returning_arrays(StreamingRhat.initialize)
    one_step = returning_arrays(StreamingRhat.one_step)
    finalize = on_any_mesh(returning_arrays(StreamingRhat.finalize))
    diagnose = on_the_host(StreamingRhat.diagnose)

    def merge(self, states: Sequence[NestedRhatReducerState]) -> tuple["NestedRhatReducer", NestedRhatReducerState]:
        """Joins the superchains of separate runs, each with its own start points and seed, outside `jit`.

        Returns:
          A reducer for all the superchains, and its state, to `finalize` or `diagnose`.
        """
        return self._merge(states, lambda nests: map_structure(lambda *x: backend.concatenate(x), *nests))

    def _read(self, state: Nest) -> Nest:
        return super()._read(map_arrays(_check_rounding, state))


def _check_rounding(x: Any) -> Any:
    """A quantity that JAX rounds to a few values would pass for a constant, which fails nothing."""
    if getattr(x, "dtype", None) == np.float64 != backend.widest_float() and np.ndim(x) and len(x):
        spread, size = np.ptp(np.asarray(x), axis=0), np.abs(np.asarray(x)).max(axis=0)
        # Under 1e-12 the spread is float64's own rounding of a constant.
        if np.any((1e-12 * size < spread) & (spread < 1e-5 * size)):
            raise ValueError(
                "The state is float64, and varies too little beside its size to survive JAX's rounding to float32. "
                "Subtract a constant from it, or turn on `jax_enable_x64`."
            )
    return x
