"""A model that is written in NumPyro."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.arguments import read_seed
from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat._base.nests import Nest
from tfp_nested_rhat._models.inputs import Inputs
from tfp_nested_rhat._models.model import Model, check_data_names, refuse_mask
from tfp_nested_rhat._models.named import Named, fitted_parts, most_that_work

_Sites = dict[str, dict[str, Any]]


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """A model for `sample` or `Result.predict` from a NumPyro model. It runs in JAX, in JAX's present precision.

    Args:
      model: The function with `numpyro.sample` statements.
      *args: Its arguments, as for `MCMC.run`. `Sampler.run` takes new values for them by name.
      **kwargs: Likewise.
    """
    if not callable(model):
        raise ValueError(f"`model` is {model!r}. Pass the model's function uncalled, and its arguments after it.")
    return NumPyro(model, args, kwargs)


class NumPyro(Named):
    def __init__(self, fn: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        self._numpyro = import_extra("numpyro", "numpyro")
        from tfp_nested_rhat._engines.jax import Jax

        try:
            (signature := inspect.signature(fn)).bind(*args, **kwargs)
        except TypeError as error:
            raise ValueError(f"The arguments do not fit `model`: {error}. Pass them as to `MCMC.run`.") from error
        parameters = list(signature.parameters.values())
        names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        self._positional = [*names, *(f"args[{i}]" for i in range(len(args)))][: len(args)]
        self._arguments = dict(zip(self._positional, args, strict=True)) | dict(kwargs)
        is_open = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._known = None if is_open else list(dict.fromkeys([*self._positional, *(p.name for p in parameters)]))
        self._fn, self.engine, self.given, self._data = fn, Jax(), (fn, self._arguments), dict[str, Any]()
        for name, x in self._arguments.items():
            refuse_mask(name, x)

    def read(self) -> "NumPyro":
        def attempt(names: list[str]) -> None:
            self._tracing(names)._shapes_of(lambda model: model._potential_and_start()[1])

        names = [name for name, x in self._arguments.items() if _as_traced(x, self.engine.xp) is not None]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = self._tracing([])
            model._look_at_sites()
            return model._tracing(most_that_work(names, attempt))._with_shapes()

    def _tracing(self, names: Sequence[str]) -> "NumPyro":
        data = {name: _as_traced(self._arguments[name], self.engine.xp) for name in names}
        others = {name: x for name, x in self._arguments.items() if name not in data}
        layout = {name: x if x is None else str((x.shape, x.dtype)) for name, x in data.items()}
        return self._changed(_data=data, compiled_for=Inputs(others, layout).digest)

    def _shapes_of(self, fn: Callable[["NumPyro"], Nest]) -> Nest:
        return self.engine.shapes_of(lambda data: fn(self.holding(data)), self._data)

    def _look_at_sites(self) -> None:
        """Refuses what cannot be sampled, and notes the names."""
        sites = self._unrun_sites()
        for name, site in sites.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(f"The plate {name!r} is subsampled, so the density is random. Drop `subsample_size`.")
        self._summed_out = [name for name, site in sites.items() if _is_latent(site) and _is_discrete(site)]
        for name in self._summed_out:
            if not sites[name]["fn"].has_enumerate_support:
                raise ValueError(f"`{name}` is discrete, and NumPyro cannot sum it out. Observe it, or do so by hand.")
            import_extra("funsor", "numpyro")
        self.shapes = {n: np.shape(s["value"]) for n, s in sites.items() if _is_latent(s) and not _is_discrete(s)}
        if not self.shapes:
            raise ValueError("`model` has no continuous parameter. Give it a `numpyro.sample` that has no `obs`.")
        self.computed = [name for name, site in sites.items() if site["type"] == "deterministic"]
        if self._summed_out:
            # Those that depend on a variable that is summed out have no one value.
            summed = self._unrun_sites(enumerated=True)
            self.computed = [x for x in self.computed if np.shape(summed[x]["value"]) == np.shape(sites[x]["value"])]
        self.written_order = [name for name in sites if name in self.shapes or name in self.computed]
        self.dims = {name: dims for name, site in sites.items() if (dims := _plates(name, site))}

    def _with_shapes(self) -> "NumPyro":
        self._free = self._shapes_of(lambda model: model._potential_and_start()[1])
        self.dtype = np.result_type(*(x.dtype for x in self._free.values()))
        self._observe = self.engine.compile(lambda data: self.holding(data)._observed_values())
        return self

    # Running the model.

    def _run(self) -> Any:
        arguments = self._arguments | self._data
        args = [arguments.pop(name) for name in self._positional]
        with _unmask_unobserved(self._numpyro):
            return self._fn(*args, **arguments)

    def _sites(self, values: Mapping[str, Array], key: Any = 0, fn: Callable[[], Any] | None = None) -> _Sites:
        """With these `values`, and the other variables drawn. One that has no sampler is put near 0."""
        handlers = self._numpyro.handlers
        model = handlers.substitute(handlers.seed(fn or self._run, key), values)
        if not values:
            model = handlers.substitute(model, substitute_fn=self._numpyro.infer.init_to_sample)
        return handlers.trace(model).get_trace()

    def _unrun_sites(self, enumerated: bool = False) -> _Sites:
        """Traced, since running a model one operation at a time compiles each. Only their shapes may be read."""
        found, fn = {}, None
        if enumerated:
            funsor = import_extra("numpyro.contrib.funsor", "numpyro")
            depth = max(np.ndim(site["value"]) for site in self._unrun_sites().values())
            fn = funsor.enum(funsor.config_enumerate(self._run), -depth - 1)
        self.engine.shapes_of(lambda: found.update(self._sites({}, fn=fn)))
        return found

    def _potential_and_start(self) -> tuple[Callable[[Nest], Array], Nest]:
        """XLA drops the search for that start, since nothing reads it."""
        key, util = self.engine.seed(np.zeros(2)), self._numpyro.infer.util
        info = util.initialize_model(key, lambda: self._numpyro.handlers.seed(self._run, 0)(), validate_grad=False)
        return info.potential_fn, info.param_info.z

    def log_prob(self, free: Nest) -> Array:
        return -self.engine.vectorize(self._potential_and_start()[0])(free)

    def constrain(self, free: Nest) -> Nest:
        return {name: x for name, x in self.expand(free, None).items() if name in self.shapes}

    def expand(self, free: Nest, seed: Array) -> Nest:
        def of_one(free: Nest) -> Nest:
            model = self._numpyro.handlers.seed(self._run, 0)
            found = self._numpyro.infer.util.constrain_fn(model, (), {}, free, return_deterministic=True)
            return {name: found[name] for name in self.written_order}

        return self.engine.vectorize(of_one)(free)

    def unconstrain(self, state: Nest) -> Nest:
        def of_one(state: Nest) -> Nest:
            sites, biject_to = self._sites(state), self._numpyro.distributions.biject_to
            return {name: biject_to(sites[name]["fn"].support).inv(x) for name, x in state.items()}

        return self.engine.vectorize(of_one)(state)

    def free_like(self) -> Nest:
        return {name: np.zeros([1, *x.shape], x.dtype) for name, x in self._free.items()}

    def draw_prior(self, count: int, seed: Array) -> Nest:
        def of_one(pair: Array) -> Nest:
            sites = self._sites({}, self.engine.seed(pair))
            return {name: sites[name]["value"] for name in self.shapes}

        return self.engine.map(of_one, seed + np.random.default_rng(0).integers(2**31, size=(count, 2), dtype=np.int32))

    # Data.

    def data(self) -> dict[str, Nest]:
        return self._data

    def with_data(self, data: Mapping[str, Any]) -> "NumPyro":
        check_data_names(data, self._known, "arguments")
        for name, x in data.items():
            refuse_mask(f"data[{name!r}]", x)
        arrays = [name for name, x in self._arguments.items() if isinstance(x, np.ndarray) or self.engine.xp.owns(x)]
        new = {name: np.asarray(x) if name in arrays and x is not None else x for name, x in data.items()}
        changed = self._changed(_arguments=self._arguments | new)._tracing(list(self._data))
        return changed if changed.compiled_for == self.compiled_for else changed.read()

    def holding(self, data: dict[str, Nest]) -> "NumPyro":
        return self._changed(_data=data)

    def observed(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(x) for name, x in self._observe(self._data).items()}

    def _observed_values(self) -> dict[str, Array]:
        """A value that moves with the parameters was imputed, and is shown as NaN."""
        xp, free = self.engine.xp, self.free_like()
        states = self.constrain({name: np.concatenate([x, x + 1]) for name, x in free.items()})
        values = self.engine.vectorize(lambda x: {n: s["value"] for n, s in _data_sites(self._sites(x)).items()})
        return {n: xp.where(a == b, a, np.nan) if a.dtype.kind == "f" else a for n, (a, b) in values(states).items()}

    # After the fit.

    def _pointwise(self, draws: Nest) -> dict[str, np.ndarray]:
        def of_draw(state: Nest, _: Array) -> dict[str, Array]:
            sites = self._sites(state)
            factors = {name: site for name, site in sites.items() if site.get("is_observed")}
            return {
                name: site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])
                for name, site in (_data_sites(sites) or factors).items()
            }

        return self.engine.map_draws(of_draw, {name: draws[name] for name in self.shapes}, np.zeros(2, np.int32))

    def log_likelihood(self, draws: Nest, seed: np.ndarray) -> dict[str, np.ndarray]:
        """A row that is masked out has a term of 0 at every draw. The export knows such rows as NaN."""
        self._refuse_summed_out("log_likelihood")
        return {name: np.where(np.any(x, axis=(0, 1)), x, np.nan) for name, x in self._pointwise(draws).items()}

    def posterior_predictive(self, draws: Nest, seed: np.ndarray) -> dict[str, np.ndarray]:
        found = self._simulate({name: draws[name] for name in self.shapes}, seed)
        return {name: found[name] for name in self.observed()}

    def _refuse_summed_out(self, group: str) -> None:
        if self._summed_out:
            raise ValueError(
                f"`{group}=True` needs a term for each observation, which NumPyro does not give once "
                f"{self._summed_out} are summed out. Use a mixture distribution, such as `MixtureSameFamily`."
            )

    def _simulate(self, fitted: Mapping[str, Any], seed: np.ndarray) -> dict[str, np.ndarray]:
        """All but the `fitted` variables. An observed one is drawn anew too, given the data before it."""

        def of_draw(state: Nest, key: Array) -> dict[str, Array]:
            with self._numpyro.handlers.seed(rng_seed=key):
                sites = self._sites(state, self._numpyro.prng_key())
                redrawn = {name: _redraw(site, self._numpyro.prng_key()) for name, site in _data_sites(sites).items()}
            new = {n: s["value"] for n, s in sites.items() if s["type"] == "deterministic" or _is_latent(s)}
            return {name: (new | redrawn)[name] for name in sites if name in new | redrawn and name not in fitted}

        return self.engine.map_draws(of_draw, dict(fitted), seed)

    def predictor(self) -> Callable[[Nest, Any, Any], dict[str, Array]]:
        return functools.partial(_predict, list(self.shapes))


def _predict(parameters: list[str], draws: Nest, model: Any, seed: Any) -> dict[str, Array]:
    if not isinstance(model, NumPyro):
        raise ValueError(f"`model` is {model!r}. Pass `nr.from_numpyro(model, ...)` with the arguments for new rows.")
    shapes = {name: np.shape(site["value"]) for name, site in model._unrun_sites().items() if _is_latent(site)}
    with model.engine.on_host():
        found = model._simulate(fitted_parts(parameters, draws, shapes), read_seed(seed))
        return {name: model.engine.xp.asarray(x) for name, x in found.items()}


def _as_traced(x: Any, xp: Any) -> np.ndarray | None:
    """None unless it is an array or a float that loses nothing in JAX's type, as 64-bit times may."""
    if not (isinstance(x, float | np.ndarray) or xp.owns(x)) or not np.can_cast((x := np.asarray(x)).dtype, float):
        return None
    held, finite = np.array(xp.asarray(x)), np.isfinite(x)
    allowed = 1e-4 * (np.std(x[finite]) or np.abs(x[finite]).max()) if x.dtype.kind == "f" and finite.any() else 0
    return held if np.all(np.abs(held[finite].astype(float) - x[finite]) <= allowed) else None


def _is_latent(site: Mapping[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_discrete(site: Mapping[str, Any]) -> bool:
    return site["fn"].support.is_discrete


def _data_sites(sites: _Sites) -> _Sites:
    """Factors count as observed too, but have no values."""
    return {name: s for name, s in sites.items() if s.get("is_observed") and not s["infer"].get("is_auxiliary")}


def _redraw(site: Mapping[str, Any], key: Array) -> Array:
    """Where one distribution was broadcast over several observations, each gets a draw of its own."""
    fn = site["fn"]
    return fn.expand(np.broadcast_shapes(np.shape(site["value"]), fn.shape())[: -fn.event_dim or None]).sample(key)


def _plates(name: str, site: Mapping[str, Any]) -> list[str]:
    """The names of a site's axes, if it is in a plate."""
    if site["type"] != "sample" or not site["cond_indep_stack"]:
        return []
    shape, first = np.shape(site["value"]), np.ndim(site["value"]) - site["fn"].event_dim
    named = {first + frame.dim: frame for frame in site["cond_indep_stack"]}
    return [named[i].name if i in named and named[i].size == n else f"{name}_dim_{i}" for i, n in enumerate(shape)]


def _unmask_unobserved(numpyro: Any) -> Any:
    """`obs_mask` leaves a flat parameter under each value that is observed. With a density it changes no other."""

    class Unmask(numpyro.primitives.Messenger):
        def process_message(self, site: dict[str, Any]) -> None:
            while site["type"] == "sample" and site["name"].endswith(("_unobserved", "_unobserved_log_det")):
                if not isinstance(site["fn"], numpyro.distributions.MaskedDistribution):
                    return
                site["fn"] = site["fn"].base_dist

    return Unmask()
