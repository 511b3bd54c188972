"""All chains run until they have forgotten an anchor.

Chains that part late have the same law as chains that part at the start and are more alike, so branching late only
makes the verdict stricter.
"""

import math
from typing import NamedTuple

from tfp_nested_rhat._sampling.autocorrelation import Anchor, Comparison, has_stayers
from tfp_nested_rhat._sampling.chains import Ensemble
from tfp_nested_rhat._sampling.drivers.default import DefaultKernel
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.warmup import stage as windows
from tfp_nested_rhat._sampling.warmup.stages import Holding, give_up

# Tuning that will ever let chains jump has done so within this many steps.
_STEPS_TO_JUMP = 50


class Mixing(NamedTuple):
    anchor: Anchor
    step_size: float = 0.0
    """The default kernel's, at the anchor."""
    has_scouts: bool = False
    """Scouts may soon forget where they were put, and then stay long where they land. So another anchor follows."""

    @classmethod
    def begin(cls, ensemble: Ensemble, num_distinct: int | None = None) -> "Mixing":
        return cls(Anchor.at(ensemble, num_distinct), _step_size(ensemble))


def mix(setup: Setup, run: Run, phase: Mixing) -> Run:
    if run.settings.num_warmup_steps is not None:
        return _mix_for_fixed_length(setup, run, phase.anchor)
    if budget.for_tuning(run) <= 0 or run.findings.bad_gradient:
        return give_up(run)
    run, comparison = _window(setup, run, phase.anchor, budget.for_tuning(run))
    if isinstance(setup.kernel, DefaultKernel):
        run = setup.judge.note_bad_gradient(run)
    age = run.ensemble.num_steps - phase.anchor.num_steps
    if not comparison.forgotten or run.history[-1].num_stuck_chains:
        # At this rate half of the memory of a chain's region would outlast a quarter of the budget.
        of_region = comparison.memories[-1 - len(phase.anchor.regions) : -1].max(initial=0)
        is_hopeless = of_region ** (run.settings.warmup_budget / 8 / age) > 0.5
        return give_up(run.noting(no_jumps=True)) if is_hopeless and age >= _STEPS_TO_JUMP else run
    # A step size that is still falling shows that chains are still finding narrower ground.
    if comparison.drifted or phase.has_scouts or _step_size(run.ensemble) < phase.step_size / 2:
        return run._replace(phase=Mixing.begin(run.ensemble))
    # The memory that was too small to measure falls several times over in half as long again, the draw included.
    # Heavy tails, and stiff ones, which divergences reveal, hold too few chains to show in it. They get twice that.
    stiff = any(check.num_divergences for check in run.history if check.num_steps > phase.anchor.num_steps)
    holding = Holding(min(math.ceil(age / (1 if stiff or _has_tails(run) else 2)) - 1, run.steps_left))
    return run._replace(phase=holding).noting(confirmed=not run.findings.bad_gradient)


def _mix_for_fixed_length(setup: Setup, run: Run, anchor: Anchor) -> Run:
    if (num_steps := budget.for_pilots(run)) > 0:
        run = _window(setup, run, anchor, num_steps)[0]
        return run._replace(phase=Mixing.begin(run.ensemble)) if budget.for_pilots(run) == 0 else run
    if (num_steps := budget.for_tuning(run)) > 0:
        return _window(setup, run, anchor, num_steps)[0]
    return run._replace(phase=Holding(run.steps_left, anchor))


def _window(setup: Setup, run: Run, anchor: Anchor, most_steps: int) -> tuple[Run, Comparison]:
    run, values, comparison = windows.take(setup, run, anchor, most_steps)
    if isinstance(setup.kernel, DefaultKernel) and not run.findings.unsettled:
        run = run._replace(ensemble=setup.kernel.with_tails(run.ensemble))
        if comparison.forgotten and _has_tails(run):
            comparison = comparison._replace(forgotten=not has_stayers(anchor, values))
    return run, comparison


def _step_size(ensemble: Ensemble) -> float:
    """The product over regions, which falls if any of them does."""
    return float(math.prod(region.step_size for region in ensemble.regions))


def _has_tails(run: Run) -> bool:
    return any(region.tails for region in run.ensemble.regions)
