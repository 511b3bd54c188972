"""New data from a PyMC model, for each draw of a fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tfp_nested_rhat._base.arguments import read_seed
from tfp_nested_rhat._models.matching import Axes, Fit, Taken, Variable
from tfp_nested_rhat._models.pymc import graphs
from tfp_nested_rhat._models.pymc.graphs import as_tensor, in_place_of, pymc, pytensor


def axes(dims: Mapping[str, Sequence[str]], coords: Mapping[str, np.ndarray]) -> dict[str, Axes]:
    """A dim that a variable has twice gets two names."""
    return {
        name: {dim + "'" * list(own[:i]).count(dim): coords.get(dim) for i, dim in enumerate(own)}
        for name, own in dims.items()
    }


def predict(fit: Fit, draws: Mapping[str, Any], model: Any, seed: Any) -> dict[str, np.ndarray]:
    values = {x: x.get_value(borrow=True) for x in graphs.shared_inputs(model).values()}
    own = axes(graphs.dims(model), graphs.coords(model))
    unobserved = [*model.free_RVs, *(x for x in model.deterministics if x.name in fit.parameters)]
    variables = {
        x.name: Variable(shape, x in model.free_RVs, own.get(x.name, {}), _joint_axes(x))
        for x, shape in zip(unobserved, _shapes(unobserved, values), strict=True)
    }
    taken = fit.match(draws, variables)
    wanted = [x for x in model.named_vars.values() if x in {*model.basic_RVs, *model.deterministics}]
    wanted = [x for x in wanted if x.name not in taken or taken[x.name].is_news]
    return simulate(model, wanted, taken, values, read_seed(seed))


def simulate(
    model: Any, wanted: Sequence[Any], taken: Mapping[str, Taken], values: Mapping[Any, np.ndarray], seed: np.ndarray
) -> dict[str, np.ndarray]:
    """The `wanted` variables by name, for these `values` of the shared ones.

    An observed variable is drawn anew, while those that depend on it get its data.
    """
    fixed = dict(values) | _observed_parents(model, values)
    inputs = {x: graphs.stand_in(x) for x in [*fixed, *map(model.__getitem__, taken)]}

    def passed_on(x: Any, drawn: Any) -> Any:
        if x.name in taken and x in inputs and not (known := taken[x.name].known).all():
            return in_place_of(x, pytensor("tensor").where(known, inputs[x], as_tensor(drawn)))
        return in_place_of(x, inputs[x]) if x in inputs else drawn

    drawn, passed = _rebuild(wanted, passed_on)
    outputs = [drawn[x] if x in model.observed_RVs else passed[x] for x in wanted]
    for i, x in enumerate(wanted):
        if (part := model.named_vars.get(f"{x.name}_observed")) in fixed and x in model.deterministics:
            # Data with gaps are put together from two parts.
            outputs[i] = pytensor("graph.replace").graph_replace(outputs[i], {passed[part]: drawn[part]}, strict=False)
    _refuse_flat(outputs)
    options = {"random_seed": seed.view(np.uint32).tolist(), "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    fn = pymc("pytensorf").compile(list(inputs.values()), list(map(as_tensor, outputs)), **options)
    draws = [x.draws.astype(model[name].type.dtype, copy=False) for name, x in taken.items()]
    found, shape = {}, draws[0].shape[:2]
    for index in np.ndindex(*shape):
        for x, value in zip(wanted, fn(*fixed.values(), *(x[index] for x in draws)), strict=True):
            if x.name not in found:
                found[x.name] = np.empty([*shape, *value.shape], value.dtype)
            found[x.name][index] = value
    return found


def _rebuild(wanted: Sequence[Any], passed_on: Callable[[Any, Any], Any]) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """A copy of each variable, and what takes its place for those that depend on it."""
    graph = pytensor("graph").FunctionGraph(outputs=list(wanted), clone=False)
    drawn, passed = {}, {x: passed_on(x, x) for x in graph.inputs}
    for node in graph.toposort():
        copy = node.clone_with_new_inputs([passed.get(x, x) for x in node.inputs], strict=False)
        for x, new in zip(node.outputs, copy.outputs, strict=True):
            new.name, drawn[x], passed[x] = x.name, new, passed_on(x, new)
    return drawn, passed


def _observed_parents(model: Any, values: Mapping[Any, np.ndarray]) -> dict[Any, np.ndarray]:
    """Their data. Data of another shape than their variable are left over from other rows, and do not count."""
    below = [x for y in model.named_vars.values() if y.owner for x in y.owner.inputs]
    ancestors = set(pytensor("graph").ancestors(below))
    parents = [rv for rv in model.observed_RVs if rv in ancestors]
    data = graphs.in_python(list(values), [as_tensor(model.rvs_to_values[rv], rv) for rv in parents])(*values.values())
    found = {}
    for rv, x, shape in zip(parents, data, _shapes(parents, values), strict=True):
        if all(size in (1, own) for size, own in zip(shape, x.shape, strict=True)):
            found[rv] = x.astype(rv.type.dtype)
    return found


def _shapes(variables: Sequence[Any], values: Mapping[Any, np.ndarray]) -> list[tuple[int, ...]]:
    fn = graphs.in_python(list(values), [as_tensor(x).shape for x in variables])
    return [tuple(shape.tolist()) for shape in fn(*values.values())]


def _joint_axes(x: Any) -> Sequence[int]:
    if not hasattr(x.type, "dims"):
        return range(x.ndim - (getattr(x.owner.op, "ndim_supp", None) or 0), x.ndim)
    source = x.owner.inputs[0] if type(x.owner.op).__name__ == "Transpose" else x
    return [i for i, dim in enumerate(x.dims) if dim in getattr(source.owner.op, "core_dims", [(), ()])[1]]


def _refuse_flat(outputs: Sequence[Any]) -> None:
    for x in pytensor("graph").ancestors(outputs):
        if x.owner and "Flat" in type(x.owner.op).__name__ and x is x.owner.outputs[-1]:
            raise ValueError(f"`{x.name}` is flat, so what the fit lacks of it cannot be drawn. Give it a prior.")
