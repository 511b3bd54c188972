"""A model with its data, traced for blocks of chains."""

import copy
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import Nest, flatten
from tfp_nested_rhat._engines.blocks import Blocks, Traced
from tfp_nested_rhat._models.coordinates import Coordinates
from tfp_nested_rhat._models.model import Model

_Built = TypeVar("_Built")


class Target(Coordinates):
    """Everything that is traced for it takes the data as its last arguments.

    Args:
      model: The model.
      start_points: They give the structure of the state, if the model does not.
      first_size: The number of chains with which a replica starts.
      whole: The number with which it ends.
      narrow: Whether a CPU may take them in blocks that fit its cache.
    """

    def __init__(self, model: Model, start_points: Nest, first_size: int, whole: int, narrow: bool = False) -> None:
        super().__init__(model, start_points)
        self.engine, self.whole = model.engine, whole
        self._built, self._placed, self._lock = dict[Hashable, Any](), dict[Any, list[Array]](), threading.RLock()
        self.density = Blocks(
            lambda size: self.trace(Coordinates.value_and_gradient, self.example(size)),
            self.dtype,
            first_size,
            whole,
            narrow and self.engine.compiles and self.engine.on_cpu(),
        )
        self.first_size = whole if self.density.is_fixed else first_size

    def of(self, model: Model) -> "Target":
        """For the same model with any data of the same shapes. The two share all that is compiled."""
        other = copy.copy(self)
        other.model, other.data, other._placed = model, model.data(), {}
        return other

    def once(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """What `build` returned when this `key` was first asked for, with whatever data."""
        with self._lock:
            if key not in self._built:
                self._built[key] = build()
        return self._built[key]

    def trace(self, fn: Callable[..., list[Array]], *like: np.ndarray) -> Traced:
        """`fn` gets coordinates that hold the traced data, and then arrays `like` these."""
        count = len(like)
        return self.engine.trace(lambda *x: fn(self.holding(x[count:]), *x[:count]), *like, *flatten(self.data))

    def data_on(self, device: Any = None) -> list[Array]:
        if device not in self._placed:
            self._placed[device] = [self.engine.place(x, device) for x in flatten(self.data)]
        return self._placed[device]
