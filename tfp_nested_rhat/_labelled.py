"""Reading xarray and ArviZ objects. Neither is imported here: whoever holds such an object has done that."""

import sys
from typing import Any

import numpy as np

from tfp_nested_rhat._status import Status

SUPERCHAIN = "superchain"
RUN_STATUS = "nested_rhat_status"
_SEEN_BY_THE_SAMPLER = (Status.UNCONFIRMED, Status.UNCALIBRATED, Status.DRIFTING, Status.STUCK, Status.BAD_GRADIENT)


def is_instance(x: Any, module: str, name: str) -> bool:
    # `vars` skips the lazy attributes with which ArviZ 1.x warns of removed classes.
    return module in sys.modules and isinstance(x, vars(sys.modules[module]).get(name, ()))


def unwrap(chains_states: Any) -> Any:
    """A dict of `DataArray`s for a dataset or an ArviZ object; anything else as it is."""
    tree = is_instance(chains_states, "xarray", "DataTree")
    if tree and "posterior" not in chains_states.children and chains_states.data_vars:
        return dict(chains_states.data_vars)
    if tree or is_instance(chains_states, "arviz", "InferenceData"):
        if "posterior" not in chains_states:
            raise ValueError(f"`chains_states` has no posterior group, only {list(chains_states)}. Pass one group.")
        return dict(chains_states["posterior"].data_vars)
    return dict(chains_states.data_vars) if is_instance(chains_states, "xarray", "Dataset") else chains_states


def is_labelled(x: Any) -> bool:
    return is_instance(x, "xarray", "DataArray")


def draws_first(x: Any) -> np.ndarray:
    if not {"chain", "draw"} <= set(x.dims):
        raise ValueError(
            f"`chains_states` has the variable {x.name!r} with dimensions {x.dims}. It needs both 'chain' and 'draw': "
            "rename them, or select with `isel(draw=[-1])`, which keeps the dimension."
        )
    return x.transpose("draw", "chain", ...).to_numpy()


def superchain_ids(parts: list[Any]) -> np.ndarray | None:
    """The coordinate that `Result.to_arviz` writes, if the parts have it."""
    found = [x.coords[SUPERCHAIN] for x in parts if is_labelled(x) and SUPERCHAIN in x.coords]
    if any(ids.dims != ("chain",) or not np.array_equal(ids, found[0]) for ids in found):
        raise ValueError(
            f"The {SUPERCHAIN!r} coordinate of `chains_states` must run along 'chain', and be the same for every "
            "variable. Assign it again, or pass `superchain_ids`."
        )
    return found[0].to_numpy() if found else None


def run_status(parts: list[Any]) -> Status:
    """A failure that the sampler saw, and that its exported draws may not show."""
    names = {str(x.attrs.get(RUN_STATUS)) for x in parts if is_labelled(x)}
    return max((status for status in _SEEN_BY_THE_SAMPLER if status.name in names), default=Status.OK)
