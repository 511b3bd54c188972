"""The migration of version 2, which had one tuning for all chains, and no scouts."""

from typing import Any

import numpy as np

from tfp_nested_rhat._sampling import schedule
from tfp_nested_rhat._sampling.adaptation.step_size import Tuning
from tfp_nested_rhat._sampling.checkpoint import schema as mapping
from tfp_nested_rhat._sampling.checkpoint.formats import Saved
from tfp_nested_rhat._sampling.drawing import Drawing
from tfp_nested_rhat._sampling.initialize.climb import Approaching
from tfp_nested_rhat._sampling.initialize.modes import Survey
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Findings, Finished, Run
from tfp_nested_rhat._sampling.warmup.pilots import Settling


def to_run(saved: Saved, setup: Setup) -> Run:
    """Draws stay as they are. A warmup goes on with pilots from the positions of its chains."""
    run = mapping.to_run(saved, Tuning=dict, Region=dict, Survey=_survey, Settling=_settling, Findings=_findings)
    if not isinstance(old := run.ensemble.tuning, dict):
        return run
    tuning = Tuning(centre=np.median(run.chains.position, axis=0).astype(float), **old)
    ensemble = run.ensemble._replace(chains=run.chains, tuning=(tuning,))
    run = run._replace(ensemble=ensemble, survey=None)
    if isinstance(run.phase, Approaching | Settling):
        return run._replace(phase=schedule.first_phase(ensemble))
    if isinstance(run.phase, Drawing | Finished) or run.settings.num_warmup_steps:
        return run
    return schedule.again(setup, run.noting(unsettled=True))


def _survey(regions: Any, **fields: Any) -> Survey:
    return Survey(**fields)


def _settling(anchor: Any, **_: Any) -> Settling:
    return Settling(anchor)


def _findings(several_modes: bool, **fields: Any) -> Findings:
    """Its modes have yet to be tuned, which resuming does for a run that is `unsettled`."""
    return Findings(**fields)._replace(no_jumps=several_modes, unsettled=fields["unsettled"] or several_modes)
