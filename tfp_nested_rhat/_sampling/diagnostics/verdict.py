"""Turns the state of a run into checks and diagnoses."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from tfp_nested_rhat._base.nests import flatten, quantity_names, split_columns, unflatten, variable_names
from tfp_nested_rhat._results.history import DRIFT_LEVEL, Check
from tfp_nested_rhat._sampling.autocorrelation import Comparison
from tfp_nested_rhat._sampling.density.observer import Observer, as_block, as_floats, column_slices, in_pieces
from tfp_nested_rhat._sampling.density.target import Target
from tfp_nested_rhat._sampling.diagnostics import modes as census
from tfp_nested_rhat._sampling.diagnostics import necks, rounding
from tfp_nested_rhat._sampling.diagnostics import tails as audit
from tfp_nested_rhat._sampling.drivers.custom import CustomKernel
from tfp_nested_rhat._sampling.drivers.default import DefaultKernel
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._statistic.moments import Moments, of_draws
from tfp_nested_rhat._verdict import agreement, report
from tfp_nested_rhat._verdict.decision import diagnose_columns, diagnose_pieces
from tfp_nested_rhat._verdict.diagnosis import Diagnosis, map_quantities, overrule
from tfp_nested_rhat._verdict.status import Status

_LOG_DENSITY = "the log density"
# A chain is stuck if it has not moved for this many steps, and for half of the run.
_MIN_IDLE_STEPS = 20
# The share of `alpha` that the check of the learned coordinates may add to the false alarms.
_LEARNED_SHARE = 0.1


class Judge:
    def __init__(self, target: Target, kernel: DefaultKernel | CustomKernel, observe: Observer) -> None:
        self._target, self._kernel, self._observe = target, kernel, observe
        self._like = as_floats(observe.like)
        self.names = quantity_names(self._like, batch_ndims=1)
        parts = zip(variable_names(self._like), flatten(self._like), strict=True)
        self._is_computed = np.concatenate(
            [np.full(math.prod(x.shape[1:]), n in target.model.computed) for n, x in parts]
        )
        self._latest: tuple[object, object, Diagnosis] | None = None

    def check_warmup(self, run: Run) -> Run:
        """Records a plain analysis of variance of the coordinates and the log density. It decides nothing."""
        chains, k = run.chains, run.settings.num_superchains
        values = np.column_stack([chains.position, chains.log_prob]).reshape(k, len(chains.position) // k, -1)
        m, means = values.shape[1], values.mean(axis=1, dtype=float)
        values = values - means[:, None].astype(values.dtype)
        ratio = means.var(axis=0, ddof=1) / (np.einsum("kmd,kmd->d", values, values) / (k * (m - 1)))
        worst = np.nan_to_num(ratio, nan=0).argmax()
        p_value = special.fdtrc(k - 1, k * (m - 1), m * ratio[worst] / (1 + m * run.settings.tolerance))
        p_value = float(np.nan_to_num(np.minimum(p_value * len(ratio), 1)))
        name = [*self._target.names, _LOG_DENSITY][worst]
        return self._record(run, "warmup", p_value > run.settings.alpha, p_value, math.sqrt(1 + ratio[worst]), name)

    def check_draws(self, run: Run) -> Run:
        """Adds the verdict on the draws to the history."""
        diagnosis = self.diagnose(run)
        table, p_value = report.columns(diagnosis), 0.0
        if int(diagnosis.reason) <= Status.LOCATION and not diagnosis.used_classic_rule:
            smallest = np.fmin.reduce(np.fmin(table["p_value"], table["spread_p_value"]))
            num_tests = math.log1p(-run.settings.alpha) / math.log1p(-float(diagnosis.p_value_cutoff))
            p_value = float(agreement.any_of(np.float64(smallest), num_tests))
        worst = self.names[report.worst_first(table)[0]]
        return self._record(run, "draws", bool(diagnosis), p_value, float(np.fmax.reduce(table["rhat"])), worst)

    def note_comparison(self, run: Run, comparison: Comparison) -> Run:
        """Notes on the latest check how the ensemble compares with an anchor, and names what moved."""
        p_values, owners = comparison.drift_p_values, self._target.owners
        names = [*owners, *["a combination of the variables"] * (len(p_values) - len(owners) - 1), _LOG_DENSITY]
        moved = np.flatnonzero(p_values <= DRIFT_LEVEL)
        drifting = dict.fromkeys(names[i] for i in moved[np.argsort(p_values[moved], kind="stable")])
        check = run.history[-1]._replace(drift_p_value=float(p_values.min()), memory=float(comparison.memories.max()))
        return run._replace(history=(*run.history[:-1], check)).noting(drifting=tuple(drifting))

    def note_bad_gradient(self, run: Run) -> Run:
        ensemble, gradient = self._kernel.gradient(run.ensemble)
        bad = np.flatnonzero((~np.isfinite(gradient) & np.isfinite(ensemble.chains.log_prob)[:, None]).any(axis=0))
        names = tuple(dict.fromkeys([*run.findings.bad_gradient, *(self._target.owners[i] for i in bad)]))
        return run._replace(ensemble=ensemble).noting(
            bad_gradient=names, confirmed=run.findings.confirmed and not names
        )

    def note_thin_tails(self, run: Run) -> Run:
        """The default kernel has had scouts instead."""
        if isinstance(self._kernel, DefaultKernel) or not (run.findings.confirmed and run.history[-1].passed):
            return run
        evaluate = self._kernel.meter()
        thin_tails = audit.finds_thin_tails(evaluate, run.chains, run.ensemble.random(1))
        return run._replace(ensemble=evaluate.charge(run.ensemble)).noting(
            thin_tails=thin_tails, confirmed=not thin_tails
        )

    def note_thin_necks(self, run: Run) -> Run:
        # A warmup of fixed length may end before its pilots have been probed.
        may_have_scales = run.findings.has_scales or (run.findings.unsettled and not run.findings.num_looks)
        if not (may_have_scales and run.findings.confirmed and run.history[-1].passed):
            return run
        evaluate = self._kernel.meter()
        roots = necks.find_thin(evaluate, run.chains.position, run.ensemble.random(1))
        names = tuple(self._target.names[i] for i in [*roots, *necks.find_rounded(run.scales, run.chains.position)])
        return run._replace(ensemble=evaluate.charge(run.ensemble)).noting(thin_necks=names, confirmed=not names)

    def diagnose(self, run: Run) -> Diagnosis:
        """Of the draws, or before there are any of the present positions, with all quantities in one vector."""
        settings, latest = run.settings, self._latest
        if run.draws.num_taken and latest and latest[0] is run.draws and latest[1] is settings:
            return latest[2]
        levels, untested = (np.float64(settings.tolerance), np.float64(settings.alpha)), self._is_computed.copy()

        def tested() -> Iterator[Moments]:
            """What a model computes may be infinite by design, as the log of a weight of 0 is."""
            start = 0
            for count, origin, offset, spread in self._moments(run):
                own, start = untested[start : start + origin.shape[1]], start + origin.shape[1]
                own &= ~np.isfinite(origin + spread).all(axis=0)
                yield Moments(count, *(np.where(own, 0, x) if own.any() else x for x in (origin, offset, spread)))

        diagnosis = diagnose_pieces(tested(), settings.num_superchains, *levels)
        diagnosis = diagnosis._replace(
            status=np.where(untested, np.int32(Status.UNTESTED), diagnosis.status),
            **{name: np.where(untested, np.nan, getattr(diagnosis, name)) for name in ("mean", "stddev", "mcse")},
        )
        if diagnosis and run.draws.learned:
            # In a neck the model's own coordinates hardly move, and so could not disagree.
            moments = Moments(run.draws.num_taken, *run.draws.learned)
            if not diagnose_columns(moments, settings.num_superchains, levels[0], _LEARNED_SHARE * levels[1]):
                diagnosis = overrule(diagnosis, Status.UNCONFIRMED)
        self._latest = run.draws, settings, diagnosis
        return diagnosis

    def _moments(self, run: Run) -> Iterator[Moments]:
        """A few quantities at a time."""
        if run.draws.moments:
            for cut in column_slices(run.draws.moments[0]):
                yield Moments(run.draws.num_taken, *(x[:, cut] for x in run.draws.moments))
        else:
            blocks = list(map(self._observe.pack, run.draws.blocks)) or [as_block(self._observe(run.chains))]
            yield from map(of_draws, in_pieces(blocks))

    def conclude(self, run: Run) -> Diagnosis:
        """The diagnosis in the model's structure, overruled by what only the run knows."""
        diagnosis, findings = self.diagnose(run), run.findings
        if findings.bad_gradient or not run.history:
            reason = Status.BAD_GRADIENT if findings.bad_gradient else Status.UNCONFIRMED
            diagnosis = diagnosis._replace(converged=np.False_, reason=np.int32(reason))
        elif run.history[-1].num_stuck_chains:
            diagnosis = overrule(diagnosis, Status.STUCK)
        elif not self._kernel.is_calibrated:
            diagnosis = overrule(diagnosis, Status.UNCALIBRATED)
        elif run.is_finished and rounding.biases(run):
            diagnosis = overrule(diagnosis, Status.ROUNDED)
        elif findings.thin_necks:
            diagnosis = overrule(diagnosis, Status.THIN_NECK)
        elif findings.thin_tails:
            diagnosis = overrule(diagnosis, Status.THIN_TAILS)
        elif not (run.is_finished and findings.confirmed):
            diagnosis = overrule(diagnosis, Status.DRIFTING if findings.drifting else Status.UNCONFIRMED)
        elif census.rests_on_one_start(run):
            diagnosis = overrule(diagnosis, Status.FEW_STARTS)
        diagnosis = map_quantities(lambda column: split_columns(column, self._like, 1), diagnosis)
        statuses = [
            np.full_like(status, Status.BAD_GRADIENT) if name in findings.bad_gradient else status
            for name, status in zip(variable_names(diagnosis.status), flatten(diagnosis.status), strict=True)
        ]
        return diagnosis._replace(status=unflatten(diagnosis.status, statuses))

    def _record(self, run: Run, stage: str, agree: bool, p_value: float, max_rhat: float, worst: str) -> Run:
        ensemble, chains = run.ensemble, run.ensemble.chains
        too_long = min(ensemble.num_steps, max(_MIN_IDLE_STEPS, ensemble.num_steps // 2))
        num_stuck = int(np.sum(chains.idle_steps >= too_long))
        if np.any((chains.position == chains.position[0]).all(axis=0)):
            # A constant *coordinate* is never so by construction: its steps are lost to rounding.
            num_stuck = len(chains.position)
        check = Check(
            stage=stage,
            num_steps=ensemble.num_steps,
            num_gradient_evals=ensemble.num_gradient_evals,
            passed=bool(agree and not num_stuck),
            p_value=p_value,
            drift_p_value=math.nan,
            max_rhat=max_rhat,
            worst_quantity=worst,
            step_size=float(chains.step_size.mean()),
            acceptance_rate=float(chains.acceptance_rate.mean()),
            num_divergences=ensemble.num_divergences,
            num_stuck_chains=num_stuck,
            num_chains=len(chains.position),
        )
        return run._replace(history=(*run.history, check))


def min_ess(diagnosis: Diagnosis) -> float:
    return float(np.fmin.reduce(report.columns(diagnosis)["ess"]))
