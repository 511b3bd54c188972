"""The record of a run."""

import math
from typing import NamedTuple

# A `drift_p_value` this small counts as drift.
DRIFT_LEVEL = 0.01


class Check(NamedTuple):
    """One look at the chains. `Result.history` holds them all."""

    stage: str
    """"warmup", or "draws" for a check of fresh draws from the frozen kernel."""
    num_steps: int
    num_gradient_evals: int
    """In sequence, so far."""
    passed: bool
    """Whether the superchains agree, and no chain is stuck."""
    p_value: float
    """For the whole model: the smallest p-value, corrected for their number. It is 0 if the test cannot be made."""
    drift_p_value: float
    """Against "the ensemble is where it was at the reference positions". NaN where that was not tested."""
    max_rhat: float
    worst_quantity: str
    step_size: float
    acceptance_rate: float
    """The mean over chains at the last step."""
    num_divergences: int
    """Over all chains, in this window or in these draws."""
    num_stuck_chains: int
    num_chains: int = 0
    """How many were running. It is less than K * M until the subchains branch."""
    memory: float = math.nan
    """The largest autocorrelation, across chains, since the reference positions. NaN where there are none."""
