"""The data that a model was pinned to."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from tfp_nested_rhat._base.nests import Nest

_Groups = dict[str, dict[str, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Observations:
    data: dict[str, np.ndarray]
    """Empty unless the model is a pinned joint distribution."""
    of_draws: Callable[[list[str], Nest], _Groups] | None = None
    """Takes names of ArviZ groups, and runs the model to fill them."""

    def evaluate(self, groups: list[str], draws: Nest) -> _Groups:
        if not groups:
            return {}
        if not self.data:
            raise ValueError(
                f"`{groups[0]}=True` needs to know which part of the model is data. Write it as a joint distribution, "
                "and sample its `experimental_pin`."
            )
        if self.of_draws is None:
            raise ValueError(
                f"`{groups[0]}=True` needs the model, which a pickled or copied result leaves behind. Call `to_arviz` "
                "first, and keep what it returns."
            )
        return self.of_draws(groups, draws)

    def __reduce__(self) -> Any:
        return Observations, (self.data,)
