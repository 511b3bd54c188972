"""Drawing from the frozen kernel, and the verdict on the draws."""

import functools
import math

import numpy as np

from tfp_nested_rhat._base.nests import flatten
from tfp_nested_rhat._results.history import Check
from tfp_nested_rhat._sampling.autocorrelation import Comparison
from tfp_nested_rhat._sampling.density.counter import OutOfGradientsError
from tfp_nested_rhat._sampling.density.observer import columns
from tfp_nested_rhat._sampling.diagnostics import checks, verdict
from tfp_nested_rhat._sampling.kernels import modes
from tfp_nested_rhat._sampling.run.budget import MAX_WINDOW
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import DRAWING, FINISHED, Run
from tfp_nested_rhat._sampling.streams import Stream
from tfp_nested_rhat._sampling.warmup import parts
from tfp_nested_rhat._sampling.warmup.frozen import add_moments

# Aiming a little past `target_ess` usually saves another look.
_ESS_HEADROOM = 1.05
# A check this many times under `alpha` is no chance failure.
_CLEAR_FAILURE = 50


def wanting(run: Run, num_wanted: int) -> Run:
    return run.at(DRAWING, run.reference)._replace(draws=run.draws._replace(num_wanted=num_wanted))


def advance(setup: Setup, run: Run) -> Run:
    """By one window."""
    if (missing := run.draws.num_wanted - run.draws.num_taken) > 0:
        return _collect(setup, run, min(missing, MAX_WINDOW))
    check, comparison = checks.of_draws(setup, run, verdict.diagnose(setup, run)), None
    if run.reference:
        run = confirm_fixed_length(run, comparison := run.reference.compare(run.ensemble.state))
    run = checks.record(setup, run._replace(draws=run.draws._replace(passed=check.passed)), check, comparison)
    # The gradient in the results of a user's kernel has had its NaNs replaced.
    state = run.ensemble.state
    gradient = setup.density(state.position)[1] if setup.user_kernel and setup.uses_gradient else state.gradient
    run = checks.note_bad_gradient(setup, run, gradient)
    if (wanted := _wanted_for_ess(setup, run, check)) > run.draws.num_taken:
        return wanting(run, wanted)
    if run.findings.confirmed and check.passed:
        try:
            run = verdict.audit(setup, run)
        except OutOfGradientsError:
            run = run.noting(confirmed=False, out_of_gradients=True)
    return run.at(FINISHED)


def confirm_fixed_length(run: Run, comparison: Comparison) -> Run:
    """Such a warmup is judged by the `comparison` with its midpoint."""
    # Chains that branched late count as separate draws only once they have forgotten it.
    are_apart = comparison.forgotten or not run.ensemble.modes
    return run._replace(reference=None).noting(confirmed=are_apart and not comparison.drifted)


def _collect(setup: Setup, run: Run, count: int) -> Run:
    """Draws that are kept need no moments, which are three times the size of one."""
    ensemble, draws, keeps, driver = run.ensemble, run.draws, run.settings.keep_draws, parts.whole_kernel(setup)
    moments, learned = (tuple(map(np.copy, x)) for x in (() if keeps else draws.moments, draws.learned))
    kept, counts = [], np.array(draws.counts or 0)
    for taken in range(draws.num_taken, draws.num_taken + count):
        ensemble = driver.advance(ensemble, 1, (), setup.density)
        seed = Stream.COMPUTED_QUANTITIES.seed(ensemble.seed, ensemble.num_steps)
        observe = functools.partial(setup.observe, ensemble.state, ensemble.stats, run.reparameterization, seed)
        if keeps:
            kept.append(flatten(observe()))
        else:
            moments = add_moments(moments, taken, columns(observe()))
        if learned or run.reparameterization:
            learned = add_moments(learned, draws.num_frozen + taken, ensemble.state.position)
        counts = counts + modes.counts(ensemble.modes, ensemble.state.position)
    draws = draws._replace(
        num_taken=draws.num_taken + count,
        moments=moments,
        blocks=(*draws.blocks, tuple(map(np.stack, zip(*kept, strict=True)))) if kept else (),
        counts=tuple(counts.tolist()),
        learned=learned,
        cost=draws.cost.plus(setup.density.counter.spent.minus(run.gradients)),
    )
    return run._replace(ensemble=ensemble, draws=draws, num_draw_steps=run.num_draw_steps + count)


def _wanted_for_ess(setup: Setup, run: Run, check: Check) -> int:
    settings = run.settings
    failed = not check.passed and (check.num_stuck_chains or not check.p_value > settings.alpha / _CLEAR_FAILURE)
    if not settings.target_ess or not run.findings.confirmed or (failed and settings.testable):
        return 0
    shortfall = settings.target_ess / verdict.min_ess(verdict.diagnose(setup, run))
    wanted = math.ceil(run.draws.num_taken * min(shortfall * _ESS_HEADROOM, 10)) if shortfall > 1 else 0
    return min(wanted, setup.max_draws)
