"""Drawing from the frozen kernel, and the verdict on the draws."""

import math
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._base.floats import working_dtype
from tfp_nested_rhat._base.nests import flatten
from tfp_nested_rhat._sampling import autocorrelation as forgetting
from tfp_nested_rhat._sampling.density.observer import column_slices, columns
from tfp_nested_rhat._sampling.diagnostics.verdict import min_ess
from tfp_nested_rhat._sampling.kernels import modes as regions
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Draws, Finished, Run
from tfp_nested_rhat._statistic.moments import Moments, add_draw

_MAX_DRAWS_PER_WINDOW = 50
# Aiming a little past `target_ess` usually saves another look.
_ESS_HEADROOM = 1.05
# A check this many times under `alpha` is no chance failure.
_CLEAR_FAILURE = 50


class Drawing(NamedTuple):
    num_wanted: int
    anchor: forgetting.Anchor | None = None


def draw(setup: Setup, run: Run, phase: Drawing) -> Run:
    if run.draws.num_taken < phase.num_wanted:
        return _collect(setup, run, min(phase.num_wanted - run.draws.num_taken, _MAX_DRAWS_PER_WINDOW))
    run = setup.judge.note_bad_gradient(setup.judge.check_draws(run))
    if phase.anchor is not None:
        run = confirm_fixed_warmup(setup, run, phase.anchor)
    if (wanted := _wanted_for_ess(setup, run)) > run.draws.num_taken:
        return run._replace(phase=Drawing(wanted))
    return setup.judge.note_thin_necks(setup.judge.note_thin_tails(run))._replace(phase=Finished())


def _collect(setup: Setup, run: Run, count: int) -> Run:
    """Draws that are kept need no moments, which are three times the size of one."""
    ensemble, kept, counts, keeps = run.ensemble, [], np.array(run.draws.counts or 0), run.settings.keep_draws
    moments, learned = (tuple(map(np.copy, x)) for x in (() if keeps else run.draws.moments, run.draws.learned))
    for taken in range(run.draws.num_taken, run.draws.num_taken + count):
        ensemble = setup.kernel.advance(ensemble, 1, adapt=False)
        if keeps:
            kept.append(flatten(setup.observe(ensemble.chains, ensemble.random(4))))
        else:
            moments = _add(moments, taken, columns(setup.observe(ensemble.chains, ensemble.random(4))))
        if run.scales:
            learned = _add(learned, taken, ensemble.chains.position)
        counts = counts + regions.counts(ensemble.regions, ensemble.chains.position)
    blocks = (*run.draws.blocks, tuple(map(np.stack, zip(*kept, strict=True)))) if kept else ()
    draws = Draws(run.draws.num_taken + count, moments, blocks, tuple(counts.tolist()), learned)
    return run._replace(ensemble=ensemble, draws=draws, num_draw_steps=run.num_draw_steps + count)


def _add(moments: tuple[np.ndarray, ...], count: int, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """To the arrays of the `moments` of `count` draws, in place."""
    if not count:
        # Zeros take no memory until they are written to.
        return values.astype(dtype := working_dtype(values)), *(np.zeros(values.shape, dtype) for _ in range(2))
    for cut in column_slices(values):
        added = add_draw(Moments(count, *(x[:, cut] for x in moments)), values[:, cut])
        for whole, part in zip(moments, added[1:], strict=True):
            whole[:, cut] = part
    return moments


def confirm_fixed_warmup(setup: Setup, run: Run, anchor: forgetting.Anchor) -> Run:
    comparison = forgetting.compare(anchor, anchor.standardize(run.ensemble.chains))
    # Chains that branched late count as separate draws only once they have forgotten it.
    apart = comparison.forgotten or not run.ensemble.regions
    confirmed = apart and not comparison.drifted
    return setup.judge.note_comparison(run, comparison).noting(confirmed=confirmed)


def _wanted_for_ess(setup: Setup, run: Run) -> int:
    settings, check = run.settings, run.history[-1]
    failed = not check.passed and (check.num_stuck_chains or not check.p_value > settings.alpha / _CLEAR_FAILURE)
    if not settings.target_ess or not run.findings.confirmed or (failed and settings.testable):
        return 0
    shortfall = settings.target_ess / min_ess(setup.judge.diagnose(run))
    wanted = math.ceil(run.draws.num_taken * min(shortfall * _ESS_HEADROOM, 10)) if shortfall > 1 else 0
    return min(wanted, setup.max_draws)
