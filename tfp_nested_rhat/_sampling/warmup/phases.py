"""Warmup as a sequence: approach, settle, branch, mix, hold. Each phase does one window of work, and returns the run.

A few chains of each superchain, the pilots, pay for the first two. Chains that part late have the same law as chains
that part at the start and are more alike, so branching late only makes the verdict stricter.
"""

import math

import numpy as np

from tfp_nested_rhat._sampling.density.compiled import Target
from tfp_nested_rhat._sampling.density.meter import Meter
from tfp_nested_rhat._sampling.ensemble import Chains, Ensemble
from tfp_nested_rhat._sampling.judge import Judge
from tfp_nested_rhat._sampling.kernel.custom import CustomKernel
from tfp_nested_rhat._sampling.kernel.default import DefaultKernel
from tfp_nested_rhat._sampling.run import Drawing, Draws, Holding, Mixing, Run, Settling
from tfp_nested_rhat._sampling.warmup import approach, budget, forgetting, modes
from tfp_nested_rhat._sampling.warmup.approach import Approaching
from tfp_nested_rhat._sampling.warmup.forgetting import Anchor
from tfp_nested_rhat._sampling.warmup.modes import Survey

# A window is this share of the steps since the anchor, so that checks cost little and come soon enough.
_WINDOW_SHARE, _MAX_WINDOW = 1 / 6, 50
# Groups of pilots that have not met in this many steps are looked into.
_STEPS_APART = 10
# Chains on a ridge can seem to have stopped for this long, while the metric learns its direction.
_STEPS_TO_COME_HOME = 20
# The most steps for one region, while other pilots wait.
_STEPS_PER_REGION = 100


class Warmup:
    def __init__(self, target: Target, kernel: DefaultKernel | CustomKernel, judge: Judge, num_pilots: int) -> None:
        self._target, self._kernel, self._judge, self.num_pilots = target, kernel, judge, num_pilots

    def begin(self, ensemble: Ensemble) -> Approaching | Mixing:
        """A user's kernel keeps a state that cannot be copied from chain to chain, so all its chains run throughout."""
        return Approaching.begin(ensemble) if isinstance(self._kernel, DefaultKernel) else self._mixing(ensemble)

    def again(self, run: Run) -> Run:
        """Drops the draws, and goes back to where warmup left off."""
        run = run._replace(draws=Draws()).noting(confirmed=False, several_modes=False, bad_gradient=())
        if not run.findings.unsettled:
            return run._replace(phase=self._mixing(run.ensemble))
        pilots = run.ensemble.take(run.settings.thinning(self.num_pilots))
        return run._replace(ensemble=pilots, phase=self.begin(pilots)).noting(unsettled=False)

    def approach(self, run: Run, phase: Approaching) -> Run:
        assert isinstance(self._kernel, DefaultKernel)
        if budget.for_pilots(run) <= 0:
            return self._leave_unsettled(run._replace(ensemble=approach.shared_tuning(run.ensemble, phase.step_size)))
        before, ensemble = run.ensemble.chains, run.ensemble._replace(num_divergences=0)
        for _ in range(min(approach.WINDOW, budget.for_pilots(run))):
            ensemble, phase = approach.climb(self._kernel.transition, ensemble, phase)
        run = self._judge.check_warmup(run._replace(ensemble=ensemble))

        pilot = run.survey.copy_of if run.survey else np.arange(len(phase.pace))
        index = approach.leaders(ensemble.chains, pilot * run.settings.num_superchains // len(pilot))
        before, ensemble = before.take(index), ensemble.take(index)
        phase, is_over = approach.review(before, ensemble.chains, phase.take(index))
        run = run._replace(ensemble=ensemble, phase=phase)
        if run.survey:
            return self._scout(run, phase, before, is_over)
        return self._arrive(run, phase) if is_over else run

    def _scout(self, run: Run, phase: Approaching, before: Chains, is_over: bool) -> Run:
        """Ends a window of the approach of pilots that were set aside."""
        assert run.survey
        chains = run.ensemble.chains
        survey, age = run.survey.come_home(chains), run.ensemble.num_steps - phase.began_at
        if age >= _STEPS_TO_COME_HOME:
            superchain = survey.copy_of * run.settings.num_superchains // len(survey.copy_of)
            survey = survey.dismiss(chains, before, run.ensemble.tuning.metric, superchain)
        if (done := survey.is_done()).all():
            return self._next_region(run, survey)
        survey, index = survey.set_aside(chains, done)
        run = run._replace(ensemble=run.ensemble.take(index), survey=survey, phase=(phase := phase.take(index)))
        return self._arrive(run, phase) if is_over and age >= _STEPS_TO_COME_HOME else run

    def _arrive(self, run: Run, phase: Approaching) -> Run:
        behind = approach.strays(run.ensemble.chains, phase)
        run = self._set_aside(
            run._replace(ensemble=approach.shared_tuning(run.ensemble, phase.step_size[~behind])), behind
        )
        return self._settling(run, run.ensemble.num_steps)

    def settle(self, run: Run, phase: Settling) -> Run:
        if budget.for_pilots(run) <= 0:
            return self._leave_unsettled(run)
        run, values, comparison = self._window(run, phase.anchor, budget.for_pilots(run))
        phase = phase._replace(low=np.fmin(phase.low, values), high=np.fmax(phase.high, values))
        now = run.ensemble.num_steps
        if run.survey:
            survey = run.survey.come_home(run.ensemble.chains)
            if survey.is_done().mean() > 0.9:
                return self._next_region(run, survey.leave(run.ensemble.chains))
        if comparison.forgotten and comparison.drifted:
            return self._settling(run, phase.began_at)
        if comparison.forgotten or now - phase.anchor.num_steps >= _STEPS_APART:
            apart = modes.cut_off(phase.low, phase.high)
            if apart.any() and now - phase.anchor.num_steps >= _STEPS_APART:
                return self._settling(self._set_aside(run, apart), phase.began_at)
            if comparison.forgotten and not apart.any():
                return self._close_region(run, settled=True) if run.survey else self._branch(run)
        if run.survey and now - phase.began_at >= _STEPS_PER_REGION:
            return self._close_region(run, settled=False)
        return run._replace(phase=phase)

    def mix(self, run: Run, phase: Mixing) -> Run:
        if run.settings.num_warmup_steps is not None:
            return self._mix_for_fixed_length(run, phase.anchor)
        if budget.for_tuning(run) <= 0 or run.findings.bad_gradient:
            return self._give_up(run)
        run, _, comparison = self._window(run, phase.anchor, budget.for_tuning(run))
        if isinstance(self._kernel, DefaultKernel):
            run = self._judge.note_bad_gradient(run)
        if not comparison.forgotten or run.history[-1].num_stuck_chains:
            return run
        # A step size that is still falling shows that chains are still finding narrower ground.
        if comparison.drifted or self._step_size(run.ensemble) < phase.step_size / 2:
            return run._replace(phase=self._mixing(run.ensemble))
        # The memory that was too small to measure falls several times over in half as long again, the draw included.
        # Stiff tails, which divergences reveal, hold too few chains to show in it and fill last. They get twice that.
        stiff = any(check.num_divergences for check in run.history if check.num_steps > phase.anchor.num_steps)
        num_steps = math.ceil((run.ensemble.num_steps - phase.anchor.num_steps) / (1 if stiff else 2)) - 1
        return run._replace(phase=Holding(min(num_steps, run.steps_left))).noting(
            confirmed=not run.findings.bad_gradient
        )

    def hold(self, run: Run, phase: Holding) -> Run:
        num_steps = min(phase.num_steps, _MAX_WINDOW)
        if num_steps:
            run = run._replace(ensemble=self._kernel.advance(run.ensemble, num_steps, adapt=False))
        if num_steps < phase.num_steps:
            return run._replace(phase=phase._replace(num_steps=phase.num_steps - num_steps))
        ensemble = run.ensemble._replace(num_divergences=0)
        return run._replace(ensemble=ensemble, phase=Drawing(run.settings.num_results, phase.anchor))

    def _mix_for_fixed_length(self, run: Run, anchor: Anchor) -> Run:
        if (num_steps := budget.for_pilots(run)) > 0:
            run = self._window(run, anchor, num_steps)[0]
            return run._replace(phase=self._mixing(run.ensemble)) if budget.for_pilots(run) == 0 else run
        if (num_steps := budget.for_tuning(run)) > 0:
            return self._window(run, anchor, num_steps)[0]
        return run._replace(phase=Holding(run.steps_left, anchor))

    def _window(self, run: Run, anchor: Anchor, most_steps: int) -> tuple[Run, np.ndarray, forgetting.Comparison]:
        num_steps = min(1 + int(_WINDOW_SHARE * (run.ensemble.num_steps - anchor.num_steps)), _MAX_WINDOW, most_steps)
        ensemble = self._kernel.advance(run.ensemble._replace(num_divergences=0), num_steps, adapt=True)
        values = anchor.standardize(ensemble.chains)
        comparison = forgetting.compare(anchor, values)
        run = self._judge.note_comparison(self._judge.check_warmup(run._replace(ensemble=ensemble)), comparison)
        return run, values, comparison

    def _anchor(self, ensemble: Ensemble, num_distinct: int | None = None) -> Anchor:
        return Anchor.of(ensemble.chains, self._kernel.axes(ensemble), ensemble.num_steps, num_distinct)

    def _mixing(self, ensemble: Ensemble, num_distinct: int | None = None) -> Mixing:
        return Mixing(self._anchor(ensemble, num_distinct), self._step_size(ensemble))

    def _step_size(self, ensemble: Ensemble) -> float:
        return ensemble.tuning.step_size if isinstance(self._kernel, DefaultKernel) else 0.0

    def _settling(self, run: Run, began_at: int) -> Run:
        anchor = self._anchor(run.ensemble)
        return run._replace(phase=Settling(began_at, anchor, anchor.values, anchor.values))

    def _set_aside(self, run: Run, aside: np.ndarray) -> Run:
        if not aside.any():
            return run
        survey, index = (run.survey or Survey.begin(run.ensemble.chains)).set_aside(run.ensemble.chains, aside)
        return run._replace(ensemble=run.ensemble.take(index), survey=survey)

    def _close_region(self, run: Run, settled: bool) -> Run:
        assert run.survey
        survey = run.survey.come_home(run.ensemble.chains)
        if survey.is_done().mean() > 0.5:
            return self._next_region(run, survey.leave(run.ensemble.chains))
        evaluate = Meter(self._target)
        survey = run.survey.add(modes.weigh(evaluate, run.ensemble, settled))
        return self._next_region(run._replace(ensemble=evaluate.charge(run.ensemble)), survey)

    def _next_region(self, run: Run, survey: Survey) -> Run:
        if sent := survey.send_out():
            ensemble = run.ensemble._replace(chains=sent.pilots.take(sent.copy_of))
            return run._replace(ensemble=ensemble, survey=sent, phase=Approaching.begin(ensemble))
        run = self._end_survey(run, survey)
        return self._leave_unsettled(run) if run.findings.several_modes else self._settling(run, run.ensemble.num_steps)

    def _end_survey(self, run: Run, survey: Survey) -> Run:
        if not survey.regions:
            return run._replace(ensemble=run.ensemble._replace(chains=survey.pilots), survey=None)
        pilots, tuning, dropped, several_modes = survey.conclude()
        moved = {
            *run.findings.moved_superchains,
            *(np.flatnonzero(dropped) * run.settings.num_superchains // len(dropped)).tolist(),
        }
        run = run._replace(ensemble=run.ensemble._replace(chains=pilots, tuning=tuning), survey=None)
        return run.noting(several_modes=several_modes, moved_superchains=tuple(sorted(moved)))

    def _branch(self, run: Run) -> Run:
        num_pilots = len(run.ensemble.chains.position)
        ensemble = run.ensemble.take(run.settings.branching(num_pilots))
        ensemble = ensemble._replace(tuning=ensemble.tuning._replace(branched_at=ensemble.num_steps))
        return run._replace(ensemble=ensemble, phase=self._mixing(ensemble, num_pilots))

    def _leave_unsettled(self, run: Run) -> Run:
        if run.survey:
            run = self._end_survey(run, run.survey.leave(run.ensemble.chains))
        run = self._branch(run)
        return run if run.settings.num_warmup_steps else self._give_up(run.noting(unsettled=True))

    def _give_up(self, run: Run) -> Run:
        return run._replace(phase=Holding(min(budget.reserve(run.settings), run.steps_left)))
