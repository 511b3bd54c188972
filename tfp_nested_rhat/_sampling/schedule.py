"""A run starts here, goes through the stages of warmup to its draws, and is reopened."""

import itertools

import numpy as np

from tfp_nested_rhat._base.nests import Nest
from tfp_nested_rhat._sampling import drawing
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.counter import Cost, OutOfGradientsError
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.density.fingerprint import Fingerprint
from tfp_nested_rhat._sampling.density.independence import check_independence
from tfp_nested_rhat._sampling.drivers.ensemble import Ensemble
from tfp_nested_rhat._sampling.initialize import placing, starts
from tfp_nested_rhat._sampling.mechanisms import Mechanism
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import (
    BURN_IN,
    DRAWING,
    FROZEN,
    INITIALIZATION,
    OF_PILOTS,
    Draws,
    Findings,
    Peaks,
    Progress,
    Run,
)
from tfp_nested_rhat._sampling.warmup import exploration, pilots
from tfp_nested_rhat._sampling.warmup.burn_in import BurnIn
from tfp_nested_rhat._sampling.warmup.stages import stages


def start(setup: Setup, start_points: Nest, seed: np.ndarray) -> Run:
    target, density, given = setup.target, Density(setup.target, setup.replicas), start_points is not None
    count, alone = setup.settings.num_superchains, density.alone()
    points = starts.read(target, start_points) if given else starts.draw(density, count, seed, setup.mechanisms)
    points = setup.replicas.share(points)[0]
    position = np.repeat(points, setup.num_pilots // count, axis=0)
    state = State(position, *density(position))
    starts.check(target, points, state, setup.uses_gradient, given)
    check_independence(alone, points)
    fingerprint, ensemble = Fingerprint.measure(density, points), ready(setup, state, seed, density)
    # A worker with little memory has smaller blocks, and all must count alike to give up together.
    spent = Cost(*setup.replicas.share(density.counter.spent.plus(alone.counter.spent)).max(axis=0).tolist())
    first = Progress(BURN_IN if setup.user_kernel else INITIALIZATION, 0)
    return Run(setup.settings, setup.layout, fingerprint, ensemble, first, gradients=spent)


def ready(setup: Setup, state: State, seed: np.ndarray, density: Density) -> Ensemble:
    """Chains at `state` with a kernel that has learned nothing."""
    if not setup.user_kernel:
        return placing.untuned(placing.new_ensemble(state, seed))
    ensemble = placing.new_ensemble(state._replace(gradient=state.gradient[:, :0]), seed)
    return ensemble._replace(kernel_results=setup.user_kernel.bootstrap(state.position, density))


def advance(setup: Setup, run: Run) -> Run:
    """By one window."""
    setup = setup.for_window(run)
    try:
        run = drawing.advance(setup, run) if run.stage == DRAWING else _warm_up(setup, run)
    except OutOfGradientsError:
        # The window is dropped, and its gradients still count.
        run = _to_draws(_give_up(setup, run).noting(confirmed=False, out_of_gradients=True))
    run = run._replace(gradients=setup.density.counter.spent, num_windows=run.num_windows + 1)
    return again(setup, run) if _may_retry(setup, run) else run


def again(setup: Setup, run: Run) -> Run:
    """Drops the draws, and goes back to where warmup left off."""
    run = run._replace(num_failed_attempts=run.num_failed_attempts + bool(run.draws.num_taken))
    return from_the_first_stage(setup, run) if run.findings.unsettled else _afresh(run).at(BURN_IN)


def from_the_first_stage(setup: Setup, run: Run) -> Run:
    """Drops the draws. Some of the chains become the pilots."""
    if setup.user_kernel:
        return _afresh(run).at(BURN_IN)
    index = run.settings.branching(run.state.num_chains)[run.settings.thinning(setup.num_pilots)]
    ensemble = placing.copied(run.all_chains, index)
    ensemble, peaks = placing.untuned(ensemble, ensemble.modes[0].metric), Peaks(rescued=run.peaks.rescued)
    return _afresh(run)._replace(ensemble=ensemble, mode_search=None, peaks=peaks).at(INITIALIZATION)


def reopen(setup: Setup, run: Run) -> Run:
    """Gives a finished run more to do: more draws if it converged, and otherwise more warmup."""
    old, new = run.settings, setup.settings
    new.check_same_design(old, "`resume`")
    if difference := setup.difference(run.layout, run.fingerprint, setup.target):
        raise ValueError(
            f"`resume` cannot be continued: {difference}. Keep the model, `data`, `kernel`, `derived_fn` and "
            "`strategy`, or start a new run."
        )
    run = run._replace(settings=new)
    same_warmup = (old.num_warmup_steps, old.warmup_budget) == (new.num_warmup_steps, new.warmup_budget)
    if same_warmup and not run.is_finished:
        return run
    run = budget.renewed(run)
    if run.stage in OF_PILOTS and not run.findings.unsettled:
        return run
    if run.is_finished and run.findings.confirmed and run.draws.passed:
        return drawing.wanting(run, run.draws.num_taken + new.num_results)
    return again(setup, run)


def _afresh(run: Run) -> Run:
    return run._replace(draws=Draws(), findings=Findings(drifting=run.findings.drifting))


def _warm_up(setup: Setup, run: Run) -> Run:
    stage, *later = itertools.dropwhile(lambda stage: stage.name != run.stage, stages(setup, run))
    progress = run.progress
    if stage.before and (run := stage.before(setup, run)).progress is not progress:
        return run
    if stage.stopping_rule.must_give_up(setup, run):
        # Only a warmup of fixed length may still pass.
        return pilots.abandon(setup, run) if run.settings.num_warmup_steps else _give_up(setup, run)
    run, is_over, *_ = stage.window(setup, run)
    if not is_over:
        return run
    run = run.at(later[0].name if later else DRAWING, run.reference)
    return run if later else _to_draws(run)


def _give_up(setup: Setup, run: Run) -> Run:
    """It takes no gradient."""
    if run.stage in OF_PILOTS:
        run = exploration.branch(setup, pilots.abandon(setup, run))
    return run._replace(num_frozen_steps=min(budget.reserve(run.settings), budget.steps_left(run))).at(FROZEN)


def _to_draws(run: Run) -> Run:
    return drawing.wanting(run._replace(ensemble=run.ensemble._replace(num_divergences=0)), run.settings.num_results)


def _may_retry(setup: Setup, run: Run) -> bool:
    """Draws fail by chance at the rate `alpha`. A sweep that fails them may have found moves that the kernel lacked."""
    findings, is_last = run.findings, (run.num_failed_attempts + 1) % budget.MAX_ATTEMPTS == 0
    moved = {setup.target.names[x.coordinate] for mode in run.ensemble.modes for x in mode.profiles}
    can_mend = findings.unfilled and (findings.unsettled or moved.intersection(findings.unfilled))
    has_failed = (findings.confirmed and not run.draws.passed) or can_mend
    if run.settings.num_warmup_steps or not (run.is_finished and has_failed) or is_last:
        return False
    has_gradients = not run.gradients.exceeds(budget.gradient_limit(run._replace(draws=Draws())))
    return setup.uses(Mechanism.RETRY) and has_gradients and not BurnIn().must_give_up(setup, run)
