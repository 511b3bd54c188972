"""The first two phases, which a few chains of each superchain pay for: they approach the posterior, and settle.

Pilots that fall behind or stay apart are set aside, and approach and settle in their turn.
"""

from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.autocorrelation import Anchor
from tfp_nested_rhat._sampling.chains import Chains
from tfp_nested_rhat._sampling.initialize import climb as approach
from tfp_nested_rhat._sampling.initialize import modes
from tfp_nested_rhat._sampling.initialize.climb import Approaching
from tfp_nested_rhat._sampling.initialize.modes import Survey
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.warmup import stage as windows
from tfp_nested_rhat._sampling.warmup.exploration import leave_unsettled, next_region, superchains

# Groups of pilots that have not met in this many steps are apart.
_STEPS_APART = 10
# The columns that are searched for such groups.
_NUM_SLOWEST = 8
# Chains on a ridge can seem to have stopped for the first many steps, and get the second many to reach a region.
_MIN_STEPS_BEHIND, _MAX_STEPS_BEHIND = 20, 100


class Settling(NamedTuple):
    """The pilots share one tuning, and run until they have forgotten an anchor."""

    anchor: Anchor


def climb(setup: Setup, run: Run, phase: Approaching) -> Run:
    if budget.for_pilots(run) <= 0:
        return leave_unsettled(setup, run._replace(ensemble=approach.shared_tuning(run.ensemble, phase.step_size)))
    before, ensemble = run.ensemble.chains, run.ensemble._replace(num_divergences=0)
    for _ in range(min(approach.WINDOW, budget.for_pilots(run))):
        ensemble, phase = approach.climb(setup.default_kernel.transition, ensemble, phase)
    run = setup.judge.check_warmup(run._replace(ensemble=ensemble))

    index = approach.leaders(ensemble.chains, superchains(run, run.survey.copy_of if run.survey else None))
    before, ensemble = before.take(index), ensemble.take(index)
    phase, is_over = approach.review(before, ensemble.chains, phase.take(index))
    run = run._replace(ensemble=ensemble, phase=phase)
    if run.survey:
        return _catch_up(setup, run, run.survey, phase, before, is_over)
    return _arrive(run, phase) if is_over else run


def _catch_up(setup: Setup, run: Run, survey: Survey, phase: Approaching, before: Chains, is_over: bool) -> Run:
    """Ends a window of the approach of pilots that were set aside."""
    ensemble, age = run.ensemble, run.ensemble.num_steps - phase.began_at
    survey, log_prob = survey.come_home(ensemble.chains), ensemble.chains.log_prob
    if age >= _MIN_STEPS_BEHIND:
        # A chain is left to climb for as long as its pace would take it to the top in time.
        ahead = (log_prob - before.log_prob) * max(_MAX_STEPS_BEHIND - age, 0) / approach.WINDOW
        rising = log_prob + np.maximum(ahead, 0) > min(np.nanmin(x.chains.log_prob) for x in survey.regions)
        ensemble, survey = survey.rescue(
            setup.default_kernel.transition, ensemble, ~np.isin(survey.copy_of, survey.copy_of[rising])
        )
    if (done := survey.is_done()).all():
        return next_region(setup, run._replace(ensemble=ensemble), survey)
    survey, index = survey.set_aside(ensemble.chains, done)
    run = run._replace(ensemble=ensemble.take(index), survey=survey, phase=(phase := phase.take(index)))
    return _arrive(run, phase) if is_over and age >= _MIN_STEPS_BEHIND and not done.any() else run


def _arrive(run: Run, phase: Approaching) -> Run:
    behind = approach.strays(run.ensemble.chains, phase)
    run = _set_aside(run, behind)
    return _settling(run._replace(ensemble=approach.shared_tuning(run.ensemble, phase.step_size[~behind])))


def settle(setup: Setup, run: Run, phase: Settling) -> Run:
    if budget.for_pilots(run) <= 0:
        return leave_unsettled(setup, run)
    run, values, comparison = windows.take(setup, run, phase.anchor, budget.for_pilots(run))
    if run.survey and (survey := run.survey.come_home(run.ensemble.chains)).is_done().mean() > 0.5:
        return next_region(setup, run, survey.place(run.ensemble.chains))
    if comparison.forgotten and comparison.drifted:
        return _settling(run)
    if comparison.forgotten:
        survey = run.survey or Survey.begin(run.ensemble.chains)
        return next_region(setup, run, survey.add(run.ensemble.chains, *run.ensemble.tuning))
    if (age := run.ensemble.num_steps - phase.anchor.num_steps) < _STEPS_APART:
        return run
    if not (run.survey and run.survey.regions) and (run := setup.judge.note_bad_gradient(run)).findings.bad_gradient:
        return leave_unsettled(setup, run)
    # One or two chains may only be in a tail, so moves along it get time to bring them in.
    slowest, fewest = np.argsort(-comparison.memories)[:_NUM_SLOWEST], 3 if age < 2 * _STEPS_APART else 1
    apart = modes.cut_off(phase.anchor.values[:, slowest], values[:, slowest], fewest)
    if (apart := apart & np.isfinite(run.ensemble.chains.log_prob)).any():
        return _settling(_set_aside(run, apart))
    # Any sooner, a move along a tail could carry off the pilots of a mode before it was known.
    return run._replace(ensemble=setup.default_kernel.with_tails(run.ensemble))


def _settling(run: Run) -> Run:
    return run._replace(phase=Settling(Anchor.at(run.ensemble)))


def _set_aside(run: Run, aside: np.ndarray) -> Run:
    if not aside.any():
        return run
    survey, index = (run.survey or Survey.begin(run.ensemble.chains)).set_aside(run.ensemble.chains, aside)
    return run._replace(ensemble=run.ensemble.take(index), survey=survey)
