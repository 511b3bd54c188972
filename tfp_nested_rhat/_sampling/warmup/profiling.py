"""When profiles are learned: once for each mode that the pilots find, and again whenever the chains are held up."""

import numpy as np

from tfp_nested_rhat._sampling.adaptation.profile import learning
from tfp_nested_rhat._sampling.adaptation.tuning import MIN_CHAINS, Tuning
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.initialize.modes import ModeSearch
from tfp_nested_rhat._sampling.kernels.modes import Modes, likeliest, members
from tfp_nested_rhat._sampling.kernels.profile import Profile
from tfp_nested_rhat._sampling.mechanisms import Mechanism
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import ADAPTATION, BURN_IN, Run
from tfp_nested_rhat._sampling.streams import Stream

# Any sooner, a move could carry off the pilots of a mode before it was known.
_PATIENCE = 24
# Chains whose autocorrelation has fallen under the first are only slow. They get the second many times as long.
_FALLING, _SLACK = 0.5, 3


def if_held_up(setup: Setup, run: Run) -> Run:
    """Chains are so if they are slow to forget. The waits grow with the run, so that they cost little."""
    ensemble = run.ensemble
    since = max(run.reference.num_steps if run.reference else ensemble.num_steps, run.progress.began_at)
    is_due = ensemble.num_steps >= max(since + _PATIENCE, 2 * run.followed_at)
    if not is_due or not setup.uses(Mechanism.PROFILE_MOVES) or run.findings.unsettled:
        return run
    if run.stage == BURN_IN and _is_only_slow(run):
        return run
    tuning = list(ensemble.tuning)
    for i, own in members(ensemble.modes, likeliest(ensemble.modes, ensemble.state.position)):
        if len(own) >= MIN_CHAINS:
            run, tuning[i], _ = followed(setup, run, tuning[i], ensemble.state.take(own), i)
    run = run._replace(ensemble=ensemble._replace(tuning=tuple(tuning)))
    # Positions that are forgotten say nothing of how slowly a new move fills its arm.
    is_new = run.stage == BURN_IN and _moved(run.ensemble.modes) - _moved(ensemble.modes)
    return run._replace(reference=None) if is_new and not run.settings.num_warmup_steps else run


def followed(setup: Setup, run: Run, tuning: Tuning, chains: State, index: int) -> tuple[Run, Tuning, list[Profile]]:
    """The third is all the profiles, whether the kernel needs them or not."""
    random = run.random(Stream.PROFILES, index)
    profiles = learning.learn(random, setup.density.in_float64, chains, tuning.mode, setup.visited(run))
    endless = (setup.target.names[x.coordinate] for x in profiles if x.is_endless)
    run = run._replace(followed_at=run.ensemble.num_steps).noting(
        is_served=run.findings.is_served and all(map(learning.is_served, profiles)),
        endless=tuple(dict.fromkeys([*run.findings.endless, *endless])),
    )
    if run.stage == ADAPTATION:
        # Pilots that were carried to another peak would make one mode of the two.
        profiles = [x.basin(np.median(chains.position[:, x.coordinate])) for x in profiles]
    needed = learning.needed(random, setup.density, chains, profiles)
    needed += learning.needed(random, setup.density, chains, learning.worth_keeping(tuning.mode.profiles, needed))
    # The first profiles may cover the tails that were found. Any others are soon found again.
    tails = None if needed and not tuning.mode.profiles else tuning.mode.tails
    return run, tuning.setting(profiles=needed, tails=tails), profiles


def send_pilots(setup: Setup, search: ModeSearch, index: int) -> ModeSearch:
    """Half of those of a mode go to the median of a profile whose mass is at no known mode."""
    profiles, own = search.modes[index].profiles, np.flatnonzero(search.mode_of == index)[1::2]
    elsewhere = [x for x in profiles if learning.is_elsewhere(x)]
    elsewhere = [x for x in elsewhere if not any(learning.is_among(x, found.state) for found in search.found)]
    if not (elsewhere and own.size):
        return search
    profile = max(elsewhere, key=learning.mass_beyond_hmc)
    values = profile.quantiles(np.linspace(0.3, 0.7, len(own)))
    places = setup.density.at(profile.carry(search.pilots.position[own], values)[0])
    is_inside = np.isfinite(places.log_density)
    return search.sending(np.isin(np.arange(len(search.mode_of)), own[is_inside]), places.take(is_inside))


def _is_only_slow(run: Run) -> bool:
    """A new move would make all the chains start their count again."""
    reference = run.reference
    assert reference
    has_time = run.ensemble.num_steps < reference.num_steps + _SLACK * (reference.bulk_age or _PATIENCE)
    return has_time and bool(reference.compare(run.ensemble.state).autocorrelations.max() < _FALLING)


def _moved(modes: Modes) -> set[tuple[int, int]]:
    return {(i, x.coordinate) for i, mode in enumerate(modes) for x in mode.profiles}
