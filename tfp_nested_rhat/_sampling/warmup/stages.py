"""The kernel is frozen for a while, which sets the draws apart from the check that ended its tuning."""

from typing import NamedTuple

from tfp_nested_rhat._sampling.autocorrelation import Anchor
from tfp_nested_rhat._sampling.drawing import Drawing
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.warmup import stage as windows


class Holding(NamedTuple):
    num_steps: int
    anchor: Anchor | None = None
    """For a warmup of fixed length, which is judged against its midpoint once the draws are made."""


def hold(setup: Setup, run: Run, phase: Holding) -> Run:
    num_steps = min(phase.num_steps, windows.MAX_STEPS)
    if num_steps:
        run = run._replace(ensemble=setup.kernel.advance(run.ensemble, num_steps, adapt=False))
    if num_steps < phase.num_steps:
        return run._replace(phase=phase._replace(num_steps=phase.num_steps - num_steps))
    ensemble = run.ensemble._replace(num_divergences=0)
    return run._replace(ensemble=ensemble, phase=Drawing(run.settings.num_results, phase.anchor))


def give_up(run: Run) -> Run:
    return run._replace(phase=Holding(min(budget.reserve(run.settings), run.steps_left)))
