"""When warmup has been long enough. Plain Python: it reads checks, and never touches the chains."""

import math
from typing import NamedTuple

# The first pass comes too early: the test cannot resolve a nonstationary variance that still biases the mean. That
# variance decays exponentially, so the verdict must go on holding while the work grows by this factor.
_MARGIN = 2.0
# Divergences mark tails that are too stiff for the step size. Those fill slowly, and too evenly for the test to see.
_MARGIN_WITH_DIVERGENCES = 3.5
# After a costly approach, tuned steps can be so cheap that the work never doubles. Doubling the steps will then do, if
# that adds at least this many.
_AMPLE_STEPS = 200
# Each window adds this share to the work done so far.
_WINDOW_GROWTH = 0.2
_MIN_WINDOW, _MAX_WINDOW = 3, 100
# A check this many times under `alpha` is no chance failure.
_CLEAR_FAILURE = 50
DRIFT_LEVEL = 0.01


class Check(NamedTuple):
    """One look at the chains. `Result.history` holds them all."""

    stage: str
    """"warmup", or "draws" for a check of fresh draws from the frozen kernel."""
    num_steps: int
    num_gradient_evals: int
    """Per chain, so far."""
    passed: bool
    p_value: float
    """For the whole model: the smallest p-value, corrected for their number. It is 0 if the test cannot be made."""
    drift_p_value: float
    """Against "the ensemble is where it was when the checks began to pass". NaN where that was not tested."""
    max_rhat: float
    worst_quantity: str
    step_size: float
    acceptance_rate: float
    """The mean over chains at the last step."""
    num_divergences: int
    """Over all chains, in this window or in these draws."""
    num_stuck_chains: int


def work(check: Check) -> int:
    """Gradients, or steps for a kernel that takes none."""
    return max(check.num_gradient_evals, check.num_steps)


def window_length(history: tuple[Check, ...]) -> int:
    if not history:
        return _MIN_WINDOW
    last = history[-1]
    earlier = history[-2] if len(history) > 1 else last._replace(num_steps=0, num_gradient_evals=0)
    work_per_step = max(1, (work(last) - work(earlier)) / max(1, last.num_steps - earlier.num_steps))
    return min(max(math.ceil(_WINDOW_GROWTH * work(last) / work_per_step), _MIN_WINDOW), _MAX_WINDOW)


def clearly_failed(check: Check, alpha: float) -> bool:
    return not check.passed and (check.num_stuck_chains > 0 or not check.p_value > alpha / _CLEAR_FAILURE)


def margin_share(since_first_pass: tuple[Check, ...]) -> float:
    """How much of the required work has been done."""
    first, *later = since_first_pass
    margin = _MARGIN_WITH_DIVERGENCES if any(check.num_divergences for check in later) else _MARGIN
    last = since_first_pass[-1]
    by_steps = (last.num_steps - first.num_steps) / max(first.num_steps, _AMPLE_STEPS)
    return max((work(last) / work(first) - 1) / (margin - 1), by_steps)
