"""Nested R-hat of draws that are never stored."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat import _moments, _statistic, _superchains, _verdict
from tfp_nested_rhat._arguments import check_count, sole_parameter
from tfp_nested_rhat._diagnosis import Diagnosis
from tfp_nested_rhat._graphs import plain_python
from tfp_nested_rhat._nests import Nest, join_columns, map_arrays, part_names
from tfp_nested_rhat._replicas import DEFAULT_TIMEOUT, Replicas


class NestedRhatReducerState(NamedTuple):
    """Three numbers per chain and quantity, however many draws were seen."""

    step: tf.Tensor
    """Steps seen, counted or not."""
    moments: _moments.Moments


class NestedRhatReducer(tfp.experimental.mcmc.Reducer):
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

    @plain_python
    def __init__(
        self,
        num_superchains: int,
        *,
        num_burnin_steps: int = 0,
        num_steps_between_results: int = 0,
        transform_fn: Callable[..., Nest] | None = None,
        independent_chain_ndims: int = 1,
    ) -> None:
        if transform_fn is not None and not callable(transform_fn):
            raise ValueError(f"`transform_fn` must be a function of the state, but is {transform_fn!r}.")
        self.num_superchains = _superchains.check_num_superchains(num_superchains)
        self.num_burnin_steps = check_count(num_burnin_steps, "num_burnin_steps", 0)
        self.num_steps_between_results = check_count(num_steps_between_results, "num_steps_between_results", 0)
        self.transform_fn = transform_fn
        self.independent_chain_ndims = check_count(independent_chain_ndims, "independent_chain_ndims", 1)

    @plain_python
    def initialize(self, initial_chain_state: Nest, initial_kernel_results: Any = None) -> NestedRhatReducerState:
        """Returns the state of a reducer that has seen no draws. The start state is not a draw."""
        state = map_arrays(tf.convert_to_tensor, initial_chain_state)
        num_subchains = self._count_subchains(state, "initial_chain_state")
        _superchains.check_start_state(state, "initial_chain_state", self.independent_chain_ndims, num_subchains)
        return NestedRhatReducerState(
            tf.constant(0), _moments.no_draws(self._quantities(state, initial_kernel_results))
        )

    @plain_python
    def one_step(
        self,
        new_chain_state: Nest,
        current_reducer_state: NestedRhatReducerState,
        previous_kernel_results: Any = None,
    ) -> NestedRhatReducerState:
        """Takes in one step of every chain, and counts it unless it is burn-in or thinned out."""
        step, moments = current_reducer_state
        draw = self._quantities(map_arrays(tf.convert_to_tensor, new_chain_state), previous_kernel_results)
        _check_same_shapes(draw, moments.origin)
        since_burnin = step - self.num_burnin_steps
        counted = (since_burnin >= 0) & (since_burnin % (self.num_steps_between_results + 1) == 0)
        updated = tf.nest.map_structure(
            lambda new, old: tf.ensure_shape(tf.where(counted, new, old), old.shape),
            _moments.add_draw(moments, draw),
            moments,
        )
        return NestedRhatReducerState(step + 1, updated)

    @plain_python
    def finalize(self, final_reducer_state: NestedRhatReducerState) -> Nest:
        """Returns nested R-hat of the draws so far, as `nested_rhat` would; NaN until there are enough."""
        return _statistic.rhat_of_moments(final_reducer_state.moments, self.num_superchains)

    @plain_python
    def diagnose(self, state: NestedRhatReducerState, *, tolerance: float = 1e-4, alpha: float = 0.05) -> Diagnosis:
        """Returns the verdict on the draws so far, as `diagnose` would."""
        return _verdict.diagnose_moments(state.moments, self.num_superchains, tolerance, alpha)

    def merge(
        self, states: Any, *, strategy: tf.distribute.Strategy | None = None, worker_timeout: float = DEFAULT_TIMEOUT
    ) -> tuple["NestedRhatReducer", NestedRhatReducerState]:
        """Joins the superchains of separate runs of this reducer, each with its own start points and seed.

        Args:
          states: A sequence of final states, or with `strategy`, the state that `strategy.run` returned.
          strategy: Gathers from all its replicas. Every worker must then make this call, outside `tf.function`.
          worker_timeout: Seconds to wait for other workers.

        Returns:
          A reducer for all the superchains, and its state, to `finalize` or `diagnose`.
        """
        replicas = Replicas(strategy, worker_timeout)
        if strategy is not None:
            states = strategy.experimental_local_results(states)
        if not (isinstance(states, Sequence) and states and all(hasattr(state, "moments") for state in states)):
            raise ValueError(
                f"`states` must be a list of this reducer's states, but is a {type(states).__name__}. For the result "
                "of `strategy.run`, pass `strategy=` too."
            )
        shapes = {str(tf.nest.map_structure(lambda x: tuple(x.shape), state.moments.origin)) for state in states}
        if len(shapes) > 1:
            raise ValueError(f"`states` have different shapes: {sorted(shapes)}. Run every job with one design.")

        counts = replicas.gather([tf.reshape(state.moments.count, [1]) for state in states]).numpy()
        if counts.min() != counts.max():
            raise ValueError(f"`states` have seen different numbers of draws: {counts}. Take as many in every job.")
        fields = replicas.gather([state.moments[1:] for state in states])
        runs = np.split(join_columns(fields, 1).numpy(), len(counts))
        if counts[0] and len({run.tobytes() for run in runs}) < len(runs):
            raise ValueError("Two of `states` are identical. Give each job or replica its own seed and start points.")
        merged = copy.copy(self)
        merged.num_superchains = self.num_superchains * len(counts)
        moments = _moments.Moments(tf.constant(counts[0]), *fields)
        return merged, NestedRhatReducerState(tf.convert_to_tensor(states[0].step), moments)

    def _count_subchains(self, state: Nest, name: str) -> Any:
        chain_shape = _superchains.common_shape(state, name, ["chains"] * self.independent_chain_ndims)
        return _superchains.count_subchains(chain_shape, self.num_superchains)

    def _quantities(self, state: Nest, kernel_results: Any) -> Nest:
        """What is monitored, with one chain axis."""
        if self.transform_fn is not None:
            chain_shape = tf.nest.flatten(state)[0].shape[: self.independent_chain_ndims]
            state = map_arrays(tf.convert_to_tensor, _transform(self.transform_fn, state, kernel_results))
            for part in tf.nest.flatten(state):
                if not part.shape[: len(chain_shape)].is_compatible_with(chain_shape):
                    raise ValueError(
                        f"`transform_fn` returned shape {part.shape} for chains of shape {chain_shape}. Keep "
                        "the chain axes first, and reduce only over the others."
                    )
        return tf.nest.map_structure(lambda x: _superchains.merge_axes(x, 0, self.independent_chain_ndims), state)


def _transform(fn: Callable[..., Nest], state: Nest, kernel_results: Any) -> Nest:
    if sole_parameter(fn):
        return fn(state)
    try:
        return fn(state, kernel_results)
    except AttributeError as error:
        if kernel_results is not None:
            raise
        raise ValueError(
            "`transform_fn` failed with `kernel_results=None`, which is what `sample_snaper_hmc` starts a "
            "reducer with. Pass the kernel results, or compute the quantity from the state alone."
        ) from error


def _check_same_shapes(draw: Nest, first: Nest) -> None:
    """Without this a wrong shape could broadcast. Kernels may turn tuples into lists, so types may differ."""

    def shapes(state: Nest) -> dict[str, tf.TensorShape]:
        return {name: x.shape for name, x in zip(part_names(state, ""), tf.nest.flatten(state), strict=True)}

    found, expected = shapes(draw), shapes(first)
    renamed = isinstance(draw, dict) and isinstance(first, dict) and found.keys() != expected.keys()
    if (
        renamed
        or len(found) != len(expected)
        or not all(map(tf.TensorShape.is_compatible_with, found.values(), expected.values()))
    ):
        found, expected = (tf.nest.map_structure(lambda x: str(x.shape), state) for state in (draw, first))
        raise ValueError(
            f"`new_chain_state` gives quantities of shape {found}, but the reducer was initialized for "
            f"{expected}. Pass one draw at a time, shaped like the initial state."
        )
