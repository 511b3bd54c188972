"""Reading and rewriting the graphs of a PyMC model."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat._results.naming import as_text


def pytensor(part: str = "") -> Any:
    return import_extra(f"pytensor.{part}".rstrip("."), "pymc")


def pymc(part: str = "") -> Any:
    return import_extra(f"pymc.{part}".rstrip("."), "pymc")


def model_type() -> type:
    """In PyMC 6 a frozen model is no `pm.Model`."""
    return getattr(pymc("model.core"), "BaseModel", pymc().Model)


def shared_inputs(model: Any) -> dict[str, Any]:
    """All that may change without the model being written anew: `pm.Data`, by name, and the lengths of dims."""
    roots = [*model.named_vars.values(), *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
    names = {x: name for name, x in model.named_vars.items()}
    shared = (x for x in pytensor("graph").graph_inputs(roots) if hasattr(x, "get_value"))
    found = [x for x in shared if isinstance(x.get_value(borrow=True), np.ndarray)]
    return {names.get(x, f"unnamed {i}"): x for i, x in enumerate(found)}


def is_minibatch(rv: Any, value: Any) -> bool:
    nodes = (x.owner for x in (rv, *pytensor("graph").ancestors([value])) if x.owner)
    return any(type(node.op).__name__.startswith("Minibatch") for node in nodes)


def angles(model: Any) -> list[Any]:
    """The unconstrained values that PyMC wraps round a circle."""
    transforms = {rv: getattr(model.rvs_to_transforms[rv], "name", None) for rv in model.free_RVs}
    return [as_tensor(model.rvs_to_values[rv]) for rv, name in transforms.items() if name == "circular"]


def coords(model: Any) -> dict[str, np.ndarray]:
    return {dim: labels(x) for dim, x in model.coords.items() if x is not None}


def labels(coord: Sequence[Any]) -> np.ndarray:
    """PyMC holds them as a tuple, in which dates have lost their type."""
    index = importlib.import_module("pandas").Index(coord, tupleize_cols=False)
    return np.array(list(map(as_text, index))) if index.dtype.kind == "O" else np.asarray(index)


def dims(model: Any) -> dict[str, list[str]]:
    return {
        name: [dim or f"{name}_dim_{i}" for i, dim in enumerate(own)] for name, own in model.named_vars_to_dims.items()
    }


def as_tensor(x: Any, order: Any = None) -> Any:
    """A variable of `pymc.dims` as a plain one, with its axes in the `order` that they have in another."""
    if not hasattr(x.type, "dims"):
        return x
    return x.transpose(*(dim for dim in getattr(order, "dims", ()) if dim in x.dims), ...).values


def in_place_of(x: Any, tensor: Any) -> Any:
    """The reverse of `as_tensor`."""
    return pytensor("xtensor").as_xtensor(tensor, dims=x.dims) if hasattr(x.type, "dims") else tensor


def stand_in(x: Any, shape: Sequence[int] | None = None) -> Any:
    return pytensor("tensor").tensor(dtype=x.type.dtype, shape=tuple(x.type.shape if shape is None else shape))


def replace(outputs: Sequence[Any], tensors: Mapping[Any, Any]) -> list[Any]:
    """PyMC clones shared variables along with some graphs. A clone keeps the container, and is replaced too."""
    outputs, replacements = list(map(as_tensor, outputs)), {x: in_place_of(x, new) for x, new in tensors.items()}
    shared = {x.container: new for x, new in replacements.items() if hasattr(x, "container")}
    clones = (x for x in pytensor("graph").graph_inputs(outputs) if getattr(x, "container", None) in shared)
    replacements |= {x: shared[x.container] for x in clones}
    return pytensor("graph.replace").clone_replace(outputs, replacements, rebuild_strict=False)


def specialize(
    outputs: Sequence[Any], traced: Mapping[Any, tuple[int, ...]], frozen: Mapping[Any, np.ndarray]
) -> tuple[list[Any], list[Any]]:
    """JAX needs every shape as a number, which PyTensor can work out once those of the inputs are."""
    inputs = {x: stand_in(x, shape) for x, shape in traced.items()}
    constants = {x: pytensor("tensor").constant(np.asarray(value, x.type.dtype)) for x, value in frozen.items()}
    return list(inputs.values()), replace(outputs, inputs | constants)


def in_python(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
    """It is slow to run and quick to build. It makes none of PyMC's checks of parameters."""
    stand_ins = {x: stand_in(x) for x in inputs}
    mode = pytensor("compile.mode").get_mode("FAST_COMPILE").including("local_remove_check_parameter")
    return pytensor().function(list(stand_ins.values()), replace(outputs, stand_ins), mode, on_unused_input="ignore")


def is_rejection(error: Exception) -> bool:
    """Whether it says that a point has no density, and not that the model is wrong."""
    if isinstance(error, np.linalg.LinAlgError | ArithmeticError | pymc("logprob.utils").ParameterValueError):
        return True
    return isinstance(error, ValueError) and any(x in str(error).lower() for x in ("infs or nans", "domain error"))
