"""Learning a reparameterization one layer at a time, each on the density that those before it leave."""

from typing import NamedTuple

import numpy as np
from scipy import special

from tfp_nested_rhat._backends import numpy_backend
from tfp_nested_rhat._sampling.adaptation.reparameterization import local, scales, shared
from tfp_nested_rhat._sampling.adaptation.reparameterization.scales import Cloud, Influence
from tfp_nested_rhat._sampling.adaptation.reparameterization.shared import Survey
from tfp_nested_rhat._sampling.density.density import Evaluate
from tfp_nested_rhat._sampling.mechanisms import Mechanism, Mechanisms
from tfp_nested_rhat._sampling.transforms.reparameterization import (
    Local,
    Marginal,
    Reparameterization,
    Shared,
    reparameterized,
)

_MAX_LAYERS, _MAX_FAILURES, _MIN_CHAINS = 12, 3, 8


class Learned(NamedTuple):
    layers: Reparameterization
    suspects: tuple[int, ...]
    """The coordinates that may be scales, with a layer or without."""


def learn(
    density: Evaluate,
    position: np.ndarray,
    ahead: np.ndarray,
    random: np.random.Generator,
    old: Reparameterization,
    doubt: float,
    mechanisms: Mechanisms,
) -> Learned:
    """The `density` is probed around the chains that are `ahead`, and the layers must serve all those at `position`.

    The scales of an `old` one are tried again, since the chains that needed them may no longer be among those.
    It stays if there is no layer to try.
    """
    kept = {int(layer.scales[0]): layer.knots[[1, -2]] for layer in old if isinstance(layer, Shared)}
    kind, tried, position, ahead = np.finfo(position.dtype), list[int](), position.astype(float), ahead.astype(float)
    if len((cloud := Cloud.of(density, ahead)).position) < _MIN_CHAINS:
        return Learned(old, ())
    first = influence = scales.measure(density, cloud, doubt, random)
    found, num_failures = list[tuple[Shared | Local, Survey | None]](), 0
    paired = local.learn(density, cloud, influence) if Mechanism.LOCAL_SCALES in mechanisms else None
    while len(found) < _MAX_LAYERS and num_failures < _MAX_FAILURES:
        new = (paired, None) if paired else _next_shared(density, cloud, position, influence, kept, tried, kind, random)
        if not new:
            break
        (layer, survey), paired = new, None
        inner = reparameterized(numpy_backend, (layer,), density)
        inside = Cloud.of(inner, layer.inverse(cloud.position))
        after = scales.measure(inner, inside, doubt, random) if len(inside.position) >= _MIN_CHAINS else None
        # A neck holds mass that chains would miss.
        is_needed = (survey and survey.neck) or Mechanism.LAYER_TRIALS not in mechanisms
        if not (after and (is_needed or _helps(layer, influence, after, layer.scales[0] in kept))):
            num_failures += 1
            continue
        density, cloud, influence, position = inner, inside, after, layer.inverse(position)
        tried += layer.scales[: len(layer.pace)].tolist() if isinstance(layer, Local) else []
        found.append(new)
    layers: Reparameterization = tuple(layer for layer, _ in found)
    if Mechanism.NORMALIZED_SCALES in mechanisms:
        layers = _with_marginal(found, position.shape[1])
    return Learned(layers if found or num_failures else old, tuple(first.scales().tolist()))


def _helps(layer: Shared | Local, before: Influence, after: Influence, is_old: bool) -> bool:
    """Whether it halves its scales' influence, and passes less than that on to other coordinates.

    It passes much on if others turn the axes of its effects, as the length scale of a Gaussian process does. Either
    norm will do, since noise adds up in the sum and one stray influence rules the squares. A layer that `is_old` has
    served the pilots, and need only do no harm.
    """

    def lessens(had: np.ndarray, has: np.ndarray, factor: float) -> bool:
        return bool(factor * has[layer.scales].sum() <= had[layer.scales].sum() and has.sum() < had.sum())

    return lessens(before.total, after.total, 2) or lessens(before.squares, after.squares, 0 if is_old else 4)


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
