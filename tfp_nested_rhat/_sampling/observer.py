"""From positions to what users see: the state in the model's own space, and the derived quantities."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._base.nests import Nest, by_name, join_columns, path_names, variable_names
from tfp_nested_rhat._sampling.density.blocks import Blocks, split_rows
from tfp_nested_rhat._sampling.density.compiled import Target
from tfp_nested_rhat._sampling.ensemble import Chains
from tfp_nested_rhat._sampling.model.reading import call
from tfp_nested_rhat._statistic.moments import as_float


class Draw(NamedTuple):
    state: Nest
    derived: dict[str, Any]
    stats: dict[str, Any]

    def monitored(self) -> Nest:
        """The quantities that a run diagnoses: the state, or a dict of its variables and the derived ones."""
        return by_name(self.state) | self.derived if self.derived else self.state


class Observer:
    def __init__(self, target: Target, derived_fn: Callable[..., Mapping[str, tf.Tensor]] | None, whole: int) -> None:
        self._target, self._derived_fn = target, derived_fn
        self._block = Blocks(self._trace, whole, whole).first
        none = np.zeros([0, target.size], target.dtype.as_numpy_dtype)
        state, derived = tf.nest.map_structure(
            lambda x: np.zeros([0, *x.shape[1:]], x.dtype.as_numpy_dtype), self._block.function.structured_outputs
        )
        self.like = Draw(state, derived, Chains.at(none, none[:, 0], none).stats())

    def __call__(self, chains: Chains) -> Draw:
        rows = split_rows(len(chains.position), self._block.size)
        blocks = [self._block.function(tf.constant(chains.position[index])) for index in rows]
        state, derived = tf.nest.map_structure(lambda *x: np.concatenate(x)[: len(chains.position)], *blocks)
        return Draw(state, derived, chains.stats())

    def pack(self, flat: Sequence[Any]) -> Draw:
        return tf.nest.pack_sequence_as(self.like, list(flat))

    def layout(self) -> dict[str, np.ndarray]:
        return dict(zip(path_names(self.like), tf.nest.flatten(self.like), strict=True))

    def _trace(self, num_chains: int) -> Any:
        def observe(position: tf.Tensor) -> tuple[Nest, dict[str, tf.Tensor]]:
            state = self._target.constrain(position)
            derived = {} if self._derived_fn is None else call(self._derived_fn, state)
            if not isinstance(derived, Mapping):
                raise ValueError(f"`derived_fn` returned a {type(derived).__name__}. Return a dict of named tensors.")
            derived = {name: tf.convert_to_tensor(value) for name, value in derived.items()}
            for name, value in derived.items():
                if name in variable_names(state):
                    raise ValueError(f"`derived_fn` returned {name!r}, which names a parameter. Choose another name.")
                if value.shape[:1] != [num_chains] or not value.shape.is_fully_defined():
                    raise ValueError(
                        f"`derived_fn` returned {name!r} with shape {value.shape} for {num_chains} chains. Keep the "
                        "chain axis first, and give it a static shape."
                    )
            return state, derived

        spec = tf.TensorSpec([num_chains, self._target.size], self._target.dtype)
        return tf.function(observe, autograph=False).get_concrete_function(spec)


def as_floats(draw: Draw) -> Nest:
    return tf.nest.map_structure(as_float, draw.monitored())


def columns(draw: Draw) -> np.ndarray:
    """`[chains, quantities]`."""
    return join_columns(as_floats(draw), 1)
