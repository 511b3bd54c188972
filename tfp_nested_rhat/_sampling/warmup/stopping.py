"""What a stopping rule is, and those that only count steps."""

import dataclasses
import math

from tfp_nested_rhat._sampling.autocorrelation import Comparison, Reference
from tfp_nested_rhat._sampling.mechanisms import Mechanism
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.budget import MAX_WINDOW
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run

# A window is this share of the steps since the reference, so that checks cost little and come soon enough.
WINDOW_SHARE = 1 / 6
# An ensemble that has spread this many times wider than its starts would soon overflow.
_MAX_GROWTH = 1e12


class StoppingRule:
    """It may keep a state in `run.progress`, and reference positions in `run.reference`."""

    def must_give_up(self, setup: Setup, run: Run) -> bool:
        return False

    def begin(self, setup: Setup, run: Run) -> Run:
        """Before each window, it makes whatever it needs and the run lacks."""
        return run

    def window(self, run: Run) -> int:
        """The steps until the next look."""
        raise NotImplementedError

    def update(self, setup: Setup, run: Run, comparison: Comparison | None) -> tuple[Run, bool]:
        """Also says whether the stage is over. The `comparison` is with the reference, if the stage adapts."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Steps(StoppingRule):
    count: int

    def window(self, run: Run) -> int:
        return min(run.progress.began_at + self.count - run.ensemble.num_steps, MAX_WINDOW)

    def update(self, setup: Setup, run: Run, comparison: Comparison | None) -> tuple[Run, bool]:
        return run, self.window(run) <= 0


@dataclasses.dataclass(frozen=True)
class FixedLength(StoppingRule):
    """Until some tenths of `num_warmup_steps` are taken. The draws are judged with its midpoint for reference."""

    tenths: int
    window_share: float | None = None
    """Of the steps since the reference, for a stage that adapts."""

    def begin(self, setup: Setup, run: Run) -> Run:
        return with_reference(setup, run) if self.window_share and not run.reference else run

    def window(self, run: Run) -> int:
        to_midpoint = budget.for_pilots(run)
        most = min(self._steps_left(run), to_midpoint if to_midpoint > 0 else MAX_WINDOW)
        return min(growing_window(run, self.window_share) if self.window_share else MAX_WINDOW, most)

    def update(self, setup: Setup, run: Run, comparison: Comparison | None) -> tuple[Run, bool]:
        is_midpoint = comparison and budget.for_pilots(run) == 0
        return with_reference(setup, run) if is_midpoint else run, self._steps_left(run) <= 0

    def _steps_left(self, run: Run) -> int:
        return budget.steps_left(run) - math.ceil(run.settings.warmup_budget * (10 - self.tenths) / 10)


def with_reference(setup: Setup, run: Run, num_distinct: int | None = None) -> Run:
    """The present positions become the reference."""
    state, modes, num_steps = run.ensemble.state, run.ensemble.modes, run.ensemble.num_steps
    return run._replace(
        reference=Reference.of(state, modes, num_steps, num_distinct, setup.uses(Mechanism.HIDDEN_AXES))
    )


def growing_window(run: Run, share: float = WINDOW_SHARE) -> int:
    assert run.reference
    return min(1 + int(share * (run.ensemble.num_steps - run.reference.num_steps)), MAX_WINDOW)


def has_run_away(setup: Setup, run: Run) -> bool:
    return budget.is_limited(run) and setup.uses(Mechanism.RUNAWAY) and budget.growth(run) > _MAX_GROWTH
