"""How many more steps a phase may take."""

import math

import numpy as np

from tfp_nested_rhat._sampling.run.settings import Settings
from tfp_nested_rhat._sampling.run.state import Run

# For each step that is allowed: gradients in sequence, and gradients over all chains for each of the K * M.
_IN_SEQUENCE, _PER_CHAIN = 10, 4
# An ensemble that has spread this many times wider than its starts would soon overflow.
_MAX_GROWTH = 1e12


def reserve(settings: Settings) -> int:
    """The last steps, for which the kernel is frozen whatever happens."""
    tenth = math.ceil(settings.warmup_budget / 10)
    return tenth if settings.num_warmup_steps else min(tenth, 5)


def for_tuning(run: Run) -> int:
    if is_out_of_gradients(run) or (_is_limited(run) and growth(run) > _MAX_GROWTH):
        return 0
    return run.steps_left - reserve(run.settings)


def for_pilots(run: Run) -> int:
    """In a warmup of fixed length all chains run for the second half at least."""
    fixed = run.settings.num_warmup_steps
    return run.steps_left - math.ceil(fixed / 2) if fixed else for_tuning(run)


def growth(run: Run) -> float:
    """How many times wider than its starts, or than 1, the bulk of the ensemble is."""
    position = run.ensemble.chains.position
    some = position[:: max(1, len(position) // 32)]
    width = np.sort(np.abs(some - np.roll(some, len(some) // 2, axis=0)), axis=0)[len(some) // 2]
    return float(np.max(width / np.maximum(np.ptp(run.origin.points, axis=0), 1)))


def is_out_of_gradients(run: Run) -> bool:
    (_, in_sequence, in_total), ensemble, allowed = run.budget_from, run.ensemble, run.settings.max_warmup_steps
    return _is_limited(run) and (
        ensemble.num_gradient_evals - in_sequence > _IN_SEQUENCE * allowed
        or ensemble.total_gradient_evals - in_total > _PER_CHAIN * allowed * run.settings.num_chains
    )


def _is_limited(run: Run) -> bool:
    """A user's kernel decides for itself what a step may cost."""
    return run.settings.num_warmup_steps is None and run.ensemble.chains.gradient.size > 0
