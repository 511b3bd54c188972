"""Turning the graphs of a PyMC model into functions."""

import functools
import importlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat._base.machine import threads


def _pytensor(part: str = "") -> Any:
    return import_extra(f"pytensor.{part}".rstrip("."), "pymc")


def shared_inputs(model: Any) -> dict[str, Any]:
    """All that may change without the model being written anew: `pm.Data`, by name, and the lengths of dims."""
    roots = [*model.named_vars.values(), *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
    kind, names = _pytensor("tensor.sharedvar").TensorSharedVariable, {x: name for name, x in model.named_vars.items()}
    found = [x for x in _pytensor("graph").graph_inputs(roots) if isinstance(x, kind)]
    return {names.get(x, f"unnamed {i}"): x for i, x in enumerate(found)}


def is_minibatch(rv: Any, value: Any) -> bool:
    nodes = (x.owner for x in (rv, *_pytensor("graph").ancestors([value])) if x.owner)
    return any(type(node.op).__name__.startswith("Minibatch") for node in nodes)


def labels(coord: Sequence[Any]) -> np.ndarray:
    """PyMC holds them as a tuple, in which dates have lost their type."""
    index = importlib.import_module("pandas").Index(coord, tupleize_cols=False)
    return np.array(list(map(str, index))) if index.dtype.kind == "O" else np.asarray(index)


def _replace(outputs: Sequence[Any], replacements: Mapping[Any, Any]) -> list[Any]:
    return _pytensor().clone_replace(list(outputs), dict(replacements), rebuild_strict=False)


def in_python(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
    """It is slow to run and quick to build."""
    stand_ins = {x: x.type() for x in inputs}
    return _function(list(stand_ins.values()), _replace(outputs, stand_ins), "FAST_COMPILE")


def convert(
    outputs: Sequence[Any],
    traced: Mapping[Any, tuple[int, ...]],
    frozen: Mapping[Any, np.ndarray],
    engine: str,
    check_bounds: bool,
) -> Callable[..., list[Any]]:
    """A function of the `traced` variables, which have these shapes. The `frozen` ones have these values."""
    inputs, outputs = _specialize(outputs, traced, frozen)
    # Left alone, JAX would skip PyMC's checks, and find a density where a parameter is out of its range.
    checks = "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    if engine != "jax":
        return _function(inputs, outputs, _pytensor("compile.mode").get_default_mode().including(checks))
    graph = _pytensor("graph").FunctionGraph(inputs, outputs, clone=True)
    _pytensor("compile.mode").JAX.including(checks).optimizer.rewrite(graph)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipping")
        return _jax_funcify()(graph)


def simulate(
    wanted: Sequence[Any], fitted: Mapping[Any, np.ndarray], frozen: Mapping[Any, np.ndarray], seed: np.ndarray
) -> dict[str, np.ndarray]:
    """Draws of the `wanted` variables, by name, for `[N, chains, ...]` draws of the `fitted` ones."""
    inputs, outputs = _specialize(wanted, {rv: x.shape[2:] for rv, x in fitted.items()}, frozen)
    random = seed.view(np.uint32).tolist()
    compile = import_extra("pymc.pytensorf", "pymc").compile
    fn = compile(inputs, outputs, random_seed=random, mode="FAST_COMPILE", on_unused_input="ignore")
    shape = next(iter(fitted.values())).shape[:2]
    rows = [fn(*(x[index] for x in fitted.values())) for index in np.ndindex(*shape)]
    columns = zip(wanted, zip(*rows, strict=True), strict=True)
    return {x.name: np.reshape(column, (*shape, *np.shape(column[0]))) for x, column in columns}


def _specialize(
    outputs: Sequence[Any], traced: Mapping[Any, tuple[int, ...]], frozen: Mapping[Any, np.ndarray]
) -> tuple[list[Any], list[Any]]:
    """JAX needs every shape as a number, which PyTensor can work out once those of the inputs are."""
    tensor = _pytensor("tensor")
    inputs = {x: tensor.tensor(dtype=x.dtype, shape=tuple(shape)) for x, shape in traced.items()}
    constants = {x: tensor.constant(np.asarray(value, x.dtype)) for x, value in frozen.items()}
    return list(inputs.values()), _replace(outputs, inputs | constants)


def _function(inputs: list[Any], outputs: list[Any], mode: Any) -> Callable[..., list[np.ndarray]]:
    return _pytensor().function(inputs, outputs, mode=mode, on_unused_input="ignore")


@functools.cache
def _jax_funcify() -> Callable[..., Any]:
    """Importing it switches all of JAX to 64 bits, which is undone."""
    jax = import_extra("jax", "pymc")
    was_x64 = _global_x64(jax)
    funcify = _pytensor("link.jax.dispatch").jax_funcify
    jax.config.update("jax_enable_x64", was_x64)
    # Truncated and censored normals need it, and PyTensor would look for it in TFP.
    if erfcx := getattr(importlib.import_module("jax.scipy.special"), "erfcx", None):
        funcify.register(_pytensor("scalar.math").Erfcx, lambda *_, **__: erfcx)
    return funcify


def _global_x64(jax: Any) -> bool:
    """A new thread is outside every context that sets it."""
    return threads().submit(lambda: jax.config.jax_enable_x64).result()
