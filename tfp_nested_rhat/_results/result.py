"""What a run returns."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import Nest, by_name, quantity_names, variable_names
from tfp_nested_rhat._results import arviz, summary
from tfp_nested_rhat._results.history import Check
from tfp_nested_rhat._results.naming import Naming
from tfp_nested_rhat._results.observations import Observations, Wanted
from tfp_nested_rhat._verdict.diagnosis import Diagnosis
from tfp_nested_rhat._verdict.pages import Page
from tfp_nested_rhat._verdict.report import printable


class ConvergenceWarning(UserWarning):
    """The draws of a run should not be trusted as they are."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `sample` or `Sampler.run`. Print it to read it. It can be pickled, for this release alone."""

    draws: Nest
    """`[N, K * M, ...]` arrays in the model's own space and structure; None with `keep_draws=False`. For NumPyro,
    PyMC and Stan it is a dict, which also has all that the model computes from its parameters."""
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
    """Those with chains that ended in a local mode of negligible mass, and were moved out of it."""
    mode_weights: tuple[float, ...]
    """The share of the draws in each mode found, largest first. Modes that hold no draw are left out."""
    num_attempts: int
    """How many sets of draws were judged, these included. Each failure makes the next warmup longer."""
    _remarks: tuple[str, ...]
    _scales: tuple[str, ...]
    _run: Any
    _data: dict[str, Nest] | None
    _state_like: Nest
    _cause: str
    _observations: Observations
    _predict: Callable[[Nest, Any, Any], dict[str, Array]]

    @property
    def converged(self) -> bool:
        return bool(self.diagnosis.converged)

    def require_converged(self) -> "Result":
        """Returns this result if it converged, and otherwise raises `NotConvergedError` with its diagnosis."""
        self.diagnosis.require_converged()
        return self

    def summary(
        self,
        probs: Sequence[float] = summary.PROBS,
        *,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> Any:
        """A pandas table of means and quantiles with their Monte Carlo errors. It needs the `pandas` extra.

        The columns are `mean`, `sd`, `mcse`, `ess` and `rhat`, then for example `q5` for each of `probs`, and then
        `mcse_q5`. Rows are in the model's order, or the worst first if the run did not converge. With `coords` and
        `dims`, as for `to_arviz`, they have names such as `effect[Choate]`.
        """
        naming, means = self._naming(coords, dims), self.diagnosis.mean
        names = quantity_names(means, labels=list(map(naming.labels, variable_names(means))))
        return summary.as_frame(self.diagnosis, monitored(self.draws, self.derived), probs, names)

    def predict(self, model: Any, *, seed: Any = None) -> dict[str, Array]:
        """New data for each draw, with fresh noise, as `[N, K * M, ...]` arrays by name.

        Args:
          model: The model for the new rows: a joint distribution, a `pm.Model`, or what `from_numpyro` or `from_stan`
            returns. Variables that have draws take those, pinned ones keep their values, and all others are returned.
            Along a dimension that has labels, draws are matched by label, and a new label is drawn afresh.
          seed: An integer or a pair of them.
        """
        self._monitored()
        return self._predict(self.draws, model, seed)

    def to_arviz(
        self,
        *,
        chains: str = "all",
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        log_likelihood: Wanted = False,
        posterior_predictive: Wanted = False,
    ) -> Any:
        """`InferenceData` under ArviZ 0.x and a `DataTree` under 1.x. Its `to_netcdf` saves the fit and its history.

        Args:
          chains: "all" gives K * M chains of N draws. "superchains" gives K chains of M * N draws, which is what
            ArviZ's own summaries, plots and `loo` need. `diagnose` reads both alike.
          coords: The labels along each named dimension, such as `{"school": ["Choate", "Deerfield"]}`.
          dims: The names of each variable's own dimensions, such as `{"effect": ["school"]}`.
          log_likelihood: Add that of each observation at each draw, from a model of NumPyro or PyMC or a pinned joint
            distribution. For any other, name the quantity that holds it: `"log_lik"`, or `{"y": "log_lik"}`.
          posterior_predictive: Likewise, add new data for each draw.
        """
        export = arviz.Export(self.diagnosis, chains, self._naming(coords, dims))
        wanted = {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
        groups = self._observations.groups(wanted, by_name(self._monitored()), self.draws)
        groups = {"posterior": groups["posterior"], "sample_stats": self.stats or {}} | groups
        return export.build(groups, self._observations.data, self.history, self.num_warmup_steps)

    def _naming(self, coords: Mapping[str, Any] | None, dims: Mapping[str, Sequence[str]] | None) -> Naming:
        own = self._observations
        shapes = {name: tuple(x.shape) for name, x in (own.data | by_name(self.diagnosis.mean)).items()}
        return Naming.over(own.coords, own.dims, coords, dims, shapes)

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
        page = summary.as_page(self.diagnosis, monitored(self.draws, self.derived), self._cause, self._cost())
        scales = f"Scales that were found, and reparameterized for: {', '.join(map(printable, self._scales))}."
        notes = [*page.notes, scales] if self._scales else page.notes
        return page._replace(headline=" ".join([page.headline, *self._remarks]), notes=notes)

    def _cost(self) -> str:
        cost = (
            f"{self.num_warmup_steps:,} warmup steps, {self.num_gradient_evals:,} gradients one after another and "
            f"{self.total_gradient_evals:,} over all chains, {self.num_divergences:,} divergences, "
            f"{self.num_stuck_chains:,} stuck chains."
        )
        attempts = f" These are the draws of attempt {self.num_attempts}; the earlier ones failed."
        return f"{cost}{attempts * (self.num_attempts > 1)} {self._moved()}".rstrip()

    def _moved(self) -> str:
        if not self.moved_superchains:
            return ""
        return (
            f"Chains from {len(self.moved_superchains)} of the {int(self.diagnosis.num_superchains)} start points "
            "stalled, or ended in a local mode of negligible mass. They left by Metropolis jumps."
        )


def monitored(state: Nest, derived: dict[str, Array] | None) -> Nest:
    """The quantities that a run diagnoses: the state, or a dict of its variables and the derived ones."""
    return by_name(state) | derived if derived else state
