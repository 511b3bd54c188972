"""Several regions, each with its own tuning, and the jump between them (Pompe, Holmes and Łatuszyński, 2020).

Each chain draws a label with chances that depend on its position alone. Every move keeps the joint law of position and
label, and so the posterior, however poor the estimates of the regions are.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy import special

from tfp_nested_rhat._sampling.adaptation.step_size import Tuning
from tfp_nested_rhat._sampling.chains import Chains
from tfp_nested_rhat._sampling.robust import median

Regions: TypeAlias = tuple[Tuning, ...]

# Each whitened coordinate counts as a Student t, so that a chain far out in one is placed by the others.
_DEGREES_OF_FREEDOM = 4


def measured(region: Tuning, chains: Chains) -> Tuning:
    """Ready for labels and jumps."""
    region = region._replace(metric=region.metric.aligned())
    heights = chains.log_prob - _log_shape(region, chains.position)
    return region._replace(height=float(median(np.nan_to_num(heights, nan=-1e300, neginf=-1e300))))


def log_chances(regions: Regions, position: np.ndarray, doubt: float = 0.0) -> np.ndarray:
    """`[chains, regions]`: those of each label. The share `doubt` of them is spread evenly."""
    if len(regions) <= 1:
        return np.zeros([len(position), 1])
    heights = np.column_stack([region.height + _log_shape(region, position) for region in regions])
    chances = special.log_softmax(np.nan_to_num(heights, nan=-1e300, neginf=-1e300), axis=1)
    return np.log((1 - doubt) * np.exp(chances) + doubt / len(regions)) if doubt else chances


def likeliest(regions: Regions, position: np.ndarray) -> np.ndarray:
    return log_chances(regions, position).argmax(axis=1)


def counts(regions: Regions, position: np.ndarray) -> np.ndarray:
    return np.bincount(likeliest(regions, position), minlength=len(regions))


def members(regions: Regions, labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The number of each region that has chains, and their indices."""
    return ((i, own) for i in range(len(regions)) if (own := np.flatnonzero(labels == i)).size)


def log_masses(regions: Regions) -> np.ndarray:
    """Rough, and so fit only to shape proposals."""
    return special.log_softmax([region.height + region.metric.log_det() for region in regions])


def carry(regions: Regions, position: np.ndarray, labels: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """The point that stands in each chain's goal as the chain does in its own region."""
    z, carried = np.empty(position.shape), np.empty(position.shape)
    for i, own in members(regions, labels):
        z[own] = regions[i].metric.whiten(position[own] - regions[i].centre)
    for i, own in members(regions, goals):
        carried[own] = regions[i].centre + regions[i].metric.colour(z[own])
    return carried


def choose_goals(regions: Regions, labels: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Where each chain tries to jump, and the term of that in the log acceptance ratio. No region is ever left out."""
    chances = (np.exp(log_masses(regions)) + 1 / len(regions)) / 2
    goals = random.choice(len(regions), len(labels), p=chances)
    weights = np.array([region.metric.log_det() for region in regions]) - np.log(chances)
    return goals, weights[goals] - weights[labels]


def _log_shape(region: Tuning, position: np.ndarray) -> np.ndarray:
    z = region.metric.whiten(position - region.centre)
    return -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(z**2 / _DEGREES_OF_FREEDOM).sum(axis=1)
