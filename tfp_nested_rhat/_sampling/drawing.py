"""Drawing from the frozen kernel, and what follows from the verdict on the draws."""

import math

import numpy as np

from tfp_nested_rhat._base.nests import flatten
from tfp_nested_rhat._sampling.judge import Judge, min_ess
from tfp_nested_rhat._sampling.kernel.custom import CustomKernel
from tfp_nested_rhat._sampling.kernel.default import DefaultKernel
from tfp_nested_rhat._sampling.observer import Observer, columns
from tfp_nested_rhat._sampling.run import Drawing, Draws, Finished, Run
from tfp_nested_rhat._sampling.warmup import budget, forgetting
from tfp_nested_rhat._sampling.warmup.phases import Warmup
from tfp_nested_rhat._statistic.moments import Moments, add_draw, no_draws

_MAX_DRAWS_PER_WINDOW = 50
# Aiming a little past `target_ess` usually saves another look.
_ESS_HEADROOM = 1.05
# A check this many times under `alpha` is no chance failure.
_CLEAR_FAILURE = 50


class Drawer:
    def __init__(
        self, kernel: DefaultKernel | CustomKernel, observe: Observer, judge: Judge, warmup: Warmup, max_draws: int
    ) -> None:
        self._kernel, self._observe, self._judge, self._warmup, self._max_draws = (
            kernel,
            observe,
            judge,
            warmup,
            max_draws,
        )

    def draw(self, run: Run, phase: Drawing) -> Run:
        if run.draws.num_taken < phase.num_wanted:
            return self._collect(run, min(phase.num_wanted - run.draws.num_taken, _MAX_DRAWS_PER_WINDOW))
        run = self._judge.note_bad_gradient(self._judge.check_draws(run))
        if phase.anchor is not None:
            run = self._confirm_fixed_warmup(run, phase.anchor)
        if (wanted := self._wanted_for_ess(run)) > run.draws.num_taken:
            return run._replace(phase=Drawing(wanted))
        may_go_on = run.settings.num_warmup_steps is None and budget.for_tuning(run) > 0
        if not run.history[-1].passed and run.findings.confirmed and may_go_on:
            return self._warmup.again(run)
        return run._replace(phase=Finished())

    def _collect(self, run: Run, count: int) -> Run:
        ensemble, kept = run.ensemble, []
        moments = Moments(run.draws.num_taken, *run.draws.moments) if run.draws.num_taken else None
        for _ in range(count):
            ensemble = self._kernel.advance(ensemble, 1, adapt=False)
            draw = self._observe(ensemble.chains)
            values = columns(draw)
            moments = add_draw(moments or no_draws(values), values)
            kept += [flatten(draw)] if run.settings.keep_draws else []
        blocks = (*run.draws.blocks, tuple(map(np.stack, zip(*kept, strict=True)))) if kept else ()
        assert moments
        draws = Draws(run.draws.num_taken + count, tuple(map(np.asarray, moments[1:])), blocks)
        return run._replace(ensemble=ensemble, draws=draws, num_draw_steps=run.num_draw_steps + count)

    def _confirm_fixed_warmup(self, run: Run, anchor: forgetting.Anchor) -> Run:
        comparison = forgetting.compare(anchor, anchor.standardize(run.ensemble.chains))
        # Chains that branched late count as separate draws only once they have forgotten it.
        apart = comparison.forgotten or isinstance(self._kernel, CustomKernel)
        confirmed = apart and not comparison.drifted and not run.findings.several_modes
        return self._judge.note_comparison(run, comparison).noting(confirmed=confirmed)

    def _wanted_for_ess(self, run: Run) -> int:
        settings, check = run.settings, run.history[-1]
        failed = not check.passed and (check.num_stuck_chains or not check.p_value > settings.alpha / _CLEAR_FAILURE)
        if not settings.target_ess or not run.findings.confirmed or (failed and settings.testable):
            return 0
        shortfall = settings.target_ess / min_ess(self._judge.diagnose(run))
        wanted = math.ceil(run.draws.num_taken * min(shortfall * _ESS_HEADROOM, 10)) if shortfall > 1 else 0
        return min(wanted, self._max_draws)
