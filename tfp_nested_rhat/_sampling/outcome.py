"""What a run returns, and what it warns of."""

import dataclasses
import html
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._base.nests import Nest
from tfp_nested_rhat._sampling.causes import likely_cause
from tfp_nested_rhat._sampling.judge import min_ess
from tfp_nested_rhat._sampling.observer import Draw
from tfp_nested_rhat._sampling.run import Check, Run
from tfp_nested_rhat._sampling.stages import Stages
from tfp_nested_rhat._verdict import report
from tfp_nested_rhat._verdict.diagnosis import Diagnosis

# Beyond this, rounding changes acceptance probabilities by over a tenth.
_MAX_ROUNDING = 0.1


class ConvergenceWarning(UserWarning):
    """The draws of a run should not be trusted as they are."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `sample` or `Sampler.run`. Print it to read it."""

    draws: Nest
    """`[N, K * M, ...]` tensors in the model's own space and structure; None with `keep_draws=False`."""
    derived: dict[str, tf.Tensor] | None
    """The draws of what `derived_fn` returns."""
    stats: dict[str, tf.Tensor] | None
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
    _run: Run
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
        from tfp_nested_rhat._results.arviz import to_arviz

        return to_arviz(self)

    def _monitored(self) -> Nest:
        """The draws, in the structure of the diagnosis."""
        if self.draws is None:
            raise ValueError("This result has no draws, because of `keep_draws=False`. Sample again with it true.")
        return Draw(self.draws, self.derived or {}, {}).monitored()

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


def make_result(run: Run, stages: Stages) -> Result:
    diagnosis, ensemble = stages.judge.conclude(run), run.ensemble
    cause = "" if diagnosis else likely_cause(run, stages)
    draws: Any = (None, None, None)
    if run.settings.keep_draws:
        if run.draws.num_taken:
            flat = tuple(map(np.concatenate, zip(*run.draws.blocks, strict=True)))
        else:
            # A run that was interrupted during warmup has only the positions of its chains.
            chains = run.chains.take(run.settings.branching(len(run.chains.position)))
            flat = tuple(x[None] for x in tf.nest.flatten(stages.observe(chains)))
        # An accelerator has far less memory than its host, which is what the guard on memory counts.
        with tf.device("CPU:0"):
            draws = stages.observe.pack(list(map(tf.constant, flat)))
        if run.draws.num_taken:
            run = run._replace(draws=run.draws._replace(blocks=(tuple(map(np.asarray, tf.nest.flatten(draws))),)))
    return Result(
        draws=draws[0],
        derived=draws[1],
        stats=draws[2],
        diagnosis=diagnosis,
        history=run.history,
        num_warmup_steps=run.num_warmup_steps,
        num_gradient_evals=ensemble.num_gradient_evals,
        num_divergences=ensemble.num_divergences if run.draws.num_taken else 0,
        num_stuck_chains=run.history[-1].num_stuck_chains if run.history else 0,
        total_gradient_evals=ensemble.total_gradient_evals,
        moved_superchains=run.findings.moved_superchains,
        _run=run,
        _state_like=stages.target.state_like,
        _cause=cause,
    )


def concerns(result: Result) -> Iterator[str]:
    """What a user must hear of before trusting a result."""
    target_ess = result._run.settings.target_ess
    if not result.converged:
        ending = "Stopped" if result._run.is_finished else "Interrupted"
        yield " ".join(
            [
                f"{ending} after {result.num_warmup_steps:,} warmup steps.",
                report.headline(result.diagnosis),
                *filter(None, [result._cause]),
                "`Sampler.run(resume=result)` continues the run.",
            ]
        )
    elif target_ess and (ess := min_ess(result.diagnosis)) < target_ess:
        yield (
            f"The smallest effective sample size is {ess:,.0f}, short of `target_ess={target_ess:g}`. Raise "
            "`max_num_results`, and pass `keep_draws=False` if memory is the limit."
        )
    if result.moved_superchains:
        yield f"{result._moved()} Other modes, which no start reached, may exist too."
    rounding = np.median(np.spacing(np.abs(result._run.chains.log_prob)))
    if result.converged and rounding > _MAX_ROUNDING:
        yield (
            f"The log density is so large that it is rounded to steps of {rounding:.2g}, which distorts every chain "
            "alike. Use float64, or drop its constant terms."
        )
    if result.num_divergences:
        yield (
            f"{result.num_divergences:,} transitions diverged while drawing. The chains may all miss a narrow region, "
            "which nested R-hat cannot see. Try another parameterization, such as a non-centred one."
        )
