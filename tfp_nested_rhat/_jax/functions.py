"""The core's functions as JAX users call them: whichever backend does the work, they return JAX arrays."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from tfp_nested_rhat._api import clusters, local, multivariate, rstar, stored
from tfp_nested_rhat._base.front_doors import published
from tfp_nested_rhat._base.nests import Nest, flatten, map_structure, unflatten
from tfp_nested_rhat._draws import superchains
from tfp_nested_rhat._draws.parts import map_arrays, map_parts
from tfp_nested_rhat._jax import backend
from tfp_nested_rhat._tfp.chees import chees_hmc_on
from tfp_nested_rhat._verdict.diagnosis import convert

_Function = TypeVar("_Function", bound=Callable[..., Any])


def returning_arrays(fn: _Function) -> _Function:
    @functools.wraps(fn)
    def run(*args: Any, **kwargs: Any) -> Nest:
        return convert(backend.asarray, fn(*args, **kwargs))

    return cast(_Function, run)


def on_any_mesh(fn: _Function, keeps_sharding: bool = False) -> _Function:
    """Leaves the sharding inside `fn` to the compiler, where a mesh with explicit axes would want it spelled out.

    The results are on every device, or if `fn` `keeps_sharding`, sharded along their first axis like its arguments.
    """

    @functools.wraps(fn)
    def run(*args: Any, **kwargs: Any) -> Nest:
        if backend.owns(ids := kwargs.get("superchain_ids")) and not backend.is_traced(ids):
            # Labels are checked on the host, which tracing them would rule out.
            kwargs["superchain_ids"] = np.asarray(ids)
        parts = flatten([args, kwargs])
        arrays = {i: x for i, x in enumerate(parts) if backend.owns(x)}
        first = next((x for x in arrays.values() if any(jax.typeof(x).sharding.spec)), None)
        if first is None:
            return fn(*args, **kwargs)
        sharding = (jax.typeof(first) if backend.is_traced(first) else first).sharding
        arrays = {i: x for i, x in arrays.items() if not jax.typeof(x).sharding.mesh.empty}

        def with_auto_axes(arrays: dict[int, Any]) -> Nest:
            new_args, new_kwargs = unflatten([args, kwargs], [arrays.get(i, x) for i, x in enumerate(parts)])
            return fn(*new_args, **new_kwargs)

        spec = jax.sharding.PartitionSpec(*sharding.spec[: int(keeps_sharding)])
        out_sharding = jax.sharding.NamedSharding(sharding.mesh, spec)
        return jax.jit(jax.sharding.auto_axes(with_auto_axes, out_sharding=out_sharding))(arrays)

    return cast(_Function, run)


def on_the_host(fn: _Function) -> _Function:
    """For tests, which need float64. NumPy does the work, and a traced function calls back for it."""

    @functools.wraps(fn)
    def run(*args: Any, **kwargs: Any) -> Nest:
        arguments = inspect.signature(fn).bind(*args, **kwargs).arguments
        return _call_on_host(lambda named: fn(**named.pop("layout", {}), **named), dict(arguments))

    return returning_arrays(cast(_Function, run))


def _call_on_host(fn: Callable[[Nest], Nest], arguments: dict[str, Any]) -> Nest:
    traced = {name: x for name, x in arguments.items() if any(map(backend.is_traced, flatten(x)))}
    if fixed := traced.keys() - {"chains_states", "state"}:
        raise ValueError(
            f"`{min(fixed)}` is traced. Pass a plain value, name it in `static_argnames`, or call outside `jit`."
        )

    def call(parts: list[Any]) -> Nest:
        named = arguments | unflatten(traced, parts)
        return fn({name: map_parts(_to_numpy, x) for name, x in named.items()})

    if not traced:
        return call([])
    parts = flatten(traced)
    like = map_structure(backend.asarray, call([np.ones(x.shape, x.dtype) for x in parts]))
    specs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in flatten(like)]

    def call_back(*parts: Any) -> list[np.ndarray]:
        return [np.asarray(x, spec.dtype) for x, spec in zip(flatten(call(list(parts))), specs, strict=True)]

    return unflatten(like, jax.pure_callback(call_back, specs, *parts, vmap_method="sequential"))


def _to_numpy(x: Any) -> Any:
    return np.asarray(x) if backend.owns(x) and not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x


def _public(fn: _Function) -> _Function:
    return published(fn, __name__)


nested_rhat = _public(on_any_mesh(returning_arrays(stored.nested_rhat)))
diagnose = _public(on_the_host(stored.diagnose))
local_nested_rhat = _public(on_the_host(local.local_nested_rhat))
multivariate_nested_rhat = _public(on_the_host(multivariate.multivariate_nested_rhat))
nested_rstar = _public(on_the_host(rstar.nested_rstar))
cluster_superchains = _public(on_the_host(clusters.cluster_superchains))
chees_hmc = _public(chees_hmc_on("jax"))


@_public
@functools.wraps(superchains.init_superchains)
def init_superchains(start_points: Nest, num_subchains: int) -> Nest:
    repeat = on_any_mesh(superchains.init_superchains, keeps_sharding=True)
    return repeat(map_arrays(backend.asarray, start_points), num_subchains)
