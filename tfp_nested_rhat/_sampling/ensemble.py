"""All the chains of a run. They live in host memory, and every worker holds them all."""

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

    def take(self, index: np.ndarray) -> "Chains":
        return Chains(*(x[index] for x in self))

    def put(self, index: np.ndarray, others: "Chains") -> "Chains":
        changed = Chains(*(x.copy() for x in self))
        for x, other in zip(changed, others, strict=True):
            x[index] = other
        return changed

    def stats(self) -> dict[str, np.ndarray]:
        return {"lp": self.log_prob} | {name: getattr(self, name) for name in self._fields[-4:]}


class Ensemble(NamedTuple):
    chains: Chains
    tuning: Any
    """What the kernel has learned."""
    seed: np.ndarray
    num_steps: int = 0
    num_gradient_evals: int = 0
    """In sequence."""
    total_gradient_evals: int = 0
    num_divergences: int = 0
    """Since the stage that reports them last cleared the count."""

    def take(self, index: np.ndarray) -> "Ensemble":
        return self._replace(chains=self.chains.take(index))

    def charged(self, in_sequence: int, in_total: int) -> "Ensemble":
        return self._replace(
            num_gradient_evals=self.num_gradient_evals + int(in_sequence),
            total_gradient_evals=self.total_gradient_evals + int(in_total),
        )

    def random(self, purpose: int) -> np.random.Generator:
        """It depends on the seed and the step alone, so the draws do not depend on where a run was stopped."""
        return np.random.default_rng([*self.seed.view(np.uint32), self.num_steps, purpose])
