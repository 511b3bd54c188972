"""Turns the chains' tallies into checks and diagnoses."""

import math

import numpy as np
import tensorflow as tf

from tfp_nested_rhat import _agreement, _moments, _report, _verdict
from tfp_nested_rhat._diagnosis import Diagnosis, map_quantities, overrule
from tfp_nested_rhat._nests import quantity_names, split_columns
from tfp_nested_rhat._sampling.causes import likely_cause
from tfp_nested_rhat._sampling.drift import drift_p_values
from tfp_nested_rhat._sampling.run import Run, Stage
from tfp_nested_rhat._sampling.settings import Settings
from tfp_nested_rhat._sampling.stopping import DRIFT_LEVEL, Check
from tfp_nested_rhat._sampling.window import Window, monitored
from tfp_nested_rhat._status import Status

_LOG_DENSITY = "the log density"
# A chain is stuck if it has not moved for this many steps, and for half of the run.
_MIN_IDLE_STEPS = 20


class Judge:
    def __init__(self, window: Window, settings: Settings) -> None:
        self._window, self._settings = window, settings
        self._snapshot_names = [*window.target.coordinate_owners(), _LOG_DENSITY]
        self._like = tf.nest.map_structure(
            lambda x: tf.zeros(x.shape, _moments.working_dtype(x.dtype)), monitored(window.shard_like.draw)
        )
        self._names = [*quantity_names(self._like, batch_ndims=1), _LOG_DENSITY]

    def check(self, run: Run) -> Run:
        """Adds a check of the current tally to the history."""
        summary = run.summary
        drawing = run.stage is Stage.DRAWING
        diagnosis = self._diagnose(summary.moments, with_log_density=not drawing)
        table = _report.columns(diagnosis)
        smallest = np.fmin.reduce(np.fmin(table["p_value"], table["spread_p_value"]))
        num_tests = math.log1p(-self._settings.alpha) / math.log1p(-float(diagnosis.p_value_cutoff))
        broken = int(diagnosis.reason) > Status.LOCATION
        idle = np.asarray(summary.idle_steps)
        num_stuck = int(np.sum(idle >= min(run.num_steps, max(_MIN_IDLE_STEPS, run.num_steps // 2))))
        if np.any(np.ptp(summary.snapshot[:, :-1], axis=0) == 0):
            # A constant *coordinate* is never so by construction: its steps are lost to rounding.
            num_stuck = len(idle)
        check = Check(
            stage="draws" if drawing else "warmup",
            num_steps=run.num_steps,
            num_gradient_evals=run.num_gradient_evals,
            passed=bool(diagnosis.converged) and num_stuck == 0,
            p_value=0.0
            if broken or diagnosis.used_classic_rule
            else float(_agreement.any_of(np.float64(smallest), num_tests)),
            drift_p_value=math.nan,
            max_rhat=float(np.fmax.reduce(table["rhat"])),
            worst_quantity=self._names[_report.worst_first(table)[0]],
            step_size=float(np.mean(summary.step_size)),
            acceptance_rate=float(np.mean(summary.acceptance_rate)),
            num_divergences=int(np.sum(summary.divergences)),
            num_stuck_chains=num_stuck,
        )
        return run._replace(history=(*run.history, check), diagnosis=diagnosis if drawing else None)

    def test_drift(self, run: Run, before: tf.Tensor) -> tuple[Run, tuple[str, ...]]:
        """Notes on the latest check how the ensemble compares with an earlier snapshot, and names what moved."""
        each = drift_p_values(before, run.summary.snapshot)
        corrected = _agreement.any_of(each, len(each)).numpy()
        drifting = [self._snapshot_names[i] for i in np.argsort(each) if not corrected[i] > DRIFT_LEVEL]
        check = run.history[-1]._replace(drift_p_value=float(corrected.min()))
        return run._replace(history=(*run.history[:-1], check)), tuple(dict.fromkeys(drifting))

    def conclude(self, run: Run) -> tuple[Diagnosis, str]:
        """The diagnosis in the model's structure, overruled by what only the run knows, and the cause of a failure."""
        diagnosis, target = run.diagnosis, self._window.target
        if diagnosis is None:
            diagnosis = self._diagnose(run.summary.moments, with_log_density=False)
        position, cause = np.asarray(run.summary.snapshot[:, :-1]), ""
        if not run.history:
            diagnosis = diagnosis._replace(reason=tf.constant(Status.UNCONFIRMED.value))
        elif self._window.uses_gradient and (names := self._with_bad_gradient(position)):
            diagnosis = diagnosis._replace(converged=tf.constant(False), reason=tf.constant(Status.BAD_GRADIENT.value))
            cause = f"The gradient fails for {_report.listed(names)}."
        elif run.history[-1].num_stuck_chains:
            diagnosis = overrule(diagnosis, Status.STUCK)
        elif not self._window.is_calibrated:
            diagnosis = overrule(diagnosis, Status.UNCALIBRATED)
        elif run.stage is not Stage.DONE or not run.confirmed:
            diagnosis = overrule(diagnosis, Status.DRIFTING if run.drifting else Status.UNCONFIRMED)
        if run.history and not (diagnosis.converged or cause):
            scale = getattr(run.shards[0].kernel_results, "scale", 1.0)
            with np.errstate(all="ignore"):
                cause = likely_cause(run, target, run.history[-1].step_size / np.std(position / scale, 0).min())
        return map_quantities(lambda column: split_columns(column, self._like, 1), diagnosis), cause

    def _with_bad_gradient(self, position: np.ndarray) -> list[str]:
        value, gradient = self._window.target.evaluate(position)
        bad = np.flatnonzero(~np.isfinite(gradient[np.isfinite(value)]).all(axis=0))
        return list(dict.fromkeys(self._snapshot_names[i] for i in bad))

    def _diagnose(self, moments: _moments.Moments, with_log_density: bool) -> Diagnosis:
        # The log density sums many small errors in spread, so it is a sharp test for warmup.
        if not with_log_density:
            moments = _moments.Moments(moments.count, *(field[:, :-1] for field in moments[1:]))
        tolerance, alpha = np.float64(self._settings.tolerance), np.float64(self._settings.alpha)
        return _verdict.diagnose_columns(moments, self._settings.num_superchains, tolerance, alpha)


def min_ess(diagnosis: Diagnosis) -> float:
    return float(np.fmin.reduce(_report.columns(diagnosis)["ess"]))
