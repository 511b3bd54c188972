"""What a run returns."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import Nest, by_name
from tfp_nested_rhat._results import arviz, summary
from tfp_nested_rhat._results.history import Check
from tfp_nested_rhat._results.observations import Observations
from tfp_nested_rhat._verdict.diagnosis import Diagnosis
from tfp_nested_rhat._verdict.pages import Page


class ConvergenceWarning(UserWarning):
    """The draws of a run should not be trusted as they are."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `sample` or `Sampler.run`. Print it to read it. It can be pickled, for this release alone."""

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
    _observations: Observations

    @property
    def converged(self) -> bool:
        return bool(self.diagnosis.converged)

    def require_converged(self) -> "Result":
        """Returns this result if it converged, and otherwise raises `NotConvergedError` with its diagnosis."""
        self.diagnosis.require_converged()
        return self

    def summary(self, probs: Sequence[float] = summary.PROBS) -> Any:
        """A pandas table of means and quantiles with their Monte Carlo errors. It needs the `pandas` extra.

        The columns are `mean`, `sd`, `mcse`, `ess` and `rhat`, then for example `q5` for each of `probs`, and then
        `mcse_q5`. Rows are in the model's order, or the worst first if the run did not converge.
        """
        return summary.as_frame(self.diagnosis, monitored(self.draws, self.derived), probs)

    def to_arviz(
        self,
        *,
        chains: str = "all",
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
    ) -> Any:
        """`InferenceData` under ArviZ 0.x and a `DataTree` under 1.x. Its `to_netcdf` saves the fit and its history.

        Args:
          chains: "all" gives K * M chains of N draws. "superchains" gives K chains of M * N draws, which is what
            ArviZ's own summaries, plots and `loo` need. `diagnose` reads both alike.
          coords: The labels along each named dimension, such as `{"school": ["Choate", "Deerfield"]}`.
          dims: The names of each variable's own dimensions, such as `{"effect": ["school"]}`.
          log_likelihood: Add that of each observation at each draw. The model must be a pinned joint distribution.
          posterior_predictive: Likewise, add new data for each draw.
        """
        export = arviz.Export(self.diagnosis, chains, coords or {}, dims or {})
        variables, observed = by_name(self._monitored()), self._observations.data
        export.check_names(variables, observed)
        wanted = {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
        groups = {"posterior": variables, "sample_stats": self.stats or {}}
        groups |= self._observations.evaluate([name for name, asked in wanted.items() if asked], self.draws)
        return export.build(groups, observed, self.history, self.num_warmup_steps)

    def _monitored(self) -> Nest:
        """The draws, in the structure of the diagnosis."""
        if self.draws is None:
            raise ValueError("This result has no draws, because of `keep_draws=False`. Sample again with it true.")
        return monitored(self.draws, self.derived)

    def __bool__(self) -> bool:
        return self.converged

    def __repr__(self) -> str:
        return self._page().as_text()

    def _repr_html_(self) -> str:
        return self._page().as_html()

    def _page(self) -> Page:
        return summary.as_page(self.diagnosis, monitored(self.draws, self.derived), self._cause, self._cost())

    def _cost(self) -> str:
        cost = (
            f"{self.num_warmup_steps:,} warmup steps, {self.num_gradient_evals:,} gradients one after another and "
            f"{self.total_gradient_evals:,} over all chains, {self.num_divergences:,} divergences, "
            f"{self.num_stuck_chains:,} stuck chains."
        )
        return f"{cost} {self._moved()}".rstrip()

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
