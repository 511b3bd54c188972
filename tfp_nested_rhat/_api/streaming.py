"""Nested R-hat of draws that are never stored."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from tfp_nested_rhat._backends import Array, Backend, backend_of, numpy_backend
from tfp_nested_rhat._base.arguments import check_count, sole_parameter
from tfp_nested_rhat._base.nests import Nest, dtype_of, flatten, join_columns, map_structure, on_host, part_names
from tfp_nested_rhat._draws import labelled
from tfp_nested_rhat._draws.parts import map_arrays
from tfp_nested_rhat._draws.superchains import (
    check_num_superchains,
    check_start_state,
    common_shape,
    count_subchains,
    merge_axes,
)
from tfp_nested_rhat._statistic.moments import Moments, add_draw, no_draws
from tfp_nested_rhat._statistic.rhat import rhat_of_moments
from tfp_nested_rhat._verdict.decision import diagnose_moments
from tfp_nested_rhat._verdict.diagnosis import Diagnosis

# With more values than this, a step is quicker in the framework, which spreads each op over the cores.
_MAX_HOST_SIZE = 2**19

_Shape: TypeAlias = tuple[int | None, ...] | None


class NestedRhatReducerState(NamedTuple):
    """Three numbers per chain and quantity, however many draws were seen."""

    step: Array
    """Steps seen, counted or not."""
    moments: Moments


class StreamingRhat:
    """A reducer's logic. A subclass joins it to a framework's reducer protocol."""

    _backend: ClassVar[Backend]
    """Makes arrays of the states that come in."""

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
        self.num_superchains = check_num_superchains(num_superchains)
        self.num_burnin_steps = check_count(num_burnin_steps, "num_burnin_steps", 0)
        self.num_steps_between_results = check_count(num_steps_between_results, "num_steps_between_results", 0)
        self.transform_fn = transform_fn
        self.independent_chain_ndims = check_count(independent_chain_ndims, "independent_chain_ndims", 1)

    def initialize(self, initial_chain_state: Nest, initial_kernel_results: Any = None) -> NestedRhatReducerState:
        """Returns the state of a reducer that has seen no draws. The start state is not a draw."""
        state = self._read(initial_chain_state)
        num_subchains = self._count_subchains(state, "initial_chain_state")
        check_start_state(state, "initial_chain_state", self.independent_chain_ndims, num_subchains)
        return NestedRhatReducerState(np.int32(0), no_draws(self._quantities(state, initial_kernel_results)))

    def one_step(
        self,
        new_chain_state: Nest,
        current_reducer_state: NestedRhatReducerState,
        previous_kernel_results: Any = None,
    ) -> NestedRhatReducerState:
        """Takes in one step of every chain, and counts it unless it is burn-in or thinned out."""
        step, moments = current_reducer_state
        draw = self._quantities(self._read(new_chain_state), previous_kernel_results)
        _check_same_shapes(draw, moments.origin)
        if _is_small(draw):
            draw, step, moments = on_host((draw, step, moments))
        since_burnin = step - self.num_burnin_steps
        counted = (since_burnin >= 0) & (since_burnin % (self.num_steps_between_results + 1) == 0)
        if (xp := backend_of(counted)) is numpy_backend:
            updated = add_draw(moments, draw) if counted else moments
        else:
            added = add_draw(moments, draw)
            updated = map_structure(lambda new, old: xp.ensure_shape(xp.where(counted, new, old), old), added, moments)
        return NestedRhatReducerState(xp.astype(step + 1, dtype_of(step)), updated)

    def finalize(self, final_reducer_state: NestedRhatReducerState) -> Nest:
        """Returns nested R-hat of the draws so far, as `nested_rhat` would; NaN until there are enough."""
        return rhat_of_moments(on_host(final_reducer_state.moments), self.num_superchains)

    def diagnose(self, state: NestedRhatReducerState, *, tolerance: float = 1e-4, alpha: float = 0.05) -> Diagnosis:
        """Returns the verdict on the draws so far, as `diagnose` would."""
        return diagnose_moments(on_host(state.moments), self.num_superchains, tolerance, alpha)

    def _merge(self, states: Any, gather: Callable[[list[Nest]], Nest]) -> tuple[Any, NestedRhatReducerState]:
        """`gather` joins nests along their first axis, with those of other workers if there are any."""
        if not (isinstance(states, Sequence) and states and all(hasattr(state, "moments") for state in states)):
            raise ValueError(
                f"`states` must be a list of this reducer's states, but is a {type(states).__name__}. For the result "
                "of `strategy.run`, pass `strategy=` too."
            )
        shapes = {str(map_structure(lambda x: str(x.shape), state.moments.origin)) for state in states}
        if len(shapes) > 1:
            raise ValueError(f"`states` have different shapes: {sorted(shapes)}. Run every job with one design.")

        xp = self._backend
        counts = np.asarray(gather([xp.reshape(state.moments.count, [1]) for state in states]))
        if counts.min() != counts.max():
            raise ValueError(f"`states` have seen different numbers of draws: {counts}. Take as many in every job.")
        fields = gather([state.moments[1:] for state in states])
        runs = np.split(np.asarray(join_columns(fields, 1)), len(counts))
        if counts[0] and len({run.tobytes() for run in runs}) < len(runs):
            raise ValueError("Two of `states` are identical. Give each job or replica its own seed and start points.")
        merged = copy.copy(self)
        merged.num_superchains = self.num_superchains * len(counts)
        return merged, NestedRhatReducerState(xp.asarray(states[0].step), Moments(xp.asarray(counts[0]), *fields))

    def _read(self, state: Nest) -> Nest:
        def read(x: Any) -> Array:
            labelled.check_design(x, self.independent_chain_ndims, self.num_superchains)
            return self._backend.asarray(x)

        return map_arrays(read, state)

    def _count_subchains(self, state: Nest, name: str) -> Any:
        chain_shape = common_shape(state, name, ["chains"] * self.independent_chain_ndims)
        return count_subchains(chain_shape, self.num_superchains)

    def _quantities(self, state: Nest, kernel_results: Any) -> Nest:
        """What is monitored, with one chain axis."""
        if self.transform_fn is not None:
            chain_shape = _static_shape(flatten(state)[0], self.independent_chain_ndims)
            state = self._read(_transform(self.transform_fn, state, kernel_results))
            for part in flatten(state):
                if not _may_be_equal(_static_shape(part, self.independent_chain_ndims), chain_shape):
                    raise ValueError(
                        f"`transform_fn` returned shape {part.shape} for chains of shape {chain_shape}. Keep "
                        "the chain axes first, and reduce only over the others."
                    )
        return map_structure(lambda x: merge_axes(x, 0, self.independent_chain_ndims), state)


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

    def shapes(state: Nest) -> dict[str, _Shape]:
        return {name: _static_shape(x) for name, x in zip(part_names(state, ""), flatten(state), strict=True)}

    found, expected = shapes(draw), shapes(first)
    renamed = isinstance(draw, dict) and isinstance(first, dict) and found.keys() != expected.keys()
    if renamed or len(found) != len(expected) or not all(map(_may_be_equal, found.values(), expected.values())):
        found, expected = (map_structure(lambda x: str(x.shape), state) for state in (draw, first))
        raise ValueError(
            f"`new_chain_state` gives quantities of shape {found}, but the reducer was initialized for "
            f"{expected}. Pass one draw at a time, shaped like the initial state."
        )


def _is_small(draw: Nest) -> bool:
    parts = flatten(draw)
    return (
        not any(map(backend_of(*parts).is_traced, parts)) and sum(math.prod(x.shape) for x in parts) <= _MAX_HOST_SIZE
    )


def _static_shape(x: Array, ndims: int | None = None) -> _Shape:
    shape = backend_of(x).static_shape(x)
    return shape and shape[:ndims]


def _may_be_equal(a: _Shape, b: _Shape) -> bool:
    if a is None or b is None:
        return True
    return len(a) == len(b) and all(i is None or j is None or i == j for i, j in zip(a, b, strict=True))
