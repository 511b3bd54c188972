"""Tests of what may be wrong with a model, made by evaluating it around the chains of a run that failed."""

from collections.abc import Iterator

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density import noise
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.robust import median, spread

_NUM_CHAINS, _MAX_COORDINATES = 8, 256
# Three quarters of an exponential's chains are beside its boundary. Among so many, that is almost never under half.
_NUM_CHAINS_FOR_SHARE = 32
# A valley this deep in the log density lets about one trajectory in a hundred through.
_BARRIER = 4.0


def rises_without_bound(density: Density, chains: State, starts: np.ndarray) -> bool:
    """Whether the density rises ever faster from the starts to the highest chains, and goes on rising or overflows."""
    top = chains.position[np.argsort(-np.nan_to_num(chains.log_density, nan=-np.inf))[:_NUM_CHAINS]]
    log_density = _along(density, median(starts), top, np.array([0, 0.5, 1, 1.5]))
    first, second, beyond = np.diff(log_density, axis=0)
    overflows = ~np.isfinite(beyond) & (log_density[2] > 1 / np.finfo(top.dtype).eps)
    return bool(np.mean((second > np.maximum(first, _BARRIER)) & ((beyond > second) | overflows)) > 0.5)


def lost_to_rounding(density: Density, chains: State) -> list[int]:
    """If the highest chains are on spikes of noise, the coordinate in which they are furthest from the lower ones."""
    ranked = np.argsort(-np.nan_to_num(chains.log_density, nan=-np.inf))
    top, lower = chains.take(ranked[:_NUM_CHAINS]), chains.take(ranked[3 * len(ranked) // 4 :])
    if not (top := top.take(noise.is_at(density, top, spread(lower.position), median(lower.log_density)))).num_chains:
        return []
    return [int(np.argmax(np.abs(median(top.position) - median(lower.position)) / spread(lower.position)))]


def wrong_gradient(density: Density, chains: State) -> list[int]:
    """The coordinates along which the gradient, integrated by Simpson's rule, does not give the change in the density.

    A wrong slope misses twice as much over twice the distance. Rounding, jumps and the rule's own error do not.
    """
    # Across a peak that is narrower than the step, a right slope would miss in just that way.
    slopes = density(chains.position[:: max(chains.num_chains // _NUM_CHAINS_FOR_SHARE, 1)])[1]
    of_peaks = np.where(np.ptp(slopes, axis=0) > 0, 4 / spread(slopes), np.inf)
    found, widths = [], np.fmin(spread(chains.position), of_peaks)
    for i, log_density, gradient, step in _nudges(density, chains, widths / 16, range(-2, 3), _NUM_CHAINS):
        changes = np.array([log_density[2 + n] - log_density[2 - n] for n in (1, 2)])
        sums = np.array([n * step / 3 * (gradient[2 - n] + 4 * gradient[2] + gradient[2 + n]) for n in (1, 2)])
        near, far = changes - sums
        least = 0.1 * np.abs(changes[0]) + 16 * np.finfo(chains.log_density.dtype).eps * (1 + np.abs(log_density[2]))
        if np.mean((np.abs(near) > least) & (np.abs(far / near - 2) < 0.3)) > 0.5:
            found.append(i)
    return found


def boundaries(density: Density, chains: State) -> list[int]:
    """The coordinates along which the density ends, or turns NaN, within the spread of the chains."""
    nudges = _nudges(density, chains, 2 * spread(chains.position), range(-1, 2), _NUM_CHAINS_FOR_SHARE)
    return [i for i, x, *_ in nudges if np.mean(np.isfinite(x[1]) & ~np.isfinite(x).all(axis=0)) > 0.5]


def valley(density: Density, position: np.ndarray, num_superchains: int) -> int | None:
    """The coordinate with the widest gap, if the density dips between the chains on its two sides."""
    margin = max(len(position) // num_superchains // 2, 1)
    ascending = np.sort(position, axis=0)[margin - 1 : len(position) - margin + 1]
    gaps = np.nan_to_num(np.diff(ascending, axis=0) / np.ptp(ascending, axis=0))
    place, coordinate = np.unravel_index(gaps.argmax(), gaps.shape)
    order, size = np.argsort(position[:, coordinate]), min(_NUM_CHAINS, margin)
    below, above = (position[order[start : start + size]] for start in (margin + place - size, margin + place))
    log_density = _along(density, below, above, np.linspace(0, 1, 9))
    depth = np.minimum(log_density[0], log_density[-1]) - np.nan_to_num(log_density, nan=-np.inf).min(axis=0)
    return int(coordinate) if np.all(depth > _BARRIER) else None


def _along(density: Density, starts: np.ndarray, ends: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`[shares, ends]`: the log density on straight lines."""
    return density(np.vstack(starts + shares[:, None, None] * (ends - starts)))[0].reshape(len(shares), -1)


def _nudges(
    density: Density, chains: State, steps: np.ndarray, multiples: range, count: int
) -> Iterator[tuple[int, np.ndarray, np.ndarray, float]]:
    """For `count` chains that are moved along one coordinate, by `multiples` of its entry in `steps`.

    Gives the coordinate, the `[multiples, chains]` log densities and slopes, and the step. Of a large model, the
    coordinates whose gradients are furthest from a mean of 0 are taken.
    """
    some, sizes = chains.position[:: max(len(chains.position) // count, 1)], np.array(multiples)
    lean = np.abs(median(chains.gradient) / spread(chains.gradient)) if chains.gradient.size else 0 * steps
    for i in np.sort(np.argsort(-lean, kind="stable")[:_MAX_COORDINATES]).tolist():
        points = np.repeat(some[None], len(sizes), axis=0)
        points[..., i] += sizes[:, None] * steps[i]
        log_density, gradient = density(np.vstack([*points]))
        yield i, log_density.reshape(len(sizes), -1), gradient[:, i].reshape(len(sizes), -1), steps[i]
