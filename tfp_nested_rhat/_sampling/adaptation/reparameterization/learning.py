"""Learning a reparameterization one layer at a time, each on the density that those before it leave."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from tfp_nested_rhat._backends import numpy_backend
from tfp_nested_rhat._sampling.adaptation.reparameterization import local, scales, shared
from tfp_nested_rhat._sampling.adaptation.reparameterization.scales import Cloud, Influence
from tfp_nested_rhat._sampling.adaptation.reparameterization.shared import Survey
from tfp_nested_rhat._sampling.density.density import Evaluate
from tfp_nested_rhat._sampling.mechanisms import ALL, Mechanism, Mechanisms
from tfp_nested_rhat._sampling.transforms.reparameterization import (
    Local,
    Marginal,
    Reparameterization,
    Shared,
    reparameterized,
)

_MAX_LAYERS, _MAX_FAILURES, _MIN_CHAINS = 12, 3, 8
# A misfit that hardly slows the chains.
_SLIGHT = 0.1


def layers(
    density: Evaluate,
    position: np.ndarray,
    ahead: np.ndarray,
    random: np.random.Generator,
    old: Reparameterization = (),
    doubt: float = 1,
    mechanisms: Mechanisms = ALL,
    suspects: list[int] | None = None,
) -> Iterator[tuple[Shared | Local, Survey | None]]:
    """The first gives the coordinates of the `density`. It is probed around the chains that are `ahead`, and must
    serve all those at `position`.

    The scales of an `old` one are kept, since the chains that needed them may no longer be among those. All that
    may be scales, with a layer or without, are added to the `suspects`.
    """
    kept = {int(layer.scales[0]): layer.knots[[1, -2]] for layer in old if isinstance(layer, Shared)}
    kind, tried, position = np.finfo(position.dtype), list[int](), position.astype(float)
    for count in range(_MAX_LAYERS):
        if len((cloud := Cloud.of(density, ahead.astype(float))).position) < _MIN_CHAINS:
            return
        influence = scales.measure(density, cloud, doubt, random)
        if suspects is not None and not count:
            suspects += influence.scales().tolist()
        found: tuple[Shared | Local, Survey | None] | None = None
        if not count and Mechanism.LOCAL_SCALES in mechanisms and (layer := local.learn(density, cloud, influence)):
            found, tried = (layer, None), layer.scales[: len(layer.pace)].tolist()
        found = found or _next_shared(density, cloud, position, influence, kept, tried, kind, random)
        if not found:
            return
        yield found
        density = reparameterized(numpy_backend, found[:1], density)
        position, ahead = found[0].inverse(position), found[0].inverse(ahead.astype(float))


def _next_shared(
    density: Evaluate,
    cloud: Cloud,
    position: np.ndarray,
    influence: Influence,
    kept: dict[int, np.ndarray],
    tried: list[int],
    kind: np.finfo,
    random: np.random.Generator,
) -> tuple[Shared, Survey] | None:
    """Adds its scale to those `tried`, and any that give no layer.

    A layer shifts the neck of any later one that shares its effects, so the scales with a neck go first.
    """
    ranked = [x for x in influence.scales().tolist() if x not in tried]
    new, found = sorted(ranked, key=lambda x: influence.largest[x] < scales.WEAK)[:_MAX_FAILURES], {}
    for scale in [x for x in dict.fromkeys([*kept, *new]) if x not in tried]:
        seen = np.sort([*kept.get(scale, ()), *np.nanquantile(position[:, scale], [0.02, 0.98])])[[0, -1]]
        if not (own := shared.learn(density, cloud, [*tried, scale], seen, scale in kept, influence, kind, random)):
            tried.append(scale)
            continue
        found[scale] = own
        if own[1].neck:
            break
    if not found:
        return None
    tried.append(max(found, key=lambda x: (abs(found[x][1].neck), influence.largest[x])))
    return found[tried[-1]]


def learn(
    density: Evaluate,
    position: np.ndarray,
    ahead: np.ndarray,
    random: np.random.Generator,
    old: Reparameterization,
    doubt: float,
    mechanisms: Mechanisms,
) -> tuple[Reparameterization, bool, tuple[int, ...]]:
    """The `layers` up to the first that would not serve, and one for the scales.

    Also whether there were any at all, and the coordinates that may be scales.
    """
    found, has_any, suspects = list[tuple[Shared | Local, Survey | None]](), False, list[int]()
    for layer, survey in layers(density, position, ahead, random, old, doubt, mechanisms, suspects):
        has_any = True
        # A layer must mend more than it leaves amiss.
        if isinstance(layer, Shared) and survey and _misfit(density, layer, ahead) > _SLIGHT + survey.variance:
            break
        density, ahead = reparameterized(numpy_backend, (layer,), density), layer.inverse(ahead.astype(float))
        found.append((layer, survey))
    if Mechanism.NORMALIZED_SCALES not in mechanisms:
        return tuple(layer for layer, _ in found), has_any, tuple(suspects)
    return _with_marginal(found, position.shape[1]), has_any, tuple(suspects)


def _misfit(density: Evaluate, layer: Shared, ahead: np.ndarray) -> float:
    """How far the effects of a layer are from standard normals, whose gradient is minus their value.

    It is large if other coordinates turn their axes, as the length scale of a Gaussian process does.
    """
    cloud = Cloud.of(reparameterized(numpy_backend, (layer,), density), layer.inverse(ahead.astype(float)))
    z, gradient = (x[:, layer.effects] for x in (cloud.position, cloud.gradient))
    return float(np.median(np.mean((z + gradient) ** 2, axis=1) / np.maximum(np.mean(z**2, axis=1), 1)))


def _with_marginal(found: list[tuple[Shared | Local, Survey | None]], size: int) -> Reparameterization:
    kept, surveys = tuple(layer for layer, _ in found), {int(x.scales[0]): survey for x, survey in found if survey}
    if not surveys:
        return kept
    order = np.concatenate([list(surveys), np.setdiff1d(np.arange(size), list(surveys))])
    origin, slopes = map(np.array, zip(*map(_toward_normal, surveys.values()), strict=True))
    return *kept, Marginal(order, np.argsort(order), origin, slopes)


def _toward_normal(survey: Survey) -> tuple[float, np.ndarray]:
    """The origin and slopes of a `Marginal`."""
    # A survey is too narrow, since it holds the other scales still.
    probabilities = survey.probabilities**0.8 * np.gradient(survey.grid) ** 0.2
    levels = special.ndtr(np.arange(-3.5, 4))
    quantiles = np.interp(levels, (np.cumsum(probabilities) - probabilities / 2) / probabilities.sum(), survey.grid)
    slopes = np.diff(quantiles)
    slopes = np.clip(slopes, slopes[3] / 4, slopes[3] * 4)
    return quantiles[3:5].mean() - np.sum(slopes[:3] + slopes[1:4]) / 2, slopes
