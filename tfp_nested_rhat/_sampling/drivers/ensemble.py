"""All the chains that are running. Between windows they are in host memory, and every worker holds them all."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from tfp_nested_rhat._sampling.adaptation.tuning import Tuning
from tfp_nested_rhat._sampling.chains import State, Stats
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.kernels.modes import Modes

# A chain is stuck if it has not moved for this many steps, and for half of the run.
_MIN_IDLE_STEPS = 20


class KernelResults(NamedTuple):
    """The tuning of a user's kernel."""

    replicas: tuple[dict[str, np.ndarray], ...]
    """For each local replica, its results by name."""
    adapted_until: int = 0
    """The step at which the kernel was last frozen."""


class Ensemble(NamedTuple):
    state: State
    stats: Stats
    seed: np.ndarray
    tuning: tuple[Tuning, ...] = ()
    """One for each mode. A user's kernel has none."""
    kernel_results: KernelResults | None = None
    num_steps: int = 0
    num_divergences: int = 0
    """In the latest window of warmup, or in the draws."""

    @property
    def modes(self) -> Modes:
        return tuple(tuning.mode for tuning in self.tuning)

    def num_stuck(self) -> int:
        position = self.state.position
        if np.any((position == position[0]).all(axis=0)):
            # A constant *coordinate* is never so by construction: its steps are lost to rounding.
            return len(position)
        too_long = min(self.num_steps, max(_MIN_IDLE_STEPS, self.num_steps // 2))
        return int(np.sum(self.stats.idle_steps >= max(too_long, 1)))


class Driver(Protocol):
    def advance(self, ensemble: Ensemble, num_steps: int, adaptations: Sequence[Any], density: Density) -> Ensemble:
        """Without `adaptations` the kernel is frozen."""
