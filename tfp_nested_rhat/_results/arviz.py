"""A fit as an ArviZ object, and its history back from one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat._draws.labelled import NAMED, RUN_STATUS
from tfp_nested_rhat._draws.labels import CHAIN, DRAW, SUBCHAIN, SUPERCHAIN
from tfp_nested_rhat._results.history import Check
from tfp_nested_rhat._verdict.diagnosis import Diagnosis
from tfp_nested_rhat._verdict.status import Status

_HISTORY, _LEVELS = "history", ("tolerance", "alpha")


class Export:
    def __init__(
        self, diagnosis: Diagnosis, chains: str, coords: Mapping[str, Any], dims: Mapping[str, Sequence[str]]
    ) -> None:
        if chains not in ("all", "superchains"):
            raise ValueError(f'`chains` must be "all" or "superchains", but is {chains!r}.')
        self._arviz, self._xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")
        self._diagnosis, self._coords = diagnosis, {name: np.asarray(labels) for name, labels in coords.items()}
        self._dims = {name: [own] if isinstance(own, str) else list(own) for name, own in dims.items()}
        k, m, n = (int(x) for x in (diagnosis.num_superchains, diagnosis.num_subchains, diagnosis.num_draws))
        self._index: dict[str, Any]
        if chains == "all":
            self._index = {CHAIN: np.arange(k * m), DRAW: np.arange(n), SUPERCHAIN: (CHAIN, np.arange(k * m) // m)}
        else:
            self._index = {CHAIN: np.arange(k), DRAW: np.arange(m * n), SUBCHAIN: (DRAW, np.arange(m * n) // n)}

    def check_names(self, variables: dict[str, Array], observed: dict[str, np.ndarray]) -> None:
        shapes = {name: x.shape for name, x in observed.items()} | {n: x.shape[2:] for n, x in variables.items()}
        named = {dim for own in self._dims.values() for dim in own}
        if clashes := sorted(
            variables.keys() & (named | self._index.keys()) | named & {CHAIN, DRAW, SUPERCHAIN, SUBCHAIN}
        ):
            raise ValueError(
                f"The names {clashes} stand for two things, and ArviZ needs them as coordinates. Rename them."
            )
        for name, own in self._dims.items():
            if name not in shapes:
                raise ValueError(f"`dims` names {name!r}, but the variables are {list(shapes)}. Use one of those.")
            if len(set(own)) != len(own) or len(own) != len(shapes[name]):
                raise ValueError(
                    f"`dims` gives {own} for {name!r}, of shape {tuple(shapes[name])}. Give each of its axes a name "
                    "of its own."
                )
        sizes = {
            (dim, size)
            for name, shape in shapes.items()
            for dim, size in zip(self._axes(name, len(shape)), shape, strict=True)
        }
        for dim, labels in self._coords.items():
            if not (found := sorted(size for name, size in sizes if name == dim)):
                raise ValueError(f"`coords` names {dim!r}, which no variable has. Give it to one in `dims`.")
            if labels.ndim != 1 or found != [len(labels)]:
                raise ValueError(
                    f"`coords` has labels of shape {labels.shape} for {dim!r}, whose size is {found}. Give one label "
                    "to each index."
                )

    def build(
        self,
        groups: dict[str, dict[str, Array]],
        observed: dict[str, np.ndarray],
        history: Sequence[Check],
        num_warmup_steps: int,
    ) -> Any:
        diagnosis = self._diagnosis
        # NetCDF has no boolean attributes.
        attrs = {"inference_library": "tfp_nested_rhat", "converged": int(diagnosis.converged)}
        attrs |= {"tuning_steps": num_warmup_steps} | {name: float(getattr(diagnosis, name)) for name in _LEVELS}
        datasets = {group: self._of_draws(variables).assign_attrs(attrs) for group, variables in groups.items()}
        if observed:
            datasets["observed_data"] = self._dataset(
                {name: (self._axes(name, x.ndim), x) for name, x in observed.items()}
            )
        if history:
            fields = zip(Check._fields, zip(*history, strict=True), strict=True)
            datasets[_HISTORY] = self._xarray.Dataset({name: ("check", np.array(x)) for name, x in fields})
        if self._arviz.__version__.startswith("0."):
            return self._arviz.InferenceData(**datasets)
        return self._xarray.DataTree.from_dict(datasets)

    def _of_draws(self, variables: dict[str, Array]) -> Any:
        notes = {RUN_STATUS: Status(int(self._diagnosis.reason)).name} | ({NAMED: 1} if self._coords else {})
        shape = len(self._index[CHAIN]), len(self._index[DRAW])
        arrays = {
            name: (
                [CHAIN, DRAW, *self._axes(name, len(x.shape) - 2)],
                np.asarray(x).swapaxes(0, 1).reshape(*shape, *x.shape[2:]),
                notes,
            )
            for name, x in variables.items()
        }
        return self._dataset(arrays).assign_coords(self._index)

    def _dataset(self, arrays: dict[str, Any]) -> Any:
        data = self._xarray.Dataset(arrays)
        return data.assign_coords({dim: labels for dim, labels in self._coords.items() if dim in data.dims})

    def _axes(self, name: str, ndims: int) -> list[str]:
        """A log likelihood has only the first axes of its data, if each observation is a vector."""
        return self._dims.get(name, [f"{name}_dim_{i}" for i in range(ndims)])[:ndims]


def levels_of(data: Any) -> dict[str, float]:
    """The `tolerance` and `alpha` of the run, if `data` is an export that records them."""
    attrs = data["posterior"].attrs if "posterior" in data else data.attrs
    return {name: float(attrs[name]) for name in _LEVELS if name in attrs and "converged" in attrs}


def history_of(data: Any) -> tuple[list[Check], int]:
    """The checks of the run, and the length of its warmup."""
    if _HISTORY not in data:
        raise ValueError("`result` has no history group. Pass what `sample` returns, or the whole of its `to_arviz()`.")
    fields = [data[_HISTORY][name].to_numpy().tolist() for name in Check._fields]
    return [Check(*row) for row in zip(*fields, strict=True)], int(data["posterior"].attrs["tuning_steps"])
