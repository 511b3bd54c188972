"""Learning a map one layer at a time, each on the density that those before it leave."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from tfp_nested_rhat._backends import numpy_backend
from tfp_nested_rhat._sampling.adaptation.reparameterization import local, shared
from tfp_nested_rhat._sampling.adaptation.reparameterization import scales as roots
from tfp_nested_rhat._sampling.adaptation.reparameterization.scales import Cloud, Density, Effects
from tfp_nested_rhat._sampling.adaptation.reparameterization.shared import Profile
from tfp_nested_rhat._sampling.transforms.reparameterization import Local, Marginal, Scales, Shared, mapped

_MAX_LAYERS, _MAX_FAILURES, _MIN_CHAINS = 12, 3, 8
# A misfit that hardly slows the chains.
_SLIGHT = 0.1


def layers(
    density: Density,
    position: np.ndarray,
    ahead: np.ndarray,
    random: np.random.Generator,
    old: Scales = (),
    doubt: float = 1,
) -> Iterator[tuple[Shared | Local, Profile | None]]:
    """The first gives the coordinates of the `density`. It is probed around the chains that are `ahead`, and must
    serve all those at `position`.

    The roots of an `old` map are kept, since the chains that needed them may no longer be among those.
    """
    kept = {int(layer.roots[0]): layer.knots[[1, -2]] for layer in old if isinstance(layer, Shared)}
    kind, tried, position = np.finfo(position.dtype), list[int](), position.astype(float)
    for count in range(_MAX_LAYERS):
        if len((cloud := Cloud.of(density, ahead.astype(float))).position) < _MIN_CHAINS:
            return
        effects = roots.measure(density, cloud, doubt, random)
        found: tuple[Shared | Local, Profile | None] | None = None
        if not count and (layer := local.learn(density, cloud, effects)):
            found, tried = (layer, None), layer.roots[: len(layer.pace)].tolist()
        found = found or _next_shared(density, cloud, position, effects, kept, tried, kind, random)
        if not found:
            return
        yield found
        density = mapped(numpy_backend, found[:1], density)
        position, ahead = found[0].inverse(position), found[0].inverse(ahead.astype(float))


def _next_shared(
    density: Density,
    cloud: Cloud,
    position: np.ndarray,
    effects: Effects,
    kept: dict[int, np.ndarray],
    tried: list[int],
    kind: np.finfo,
    random: np.random.Generator,
) -> tuple[Shared, Profile] | None:
    """Adds its root to those `tried`, and any that give no layer.

    A layer shifts the neck of any later one that shares its leaves, so the roots with a neck go first.
    """
    ranked = [x for x in effects.roots().tolist() if x not in tried]
    new, found = sorted(ranked, key=lambda x: effects.largest[x] < roots.WEAK)[:_MAX_FAILURES], {}
    for root in [x for x in dict.fromkeys([*kept, *new]) if x not in tried]:
        seen = np.sort([*kept.get(root, ()), *np.nanquantile(position[:, root], [0.02, 0.98])])[[0, -1]]
        if not (own := shared.learn(density, cloud, [*tried, root], seen, root in kept, effects, kind, random)):
            tried.append(root)
            continue
        found[root] = own
        if own[1].neck:
            break
    if not found:
        return None
    tried.append(max(found, key=lambda x: (abs(found[x][1].neck), effects.largest[x])))
    return found[tried[-1]]


def learn(
    density: Density, position: np.ndarray, ahead: np.ndarray, random: np.random.Generator, old: Scales, doubt: float
) -> tuple[Scales, bool]:
    """The `layers` up to the first that would not serve, and one for the roots. Also whether there were any at all."""
    found, has_any = list[tuple[Shared | Local, Profile | None]](), False
    for layer, profile in layers(density, position, ahead, random, old, doubt):
        has_any = True
        # A layer must mend more than it leaves amiss.
        if isinstance(layer, Shared) and profile and _misfit(density, layer, ahead) > _SLIGHT + profile.variance:
            break
        density, ahead = mapped(numpy_backend, (layer,), density), layer.inverse(ahead.astype(float))
        found.append((layer, profile))
    return _with_marginal(found, position.shape[1]), has_any


def _misfit(density: Density, layer: Shared, ahead: np.ndarray) -> float:
    """How far the leaves of a layer are from standard normals, whose gradient is minus their value.

    It is large if other coordinates turn their axes, as the length scale of a Gaussian process does.
    """
    cloud = Cloud.of(mapped(numpy_backend, (layer,), density), layer.inverse(ahead.astype(float)))
    z, force = (x[:, layer.leaves] for x in (cloud.position, cloud.gradient))
    return float(np.median(np.mean((z + force) ** 2, axis=1) / np.maximum(np.mean(z**2, axis=1), 1)))


def _with_marginal(found: list[tuple[Shared | Local, Profile | None]], size: int) -> Scales:
    scales, profiles = tuple(layer for layer, _ in found), {int(x.roots[0]): profile for x, profile in found if profile}
    if not profiles:
        return scales
    order = np.concatenate([list(profiles), np.setdiff1d(np.arange(size), list(profiles))])
    origin, slopes = map(np.array, zip(*map(_toward_normal, profiles.values()), strict=True))
    return *scales, Marginal(order, np.argsort(order), origin, slopes)


def _toward_normal(profile: Profile) -> tuple[float, np.ndarray]:
    """The origin and slopes of a `Marginal`."""
    # A profile is too narrow, since it holds the other roots still.
    chances = profile.chances**0.8 * np.gradient(profile.grid) ** 0.2
    levels = special.ndtr(np.arange(-3.5, 4))
    quantiles = np.interp(levels, (np.cumsum(chances) - chances / 2) / chances.sum(), profile.grid)
    slopes = np.diff(quantiles)
    slopes = np.clip(slopes, slopes[3] / 4, slopes[3] * 4)
    return quantiles[3:5].mean() - np.sum(slopes[:3] + slopes[1:4]) / 2, slopes
