"""Drawing from the frozen kernel, and the verdict on the draws."""

import math
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._base.nests import flatten
from tfp_nested_rhat._sampling.density.observer import columns
from tfp_nested_rhat._sampling.judging.judge import min_ess
from tfp_nested_rhat._sampling.kernel import regions
from tfp_nested_rhat._sampling.phases.setup import Setup
from tfp_nested_rhat._sampling.run.state import Draws, Finished, Run
from tfp_nested_rhat._sampling.warmup import forgetting
from tfp_nested_rhat._statistic.moments import Moments, add_draw, no_draws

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
    ensemble, kept, counts = run.ensemble, [], np.array(run.draws.counts or 0)
    moments, learned = (Moments(run.draws.num_taken, *x) if x else None for x in (run.draws.moments, run.draws.learned))
    for _ in range(count):
        ensemble = setup.kernel.advance(ensemble, 1, adapt=False)
        draw = setup.observe(ensemble.chains, ensemble.random(4))
        values = columns(draw)
        moments = add_draw(moments or no_draws(values), values)
        if run.scales:
            learned = add_draw(learned or no_draws(ensemble.chains.position), ensemble.chains.position)
        counts = counts + regions.counts(ensemble.regions, ensemble.chains.position)
        kept += [flatten(draw)] if run.settings.keep_draws else []
    blocks = (*run.draws.blocks, tuple(map(np.stack, zip(*kept, strict=True)))) if kept else ()
    arrays = [tuple(map(np.asarray, x[1:])) if x else () for x in (moments, learned)]
    draws = Draws(run.draws.num_taken + count, arrays[0], blocks, tuple(counts.tolist()), arrays[1])
    return run._replace(ensemble=ensemble, draws=draws, num_draw_steps=run.num_draw_steps + count)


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
