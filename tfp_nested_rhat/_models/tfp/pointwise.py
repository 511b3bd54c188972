"""What a pinned joint distribution says of each observation, at each draw."""

import warnings
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import Nest, by_name
from tfp_nested_rhat._engines.engine import Engine
from tfp_nested_rhat._models.named import impossible
from tfp_nested_rhat._models.tfp.predictive import sample_like, unmasked
from tfp_nested_rhat._tfp.internals import core, has_volume, is_a, is_elementwise_transform, pinned_parts
from tfp_nested_rhat._tfp.substrates import substrate_of


def observed_data(pinned: Any) -> dict[str, np.ndarray]:
    """An `IncrementLogProb` is pinned to no values, and is no observation."""
    return {name: array for name, x in by_name(dict(pinned.pins)).items() if (array := np.array(x)).size}


def posterior_predictive(engine: Engine, pinned: Any, draws: Nest, seed: np.ndarray) -> dict[str, np.ndarray]:
    """`[N, chains, ...]` arrays by name."""

    def of_draw(state: Nest, seed: Array) -> dict[str, Array]:
        parts = _observations(pinned, state)
        seeds = substrate_of(pinned).tfp.random.split_seed(seed, len(parts))
        pairs = zip(parts.items(), seeds, strict=True)
        return by_name({name: sample_like(engine.xp, unmasked(d), x, s) for (name, (d, x)), s in pairs})

    return engine.map_draws(of_draw, draws, seed)


def log_likelihood(engine: Engine, pinned: Any, draws: Nest, seed: np.ndarray) -> dict[str, np.ndarray]:
    """`[N, chains, ...]` arrays by name, which are NaN for the rows that are masked out at every draw."""

    def of_draw(state: Nest, _: Array) -> dict[str, tuple[Array, Array]]:
        if extra := [name for name, (d, _) in pinned_parts(pinned, state).items() if is_a(d, "IncrementLogProb")]:
            warnings.warn(f"The log likelihood leaves out {extra}, which belong to no observation.", stacklevel=2)
        parts = _observations(pinned, state).items()
        return {name: (_log_prob_of_each(engine.xp, d, x), d.log_prob(x)) for name, (d, x) in parts}

    found, data = engine.map_draws(of_draw, draws, seed), observed_data(pinned)
    sizes = {name: sum(x.size for key, x in data.items() if name in (key, key.split(".")[0])) for name in found}
    return {name: _checked(name, terms, whole, sizes[name]) for name, (terms, whole) in found.items()}


def impossible_row(engine: Engine, pinned: Any, states: Nest) -> str:
    """Names an observation that has no finite log density at any of `[1, n, ...]` `states`, if there is one."""

    def of_draw(state: Nest, _: Array) -> dict[str, tuple[Array, Array]]:
        parts, xp = _observations(pinned, state).items(), engine.xp
        return {
            name: (_log_prob_of_each(xp, d, x, masked=0), xp.asarray(getattr(core(d), "total_count", np.nan)))
            for name, (d, x) in parts
        }

    for name, (terms, total) in engine.map_draws(of_draw, states, np.zeros(2, np.int32)).items():
        bad, values = ~np.isfinite(terms[0]).any(axis=0), observed_data(pinned).get(name)
        if values is None or not bad.any() or bad.shape != values.shape[: bad.ndim]:
            continue
        index = np.unravel_index(bad.argmax(), bad.shape)
        counts = np.unique(total[0, 0]) if total.shape[2:] != bad.shape else total[0, 0][index][None]
        limit = f", whose `total_count` is {counts[0]:g}" if counts.size == 1 and np.isfinite(counts[0]) else ""
        return impossible(name, values, bad, limit)
    return ""


def _observations(pinned: Any, state: Nest) -> dict[str, tuple[Any, Any]]:
    return {name: x for name, x in pinned_parts(pinned, state).items() if not is_a(x[0], "IncrementLogProb")}


def _checked(name: str, terms: np.ndarray, whole: np.ndarray, num_values: int) -> np.ndarray:
    """The `terms`, if they sum to the model's own likelihood, and otherwise that."""
    terms = np.where(np.isnan(terms) & ~np.isnan(terms).all(axis=(0, 1)), 0, terms)
    found, own = (np.nan_to_num(x.reshape(*x.shape[:2], -1), nan=0).astype(float) for x in (terms, whole))
    rounding = np.finfo(terms.dtype).eps ** 0.5 * (1 + np.abs(found)).sum(axis=-1)
    if np.any(np.abs(found.sum(axis=-1) - own.sum(axis=-1)) > rounding):
        warnings.warn(
            f"The terms found for the values of `{name}` do not sum to its log likelihood, so that is kept whole.",
            stacklevel=2,
        )
        terms = whole
    if terms.ndim == 2 and num_values > 1:
        warnings.warn(
            f"The {num_values} values of `{name}` have one joint log likelihood, so LOO will take them for one "
            "observation.",
            stacklevel=2,
        )
    return terms


def _log_prob_of_each(xp: Any, dist: Any, x: Array, masked: float = np.nan) -> Array:
    """Leaves out the sums that `Independent` and `Sample` take."""
    if is_a(dist, "Independent"):
        return _log_prob_of_each(xp, dist.distribution, x, masked)
    if is_a(dist, "Masked"):
        value, tf = _log_prob_of_each(xp, dist.distribution, x, masked), substrate_of(dist).tf
        inner_ndims = len(value.shape) - len(dist.log_prob(x).shape)
        valid = tf.convert_to_tensor(dist.validity_mask)[(..., *[None] * inner_ndims)]
        return tf.where(valid, value, tf.constant(masked, value.dtype))
    if is_elementwise_transform(dist):
        value = _log_prob_of_each(xp, dist.distribution, inner := dist.bijector.inverse(x), masked)
        if not has_volume(dist.distribution, inner):
            return value
        return value + dist.bijector.inverse_log_det_jacobian(x, len(x.shape) - len(value.shape))
    if not is_a(dist, "Sample"):
        return dist.log_prob(x)
    # The repeats lie between the inner distribution's batch and its event, and it wants them first.
    start, stop = (len(x.shape) - d.event_shape.rank for d in (dist, dist.distribution))
    order = [*range(start, stop), *range(start), *range(stop, len(x.shape))]
    value = _log_prob_of_each(xp, dist.distribution, xp.transpose(x, order), masked)
    return xp.transpose(value, np.argsort(order[: len(value.shape)]).tolist())
