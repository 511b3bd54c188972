"""What a kernel is, and the one Metropolis test by which all of them move chains."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from tfp_nested_rhat._backends import backend_of
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density


class Info(NamedTuple):
    """For each chain."""

    acceptance_rate: np.ndarray
    is_accepted: np.ndarray

    @classmethod
    def of_no_move(cls, state: State) -> "Info":
        return cls(np.zeros_like(state.log_density), np.zeros(state.num_chains, bool))


class Kernel(Protocol):
    def step(self, random: np.random.Generator, state: State, parameters: Any, density: Density) -> tuple[State, Any]:
        """The next state, and what the step did: an `Info`, or a record with more."""


def accept(
    random: np.random.Generator, current: State, proposed: State, log_correction: np.ndarray
) -> tuple[State, Info]:
    """The `log_correction` is all that the log acceptance ratio holds besides the two log densities."""
    log_ratio = proposed.log_density - current.log_density + log_correction
    log_ratio = np.where(np.isfinite(proposed.log_density) & ~np.isnan(log_ratio), log_ratio, -np.inf)
    is_accepted = log_ratio > -random.exponential(size=len(log_ratio))
    where = backend_of(proposed.position).where
    state = State(
        where(is_accepted[:, None], proposed.position, current.position),
        np.where(is_accepted, proposed.log_density, current.log_density),
        where(is_accepted[:, None], proposed.gradient, current.gradient),
    )
    return state, Info(np.exp(np.minimum(log_ratio, 0)).astype(current.log_density.dtype), is_accepted)


def accept_some(
    random: np.random.Generator, current: State, index: np.ndarray, proposed: State, log_correction: np.ndarray
) -> tuple[State, Info]:
    """With proposals for the chains of `index` alone."""
    (some, own), info = accept(random, current.take(index), proposed, log_correction), Info.of_no_move(current)
    info.acceptance_rate[index], info.is_accepted[index] = own
    return current.put(index, some), info
