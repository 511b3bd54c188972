"""The last work of the pilots: a look for what they have missed, and their branching into all the chains.

Chains that part late have the same law as chains that part at the start and are more alike, so branching late only
makes the verdict stricter.
"""

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.initialize import peaks, placing, scouts
from tfp_nested_rhat._sampling.initialize.modes import ModeSearch
from tfp_nested_rhat._sampling.kernels.modes import log_masses
from tfp_nested_rhat._sampling.mechanisms import Mechanism
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import BURN_IN, Peaks, Run
from tfp_nested_rhat._sampling.streams import Stream
from tfp_nested_rhat._sampling.transforms.reparameterization import inverse
from tfp_nested_rhat._sampling.warmup import burn_in, profiling, tails
from tfp_nested_rhat._sampling.warmup.pilots import CLIMB_WINDOW, next_turn
from tfp_nested_rhat._sampling.warmup.stage import Outcome
from tfp_nested_rhat._sampling.warmup.stopping import FixedLength, Steps, StoppingRule


def explore(setup: Setup, outcome: Outcome) -> Outcome:
    """Scouts look for heavy tails. Pilots that are sent to a new peak take their turn from the first stage."""
    run, search, density = outcome.run, outcome.run.mode_search, setup.density
    assert search
    for i, found in enumerate(search.found):
        if not found.is_explored:
            run, search = _explored(setup, run, search, i)
    run = next_turn(run, search)
    if search.has_waiting():
        return Outcome(run, False)
    if setup.uses(Mechanism.PEAKS) and not (search.has_climbed_to_peaks or run.findings.unsettled):
        starts = inverse(run.reparameterization, run.fingerprint.points)
        is_brief = search.is_plain or bool(run.reparameterization)
        search = peaks.send_pilots(density, search, starts, is_brief, run.scale_search.suspects)
        if search.has_waiting():
            return Outcome(next_turn(run, search), False)
    return Outcome(run._replace(mode_search=search), True)


def _explored(setup: Setup, run: Run, search: ModeSearch, index: int) -> tuple[Run, ModeSearch]:
    found = search.found[index]._replace(is_explored=True)
    if setup.uses(Mechanism.PROFILE_MOVES) and not run.findings.unsettled:
        run = run.noting(is_served=run.findings.is_served or not index)
        run, tuning, profiles = profiling.followed(setup, run, found.tuning, found.state, index)
        found = found._replace(tuning=tuning, profiles=tuple(profiles))
    search = search._replace(found=(*search.found[:index], found, *search.found[index + 1 :]))
    if setup.uses(Mechanism.SCOUTS):
        random = run.random(Stream.SCOUTS, index)
        outside = scouts.send(random, found, setup.density, setup.mechanisms)
        outside = State(*map(np.concatenate, zip(search.scouts, outside, strict=True))) if search.scouts else outside
        search = search._replace(scouts=outside if outside.num_chains else None)
    return run, profiling.send_pilots(setup, search, index) if setup.uses(Mechanism.PROFILE_PEAKS) else search


def until_branching(run: Run) -> StoppingRule:
    search = run.mode_search
    if run.settings.num_warmup_steps and search and search.is_plain:
        # Nothing calls for all the chains until shortly before the half that is judged.
        return FixedLength(tenths=4)
    if not (search and search.found):
        return Steps(0)
    heaviest = search.found[log_masses(search.modes).argmax()]
    # Steps cost the pilots far less than all the chains, which must start again if they drift.
    count = heaviest.num_steps // 2
    count = count if count > CLIMB_WINDOW else CLIMB_WINDOW * search.has_turns
    return Steps(min(count, budget.for_pilots(run) + run.ensemble.num_steps - run.progress.began_at))


def branch_when_over(setup: Setup, outcome: Outcome) -> Outcome:
    return Outcome(branch(setup, outcome.run), False) if outcome.is_over else outcome


def branch(setup: Setup, run: Run) -> Run:
    """Burn-in begins, with any scouts that stayed out among the chains."""
    search, num_pilots = run.mode_search, run.ensemble.state.num_chains
    assert search
    ensemble = placing.copied(run.ensemble, run.settings.branching(num_pilots))
    if search.scouts:
        ensemble = placing.placed(ensemble, scouts.enlist(ensemble.state, search.scouts, num_pilots))
        ensemble = tails.adopted(setup, run._replace(ensemble=ensemble), is_expected=True).ensemble

    of_mode = peaks.peak_of(setup.density, ensemble.modes)
    superchain = np.arange(num_pilots) * run.settings.num_superchains // num_pilots
    peak = np.where(search.mode_of < 0, -1, of_mode[search.mode_of.clip(0)])
    found_by = tuple(tuple(np.unique(superchain[peak == i]).tolist()) for i in range(of_mode.max() + 1))
    rescued = tuple(sorted({*run.peaks.rescued, *superchain[peak < 0].tolist()}))
    run = run._replace(ensemble=ensemble, mode_search=None, peaks=Peaks(tuple(of_mode.tolist()), found_by, rescued))
    return burn_in.restarted(setup, run.at(BURN_IN), num_pilots)
