"""What a run returns."""

import dataclasses
import html
from typing import Any

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import Nest, by_name
from tfp_nested_rhat._results import arviz
from tfp_nested_rhat._results.history import Check
from tfp_nested_rhat._verdict.diagnosis import Diagnosis


class ConvergenceWarning(UserWarning):
    """The draws of a run should not be trusted as they are."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `sample` or `Sampler.run`. Print it to read it."""

    draws: Nest
    """`[N, K * M, ...]` tensors in the model's own space and structure; None with `keep_draws=False`."""
    derived: dict[str, Array] | None
    """The draws of what `derived_fn` returns."""
    stats: dict[str, Array] | None
    """`[N, K * M]` tensors: `lp`, `acceptance_rate`, `diverging`, `n_steps` and `step_size`."""
    diagnosis: Diagnosis
    """With `derived_fn`, each per-quantity field is a dict of the variables and the derived quantities."""
    history: tuple[Check, ...]
    num_warmup_steps: int
    num_gradient_evals: int
    """In sequence, warmup included."""
    num_divergences: int
    """Among the draws, over all chains."""
    num_stuck_chains: int
    total_gradient_evals: int
    """Over all chains, warmup included."""
    moved_superchains: tuple[int, ...]
    """Those with chains that ended in a local mode of negligible mass, and were moved to the main one."""
    _run: Any
    _state_like: Nest
    _cause: str

    @property
    def converged(self) -> bool:
        return bool(self.diagnosis.converged)

    def require_converged(self) -> "Result":
        """Returns this result if it converged, and otherwise raises `NotConvergedError` with its diagnosis."""
        self.diagnosis.require_converged()
        return self

    def to_arviz(self) -> Any:
        """`InferenceData` under ArviZ 0.x and a `DataTree` under 1.x, with a `superchain` coordinate on `chain`."""
        return arviz.to_arviz(self)

    def _monitored(self) -> Nest:
        """The draws, in the structure of the diagnosis."""
        if self.draws is None:
            raise ValueError("This result has no draws, because of `keep_draws=False`. Sample again with it true.")
        return monitored(self.draws, self.derived)

    def __bool__(self) -> bool:
        return self.converged

    def __repr__(self) -> str:
        return f"{self.diagnosis}\n{self._cost()}"

    def _repr_html_(self) -> str:
        return f"{self.diagnosis._repr_html_()}<p>{html.escape(self._cost())}</p>"

    def _cost(self) -> str:
        cost = (
            f"{self.num_warmup_steps:,} warmup steps, {self.num_gradient_evals:,} gradients in sequence and "
            f"{self.total_gradient_evals:,} in total, {self.num_divergences:,} divergences, "
            f"{self.num_stuck_chains:,} stuck chains."
        )
        return " ".join(filter(None, [cost, self._moved(), self._cause]))

    def _moved(self) -> str:
        if not self.moved_superchains:
            return ""
        return (
            f"Chains from {len(self.moved_superchains)} of the {int(self.diagnosis.num_superchains)} start points "
            "ended in a local mode of negligible mass. They were dropped, and replaced by chains from the main mode."
        )


def monitored(state: Nest, derived: dict[str, Array] | None) -> Nest:
    """The quantities that a run diagnoses: the state, or a dict of its variables and the derived ones."""
    return by_name(state) | derived if derived else state
