"""Modes, each with parameters of its own, and the labels that say whose a chain uses.

A chain draws its label with probabilities that depend on its position alone. A move that keeps the joint law of both
keeps the posterior, however poor the estimates of the modes are (Pompe, Holmes and Łatuszyński, 2020).
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.kernels.profile import Profile
from tfp_nested_rhat._sampling.kernels.rays import Tails
from tfp_nested_rhat._sampling.transforms.metric import Metric

# Each whitened coordinate counts as a Student t, so that a chain far out in one is placed by the others.
_DEGREES_OF_FREEDOM = 4
# A lighter mode is labelled as if it had this share, or the tails of another would claim its chains.
_LEAST_MASS = 1e-3
# The share of the chains that HMC is tuned for in any case, since only it renews the residuals that profile moves keep.
_LEAST_FOR_HMC = 1 / 6


class Mode(NamedTuple):
    """A part of the posterior that one metric serves. Most have one. A narrow core and its halo are two."""

    metric: Metric
    centre: np.ndarray
    step_size: float
    """The largest that is used."""
    trajectory_length: float
    log_density: float = 0.0
    """What its chains suggest for its centre."""
    tails: Tails | None = None
    profiles: tuple[Profile, ...] = ()
    """Of the coordinates that have mass where HMC, so tuned, would be slow to go."""

    @property
    def has_long_moves(self) -> bool:
        """Along tails or arms."""
        return bool(self.tails or self.profiles)

    def is_on_a_profile(self, position: np.ndarray) -> np.ndarray:
        """Which chains are where a profile move serves them, so that HMC and the other moves need not."""
        return np.any([np.zeros(len(position), bool), *(x.serves(position) for x in self.profiles)], axis=0)

    def is_for_hmc(self, chains: State) -> np.ndarray:
        """Which it is tuned for: those that it must serve, and if they are too few, also those that it suits best."""
        is_served = ~self.is_on_a_profile(chains.position)
        if is_served.mean() >= _LEAST_FOR_HMC:
            return is_served
        z, gradient = self.metric.whiten(chains.position - self.centre), self.metric.whiten_gradient(chains.gradient)
        sizes = np.nan_to_num(np.sum(z**2 + gradient**2, axis=1), nan=np.inf)
        return is_served | (sizes <= np.quantile(sizes, _LEAST_FOR_HMC, method="higher"))

    def log_shape(self, position: np.ndarray) -> np.ndarray:
        z = self.metric.whiten(position - self.centre)
        return -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(z**2 / _DEGREES_OF_FREEDOM).sum(axis=1)


Modes: TypeAlias = tuple[Mode, ...]


class Parameters(NamedTuple):
    """Of the kernels that know of modes."""

    modes: Modes
    num_steps: int
    """Of the run so far. Trajectories vary with it."""


def label_log_probs(modes: Modes, position: np.ndarray, evenness: float = 0.0) -> np.ndarray:
    """`[chains, modes]`. The share `evenness` of the probability takes no account of the position."""
    if len(modes) <= 1:
        return np.zeros([len(position), 1])
    raised = np.maximum(np.log(_LEAST_MASS) - log_masses(modes), 0)
    log_densities = raised + np.column_stack([mode.log_density + mode.log_shape(position) for mode in modes])
    log_probs = special.log_softmax(np.nan_to_num(log_densities, nan=-1e300, neginf=-1e300), axis=1)
    return np.log((1 - evenness) * np.exp(log_probs) + evenness / len(modes)) if evenness else log_probs


def log_probs_of(labels: np.ndarray, modes: Modes, position: np.ndarray, evenness: float = 0.0) -> np.ndarray:
    return label_log_probs(modes, position, evenness)[np.arange(len(labels)), labels]


def draw_labels(
    random: np.random.Generator, modes: Modes, position: np.ndarray, evenness: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Also returns their log probabilities."""
    log_probs = label_log_probs(modes, position, evenness)
    labels = np.argmax(log_probs + random.gumbel(size=log_probs.shape), axis=1)
    return labels, log_probs[np.arange(len(labels)), labels]


def likeliest(modes: Modes, position: np.ndarray) -> np.ndarray:
    return label_log_probs(modes, position).argmax(axis=1)


def counts(modes: Modes, position: np.ndarray) -> np.ndarray:
    return np.bincount(likeliest(modes, position), minlength=len(modes))


def members(modes: Modes, labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The number of each mode that has chains, and their indices."""
    return ((i, own) for i in range(len(modes)) if (own := np.flatnonzero(labels == i)).size)


def log_masses(modes: Modes) -> np.ndarray:
    """Rough, and so fit only to shape proposals."""
    return special.log_softmax([mode.log_density + mode.metric.log_det() for mode in modes])


def heaviest(modes: Modes) -> Mode:
    return modes[log_masses(modes).argmax()]


def carry(modes: Modes, position: np.ndarray, labels: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """The point that stands in each chain's goal as the chain does in its own mode."""
    z, carried = np.empty(position.shape), np.empty(position.shape)
    for i, own in members(modes, labels):
        z[own] = modes[i].metric.whiten(position[own] - modes[i].centre)
    for i, own in members(modes, goals):
        carried[own] = modes[i].centre + modes[i].metric.unwhiten(z[own])
    return carried
