"""A model that is written in PyMC. It runs in JAX if all its operations can, and otherwise as PyTensor compiles it."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.arguments import read_seed
from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat._base.nests import Nest
from tfp_nested_rhat._engines.engine import Engine
from tfp_nested_rhat._models import pytensor_graphs as graphs
from tfp_nested_rhat._models.inputs import Inputs
from tfp_nested_rhat._models.model import Model, like_data, read_data
from tfp_nested_rhat._models.named import Named, fitted_parts, most_that_work

_OfOne = Callable[[Mapping[str, Array], Mapping[str, Array]], list[Array]]
"""From the values of one chain and the traced data to the outputs of a graph."""


def from_pymc(model: Any = None) -> Model:
    """A model for `sample` from a `pm.Model`, by default the one in context. It runs in PyMC's precision.

    `Sampler.run` takes new values for its `pm.Data`, and leaves the model's own as they are.
    """
    pm = import_extra("pymc", "pymc")
    if not isinstance(found := pm.Model.get_context(error_if_none=False) if model is None else model, pm.Model):
        raise ValueError(f"`model` is {model!r}. Pass a `pm.Model`, or call this inside `with pm.Model():`.")
    for rv in found.free_RVs:
        if np.dtype(rv.dtype).kind != "f":
            raise ValueError(
                f"`{rv.name}` is discrete ({rv.dtype}). Observe it, or sum it out with `pm.Mixture` or with "
                "`pymc_extras.marginalize`. If it stands for missing counts, leave those rows out."
            )
    for rv in found.observed_RVs:
        if graphs.is_minibatch(rv, found.rvs_to_values[rv]):
            raise ValueError(f"`{rv.name}` is subsampled, so the density is random. Drop `Minibatch` and `total_size`.")
    if not found.free_RVs:
        raise ValueError("`model` has no parameter. Give it a random variable that is not observed.")
    return PyMC(found)


class PyMC(Named):
    keeps_its_data = True

    def __init__(self, model: Any) -> None:
        self._pm, self._model = import_extra("pymc", "pymc"), model

    @property
    def given(self) -> tuple[Any, ...]:  # type: ignore[override]
        shared = graphs.shared_inputs(self._model).values()
        return list(self._model.named_vars), [x.get_value(borrow=True) for x in shared], self._model.coords

    def read(self) -> "PyMC":
        return PyMC(self._model)._build({name: x.get_value() for name, x in graphs.shared_inputs(self._model).items()})

    def _build(self, values: dict[str, np.ndarray]) -> "PyMC":
        """For these `values` of the shared variables."""
        model, self._values, self._shared = self._model, values, graphs.shared_inputs(self._model)
        self._rvs = {rv.name: rv for rv in model.free_RVs}
        self._value_vars = {name: model.rvs_to_values[rv] for name, rv in self._rvs.items()}
        self._outputs = model.replace_rvs_by_values([*model.free_RVs, *model.deterministics])
        self._logp = model.logp()
        self._draw_start = functools.cache(functools.partial(_initial_point_fn, model))
        self._free = dict(zip(self._rvs, self.free_starts(1, np.zeros(2, np.int32)).values(), strict=True))
        self._observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self._in_python = graphs.in_python(
            [*self._value_vars.values(), *self._shared.values()], [self._logp, *self._outputs, *self._observed.values()]
        )
        self._check_in_python()
        self.dtype = np.result_type(*self._free.values())
        self.computed = [x.name for x in model.deterministics]
        self.written_order = [name for name in model.named_vars if name in self._rvs or name in self.computed]
        self.coords = {dim: graphs.labels(x) for dim, x in model.coords.items() if x is not None}
        self.dims = {
            name: [dim or f"{name}_dim_{i}" for i, dim in enumerate(dims)]
            for name, dims in model.named_vars_to_dims.items()
        }
        self._choose_engine()
        self.compiled_for = self._digest(values)
        return self

    def _check_in_python(self) -> None:
        """JAX would pass over an index that is out of range, where PyMC raises an error."""
        with np.errstate(all="ignore"):
            _, *found = self._in_python(*(x[0] for x in self._free.values()), *self._values.values())
        self.shapes = {name: x.shape for name, x in zip(self._rvs, found, strict=False)}
        self._observed_values = dict(zip(self._observed, found[len(self._outputs) :], strict=True))

    def _choose_engine(self) -> None:
        import_extra("jax", "pymc")
        from tfp_nested_rhat._engines.jax import Jax

        @functools.cache
        def attempt(*names: str) -> tuple[_OfOne, _OfOne]:
            self._data = {name: self._values[name] for name in names}
            self._log_prob, self._expand = self._convert([self._logp]), self._convert(self._outputs)
            self.engine.shapes_of(lambda x, data: self.holding(data).value_and_gradient(x), self._free, self._data)
            self.engine.shapes_of(lambda x, data: self.holding(data).expand(x, None), self._free, self._data)
            return self._log_prob, self._expand

        self.engine, names = Jax(x64=True), [name for name in self._values if name in self._model.named_vars]
        try:
            with self.engine.running():
                names = most_that_work(names, lambda names: attempt(*names))
                self._log_prob, self._expand = attempt(*names)
        except Exception:
            self.engine, self._data = Engine(), {name: self._values[name] for name in names}
            gradient = self._pm.pytensorf.pytensor.grad(self._logp, list(self._value_vars.values()))
            self._log_prob, self._expand = self._convert([self._logp, *gradient]), self._convert(self._outputs)
        self._data = {name: self._values[name] for name in names}

    def _convert(self, outputs: Sequence[Any], inputs: Mapping[str, Any] | None = None) -> _OfOne:
        """A function of the unconstrained values, or else of the `inputs`, which are in the model's own space."""
        shapes = self.shapes if inputs else {name: x.shape[1:] for name, x in self._free.items()}
        inputs, names = inputs or self._value_vars, list(self._data)
        traced = {x: shapes[name] for name, x in inputs.items()}
        traced |= {self._shared[name]: np.shape(self._values[name]) for name in names}
        frozen = {x: self._values[name] for name, x in self._shared.items() if name not in names}
        frozen |= {self._model[name]: x for name, x in self._observed_values.items()}
        fn = graphs.convert(outputs, traced, frozen, self.engine.name, self._model.check_bounds)
        return lambda values, data: fn(*(values[name] for name in inputs), *(data[name] for name in names))

    def _digest(self, values: Mapping[str, np.ndarray]) -> bytes:
        return Inputs([x.shape if name in self._data else x for name, x in values.items()]).digest

    def _of_chains(self, fn: _OfOne, values: Nest) -> list[Array]:
        return self.engine.vectorize(lambda one: list(fn(one, self._data)))(values)

    # The density.

    def log_prob(self, free: Nest) -> Array:
        return self._of_chains(self._log_prob, free)[0]

    def value_and_gradient(self, free: Nest) -> tuple[Array, list[Array | None] | str]:
        if self.engine.compiles:
            return super().value_and_gradient(free)
        value, *gradient = self._of_chains(self._log_prob, free)
        return value, [gradient[list(self._rvs).index(name)] for name in sorted(free)]

    def constrain(self, free: Nest) -> Nest:
        return {name: x for name, x in self.expand(free, None).items() if name in self._rvs}

    def expand(self, free: Nest, seed: Array) -> Nest:
        return dict(zip([*self._rvs, *self.computed], self._of_chains(self._expand, free), strict=True))

    def unconstrain(self, state: Nest) -> Nest:
        transforms = ((rv, self._model.rvs_to_transforms[rv]) for rv in self._rvs.values())
        outputs = [rv if t is None else t.forward(rv, *rv.owner.inputs) for rv, t in transforms]
        return dict(zip(self._rvs, self._of_chains(self._convert(outputs, self._rvs), state), strict=True))

    def free_like(self) -> Nest:
        return self._free

    def free_starts(self, count: int, seed: np.ndarray) -> Nest:
        seeds = np.random.default_rng(seed.view(np.uint32)).integers(2**31, size=count).tolist()
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                points = list(map(self._draw_start("prior"), seeds))
            except (NotImplementedError, ValueError):
                points = list(map(self._draw_start("support_point"), seeds))
        return {name: np.stack([point[x.name] for point in points]) for name, x in self._value_vars.items()}

    # Data.

    def data(self) -> dict[str, Nest]:
        return self._data

    def with_data(self, data: Mapping[str, Any]) -> "PyMC":
        new = read_data(data, [name for name in self._values if name in self._model.named_vars], "`pm.Data`")
        values = self._values | {name: like_data(name, self._values[name], x) for name, x in new.items()}
        if self._digest(values) != self.compiled_for:
            return PyMC(self._model)._build(values)
        changed = self._changed(_values=values, _data={name: values[name] for name in self._data})
        changed._check_in_python()
        return changed

    def holding(self, data: dict[str, Nest]) -> "PyMC":
        return self._changed(_data=data)

    def observed(self) -> dict[str, np.ndarray]:
        return self._observed_values

    # After the fit.

    def _pointwise(self, draws: Nest) -> dict[str, np.ndarray]:
        terms = self._convert(self._model.logp([self._model[name] for name in self._observed], sum=False))
        rows = {name: np.concatenate(draws[name]) for name in self._rvs}
        found = self.engine.compile(
            lambda rows: self.engine.map(lambda one: list(terms(one, self._data)), self.unconstrain(rows))
        )(rows)
        shape = np.shape(draws[next(iter(rows))])[:2]
        return {
            n: np.reshape(np.asarray(x), (*shape, *x.shape[1:])) for n, x in zip(self._observed, found, strict=True)
        }

    def log_likelihood(self, draws: Nest, seed: np.ndarray) -> dict[str, np.ndarray]:
        return self._pointwise(draws) if self._observed else {}

    def posterior_predictive(self, draws: Nest, seed: np.ndarray) -> dict[str, np.ndarray]:
        fitted, frozen = (
            {x: draws[n] for n, x in self._rvs.items()},
            {x: self._values[n] for n, x in self._shared.items()},
        )
        return graphs.simulate([self._model[name] for name in self._observed], fitted, frozen, seed)

    def predictor(self) -> Callable[[Nest, Any, Any], dict[str, Array]]:
        return functools.partial(_predict, list(self._rvs))


def _initial_point_fn(model: Any, strategy: str) -> Callable[[int], dict[str, np.ndarray]]:
    """A user's `initval` comes first, and a flat prior has no draws."""
    flat = [rv for rv in model.free_RVs if type(rv.owner.op).__name__ in ("FlatRV", "HalfFlatRV")]
    overrides = {rv: "support_point" for rv in flat if model.rvs_to_initial_values[rv] is None}
    make = import_extra("pymc.initial_point", "pymc").make_initial_point_fn
    return make(model=model, overrides=overrides, default_strategy=strategy)


def _predict(parameters: list[str], draws: Nest, model: Any, seed: Any) -> dict[str, Array]:
    model = model._model if isinstance(model, PyMC) else model
    if not isinstance(model, import_extra("pymc", "pymc").Model):
        raise ValueError(f"`model` is {model!r}. Pass a `pm.Model` for the new rows, as after `pm.set_data`.")
    shapes = model.eval_rv_shapes()
    fitted = fitted_parts(parameters, draws, {rv.name: tuple(map(int, shapes[rv.name])) for rv in model.free_RVs})
    wanted = [x for x in model.named_vars.values() if x in {*model.basic_RVs, *model.deterministics}]
    wanted = [x for x in wanted if x.name not in fitted]
    return graphs.simulate(wanted, {model[name]: x for name, x in fitted.items()}, {}, read_seed(seed))
