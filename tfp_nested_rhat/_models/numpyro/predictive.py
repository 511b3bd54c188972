"""New data from a NumPyro model, for each draw of a fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat._jax.indices import Checked
from tfp_nested_rhat._models.matching import Fit, Variable
from tfp_nested_rhat._models.numpyro import sites
from tfp_nested_rhat._models.numpyro.sites import Site, Sites


def predict(
    fit: Fit, draws: Mapping[str, Any], model: Callable[[], Any], own: Sites, seed: np.ndarray
) -> dict[str, np.ndarray]:
    """The `model` has the sites `own`. NumPyro cannot give a value to a deterministic one inside a `scan`."""
    variables = {
        name: Variable(np.shape(site["value"]), sites.is_latent(site), is_series=sites.in_scan(site))
        for name, site in own.items()
        if sites.is_latent(site) or (site["type"] == "deterministic" and not sites.in_scan(site))
    }
    taken = fit.match(draws, variables)
    named = [name for name, site in own.items() if site["type"] == "deterministic" or sites.is_latent(site)]
    wanted = {*(name for name in named if name not in taken or taken[name].is_news), *sites.with_data(own)}
    values = {name: x.draws for name, x in taken.items()}
    return simulate(model, [name for name in own if name in wanted], values, seed, Checked)


def simulate(
    model: Callable[[], Any], wanted: Sequence[str], draws: Mapping[str, Any], seed: np.ndarray, compiler: Any
) -> dict[str, np.ndarray]:
    """The `wanted` sites. An observed one is drawn anew, while those that depend on it get its data."""
    jax, model = import_extra("jax", "numpyro"), sites.numpyro().handlers.substitute(model, substitute_fn=_redraw)

    def of_draw(row: tuple[dict[str, Array], Array]) -> list[Array]:
        key = jax.random.wrap_key_data(row[1], impl="threefry2x32")
        found = sites.trace(model, row[0], key)
        return [_value(found[name], key) for name in wanted]

    shape = np.shape(next(iter(draws.values())))[:2]
    rows = {name: np.concatenate(np.asarray(x)) for name, x in draws.items()}
    keys = np.random.default_rng(seed.view(np.uint32)).integers(2**32, size=(np.prod(shape), 2), dtype=np.uint32)
    found = compiler(lambda *arrays: jax.lax.map(of_draw, arrays))(rows, keys)
    return dict(zip(wanted, jax.tree.map(lambda x: np.asarray(x).reshape(*shape, *x.shape[1:]), found), strict=True))


def _redraw(site: dict[str, Any]) -> None:
    """Puts a point mass on new data in place of an observed site's distribution. That must be done while the model
    runs, since a `scan` stacks the distributions of its steps into one that may not sample."""
    if sites.with_data({site["name"]: site}):
        numpyro, fn, shape = sites.numpyro(), site["fn"], sites.whole_shape(site)
        new = fn.expand(shape[: len(shape) - fn.event_dim]).sample(numpyro.prng_key())
        site["fn"] = numpyro.distributions.Delta(new, event_dim=fn.event_dim)


def _value(site: Site, key: Array) -> Array:
    if not site.get("is_observed"):
        return site["value"]
    new = site["fn"].sample(key)
    if (steps := site.get("given_steps")) is None:
        return new
    # Past its data a series was simulated already, and each step has been passed on to the next.
    past = slice(len(new) - steps) if sites.is_reversed(site) else slice(steps, None)
    return new.at[past].set(sites.whole_value(site)[past].astype(new.dtype))
