"""The names of a fit's variables, of their axes, and of the places along those."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat._base.nests import AxisLabels
from tfp_nested_rhat._draws.labels import CHAIN, DRAW, SUBCHAIN, SUPERCHAIN


class Naming:
    """Checks a user's `coords` and `dims` against the `shapes` of the variables."""

    def __init__(
        self,
        coords: Mapping[str, Any] | None,
        dims: Mapping[str, Sequence[str]] | None,
        shapes: Mapping[str, Sequence[int]],
    ) -> None:
        self.coords = {name: _as_labels(labels) for name, labels in (coords or {}).items()}
        self._dims = {name: [own] if isinstance(own, str) else list(own) for name, own in (dims or {}).items()}
        self._shapes = shapes
        for name, own in self._dims.items():
            if name not in shapes:
                raise ValueError(f"`dims` names {name!r}, but the variables are {list(shapes)}. Use one of those.")
            if len(set(own)) != len(own) or len(own) != len(shapes[name]):
                raise ValueError(
                    f"`dims` gives {own} for {name!r}, of shape {tuple(shapes[name])}. Give each of its axes a name "
                    "of its own."
                )
        self._sizes = {pair for name, shape in shapes.items() for pair in zip(self.axes(name), shape, strict=True)}
        for dim, labels in self.coords.items():
            if not (found := sorted(size for name, size in self._sizes if name == dim)):
                raise ValueError(f"`coords` names {dim!r}, which no variable has. Give it to one in `dims`.")
            if labels.ndim != 1 or found != [len(labels)]:
                raise ValueError(
                    f"`coords` has labels of shape {labels.shape} for {dim!r}, whose size is {found}. Give one label "
                    "to each index."
                )

    @classmethod
    def over(
        cls,
        own_coords: Mapping[str, Any],
        own_dims: Mapping[str, Sequence[str]],
        coords: Mapping[str, Any] | None,
        dims: Mapping[str, Sequence[str]] | None,
        shapes: Mapping[str, Sequence[int]],
    ) -> "Naming":
        """With a user's names laid over those of the model's own that ArviZ can take."""
        taken = {*shapes, CHAIN, DRAW, SUPERCHAIN, SUBCHAIN}

        def fitting(name: str, axes: Sequence[str]) -> list[str]:
            usable = (dim not in taken and dim not in axes[:i] for i, dim in enumerate(axes))
            return [axes[i] if is_usable else f"{name}_dim_{i}" for i, is_usable in enumerate(usable)]

        own = {name: fitting(name, x) for name, x in own_dims.items() if 0 < len(x) == len(shapes.get(name, ()))}
        dims = own | dict(dims or {})
        sizes = cls(None, dims, shapes)._sizes
        fit = {dim: x for dim, x in own_coords.items() if {n for name, n in sizes if name == dim} == {len(x)}}
        return cls(fit | dict(coords or {}), dims, shapes)

    def axes(self, name: str, ndims: int | None = None) -> list[str]:
        """A log likelihood has only the first axes of its data, if each observation is a vector."""
        ndims = len(self._shapes[name]) if ndims is None else ndims
        return self._dims.get(name, [f"{name}_dim_{i}" for i in range(ndims)])[:ndims]

    def labels(self, name: str) -> AxisLabels:
        return {i: list(map(as_text, self.coords[dim])) for i, dim in enumerate(self.axes(name)) if dim in self.coords}

    def check_for_export(self, index: Collection[str]) -> None:
        """xarray turns a variable that is named like a dimension into its labels, and NetCDF fails in mid-write."""
        axes = {dim for dim, _ in self._sizes}
        if clashes := sorted(self._shapes.keys() & {*axes, *index} | axes & {CHAIN, DRAW, SUPERCHAIN, SUBCHAIN}):
            raise ValueError(
                f"The names {clashes} stand for two things, and ArviZ needs them as coordinates. Rename them."
            )
        names = dict[str, str]()
        for name in [*self._shapes, *axes]:
            if not isinstance(name, str) or stored(name) in ("", ".") or "\0" in name:
                raise ValueError(f"NetCDF cannot store the name {name!r}. Rename it, with plain text.")
            if (other := names.setdefault(stored(name), name)) != name:
                raise ValueError(
                    f"NetCDF cannot store both {other!r} and {name!r}, as a slash becomes a dot. Rename one."
                )
        for dim, labels in self.coords.items():
            if labels.dtype == object and len(kinds := {type(x).__name__ for x in labels}) > 1:
                raise ValueError(f"`coords` mixes {sorted(kinds)} for {dim!r}, which NetCDF cannot store. Use text.")

    def stored_labels(self, dim: str) -> tuple[str, np.ndarray, dict[str, str]]:
        """As xarray takes them. NetCDF holds no objects, and its dates have no time zone."""
        labels = self.coords[dim]
        if labels.dtype != object:
            return dim, labels, {}
        if not all(isinstance(x, datetime.date) for x in labels):
            plain = np.array(labels.tolist() if all(np.isscalar(x) for x in labels) else None)
            return dim, np.array(list(map(as_text, labels))) if plain.dtype == object else plain, {}
        zone = getattr(labels[0], "tzinfo", None) if len(labels) else None
        dates = import_extra("pandas", "arviz").to_datetime(labels, utc=True).tz_localize(None).to_numpy()
        return dim, dates, {"time_zone": "UTC", "original_time_zone": str(zone)} if zone else {}


def _as_labels(labels: Any) -> np.ndarray:
    """A tuple is one label, and not a row of them."""
    has_tuples = isinstance(labels, Sequence) and any(isinstance(x, tuple) for x in labels)
    return np.fromiter(labels, object) if has_tuples else np.asarray(labels)


def as_text(label: Any) -> str:
    """Inside a tuple, NumPy's scalars would show their types."""
    if isinstance(label, tuple):
        label = tuple(x.item() if isinstance(x, np.generic) else x for x in label)
    return str(label)


def stored(name: str) -> str:
    """To NetCDF a slash means a group, and NumPyro's `scope` puts one in names."""
    return name.replace("/", ".")
