"""The data of a fit, and the model's own names for their axes."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from tfp_nested_rhat._base.nests import Nest

_Groups = dict[str, dict[str, np.ndarray]]

Wanted: TypeAlias = bool | str | Sequence[str] | Mapping[str, str]
"""Whether to work out a group of the export, or else the quantities that it holds, perhaps under other names."""


@dataclasses.dataclass(frozen=True)
class Observations:
    data: dict[str, np.ndarray]
    """Empty unless the model tells which of its variables are observed."""
    coords: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    dims: dict[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    of_draws: Callable[[list[str], Nest], _Groups] | None = None
    """Takes names of ArviZ groups, and runs the model to fill them."""

    def groups(self, wanted: Mapping[str, Wanted], variables: dict[str, Any], draws: Nest) -> _Groups:
        """The posterior, which has the `variables` that no other group takes, and the groups that are `wanted`."""
        named = {group: _named(group, x, variables) for group, x in wanted.items() if x and isinstance(x, Collection)}
        taken = {name for own in named.values() for name in own.values()}
        groups = {"posterior": {name: x for name, x in variables.items() if name not in taken}}
        groups |= {group: {new: variables[name] for new, name in own.items()} for group, own in named.items()}
        if not (others := [group for group, asked in wanted.items() if asked and group not in named]):
            return groups
        if self.of_draws is None:
            raise ValueError(
                f"`{others[0]}=True` needs the model, which a pickled or copied result leaves behind. Call `to_arviz` "
                "first, and keep what it returns."
            )
        return groups | self.of_draws(others, draws)

    def __reduce__(self) -> Any:
        return Observations, (self.data, self.coords, self.dims)


def _named(group: str, wanted: Any, variables: Mapping[str, Any]) -> dict[str, str]:
    names = [wanted] if isinstance(wanted, str) else wanted
    names = dict(names) if isinstance(names, Mapping) else {name: name for name in names}
    if unknown := [name for name in names.values() if name not in variables]:
        raise ValueError(f"`{group}` names {unknown}, but the variables are {list(variables)}. Use one of those.")
    return names
