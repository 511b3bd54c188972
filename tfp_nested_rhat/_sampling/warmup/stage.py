"""A window: a few steps of tuning, and a look at how far the chains have forgotten an anchor."""

import numpy as np

from tfp_nested_rhat._sampling.autocorrelation import Anchor, Comparison, compare
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run

# A window is this share of the steps since the anchor, so that checks cost little and come soon enough. The
# checks of all chains in a warmup of fixed length decide nothing, so they have the second share.
_SHARE, _FIXED_SHARE, MAX_STEPS = 1 / 6, 1 / 2, 50


def take(setup: Setup, run: Run, anchor: Anchor, most_steps: int) -> tuple[Run, np.ndarray, Comparison]:
    """Also returns the chains' values, as the anchor standardizes them."""
    is_fixed = run.settings.num_warmup_steps and len(run.ensemble.chains.log_prob) > setup.num_pilots
    num_steps = min(
        1 + int((_FIXED_SHARE if is_fixed else _SHARE) * (run.ensemble.num_steps - anchor.num_steps)),
        MAX_STEPS,
        most_steps,
    )
    ensemble = setup.kernel.advance(run.ensemble._replace(num_divergences=0), num_steps, adapt=True)
    comparison = compare(anchor, values := anchor.standardize(ensemble.chains))
    run = setup.judge.check_warmup(run._replace(ensemble=ensemble))
    return setup.judge.note_comparison(run, comparison), values, comparison
