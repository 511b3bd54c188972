"""Which coordinates are worth following, from three gradients for each.

A chain is pushed far along a coordinate, and the others go with it as the metric suggests. For a Gaussian the gradient
would change in proportion, however poor the metric. What is left shows a heavy tail in the coordinate itself, and an
arm in its partners.
"""

import math
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Evaluate
from tfp_nested_rhat._sampling.robust import spread
from tfp_nested_rhat._sampling.transforms.metric import Metric

# In the metric's standard deviations. A Gaussian has fallen by e^-24 there, so any wider part that matters is on top.
_PUSH = 7.0
# A gradient that is off by under a third of the Gaussian's leaves no mass out there.
_EVIDENCE = 2.0
# More coordinates than these are first pushed in groups.
_MAX_PUSHES = 340
# Fewer pushes than these are made from several chains, since one may hide a change of width by lying on the ridge.
_MIN_PUSHES = 40
# The change in a coordinate's gradient, in its own units, that makes it a partner. The others are only rescaled.
_FELT, MAX_PARTNERS = 0.2, 8
# A gradient this many times the usual one is not from the same Gaussian, nor from a cliff that is as high.
_CREVICE = 16.0


class Suspect(NamedTuple):
    coordinate: int
    partners: np.ndarray


class _Response(NamedTuple):
    """To the push of each group."""

    along: np.ndarray
    """How much more weakly it is pulled back than in a Gaussian."""
    across: np.ndarray
    felt: np.ndarray
    """`[groups, D]`."""

    def ranked(self) -> np.ndarray:
        """By turns the heaviest and the most curved, so that hundreds of one kind hide none of the other."""
        ranks = np.minimum(*(np.argsort(np.argsort(-x, kind="stable")) for x in (self.along, self.across)))
        ranked = np.argsort(ranks, kind="stable")
        return ranked[np.maximum(self.along, self.across)[ranked] >= _EVIDENCE]

    def partners(self, group: int) -> np.ndarray:
        ranked = np.argsort(-self.felt[group], kind="stable")[:MAX_PARTNERS]
        return ranked[self.felt[group, ranked] > _FELT]


def suspects(density: Evaluate, chains: State, metric: Metric) -> list[Suspect]:
    """The worst come first."""
    coordinates = np.arange(chains.position.shape[1])
    while len(coordinates) > _MAX_PUSHES:
        groups = [coordinates[i::_MAX_PUSHES] for i in range(_MAX_PUSHES)]
        if not len(worst := _push(density, chains, metric, groups).ranked()[: _MAX_PUSHES // 8]):
            return []
        coordinates = np.concatenate([groups[i] for i in worst])
    response = _push(density, chains, metric, list(coordinates[:, None]))
    return [Suspect(int(coordinates[i]), response.partners(i)) for i in response.ranked()]


def in_a_crevice(
    density: Evaluate, places: State, chains: State, metric: Metric
) -> tuple[Suspect, State, Metric] | None:
    """One of the `places` that is as high as the `chains` and far steeper, with a metric that suits it, if any is.

    It is in a narrow part of the posterior, which pushes from the wide part would miss.
    """
    steepness = np.abs(places.gradient) * metric.widths_given_others()
    is_high = places.log_density > np.quantile(chains.log_density, 0.1)
    # The metric may still be that of the narrow part, if moves along tails have taken the chains out of it.
    is_steep = steepness * np.maximum(spread(chains.position) / metric.widths() / _PUSH, 1) > _CREVICE
    if not (index := np.flatnonzero(is_high & is_steep.any(axis=1))).size:
        return None
    chosen = index[np.argsort(places.log_density[index])[[3 * len(index) // 4]]]
    coordinate = steepness[chosen].argmax()
    steepness = np.median(steepness[index[steepness[index].argmax(axis=1) == coordinate]], axis=0)
    place, metric = places.take(chosen), metric.scaled(np.where(steepness > _CREVICE / 4, 1 / steepness, 1))
    return Suspect(int(coordinate), _push(density, place, metric, [np.array([coordinate])]).partners(0)), place, metric


def _push(density: Evaluate, chains: State, metric: Metric, groups: list[np.ndarray]) -> _Response:
    size, repeats = chains.position.shape[1], min(math.ceil(_MIN_PUSHES / len(groups)), 4)
    members = np.zeros([len(groups), size])
    for row, group in zip(members, groups, strict=True):
        row[group] = 1
    ways = metric.whiten_gradient(members / metric.widths())
    pushes = np.array([1, _PUSH, -_PUSH])[:, None, None, None]
    bases = chains.take(np.arange(repeats * len(groups)).reshape(repeats, -1) * 7 % chains.num_chains)
    points = bases.position + pushes * metric.unwhiten(ways)
    changes = density(points.reshape(-1, size))[1].reshape(points.shape) - bases.gradient
    # Outward is positive on both sides.
    excess = np.sign(pushes[1:]) * (changes[1:] - pushes[1:] * changes[0])
    # The nearest push may itself be in a heavy tail, so the metric has its say too.
    weakness = np.sum(np.sign(pushes[1:]) * metric.whiten_gradient(changes[1:]) * ways, axis=-1) + _PUSH * members.sum(
        1
    )
    whitened = metric.whiten_gradient(excess)
    along = np.sum(whitened * ways, axis=-1)
    across = np.linalg.norm(whitened - (along / np.sum(ways**2, axis=1))[..., None] * ways, axis=-1)
    along = np.fmax(along, weakness - _PUSH / 2)
    felt = np.abs(excess) * metric.widths_given_others()
    # Where the gradient is not finite, the model has a boundary or overflows. Either may hide an arm.
    along, across, felt = (
        np.nan_to_num(x, nan=y).max(axis=(0, 1)) for x, y in [(along, 0), (across, _EVIDENCE), (felt, 1)]
    )
    return _Response(along, across, felt * (1 - members))
