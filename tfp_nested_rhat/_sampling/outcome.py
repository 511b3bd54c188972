"""From the state of a run to its result, and to what it warns of."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from tfp_nested_rhat._base.nests import Nest, flatten, map_structure
from tfp_nested_rhat._results.observations import Observations
from tfp_nested_rhat._results.result import Result
from tfp_nested_rhat._sampling.causes import likely_cause
from tfp_nested_rhat._sampling.density.compiled import Target
from tfp_nested_rhat._sampling.density.meter import Meter
from tfp_nested_rhat._sampling.density.origin import Origin
from tfp_nested_rhat._sampling.judge import min_ess
from tfp_nested_rhat._sampling.machine import full_precision
from tfp_nested_rhat._sampling.model import pointwise
from tfp_nested_rhat._sampling.run import Run
from tfp_nested_rhat._sampling.stages import Stages
from tfp_nested_rhat._verdict import report
from tfp_nested_rhat._verdict.status import Status

# Beyond this, rounding changes acceptance probabilities by over a tenth.
_MAX_ROUNDING = 0.1


def make_result(run: Run, stages: Stages) -> Result:
    diagnosis, ensemble = stages.judge.conclude(run), run.ensemble
    cause = "" if diagnosis else likely_cause(run, stages, Status(int(diagnosis.reason)))
    framework = stages.target.model.framework
    draws: Any = (None, None, None)
    if run.settings.keep_draws:
        if run.draws.num_taken:
            flat = tuple(map(np.concatenate, zip(*run.draws.blocks, strict=True)))
        else:
            # A run that was interrupted during warmup has only the positions of its chains.
            chains = run.chains.take(run.settings.branching(len(run.chains.position)))
            flat = tuple(x[None] for x in flatten(stages.observe(chains)))
        # An accelerator has far less memory than its host, which is what the guard on memory counts.
        with framework.on_host():
            draws = stages.observe.pack(list(map(framework.xp.asarray, flat)))
        if run.draws.num_taken:
            run = run._replace(draws=run.draws._replace(blocks=(tuple(map(np.asarray, flatten(draws))),)))
    return Result(
        draws=draws[0],
        derived=draws[1],
        stats=draws[2],
        diagnosis=map_structure(framework.xp.asarray, diagnosis),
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
        _observations=Observations(
            pointwise.observed_data(stages.target.model), functools.partial(_of_draws, run, stages)
        ),
    )


def _of_draws(run: Run, stages: Stages, groups: list[str], draws: Nest) -> dict[str, dict[str, np.ndarray]]:
    old = stages.target
    with full_precision, np.errstate(all="ignore"):
        # The run's own graph holds the data as they were, and would not show that a notebook has changed them since.
        traced_anew = Target(old.model, old.state_like, old.first_size, old.first_size, jit_compile=False)
        if change := Origin.measure(Meter(traced_anew), run.origin.points).change_from(run.origin):
            raise ValueError(
                f"`{groups[0]}=True` needs the model as it was sampled, but {change}. Call `to_arviz` before you give "
                "it new data."
            )
        return {group: pointwise.of_draws(old.model, group, draws, run.ensemble.seed) for group in groups}


def concerns(result: Result) -> Iterator[str]:
    """What a user must hear of before trusting a result."""
    target_ess = result._run.settings.target_ess
    if not result.converged:
        ending = "Stopped" if result._run.is_finished else "Interrupted"
        headline = report.headline(result.diagnosis, result._cause)
        yield f"{ending} after {result.num_warmup_steps:,} warmup steps. {headline}"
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
            f"Some transitions diverged while drawing: {result.num_divergences:,} in all. The chains may all miss a "
            "narrow region, which nested R-hat cannot see. If it is more than a few, try another parameterization, "
            "such as a non-centred one."
        )
