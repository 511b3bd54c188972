"""The order of the phases: approach, settle, mix, hold and draw. A run starts here, goes on, and is reopened."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tfp_nested_rhat._base.nests import Nest
from tfp_nested_rhat._sampling.chains import Chains, Ensemble
from tfp_nested_rhat._sampling.density.fingerprint import Origin
from tfp_nested_rhat._sampling.drawing import Drawing, draw
from tfp_nested_rhat._sampling.initialize import starts
from tfp_nested_rhat._sampling.initialize.climb import Approaching
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Draws, Run
from tfp_nested_rhat._sampling.warmup import reparameterizing as rescaling
from tfp_nested_rhat._sampling.warmup.burn_in import Mixing, mix
from tfp_nested_rhat._sampling.warmup.pilots import Settling, climb, settle
from tfp_nested_rhat._sampling.warmup.stages import Holding, hold

STEPS: dict[type, Callable[[Setup, Run, Any], Run]] = {
    Approaching: climb,
    Settling: settle,
    Mixing: mix,
    Holding: hold,
    Drawing: draw,
}


def start(setup: Setup, start_points: Nest, seed: np.ndarray) -> Run:
    target, kernel, given = setup.target, setup.kernel, start_points is not None
    evaluate, alone = kernel.meter(), kernel.meter(is_shared=False)
    points = starts.read(target, start_points) if given else starts.draw(evaluate, setup.settings.num_superchains, seed)
    points = setup.replicas.share(points)[0]
    position = np.repeat(points, setup.num_pilots // len(points), axis=0)
    chains = Chains.at(position, *evaluate(position))
    starts.check(target, points, chains, kernel.uses_gradient, given)
    alone.probe(points)
    origin = Origin.measure(evaluate, points)
    ensemble = alone.charge(evaluate.charge(kernel.start(chains, seed)))
    # A worker with little memory has smaller blocks, and all must count alike to give up together.
    ensemble = ensemble._replace(total_gradient_evals=int(setup.replicas.share(ensemble.total_gradient_evals).max()))
    return Run(setup.settings, setup.layout, origin, ensemble, first_phase(ensemble))


def first_phase(ensemble: Ensemble) -> Approaching | Mixing:
    """A user's kernel keeps a state that cannot be copied from chain to chain, so all its chains run throughout."""
    return Approaching.begin(ensemble) if ensemble.regions else Mixing.begin(ensemble)


def advance(setup: Setup, run: Run) -> Run:
    """By one window."""
    run = run._replace(num_windows=run.num_windows + 1)
    run = rescaling.look(setup, run) if rescaling.is_due(run) else STEPS[type(run.phase)](setup, run, run.phase)
    has_failed = run.is_finished and run.findings.confirmed and not run.history[-1].passed
    return again(setup, run) if has_failed and not run.settings.num_warmup_steps and budget.for_tuning(run) > 0 else run


def again(setup: Setup, run: Run) -> Run:
    """Drops the draws, and goes back to where warmup left off."""
    run = run._replace(draws=Draws()).noting(
        confirmed=False, no_jumps=False, thin_tails=False, thin_necks=(), bad_gradient=()
    )
    if not run.findings.unsettled:
        return run._replace(phase=Mixing.begin(run.ensemble))
    pilots = run.ensemble.take(run.settings.thinning(setup.num_pilots))._replace(tuning=run.ensemble.tuning[:1])
    return run._replace(ensemble=pilots, phase=first_phase(pilots)).noting(unsettled=False, mode_of=(0,), found_by=())


def reopen(setup: Setup, run: Run) -> Run:
    """Gives a finished run more to do: more draws if it converged, and otherwise more warmup."""
    old, new = run.settings, setup.settings
    new.check_same_design(old, "`resume`")
    if difference := setup.difference(run.layout, run.origin, setup.kernel.meter()):
        raise ValueError(
            f"`resume` cannot be continued: {difference}. Keep the model, `data`, `kernel`, `derived_fn` and "
            "`strategy`, or start a new run."
        )
    run = run._replace(settings=new)
    same_warmup = (old.num_warmup_steps, old.warmup_budget) == (new.num_warmup_steps, new.warmup_budget)
    if same_warmup and not run.is_finished:
        return run
    run = run.with_new_budget()
    if isinstance(run.phase, Approaching | Settling):
        return run
    if run.is_finished and run.findings.confirmed and run.history[-1].passed:
        return run._replace(phase=Drawing(run.draws.num_taken + new.num_results))
    return again(setup, run)
