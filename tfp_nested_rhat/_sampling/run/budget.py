"""How many more steps and gradients a run may take."""

import math

import numpy as np

from tfp_nested_rhat._sampling.density.counter import UNLIMITED, Cost
from tfp_nested_rhat._sampling.kernels.default import WithinModes
from tfp_nested_rhat._sampling.kernels.hmc import MAX_LEAPFROG_STEPS
from tfp_nested_rhat._sampling.run.settings import Settings
from tfp_nested_rhat._sampling.run.state import Run

# For each step that is allowed: gradients in sequence, and gradients over all chains for each of the K * M.
_IN_SEQUENCE, _PER_CHAIN = 10, 4
# The most steps in a window, so that progress shows and checkpoints can be written.
MAX_WINDOW = 50
# Right draws fail so many verdicts in a row about once in 10,000 runs.
MAX_ATTEMPTS = 4


def renewed(run: Run) -> Run:
    return run._replace(budget_from_step=run.num_warmup_steps, budget_from_gradients=run.gradients)


def steps_left(run: Run) -> int:
    return run.budget_from_step + run.settings.warmup_budget - run.num_warmup_steps


def reserve(settings: Settings) -> int:
    """The last steps, for which the kernel is frozen if warmup gives up."""
    return min(math.ceil(settings.warmup_budget / 10), 5)


def for_tuning(run: Run) -> int:
    return steps_left(run) - reserve(run.settings)


def for_pilots(run: Run) -> int:
    """In a warmup of fixed length all chains run for the second half at least."""
    fixed = run.settings.num_warmup_steps
    return steps_left(run) - math.ceil(fixed / 2) if fixed else for_tuning(run)


def is_limited(run: Run) -> bool:
    """A fixed length is taken whatever it costs, and a user's kernel decides for itself what a step may cost."""
    return run.settings.num_warmup_steps is None and run.ensemble.kernel_results is None


def gradient_limit(run: Run) -> Cost:
    """For all but the draws that the run holds. It leaves room for one trajectory, unless the budget is tiny."""
    if not is_limited(run) or run.draws.num_taken < run.draws.num_wanted:
        return UNLIMITED
    longest = min(WithinModes.first_leapfrog_steps + run.ensemble.num_steps + MAX_WINDOW, MAX_LEAPFROG_STEPS)
    in_sequence, per_chain = (x * run.settings.max_warmup_steps for x in (_IN_SEQUENCE, _PER_CHAIN))
    in_sequence, per_chain = (x - min(longest, x // 8) for x in (in_sequence, per_chain))
    allowed = Cost(in_sequence, per_chain * run.settings.num_chains)
    return run.budget_from_gradients.plus(allowed).plus(run.draws.cost)


def growth(run: Run) -> float:
    """How many times wider than its starts, or than 1, the bulk of the ensemble is."""
    position = run.ensemble.state.position
    some = position[:: max(1, len(position) // 32)]
    width = np.sort(np.abs(some - np.roll(some, len(some) // 2, axis=0)), axis=0)[len(some) // 2]
    return float(np.max(width / np.maximum(np.ptp(run.fingerprint.points, axis=0), 1)))
