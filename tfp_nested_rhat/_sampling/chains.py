"""What chains are, and apart from that, what their latest step did. Every array starts with the chain axis."""

from typing import NamedTuple

import numpy as np


class State(NamedTuple):
    """Between checks, positions and gradients may be an engine's arrays on a device."""

    position: np.ndarray
    """`[chains, D]`, unconstrained."""
    log_density: np.ndarray
    gradient: np.ndarray
    """`[chains, D]`; `[chains, 0]` for a user's kernel, which keeps its own."""

    @property
    def num_chains(self) -> int:
        return len(self.log_density)

    def take(self, index: np.ndarray | slice) -> "State":
        return State(*(x[index] for x in self))

    def put(self, index: np.ndarray, others: "State") -> "State":
        changed = State(*(x.copy() for x in self))
        for x, other in zip(changed, others, strict=True):
            x[index] = other
        return changed

    def on_host(self) -> "State":
        return State(*map(np.asarray, self))


class Stats(NamedTuple):
    """The first four have ArviZ's names, and are kept with the draws."""

    acceptance_rate: np.ndarray
    diverging: np.ndarray
    n_steps: np.ndarray
    step_size: np.ndarray
    idle_steps: np.ndarray
    """Since the chain last moved."""

    @classmethod
    def before_any_step(cls, state: State) -> "Stats":
        counts, zeros = np.zeros(state.num_chains, np.int32), np.zeros_like(state.log_density)
        return cls(zeros, counts > 0, counts, zeros, counts)

    def take(self, index: np.ndarray | slice) -> "Stats":
        return Stats(*(x[index] for x in self))
