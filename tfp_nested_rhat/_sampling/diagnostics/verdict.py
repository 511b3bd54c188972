"""The diagnosis of a run's draws, and what else may make it say no."""

import math
import operator
from collections.abc import Iterator

import numpy as np

from tfp_nested_rhat._base.nests import flatten, split_columns, unflatten, variable_names
from tfp_nested_rhat._sampling.density.observer import as_block, column_slices, in_pieces
from tfp_nested_rhat._sampling.diagnostics import modes, rounding, sweep
from tfp_nested_rhat._sampling.mechanisms import Mechanism
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._statistic.moments import Moments, of_draws
from tfp_nested_rhat._verdict import report
from tfp_nested_rhat._verdict.decision import diagnose_columns, diagnose_pieces
from tfp_nested_rhat._verdict.diagnosis import Diagnosis, map_quantities, overrule
from tfp_nested_rhat._verdict.status import Status

# The share of `alpha` that the check of all the frozen steps may add to the false alarms.
_FROZEN_SHARE = 0.2


def diagnose(setup: Setup, run: Run) -> Diagnosis:
    """Of the draws, or before there are any of the present positions, with all quantities in one vector."""
    settings, draws, like = run.settings, run.draws, setup.observe.floats_like
    made_from = draws.blocks, draws.moments, settings
    if draws.num_taken and (latest := setup.latest_diagnosis) and all(map(operator.is_, latest, made_from)):
        return latest[-1]
    parts = zip(variable_names(like), flatten(like), strict=True)
    untested = np.concatenate([np.full(math.prod(x.shape[1:]), n in setup.target.model.computed) for n, x in parts])
    tolerance, alpha = np.float64(settings.tolerance), np.float64(settings.alpha)

    def tested() -> Iterator[Moments]:
        """What a model computes may be infinite by design, as the log of a weight of 0 is."""
        start = 0
        for count, origin, offset, spread in _moments(setup, run):
            own, start = untested[start : start + origin.shape[1]], start + origin.shape[1]
            own &= ~np.isfinite(origin + spread).all(axis=0)
            yield Moments(count, *(np.where(own, 0, x) if own.any() else x for x in (origin, offset, spread)))

    diagnosis = diagnose_pieces(tested(), settings.num_superchains, tolerance, alpha)
    diagnosis = diagnosis._replace(
        status=np.where(untested, np.int32(Status.UNTESTED), diagnosis.status),
        **{name: np.where(untested, np.nan, getattr(diagnosis, name)) for name in ("mean", "stddev", "mcse")},
    )
    if diagnosis and draws.num_taken and draws.learned and setup.uses(Mechanism.FROZEN_CHECK):
        # The chains' own coordinates, since in a neck the model's hardly move, and so could not disagree.
        moments = Moments(draws.num_frozen + draws.num_taken, *draws.learned)
        if not diagnose_columns(moments, settings.num_superchains, tolerance, _FROZEN_SHARE * alpha):
            diagnosis = overrule(diagnosis, Status.UNCONFIRMED)
    setup.latest_diagnosis[:] = *made_from, diagnosis
    return diagnosis


def audit(setup: Setup, run: Run) -> Run:
    """Of draws that have passed."""
    if setup.uses(Mechanism.SWEEP):
        run = sweep.check(setup, run)
    rounded = rounding.in_necks(run.reparameterization, run.ensemble.state.position)
    findings = run.noting(thin_necks=tuple(setup.target.names[i] for i in rounded)).findings
    confirmed = not (findings.thin_necks or findings.unfilled or findings.endless)
    return run._replace(findings=findings._replace(confirmed=confirmed))


def conclude(setup: Setup, run: Run) -> Diagnosis:
    """The diagnosis in the model's structure, overruled by what only the run knows."""
    diagnosis, findings = diagnose(setup, run), run.findings
    if findings.bad_gradient or not run.ensemble.num_steps:
        reason = Status.BAD_GRADIENT if findings.bad_gradient else Status.UNCONFIRMED
        diagnosis = diagnosis._replace(converged=np.False_, reason=np.int32(reason))
    elif objection := _objection(setup, run):
        diagnosis = overrule(diagnosis, objection)
    diagnosis = map_quantities(lambda column: split_columns(column, setup.observe.floats_like, 1), diagnosis)
    statuses = [
        np.full_like(status, Status.BAD_GRADIENT) if name in findings.bad_gradient else status
        for name, status in zip(variable_names(diagnosis.status), flatten(diagnosis.status), strict=True)
    ]
    return diagnosis._replace(status=unflatten(diagnosis.status, statuses))


def min_ess(diagnosis: Diagnosis) -> float:
    return float(np.fmin.reduce(report.columns(diagnosis)["ess"]))


def _objection(setup: Setup, run: Run) -> Status | None:
    findings = run.findings
    if run.ensemble.num_stuck():
        return Status.STUCK
    if not setup.is_calibrated:
        return Status.UNCALIBRATED
    if run.is_finished and setup.uses(Mechanism.ROUNDING_CHECK) and rounding.biases(run):
        return Status.ROUNDED
    if findings.thin_necks:
        return Status.THIN_NECK
    if findings.thin_tails or findings.unfilled or (findings.endless and not findings.drifting):
        return Status.THIN_TAILS
    if findings.endless or not (run.is_finished and findings.confirmed):
        return Status.DRIFTING if findings.drifting else Status.UNCONFIRMED
    return Status.FEW_STARTS if setup.uses(Mechanism.FEW_STARTS_CHECK) and modes.rests_on_one_start(run) else None


def _moments(setup: Setup, run: Run) -> Iterator[Moments]:
    """A few quantities at a time."""
    if run.draws.moments:
        for cut in column_slices(run.draws.moments[0]):
            yield Moments(run.draws.num_taken, *(x[:, cut] for x in run.draws.moments))
    else:
        blocks = list(map(setup.observe.pack, run.draws.blocks)) or [as_block(setup.present_draw(run))]
        yield from map(of_draws, in_pieces(blocks))
