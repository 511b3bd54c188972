"""The migration of versions 2 and 3, which named each record after a class of their release.

Version 2 had one tuning for all chains, and neither scouts nor scales.
"""

from typing import Any

import numpy as np

from tfp_nested_rhat._results.history import Check
from tfp_nested_rhat._sampling import schedule
from tfp_nested_rhat._sampling.adaptation.trajectory_length import TrajectoryLength
from tfp_nested_rhat._sampling.adaptation.tuning import Tuning
from tfp_nested_rhat._sampling.autocorrelation import Reference
from tfp_nested_rhat._sampling.chains import State, Stats
from tfp_nested_rhat._sampling.checkpoint.formats import Saved
from tfp_nested_rhat._sampling.density.counter import Cost
from tfp_nested_rhat._sampling.density.fingerprint import Fingerprint
from tfp_nested_rhat._sampling.drivers.ensemble import Ensemble, KernelResults
from tfp_nested_rhat._sampling.initialize.modes import ModeSearch
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.kernels.rays import Lines, Ray, Tails
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.settings import Settings
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import (
    BURN_IN,
    DRAWING,
    FINISHED,
    FROZEN,
    INITIALIZATION,
    Draws,
    Findings,
    Peaks,
    Progress,
    Run,
    ScaleSearch,
)
from tfp_nested_rhat._sampling.transforms.metric import Dense, LowRank
from tfp_nested_rhat._sampling.transforms.reparameterization import Local, Marginal, Shared
from tfp_nested_rhat._sampling.warmup.burn_in import SinceReference

# Those that have kept their fields, in the same order.
_UNCHANGED: dict[str, Any] = {
    "Origin": Fingerprint,
    "Check": Check,
    "KernelResults": KernelResults,
    "Dense": Dense,
    "LowRank": LowRank,
    "Shared": Shared,
    "Local": Local,
    "Marginal": Marginal,
    "Tails": Tails,
    "Ray": Ray,
    "Lines": Lines,
}
_STAGES = {
    "Approaching": INITIALIZATION,
    "Settling": INITIALIZATION,
    "Mixing": BURN_IN,
    "Holding": FROZEN,
    "Drawing": DRAWING,
    "Finished": FINISHED,
}


def layout(saved: Saved) -> dict[str, str]:
    return saved.header["run"]["Run"]["layout"]["dict"]


def fingerprint(saved: Saved) -> Fingerprint:
    return _decode(saved.header["run"]["Run"]["origin"], saved)


def to_run(saved: Saved, setup: Setup) -> Run:
    """Draws stay as they are. Pilots begin anew from their positions."""
    old, (kind,) = _decode(saved.header["run"], saved), saved.header["run"]["Run"]["phase"]
    ensemble, stage, phase, found = _ensemble(old), _STAGES[kind], old["phase"], old["findings"]
    reference = _reference(phase["anchor"]) if stage != INITIALIZATION and phase.get("anchor") else None
    since = None
    if stage == BURN_IN and reference:
        since = SinceReference(not phase.get("has_scouts", False))
    findings = Findings(**{name: x for name, x in found.items() if name in Findings._fields})
    if found.get("several_modes"):
        # Those of version 2 have yet to be tuned, which resuming does for a run that is `unsettled`.
        findings = findings._replace(no_jumps=True, unsettled=True)
    run = Run(
        Settings(**saved.header["settings"]),
        old["layout"],
        old["origin"],
        ensemble,
        Progress(stage, ensemble.num_steps, since),
        reference,
        reparameterization=old.get("scales", ()),
        gradients=Cost(old["ensemble"]["num_gradient_evals"], old["ensemble"]["total_gradient_evals"]),
        budget_from_step=old["budget_from"][0],
        budget_from_gradients=Cost(*old["budget_from"][1:]),
        num_windows=old["num_windows"],
        num_frozen_steps=phase.get("num_steps", 0),
        num_draw_steps=old["num_draw_steps"],
        scale_search=ScaleSearch(*(found[x] for x in ("looked_at", "num_maps", "has_scales") if x in found)),
        peaks=Peaks(found.get("mode_of", (0,)), found.get("found_by", ()), found["moved_superchains"]),
        findings=findings,
        draws=Draws(phase.get("num_wanted", 0), **old["draws"]),
        history=old["history"],
    )
    lacks_scouts = saved.header["format_version"] == 2 and ensemble.modes and not run.settings.num_warmup_steps
    if stage == INITIALIZATION or (lacks_scouts and stage in (BURN_IN, FROZEN)):
        return schedule.from_the_first_stage(setup, run)
    return completed(run)


def completed(run: Run) -> Run:
    """With what an older release read from its history and its counts."""
    draws = run.draws._replace(passed=bool(run.draws.num_taken and run.history and run.history[-1].passed))
    is_spent = run.is_finished and not run.findings.confirmed and run.gradients.exceeds(budget.gradient_limit(run))
    # It let a run overrun its budget, and did not count the draws apart.
    since = run.budget_from_gradients if run.stage in (INITIALIZATION, BURN_IN) else run.gradients
    return run._replace(draws=draws, budget_from_gradients=since).noting(out_of_gradients=is_spent)


def _decode(x: Any, saved: Saved) -> Any:
    if not isinstance(x, dict):
        return tuple(_decode(item, saved) for item in x) if isinstance(x, list) else x
    ((kind, content),) = x.items()
    if kind == "array":
        return saved.arrays[content]
    fields = {name: _decode(item, saved) for name, item in content.items()}
    return _UNCHANGED[kind](*fields.values()) if kind in _UNCHANGED else fields


def _ensemble(old: dict[str, Any]) -> Ensemble:
    ensemble, survey = old["ensemble"], old["survey"]
    state, tuning = _state(ensemble["chains"]), ensemble["tuning"]
    names = "acceptance_rate", "diverging", "n_steps", "step_size", "idle_steps"
    stats = Stats(*map(ensemble["chains"].get, names))
    new = Ensemble(state, stats, ensemble["seed"], (), None, ensemble["num_steps"], ensemble["num_divergences"])
    if survey:
        pilots = _state(survey["pilots"]), survey["pilots"]["idle_steps"]
        new = ModeSearch(*pilots, survey["region_of"], survey["copy_of"]).all_pilots(new)
    if isinstance(tuning, KernelResults):
        return new._replace(kernel_results=tuning)
    if isinstance(tuning, dict):
        tuning = [tuning | {"centre": np.median(state.position, axis=0).astype(float)}]
    return new._replace(tuning=tuple(map(_tuning, tuning)))


def _state(chains: dict[str, np.ndarray]) -> State:
    return State(chains["position"], chains["log_prob"], chains["gradient"])


def _mode(old: dict[str, Any]) -> Mode:
    return Mode(old["metric"], old["centre"], old["step_size"], old["length"], old.get("height", 0.0), old.get("tails"))


def _tuning(old: dict[str, Any]) -> Tuning:
    return Tuning(_mode(old), {"trajectory_length": TrajectoryLength(old["length"], old["reach"])})


def _reference(anchor: dict[str, Any]) -> Reference:
    names = "num_steps", "num_distinct", "centre", "axes", "loc", "scale", "values"
    return Reference(*(anchor[name] for name in names))._replace(modes=tuple(map(_mode, anchor.get("regions", ()))))
