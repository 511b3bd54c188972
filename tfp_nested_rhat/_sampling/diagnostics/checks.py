"""The entries of a run's history, and what is noted along with them."""

import math

import numpy as np
from scipy import special

from tfp_nested_rhat._results.history import DRIFT_LEVEL, Check
from tfp_nested_rhat._sampling.autocorrelation import Comparison
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._verdict import agreement, report
from tfp_nested_rhat._verdict.diagnosis import Diagnosis
from tfp_nested_rhat._verdict.status import Status

_LOG_DENSITY = "the log density"


def of_warmup(setup: Setup, run: Run) -> Check:
    """A plain analysis of variance of the coordinates and the log density. It decides nothing."""
    state, k = run.state, run.settings.num_superchains
    values = np.column_stack([state.position, state.log_density]).reshape(k, state.num_chains // k, -1)
    m, means = values.shape[1], values.mean(axis=1, dtype=float)
    values = values - means[:, None].astype(values.dtype)
    ratio = means.var(axis=0, ddof=1) / (np.einsum("kmd,kmd->d", values, values) / (k * (m - 1)))
    worst = np.nan_to_num(ratio, nan=0).argmax()
    p_value = special.fdtrc(k - 1, k * (m - 1), m * ratio[worst] / (1 + m * run.settings.tolerance))
    p_value = float(np.nan_to_num(np.minimum(p_value * len(ratio), 1)))
    name = [*setup.target.names, _LOG_DENSITY][worst]
    return _check(setup, run, "warmup", p_value > run.settings.alpha, p_value, math.sqrt(1 + ratio[worst]), name)


def of_draws(setup: Setup, run: Run, diagnosis: Diagnosis) -> Check:
    table, p_value = report.columns(diagnosis), 0.0
    if int(diagnosis.reason) <= Status.LOCATION and not diagnosis.used_classic_rule:
        smallest = np.fmin.reduce(np.fmin(table["p_value"], table["spread_p_value"]))
        num_tests = math.log1p(-run.settings.alpha) / math.log1p(-float(diagnosis.p_value_cutoff))
        p_value = float(agreement.any_of(np.float64(smallest), num_tests))
    worst = setup.observe.names[report.worst_first(table)[0]]
    return _check(setup, run, "draws", bool(diagnosis), p_value, float(np.fmax.reduce(table["rhat"])), worst)


def record(setup: Setup, run: Run, check: Check, comparison: Comparison | None) -> Run:
    if comparison:
        memory = float(comparison.autocorrelations.max())
        check = check._replace(drift_p_value=float(comparison.drift_p_values.min()), memory=memory)
        run = note_drift(setup, run, comparison)
    return run._replace(history=(*run.history, check))


def note_drift(setup: Setup, run: Run, comparison: Comparison) -> Run:
    p_values, owners = comparison.drift_p_values, setup.target.owners
    names = [*owners, *["a combination of the variables"] * (len(p_values) - len(owners) - 1), _LOG_DENSITY]
    moved = np.flatnonzero(p_values <= DRIFT_LEVEL)
    return run.noting(
        drifting=tuple(dict.fromkeys(names[i] for i in moved[np.argsort(p_values[moved], kind="stable")]))
    )


def note_bad_gradient(setup: Setup, run: Run, gradient: np.ndarray) -> Run:
    """From the `gradient` at the chains."""
    bad = np.flatnonzero((~np.isfinite(gradient) & np.isfinite(run.ensemble.state.log_density)[:, None]).any(axis=0))
    names = tuple(dict.fromkeys([*run.findings.bad_gradient, *(setup.target.owners[i] for i in bad)]))
    return run.noting(bad_gradient=names, confirmed=run.findings.confirmed and not names)


def _check(setup: Setup, run: Run, stage: str, agree: bool, p_value: float, max_rhat: float, worst: str) -> Check:
    ensemble, num_stuck = run.ensemble, run.ensemble.num_stuck()
    return Check(
        stage=stage,
        num_steps=ensemble.num_steps,
        num_gradient_evals=setup.density.counter.spent.in_sequence,
        passed=bool(agree and not num_stuck),
        p_value=p_value,
        drift_p_value=math.nan,
        max_rhat=max_rhat,
        worst_quantity=worst,
        step_size=float(ensemble.stats.step_size.mean()),
        acceptance_rate=float(ensemble.stats.acceptance_rate.mean()),
        num_divergences=ensemble.num_divergences,
        num_stuck_chains=num_stuck,
        num_chains=ensemble.state.num_chains,
    )
