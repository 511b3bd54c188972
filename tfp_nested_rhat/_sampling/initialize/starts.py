"""Start points: default ones, and checks on given ones."""

import numpy as np
from scipy import special

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import Nest, flatten, join_columns, map_structure, unflatten
from tfp_nested_rhat._models.coordinates import Coordinates
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.density.target import Target
from tfp_nested_rhat._sampling.mechanisms import Mechanism, Mechanisms
from tfp_nested_rhat._sampling.streams import Stream
from tfp_nested_rhat._verdict import report

# The spread added to each unconstrained coordinate, unless the prior's own is smaller.
_NOISE = 2.0
_NUM_HALVINGS = 12
# With 16 superchains, as many as Stan gives its four chains.
_NUM_TRIES = 24
# How many times worse than a point near the origin a prior draw may be.
_MAX_DEFICIT = 100.0


def read(target: Target, start_points: Nest) -> np.ndarray:
    """As `[K, D]` coordinates."""

    def unconstrain(coordinates: Coordinates, *parts: Array) -> list[Array]:
        return [coordinates.unconstrain(unflatten(start_points, parts))]

    parts = flatten(start_points)
    return target.once(read, lambda: target.trace(unconstrain, *parts)).run(*parts, *target.data_on())[0]


def draw(density: Density, count: int, seed: np.ndarray, mechanisms: Mechanisms) -> np.ndarray:
    """`[K, D]` prior draws plus noise, so that they are wider than the posterior.

    The data may rule out most of the prior. Starts that are still not allowed after some tries go toward those that
    are, or toward the model's own initial point.
    """
    points, found = _try_prior(density, count, seed, 0, mechanisms)
    for attempt in range(1, 1 + _NUM_TRIES):
        if found.sum() >= count / 2 or Mechanism.START_RETRIES not in mechanisms:
            break
        more, usable = _try_prior(density, count, seed, attempt, mechanisms)
        places = np.flatnonzero(~found)[: usable.sum()]
        points[places], found[places] = more[usable][: len(places)], True
    if found.all():
        return points
    goals = np.resize(points[found] if found.any() else density.target.example(1), points[~found].shape)
    shrink = 0.5 ** np.arange(np.finfo(points.dtype).nmant, dtype=points.dtype)[:, None, None]
    candidates = goals + shrink * (points[~found] - goals)
    points[~found] = candidates[np.isfinite(_usable_log_density(density, candidates)).argmax(axis=0), range(len(goals))]
    return points


def _try_prior(
    density: Density, count: int, seed: np.ndarray, attempt: int, mechanisms: Mechanisms
) -> tuple[np.ndarray, np.ndarray]:
    """Points, and which of them are usable.

    A vague prior gives points from which no chain returns, so each is halved until its density is reasonable.
    """
    prior = _prior(density.target, count, Stream.PRIOR_DRAWS.seed(seed, index=attempt))
    noise = Stream.START_NOISE.generator(seed, index=attempt).standard_normal(prior.shape).astype(prior.dtype)
    # These draws were rounded onto the edge of the support, or `Model.check` has warned of their kind.
    prior = np.where(np.isfinite(prior), prior, 0)
    spread = prior.std(axis=0)
    # Where there is no prior to draw from, it is uniform, as Stan's starts are.
    noise = np.where(spread > 0, noise * np.minimum(spread, _NOISE), _NOISE * special.erf(noise / 2**0.5))
    shrink = (0.5 ** np.arange(_NUM_HALVINGS)[:, None, None]).astype(prior.dtype)
    candidates = np.concatenate([prior * shrink + noise, noise * shrink, prior[None]])
    (k, size), value = prior.shape, _usable_log_density(density, candidates)
    best, ordinary = value.max(), np.sort(value[_NUM_HALVINGS])[k // 2]
    deficit = _MAX_DEFICIT if Mechanism.START_SHRINKING in mechanisms else np.inf
    reasonable = value > best - deficit * max(best - ordinary, size)
    points = candidates[np.where(reasonable.any(axis=0), reasonable.argmax(axis=0), value.argmax(axis=0)), range(k)]
    return points, np.isfinite(value).any(axis=0)


def _usable_log_density(density: Density, points: np.ndarray) -> np.ndarray:
    value, gradient = density(np.vstack([*points]))
    return np.where(np.isfinite(value) & np.isfinite(gradient).all(axis=1), value, -np.inf).reshape(points.shape[:2])


def _prior(target: Target, count: int, seed: np.ndarray) -> np.ndarray:
    """Zeros, if the model cannot be drawn from."""
    if (free := target.model.free_starts(count, seed)) is not None:
        return join_columns(free, 1).astype(target.dtype)

    def unconstrained(coordinates: Coordinates, seed: Array) -> list[Array]:
        if (state := coordinates.model.draw_prior(count, seed)) is None:
            return [target.engine.xp.asarray(np.zeros([count, target.size], target.dtype))]
        return [coordinates.unconstrain(state)]

    return target.once(_prior, lambda: target.trace(unconstrained, seed)).run(seed, *target.data_on())[0]


def check(target: Target, points: np.ndarray, chains: State, uses_gradient: bool, given: bool) -> None:
    """`points` has shape `[K, D]`, and the `chains` are copies of them."""
    log_density, gradient = (
        chains.log_density.reshape(len(points), -1),
        chains.gradient[:: len(chains.gradient) // len(points)],
    )
    has_density = np.isfinite(log_density).any(axis=1) & np.isfinite(points).all(axis=1)
    bad_gradient = ~np.isfinite(gradient) & uses_gradient & np.isfinite(log_density[:, :1])
    if not has_density.any() and np.isfinite(points).all():
        states = target.constrain(target.engine.xp.asarray(points))
        if finding := target.model.impossible_row(map_structure(lambda x: x[None], states)):
            raise ValueError(finding)
    if (bad := np.flatnonzero(~has_density)).size and not given:
        raise ValueError(
            f"No default start with a finite log density was found for {bad.size} of {len(points)} superchains. Check "
            "the model and its data, or pass `start_points`."
        )
    if bad.size:
        raise ValueError(
            f"The log density is not finite ({log_density[bad[0], 0]}) at `start_points` {bad.tolist()}. Move them "
            "strictly inside the support, and pass a `bijector` if a function's parameters are constrained."
        )
    if (bad := np.flatnonzero(bad_gradient.any(axis=1))).size:
        names = list(dict.fromkeys(target.owners[i] for i in np.flatnonzero(bad_gradient.any(axis=0))))
        raise ValueError(
            f"The log density is finite, but its gradient is not finite in {report.listed(names)}, at {bad.size} of "
            f"the {'`start_points`' if given else 'default starts'}, such as number {bad[0]}. Look for a `where` whose "
            "unused branch is NaN, as it is for missing data: drop those rows, or fill them before the `where`. A "
            "square root or a norm of 0 does the same."
        )
    if np.all(points == points[0]):
        raise ValueError(
            f"All {len(points)} `start_points` are the same point, so the superchains would agree however short the "
            "warmup. Spread them wider than the posterior."
        )
