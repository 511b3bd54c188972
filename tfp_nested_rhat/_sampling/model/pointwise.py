"""What a pinned joint distribution says of each observation, at each draw."""

import math
import warnings
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import Nest, by_name, flatten, map_structure
from tfp_nested_rhat._sampling.model.reading import Model
from tfp_nested_rhat._tfp.internals import is_a, is_elementwise_transform, pinned_parts
from tfp_nested_rhat._tfp.substrates import substrate_of


def observed_data(model: Model) -> dict[str, np.ndarray]:
    """An `IncrementLogProb` is pinned to no values, and is no observation."""
    pins = {} if model.pinned is None else by_name(dict(model.pinned.pins))
    return {name: array for name, x in pins.items() if (array := np.array(x)).size}


def of_draws(model: Model, group: str, draws: Nest, seed: np.ndarray) -> dict[str, np.ndarray]:
    """The "log_likelihood" or a "posterior_predictive" draw, as `[N, chains, ...]` arrays by name."""
    framework, split_seed = model.framework, substrate_of(model.pinned).tfp.random.split_seed
    xp, shape = framework.xp, tuple(flatten(draws)[0].shape[:2])

    def of_draw(state: Nest, seed: Array) -> dict[str, Array]:
        parts = {
            name: pair
            for name, pair in pinned_parts(model.pinned, state).items()
            if not is_a(pair[0], "IncrementLogProb")
        }
        if group == "log_likelihood":
            return {name: _terms(xp, name, *pair) for name, pair in parts.items()}
        seeds = split_seed(seed, len(parts))
        return by_name({name: _sample_like(xp, *pair, seeds[i]) for i, (name, pair) in enumerate(parts.items())})

    rows = map_structure(lambda x: xp.reshape(x, [math.prod(shape), *x.shape[2:]]), draws)
    seeds = np.random.default_rng([*seed.view(np.uint32), 0]).integers(
        2**31, size=(math.prod(shape), 2), dtype=np.int32
    )
    found = framework.map(of_draw, rows, framework.seed(seeds))
    return {name: np.reshape(x, (*shape, *x.shape[1:])) for name, x in map_structure(np.asarray, found).items()}


def _sample_like(xp: Any, dist: Any, x: Nest, seed: Array) -> Nest:
    """Where one distribution was broadcast over several observations, each gets a draw of its own."""
    if is_a(dist, "JointDistribution"):
        return dist.sample(seed=seed)
    own = (*dist.batch_shape, *dist.event_shape)
    shape = np.broadcast_shapes(own, tuple(x.shape))
    if shape == own:
        return dist.sample(seed=seed)
    own = (1,) * (len(shape) - len(own)) + own
    repeats = [size // each for size, each in zip(shape, own, strict=True)]
    draws = xp.reshape(dist.sample(math.prod(repeats), seed=seed), [*repeats, *own])
    return xp.reshape(xp.transpose(draws, np.arange(2 * len(shape)).reshape(2, -1).T.ravel().tolist()), shape)


def _terms(xp: Any, name: str, dist: Any, x: Nest) -> Array:
    terms = _log_prob_of_each(xp, dist, x)
    if not len(terms.shape) and (size := sum(math.prod(part.shape) for part in flatten(x))) > 1:
        warnings.warn(
            f"The {size} values of `{name}` have one joint log likelihood, so LOO will take them for one observation.",
            stacklevel=2,
        )
    return terms


def _log_prob_of_each(xp: Any, dist: Any, x: Array) -> Array:
    """Leaves out the sums that `Independent` and `Sample` take."""
    if is_a(dist, "Independent"):
        return _log_prob_of_each(xp, dist.distribution, x)
    if is_elementwise_transform(dist):
        value = _log_prob_of_each(xp, dist.distribution, dist.bijector.inverse(x))
        return value + dist.bijector.inverse_log_det_jacobian(x, len(x.shape) - len(value.shape))
    if not is_a(dist, "Sample"):
        return dist.log_prob(x)
    # The repeats lie between the inner distribution's batch and its event, and it wants them first.
    start, stop = (len(x.shape) - d.event_shape.rank for d in (dist, dist.distribution))
    order = [*range(start, stop), *range(start), *range(stop, len(x.shape))]
    value = _log_prob_of_each(xp, dist.distribution, xp.transpose(x, order))
    return xp.transpose(value, np.argsort(order[: len(value.shape)]).tolist())
