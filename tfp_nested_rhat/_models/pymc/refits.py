"""New data for a PyMC model, without a change to the user's own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tfp_nested_rhat._models.model import check_data_names, in_dtype, read_data
from tfp_nested_rhat._models.pymc import graphs

_Arrays = Mapping[str, np.ndarray]


def updated(
    model: Any, shared: Mapping[str, Any], values: _Arrays, coords: _Arrays, data: Mapping[str, Any]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The `values` of the `shared` variables and the `coords`, as `pm.set_data` would leave them.

    A dim that changes its length loses its labels, unless `data` has new ones under its name.
    """
    names = [name for name in values if name in model.named_vars]
    check_data_names(data, None, "")
    labels = {dim: graphs.labels(tuple(x)) for dim, x in data.items() if dim in model.coords and dim not in names}
    new = read_data({name: x for name, x in data.items() if name not in labels}, names, "`pm.Data`")
    found = dict(values) | {name: _fitting(name, shared[name], x) for name, x in new.items()}
    lengths = {dim: len(x) for dim, x in labels.items()}
    for name in [*new, *names]:
        for dim, size in zip(model.named_vars_to_dims.get(name, ()), found[name].shape, strict=False):
            if dim is not None and lengths.setdefault(dim, size) != size:
                raise ValueError(
                    f"`data` makes {dim!r} {lengths[dim]} long, but {name!r} has {size} along it. Pass new values for "
                    "all that have this dim."
                )
    sizes = {model.dim_lengths[dim]: size for dim, size in lengths.items()}
    found |= {name: np.asarray(sizes[x], x.type.dtype) for name, x in shared.items() if x in sizes}
    return found, {dim: x for dim, x in coords.items() if lengths.get(dim, len(x)) == len(x)} | labels


def _fitting(name: str, variable: Any, x: Any) -> np.ndarray:
    x, shape = np.asarray(x), variable.type.shape
    if x.ndim != len(shape) or any(size not in (None, own) for size, own in zip(shape, x.shape, strict=True)):
        raise ValueError(f"`data[{name!r}]` has shape {x.shape}, but the model takes {shape}. Reshape it.")
    return in_dtype(name, x, np.dtype(variable.type.dtype))
