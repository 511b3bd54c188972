"""What a stage is, and one window of it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from tfp_nested_rhat._sampling.autocorrelation import Comparison
from tfp_nested_rhat._sampling.diagnostics import checks
from tfp_nested_rhat._sampling.drivers.ensemble import Driver, Ensemble
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.warmup.stopping import StoppingRule


class Outcome(NamedTuple):
    """Of a window."""

    run: Run
    is_over: bool
    comparison: Comparison | None = None
    earlier: Ensemble | None = None
    """As it was before the window."""


class Stage(NamedTuple):
    name: str
    kernel: Driver
    adaptations: Sequence[Any]
    stopping_rule: StoppingRule
    before: Callable[[Setup, Run], Run] | None = None
    after: Callable[[Setup, Outcome], Outcome] | None = None
    """Around each window, these two may initialize chains anew, and send the run to another stage."""

    def window(self, setup: Setup, run: Run) -> Outcome:
        """Some steps, and then the stopping rule. A window that adapts is recorded in the history."""
        rule, comparison, earlier = self.stopping_rule, None, run.ensemble
        run = rule.begin(setup, run)
        if (num_steps := rule.window(run)) > 0:
            ensemble = run.ensemble._replace(num_divergences=0)
            run = run._replace(ensemble=self.kernel.advance(ensemble, num_steps, self.adaptations, setup.density))
            if self.adaptations:
                if run.reference:
                    comparison = run.reference.compare(run.ensemble.state).noted(run.ensemble.num_steps)
                    run = run._replace(reference=comparison.reference)
                run = checks.record(setup, run, checks.of_warmup(setup, run), comparison)
        outcome = Outcome(*rule.update(setup, run, comparison), comparison, earlier)
        return self.after(setup, outcome) if self.after else outcome
