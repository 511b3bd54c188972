"""All the chains of a run. At each check they are in host memory, and every worker holds them all."""

from typing import Any, NamedTuple

import numpy as np


class Chains(NamedTuple):
    """Every field starts with the chain axis. The last four describe the latest step, under ArviZ's names."""

    position: np.ndarray
    """`[chains, D]`, unconstrained."""
    log_prob: np.ndarray
    gradient: np.ndarray
    """`[chains, D]`; `[chains, 0]` for a user's kernel, which keeps its own."""
    idle_steps: np.ndarray
    """Steps since the last move."""
    acceptance_rate: np.ndarray
    diverging: np.ndarray
    n_steps: np.ndarray
    step_size: np.ndarray

    @classmethod
    def at(cls, position: np.ndarray, log_prob: np.ndarray, gradient: np.ndarray) -> "Chains":
        counts, zeros = np.zeros(len(position), np.int32), np.zeros_like(log_prob)
        return cls(position, log_prob, gradient, counts, zeros, counts > 0, counts, zeros)

    def take(self, index: np.ndarray | slice) -> "Chains":
        return Chains(*(x[index] for x in self))

    def put(self, index: np.ndarray, others: "Chains") -> "Chains":
        changed = Chains(*(x.copy() for x in self))
        for x, other in zip(changed, others, strict=True):
            x[index] = other
        return changed

    def moved(self, index: np.ndarray, others: "Chains") -> "Chains":
        """With the chains of `index` where the `others` are. What the latest step of HMC did stays on record."""
        kept = self.take(index)[3:]
        return self.put(index, Chains(*others[:3], *kept))

    def on_host(self) -> "Chains":
        """Between checks, positions and gradients may be an engine's arrays on a device."""
        return Chains(*map(np.asarray, self))

    def stats(self) -> dict[str, np.ndarray]:
        return {"lp": self.log_prob} | {name: getattr(self, name) for name in self._fields[-4:]}


class KernelResults(NamedTuple):
    """The tuning of a user's kernel."""

    replicas: tuple[dict[str, np.ndarray], ...]
    """For each local replica, its results by name."""
    adapted_until: int = 0
    """The step at which the kernel was last frozen."""


class Ensemble(NamedTuple):
    chains: Chains
    tuning: Any
    """What the kernel has learned. The default kernel has a `Tuning` for each region."""
    seed: np.ndarray
    num_steps: int = 0
    num_gradient_evals: int = 0
    """In sequence."""
    total_gradient_evals: int = 0
    num_divergences: int = 0
    """Since the stage that reports them last cleared the count."""

    @property
    def regions(self) -> tuple[Any, ...]:
        """The tuning of each. A user's kernel has none."""
        return () if isinstance(self.tuning, KernelResults) else self.tuning

    def take(self, index: np.ndarray | slice) -> "Ensemble":
        return self._replace(chains=self.chains.take(index))

    def stepped(self, chains: Chains) -> "Ensemble":
        num_divergences = self.num_divergences + int(chains.diverging.sum())
        return self._replace(chains=chains, num_steps=self.num_steps + 1, num_divergences=num_divergences)

    def charged(self, in_sequence: int, in_total: int) -> "Ensemble":
        return self._replace(
            num_gradient_evals=self.num_gradient_evals + int(in_sequence),
            total_gradient_evals=self.total_gradient_evals + int(in_total),
        )

    def random(self, *purpose: int) -> np.random.Generator:
        """It depends on the seed and the step alone, so the draws do not depend on where a run was stopped."""
        return np.random.default_rng([*self.seed.view(np.uint32), self.num_steps, *purpose])
