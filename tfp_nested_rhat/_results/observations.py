"""The data that a model was pinned to."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from tfp_nested_rhat._base.nests import Nest


@dataclasses.dataclass(frozen=True)
class Observations:
    data: dict[str, np.ndarray]
    """Empty unless the model is a pinned joint distribution."""
    of_draws: Callable[[str, Nest], dict[str, np.ndarray]] | None = None
    """Takes the name of an ArviZ group, and runs the model to fill it."""

    def evaluate(self, group: str, draws: Nest) -> dict[str, np.ndarray]:
        if not self.data:
            raise ValueError(
                f"`{group}=True` needs to know which part of the model is data. Write it as a joint distribution, and "
                "sample its `experimental_pin`."
            )
        if self.of_draws is None:
            raise ValueError(
                f"`{group}=True` needs the model, which a pickled or copied result leaves behind. Call `to_arviz` "
                "first, and keep what it returns."
            )
        return self.of_draws(group, draws)

    def __reduce__(self) -> Any:
        return Observations, (self.data,)
