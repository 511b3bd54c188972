"""When all the chains have run for long enough, and for how long the kernel is then frozen."""

import dataclasses
from typing import NamedTuple

from tfp_nested_rhat._sampling.autocorrelation import Comparison
from tfp_nested_rhat._sampling.diagnostics import checks
from tfp_nested_rhat._sampling.mechanisms import Mechanism
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.warmup import tails
from tfp_nested_rhat._sampling.warmup.stage import Outcome
from tfp_nested_rhat._sampling.warmup.stopping import StoppingRule, growing_window, has_run_away, with_reference

# The autocorrelation that the few chains beyond the bulk may keep. Most of them have then moved on too.
_FADING = 0.3


class SinceReference(NamedTuple):
    knows_tails: bool = False
    """Whether moves along tails had run before it. Until they have, a tail is empty or holds only scouts, and positions
    that are soon forgotten say nothing of how slowly it fills."""


@dataclasses.dataclass(frozen=True)
class BurnIn(StoppingRule):
    """Until the chains have forgotten some reference positions, and nothing has changed since those."""

    steps_to_jump: int = 50
    """Tuning that will ever let chains jump has done so by then."""
    frozen_share: float = 1 / 3
    """Of the steps that the bulk took to forget, since tuning rests on hundreds of chains alike. Rays rest on a few,
    and only a few chains show how slow a tail or an arm is, so the time that those take counts in full."""

    def must_give_up(self, setup: Setup, run: Run) -> bool:
        findings = run.findings
        return bool(
            budget.for_tuning(run) <= 0
            or findings.bad_gradient
            or findings.no_jumps
            or findings.endless
            or has_run_away(setup, run)
        )

    def begin(self, setup: Setup, run: Run) -> Run:
        run = run if run.reference and run.progress.state else restarted(setup, run)
        if len(run.ensemble.modes) != 1 or run.progress.state.knows_tails or not _has_tails(run):
            return run
        assert run.reference
        filled = tails.filled(setup, run)
        return restarted(setup, filled, run.reference.num_distinct, knows_tails=_has_tails(filled))

    def window(self, run: Run) -> int:
        return min(growing_window(run), budget.for_tuning(run))

    def update(self, setup: Setup, run: Run, comparison: Comparison | None) -> tuple[Run, bool]:
        assert comparison
        is_fading = comparison.is_bulk_forgotten and comparison.autocorrelations.max() < _FADING
        run = _with_tails(setup, run, comparison)
        has_one_mode = len(run.ensemble.modes) == 1
        run = tails.unless_light(run) if is_fading and has_one_mode else run
        ensemble, since, reference = run.ensemble, run.progress.state, comparison.reference
        run = checks.note_bad_gradient(setup, run, ensemble.state.gradient)
        age = ensemble.num_steps - reference.num_steps
        has_tails = _has_tails(run)
        if has_tails and has_one_mode and not since.knows_tails:
            return run, False

        forgotten = comparison.forgotten or (is_fading and has_one_mode and not has_tails)
        checks_stayers = forgotten and has_tails and setup.uses(Mechanism.STAYERS)
        if not forgotten or ensemble.num_stuck() or (checks_stayers and comparison.has_stayers()):
            return run.noting(no_jumps=self._jumps_are_hopeless(setup, run, comparison, age)), False
        if comparison.drifted or (has_tails and not since.knows_tails):
            run = run.noting(is_served=run.findings.is_served and not comparison.drifted)
            return restarted(setup, run, knows_tails=has_tails), False

        # The draw is one of them. Each failure doubles the time.
        num_frozen = age * 2 ** min(run.num_failed_attempts, budget.MAX_ATTEMPTS - 1)
        if ensemble.modes and not run.num_failed_attempts:
            of_rays = tails.STEPS_TO_FILL * bool(ensemble.modes[0].tails)
            of_bulk = max(reference.bulk_age - of_rays, 0) * has_one_mode if has_tails else age
            num_frozen -= int((1 - self.frozen_share) * of_bulk)
        num_frozen = max(num_frozen - 1, 1)
        num_frozen = min(num_frozen, budget.steps_left(run)) * setup.uses(Mechanism.FROZEN_BURN_IN)
        return run._replace(reference=None, num_frozen_steps=num_frozen).noting(
            confirmed=not (run.findings.bad_gradient or run.findings.unsettled)
        ), True

    def _jumps_are_hopeless(self, setup: Setup, run: Run, comparison: Comparison, age: int) -> bool:
        """Whether at this rate the labels would keep half of their autocorrelation for an eighth of the budget."""
        left = comparison.autocorrelation_of_labels() ** (run.settings.warmup_budget / 8 / age)
        return setup.uses(Mechanism.HOPELESS_JUMPS) and age >= self.steps_to_jump and left > 0.5


def follow_tails(setup: Setup, outcome: Outcome) -> Outcome:
    """In a warmup of fixed length."""
    return outcome._replace(run=_with_tails(setup, outcome.run, outcome.comparison)) if outcome.comparison else outcome


def _has_tails(run: Run) -> bool:
    return any(x.has_long_moves for x in run.ensemble.modes)


def _with_tails(setup: Setup, run: Run, comparison: Comparison) -> Run:
    """A slow bulk gives HMC time to fill a tail. So with one mode, moves are tried only once that has forgotten."""
    modes = run.ensemble.modes
    if not modes or not (len(modes) > 1 or modes[0].tails or comparison.is_bulk_forgotten):
        return run
    return tails.adopted(setup, run, is_held_up=len(modes) > 1 or comparison.autocorrelations.max() >= _FADING)


def restarted(setup: Setup, run: Run, num_distinct: int | None = None, knows_tails: bool = False) -> Run:
    """With the present positions for its reference."""
    progress = run.progress._replace(state=SinceReference(knows_tails))
    return with_reference(setup, run, num_distinct)._replace(progress=progress)
