"""Why a run failed. A cause is named only on evidence of it."""

import numpy as np

from tfp_nested_rhat._sampling.density.meter import Meter
from tfp_nested_rhat._sampling.run import Run
from tfp_nested_rhat._sampling.stages import Stages
from tfp_nested_rhat._sampling.warmup import budget
from tfp_nested_rhat._verdict import report
from tfp_nested_rhat._verdict.status import Status

# A step this small a share of the width of the chains needs hundreds of leapfrog steps to cross them once.
_COLLAPSED = 3e-3
# No proper density leaves the chains this many times wider than wide starts, and still spreading.
_IMPROPER_GROWTH = 1e4
# A valley this deep in the log density lets about one trajectory in a hundred through.
_BARRIER = 4.0
_NUM_PAIRS, _NUM_BETWEEN = 8, 7
_GO_ON = "Warm up for longer, with `nr.Sampler(model).run(resume=result)` and the same options."
_MODES = "so there are several modes, and more warmup is unlikely to help. See them with `plots.superchains`."


def likely_cause(run: Run, stages: Stages, reason: Status) -> str:
    """For a run that did not converge, with what to do. It is empty where the `reason` says it all."""
    if run.findings.bad_gradient or not stages.kernel.is_calibrated or reason in (Status.NOT_FINITE, Status.SEPARATED):
        return ""
    if not run.history:
        return _GO_ON
    last, position, findings = run.history[-1], run.chains.position, run.findings
    if findings.several_modes:
        return f"The chains settled in separate regions, none of which is negligible, {_MODES}"
    if (growth := budget.growth(run)) > _IMPROPER_GROWTH:
        where = f", and were still moving in {report.listed(findings.drifting)}" if findings.drifting else ""
        return f"The chains have spread {growth:.0e} times wider than their starts{where}. The density may be improper."
    has_fallen = last.step_size < max(check.step_size for check in run.history) / 10
    if has_fallen and stages.kernel.relative_step_size(run.ensemble) < _COLLAPSED:
        other = "float32 rounding, which float64 cures" if position.dtype == np.float32 else "a wrong gradient"
        return (
            f"The step size collapsed to {last.step_size:.2g}. Likely causes are a jump in the density, such as a "
            f"`tf.where` on a parameter, which you can smooth or sum out; the neck of a funnel; or {other}."
        )
    if last.num_stuck_chains:
        return f"Stuck chains: {last.num_stuck_chains:,}. Look for extreme start points or a NaN density."
    if (coordinate := _split_by_a_valley(position, Meter(stages.target), run.settings.num_superchains)) is not None:
        name = report.printable(stages.target.coordinate_owners[coordinate])
        return f"The chains form groups in {name} with a valley of low density between them, {_MODES}"
    if reason in (Status.STUCK, Status.TOO_SMALL):
        return ""
    halfway = next(check for check in run.history if 2 * check.num_steps >= last.num_steps)
    trend = f"The largest R-hat went from {halfway.max_rhat:.3f} at step {halfway.num_steps:,} to {last.max_rhat:.3f}."
    if budget.is_out_of_gradients(run):
        flat = (
            f" It was still moving in {report.listed(findings.drifting)}, so the density may also be improper."
            if findings.drifting
            else ""
        )
        return (
            "The run used up the gradients that `max_warmup_steps` allows, as it does on a funnel or a curved ridge. "
            f"Try a non-centred form, or raise that limit.{flat}"
        )
    if findings.drifting:
        return (
            f"The ensemble as a whole was still moving in {report.listed(findings.drifting)}. If more warmup does not "
            f"stop that, the density may be improper. {trend} {_GO_ON}"
        )
    return _GO_ON if halfway is last or last.passed else f"{trend} {_GO_ON}"


def _split_by_a_valley(position: np.ndarray, evaluate: Meter, num_superchains: int) -> int | None:
    """The coordinate with the widest gap, if the density dips between the chains on its two sides."""
    margin = max(len(position) // num_superchains // 2, 1)
    ascending = np.sort(position, axis=0)[margin - 1 : len(position) - margin + 1]
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.diff(ascending, axis=0) / np.ptp(ascending, axis=0))
    place, coordinate = np.unravel_index(gaps.argmax(), gaps.shape)
    order, size = np.argsort(position[:, coordinate]), min(_NUM_PAIRS, margin)
    below, above = (position[order[start : start + size]] for start in (margin + place - size, margin + place))
    shares = np.linspace(0, 1, _NUM_BETWEEN + 2, dtype=position.dtype)[:, None, None]
    log_prob = evaluate((below + shares * (above - below)).reshape(-1, position.shape[1]))[0].reshape(-1, size)
    with np.errstate(all="ignore"):
        depth = np.minimum(log_prob[0], log_prob[-1]) - np.nan_to_num(log_prob, nan=-np.inf).min(axis=0)
    return int(coordinate) if np.all(depth > _BARRIER) else None
