"""Tests of what may be wrong with a model, made by evaluating it around the chains of a run that failed."""

from collections.abc import Iterator

import numpy as np

from tfp_nested_rhat._sampling.chains import Chains
from tfp_nested_rhat._sampling.density.counter import Meter
from tfp_nested_rhat._sampling.robust import median, spread

_NUM_CHAINS, _MAX_COORDINATES = 8, 256
# A valley this deep in the log density lets about one trajectory in a hundred through.
_BARRIER = 4.0


def rises_without_bound(evaluate: Meter, chains: Chains, starts: np.ndarray) -> bool:
    """Whether the density rises ever faster from the starts to the highest chains, and goes on rising or overflows."""
    top = chains.position[np.argsort(-np.nan_to_num(chains.log_prob, nan=-np.inf))[:_NUM_CHAINS]]
    log_prob = _along(evaluate, median(starts), top, np.array([0, 0.5, 1, 1.5]))
    first, second, beyond = np.diff(log_prob, axis=0)
    overflows = ~np.isfinite(beyond) & (log_prob[2] > 1 / np.finfo(top.dtype).eps)
    return bool(np.mean((second > np.maximum(first, _BARRIER)) & ((beyond > second) | overflows)) > 0.5)


def wrong_gradient(evaluate: Meter, chains: Chains) -> list[int]:
    """The coordinates along which the gradient, integrated by Simpson's rule, does not give the change in the density.

    A wrong slope misses twice as much over twice the distance. Rounding, jumps and the rule's own error do not.
    """
    found = []
    for i, log_prob, gradient, step in _nudges(evaluate, chains, np.array([-2, -1, 0, 1, 2]) / 16):
        changes = np.array([log_prob[2 + n] - log_prob[2 - n] for n in (1, 2)])
        sums = np.array([n * step / 3 * (gradient[2 - n] + 4 * gradient[2] + gradient[2 + n]) for n in (1, 2)])
        near, far = changes - sums
        least = 0.1 * np.abs(changes[0]) + 16 * np.finfo(chains.log_prob.dtype).eps * (1 + np.abs(log_prob[2]))
        if np.mean((np.abs(near) > least) & (np.abs(far / near - 2) < 0.3)) > 0.5:
            found.append(i)
    return found


def walls(evaluate: Meter, chains: Chains) -> list[int]:
    """The coordinates along which the density ends, or turns NaN, within the spread of the chains."""
    nudges = _nudges(evaluate, chains, np.array([-2, 0, 2]))
    return [i for i, x, *_ in nudges if np.mean(np.isfinite(x[1]) & ~np.isfinite(x).all(axis=0)) > 0.5]


def valley(evaluate: Meter, position: np.ndarray, num_superchains: int) -> int | None:
    """The coordinate with the widest gap, if the density dips between the chains on its two sides."""
    margin = max(len(position) // num_superchains // 2, 1)
    ascending = np.sort(position, axis=0)[margin - 1 : len(position) - margin + 1]
    gaps = np.nan_to_num(np.diff(ascending, axis=0) / np.ptp(ascending, axis=0))
    place, coordinate = np.unravel_index(gaps.argmax(), gaps.shape)
    order, size = np.argsort(position[:, coordinate]), min(_NUM_CHAINS, margin)
    below, above = (position[order[start : start + size]] for start in (margin + place - size, margin + place))
    log_prob = _along(evaluate, below, above, np.linspace(0, 1, 9))
    depth = np.minimum(log_prob[0], log_prob[-1]) - np.nan_to_num(log_prob, nan=-np.inf).min(axis=0)
    return int(coordinate) if np.all(depth > _BARRIER) else None


def _along(evaluate: Meter, starts: np.ndarray, ends: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`[shares, ends]`: the log density on straight lines."""
    return evaluate(np.vstack(starts + shares[:, None, None] * (ends - starts)))[0].reshape(len(shares), -1)


def _nudges(evaluate: Meter, chains: Chains, sizes: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, float]]:
    """For a few chains that are moved along one coordinate, by evenly spaced `sizes` of its spread.

    Gives the coordinate, the `[sizes, chains]` log densities and slopes, and the spacing. Of a large model, the
    coordinates whose gradients are furthest from a mean of 0 are taken.
    """
    some, scale = chains.position[:: max(len(chains.position) // _NUM_CHAINS, 1)], spread(chains.position)
    lean = np.abs(median(chains.gradient) / spread(chains.gradient)) if chains.gradient.size else 0 * scale
    for i in np.sort(np.argsort(-lean, kind="stable")[:_MAX_COORDINATES]).tolist():
        points = np.repeat(some[None], len(sizes), axis=0)
        points[..., i] += sizes[:, None] * scale[i]
        log_prob, gradient = evaluate(np.vstack([*points]))
        yield i, log_prob.reshape(len(sizes), -1), gradient[:, i].reshape(len(sizes), -1), np.diff(sizes)[0] * scale[i]
