"""From positions to what users see: the state in the model's own space, and the derived quantities."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.floats import as_float
from tfp_nested_rhat._base.nests import (
    Nest,
    dtype_of,
    flatten,
    for_each_container,
    join_columns,
    map_structure,
    path_names,
    unflatten,
    variable_names,
)
from tfp_nested_rhat._results.result import monitored
from tfp_nested_rhat._sampling.density.blocks import Blocks, split_rows
from tfp_nested_rhat._sampling.density.compiled import Target
from tfp_nested_rhat._sampling.ensemble import Chains
from tfp_nested_rhat._sampling.model.coordinates import is_about_chains
from tfp_nested_rhat._sampling.model.reading import call
from tfp_nested_rhat._tfp.internals import allow_pickling


class Draw(NamedTuple):
    state: Nest
    derived: dict[str, Any]
    stats: dict[str, Any]


class Observer:
    _like: Nest
    """The state and the derived quantities of no chains, as tracing finds them."""

    def __init__(self, target: Target, derived_fn: Callable[..., Mapping[str, Array]] | None, whole: int) -> None:
        self._target, self._derived_fn = target, derived_fn
        self._block = Blocks(self._trace, whole, whole).first
        none = np.zeros([0, target.size], target.dtype.as_numpy_dtype)
        state, derived = self._like
        for_each_container(allow_pickling, state)
        self.like = Draw(state, derived, Chains.at(none, none[:, 0], none).stats())

    def __call__(self, chains: Chains) -> Draw:
        rows = split_rows(len(chains.position), self._block.size)
        blocks = [self._block.function(tf.constant(chains.position[index])) for index in rows]
        parts = [np.concatenate(x)[: len(chains.position)] for x in zip(*blocks, strict=True)]
        state, derived = unflatten(self._like, parts)
        return Draw(state, derived, chains.stats())

    def pack(self, flat: Sequence[Any]) -> Draw:
        return unflatten(self.like, list(flat))

    def layout(self) -> dict[str, np.ndarray]:
        return dict(zip(path_names(self.like), flatten(self.like), strict=True))

    def _trace(self, num_chains: int) -> Any:
        def observe(position: tf.Tensor) -> list[tf.Tensor]:
            seen = self._target.model.framework.convert(self._observe)(position)
            self._like = map_structure(lambda x: np.zeros([0, *x.shape[1:]], dtype_of(x)), seen)
            return flatten(seen)

        spec = tf.TensorSpec([num_chains, self._target.size], self._target.dtype)
        return tf.function(observe, autograph=False).get_concrete_function(spec)

    def _observe(self, position: Array) -> tuple[Nest, dict[str, Array]]:
        state, framework = self._target.constrain(position), self._target.model.framework
        try:
            derived = {} if self._derived_fn is None else call(self._derived_fn, state, framework)
        except (TypeError, ValueError) as error:
            if not is_about_chains(error, position.shape[0]):
                raise
            raise ValueError(
                f"The shapes in `derived_fn` do not fit. It gets all {position.shape[0]} chains at once, along the "
                f"first axis, so a scalar that meets a vector is written as `scale[:, None]`. The error was: {error}"
            ) from error
        if not isinstance(derived, Mapping):
            raise ValueError(f"`derived_fn` returned a {type(derived).__name__}. Return a dict of named tensors.")
        derived = {name: framework.xp.asarray(value) for name, value in derived.items()}
        for name, value in derived.items():
            if name in variable_names(state):
                raise ValueError(f"`derived_fn` returned {name!r}, which names a parameter. Choose another name.")
            shape = framework.xp.static_shape(value)
            if not shape or shape[0] != position.shape[0] or None in shape:
                raise ValueError(
                    f"`derived_fn` returned {name!r} with shape {value.shape} for {position.shape[0]} chains. Keep the "
                    "chain axis first, and give it a static shape."
                )
        return state, derived


def as_floats(draw: Draw) -> Nest:
    return map_structure(as_float, monitored(draw.state, draw.derived))


def columns(draw: Draw) -> np.ndarray:
    """`[chains, quantities]`."""
    return join_columns(as_floats(draw), 1)
