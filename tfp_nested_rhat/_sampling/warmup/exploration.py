"""What follows once some pilots have settled: the turn of the next, or scouts and the branching of all chains."""

import numpy as np

from tfp_nested_rhat._sampling.chains import Chains
from tfp_nested_rhat._sampling.initialize import climb as approach
from tfp_nested_rhat._sampling.initialize import modes, peaks, scouts
from tfp_nested_rhat._sampling.initialize.climb import Approaching
from tfp_nested_rhat._sampling.initialize.modes import Survey
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.transforms.reparameterization import inverse
from tfp_nested_rhat._sampling.warmup.burn_in import Mixing
from tfp_nested_rhat._sampling.warmup.stages import give_up


def next_region(setup: Setup, run: Run, survey: Survey) -> Run:
    if sent := survey.send_out():
        ensemble = run.ensemble._replace(chains=sent.pilots.take(sent.copy_of))
        return run._replace(ensemble=ensemble, survey=sent, phase=Approaching.begin(ensemble))
    ensemble = run.ensemble._replace(chains=survey.pilots, tuning=survey.tuning)
    if run.survey:
        # Those that came home or were rescued have only just arrived.
        ensemble = setup.default_kernel.advance(ensemble, min(approach.WINDOW, budget.for_pilots(run)), adapt=False)
    return _branch(setup, run._replace(ensemble=ensemble), survey)


def leave_unsettled(setup: Setup, run: Run) -> Run:
    """The pilots go on from where they are, with one tuning. Only a warmup of fixed length may still pass."""
    survey = (run.survey or Survey.begin(run.ensemble.chains)).place(run.ensemble.chains)
    (region,) = survey.regions[:1] or [modes.Region(run.ensemble.chains, *run.ensemble.tuning)]
    survey = survey._replace(regions=(region,), region_of=np.where(survey.region_of == modes.RESCUED, modes.RESCUED, 0))
    run = run._replace(ensemble=run.ensemble._replace(chains=survey.pilots, tuning=survey.tuning))
    run = _branch(setup, run.noting(unsettled=True), survey)
    return run if run.settings.num_warmup_steps else give_up(run)


def _branch(setup: Setup, run: Run, survey: Survey) -> Run:
    ensemble, num_pilots, away = run.ensemble, len(survey.region_of), []
    for region in survey.regions:
        ensemble, found = scouts.send(setup.default_kernel.transition, ensemble, region.tuning, region.chains)
        away.append(found)
    outside = Chains(*map(np.concatenate, zip(*away, strict=True)))
    is_plain = len(survey.regions) == 1 and not len(outside.position)
    if not (survey.has_peaks or run.findings.unsettled):
        transition, survey = setup.default_kernel.transition, survey._replace(pilots=ensemble.chains)
        starts = inverse(run.scales, run.origin.points)
        ensemble, survey = peaks.send_pilots(transition, ensemble, survey, starts, is_plain or bool(run.scales))
        if survey.send_out():
            return next_region(setup, run._replace(ensemble=ensemble._replace(tuning=ensemble.tuning[:1])), survey)
    if run.settings.num_warmup_steps and is_plain:
        # Nothing calls for all chains until shortly before the half that is judged.
        spare = budget.for_pilots(run._replace(ensemble=ensemble)) - budget.reserve(run.settings)
        ensemble = setup.default_kernel.advance(ensemble, max(spare, 0), adapt=False)
    ensemble, mode_of = modes.group_by_peak(setup.default_kernel.transition, ensemble)
    chains = scouts.enlist(ensemble.chains.take(run.settings.branching(num_pilots)), outside, num_pilots)
    tuning = tuple(region._replace(branched_at=ensemble.num_steps) for region in ensemble.tuning)
    ensemble = ensemble._replace(chains=chains, tuning=tuning)
    if len(outside.position) and not run.findings.unsettled:
        ensemble = setup.default_kernel.with_tails(ensemble, expected=True)

    superchain, mode = (
        superchains(run, None),
        np.where(survey.region_of < 0, -1, mode_of[survey.region_of.clip(0)]),
    )
    found_by = tuple(tuple(np.unique(superchain[mode == i]).tolist()) for i in range(mode_of.max() + 1))
    moved = sorted({*run.findings.moved_superchains, *superchain[mode < 0].tolist()})
    run = run.noting(mode_of=tuple(mode_of.tolist()), found_by=found_by, moved_superchains=tuple(moved))
    phase = Mixing.begin(ensemble, num_pilots)._replace(has_scouts=len(outside.position) > 0)
    return run._replace(ensemble=ensemble, survey=None, phase=phase)


def superchains(run: Run, pilots: np.ndarray | None) -> np.ndarray:
    """Of these pilots, or of all."""
    num_pilots = len(run.ensemble.chains.position)
    return (np.arange(num_pilots) if pilots is None else pilots) * run.settings.num_superchains // num_pilots
