"""Why a run failed. A cause is named only on evidence of it."""

import numpy as np

from tfp_nested_rhat._results.shapes import cut_circles
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.density.observer import columns
from tfp_nested_rhat._sampling.diagnostics import probes
from tfp_nested_rhat._sampling.drivers.ensemble import Ensemble
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.transforms.reparameterization import inverse
from tfp_nested_rhat._verdict import report
from tfp_nested_rhat._verdict.status import Status

# A step this small a share of the width of the chains needs hundreds of leapfrog steps to cross them once.
_COLLAPSED = 3e-3
# No proper density leaves the chains this many times wider than wide starts, and still spreading.
_IMPROPER_GROWTH = 1e4
_GO_ON = "Warm up for longer, with `nr.Sampler(model).run(resume=result)` and the same options."
_MODES = "so there are several modes, and more warmup is unlikely to help. See them with `plots.superchains`."
_NO_CAUSE = "No cause was found in the model."


def likely_cause(run: Run, setup: Setup, reason: Status) -> str:
    """For a run that did not converge, with what to do. It is empty where the `reason` says it all."""
    if not setup.is_calibrated or reason in (Status.ROUNDED, Status.FEW_STARTS):
        return ""
    if endless := run.findings.endless:
        moving = f" The chains were still moving in {report.listed(run.findings.drifting)}." * (
            reason is Status.DRIFTING
        )
        return (
            f"The density levels off far out in {report.listed(endless)}, and never falls again. So the posterior is "
            f"improper, or as good as that.{moving} Give it a proper prior that rules out absurd values."
        )
    if reason is Status.THIN_TAILS:
        where = f"The tail is in {report.listed(run.findings.unfilled)}. " * bool(run.findings.unfilled)
        if setup.user_kernel:
            return f"{where}Leave out `kernel`, since the default one has moves for tails."
        if not run.settings.reparameterize:
            return f"{where}If that is the neck of a funnel, leave `reparameterize` on."
        return f"{where}If such values are absurd, rule them out with a tighter prior."
    if not run.history:
        return _GO_ON
    if reason is Status.THIN_NECK:
        return f"Its scale is {report.listed(run.findings.thin_necks)}. Write what it governs in a non-centred form."
    density, starts = setup.density.alone(), inverse(run.reparameterization, run.fingerprint.points)
    # Chains that run away end there too, and that is then the thing to say.
    if budget.growth(run) < _IMPROPER_GROWTH and (lost := probes.lost_to_rounding(density, run.state)):
        return (
            f"Some chains are so far out in {report.listed([setup.target.names[i] for i in lost])} that the log "
            "density there is only rounding error. Rule out such values with a tighter prior or a bound."
        )
    if probes.rises_without_bound(density, run.state, starts):
        return (
            "The log density rises without bound. Its sign may be wrong, as when it is a potential energy or a loss "
            "that lacks its minus. Otherwise the density is improper."
        )
    if run.findings.bad_gradient or reason in (Status.NOT_FINITE, Status.SEPARATED):
        return ""
    return _in_the_model(run, setup, density) or _in_the_run(run, setup, reason)


def _in_the_model(run: Run, setup: Setup, density: Density) -> str:
    chains, findings, names = run.state, run.findings, setup.target.names
    if (growth := budget.growth(run)) > _IMPROPER_GROWTH:
        where = f", and were still moving in {report.listed(findings.drifting)}" if findings.drifting else ""
        return f"The chains have spread {growth:.0e} times wider than their starts{where}. The density may be improper."
    if setup.uses_gradient and (wrong := probes.wrong_gradient(density, chains)):
        where = report.listed([names[i] for i in wrong])
        return (
            f"The gradient disagrees with differences of the log density in {where}. "
            "Look for an index that is out of range, as when groups count from 1, or for a stopped or custom gradient."
        )
    valley = probes.valley(density, chains.position, run.settings.num_superchains)
    if findings.no_jumps or valley is not None:
        if cut := cut_circles(columns(setup.present_draw(run)), setup.observe.names):
            return cut
        if valley is None or findings.no_jumps:
            return f"The chains settled in separate regions, and too few jumps between them were accepted, {_MODES}"
        name = report.printable(setup.target.owners[valley])
        return f"The chains form groups in {name} with a valley of low density between them, {_MODES}"
    if run.is_finished and (bounded := probes.boundaries(density, chains)):
        return (
            f"The density drops to zero or turns NaN right beside the chains, in "
            f"{report.listed([names[i] for i in bounded])}. Such a wall may depend on the data, as when a lower bound "
            f"must stay under the least observation. Put that limit in the prior or the `bijector`. {_GO_ON}"
        )
    return ""


def _relative_step_size(ensemble: Ensemble) -> float:
    if ensemble.modes:
        return min(mode.step_size for mode in ensemble.modes)
    return ensemble.stats.step_size.mean() / ensemble.state.position.std(axis=0).min()


def _in_the_run(run: Run, setup: Setup, reason: Status) -> str:
    last, drifting = run.history[-1], run.findings.drifting
    has_fallen = last.step_size < max(check.step_size for check in run.history) / 10
    if has_fallen and _relative_step_size(run.ensemble) < _COLLAPSED:
        rounding = " float32 rounding, which float64 cures;" * (run.state.position.dtype == np.float32)
        return (
            f"The step size collapsed to {last.step_size:.2g}, and no test showed why. Possible causes are a jump in "
            f"the density, such as a `tf.where` on a parameter, which you can smooth or sum out;{rounding} or the neck "
            "of a funnel."
        )
    if last.num_stuck_chains:
        return f"Stuck chains: {last.num_stuck_chains:,}. Look for extreme start points or a NaN density."
    if reason in (Status.STUCK, Status.TOO_SMALL):
        return ""
    halfway = next(check for check in run.history if 2 * check.num_steps >= last.num_steps)
    trend = f"The largest R-hat went from {halfway.max_rhat:.3f} at step {halfway.num_steps:,} to {last.max_rhat:.3f}."
    if run.findings.out_of_gradients:
        flat = f" It was still moving in {report.listed(drifting)}, so the density may also be improper." * bool(
            drifting
        )
        return (
            f"The run used up the gradients that `max_warmup_steps` allows. {_NO_CAUSE} If it has a funnel or a curved "
            f"ridge, try a non-centred form, or raise that limit.{flat}"
        )
    if drifting:
        return (
            f"The ensemble as a whole was still moving in {report.listed(drifting)}. If more warmup does not stop "
            f"that, the density may be improper. {trend} {_GO_ON}"
        )
    return f"{_NO_CAUSE} {_GO_ON}" if halfway is last or last.passed else f"{_NO_CAUSE} {trend} {_GO_ON}"
