"""The first two stages, which a few chains of each superchain pay for.

Pilots that fall behind or stay apart are set aside, and go through both stages in their turn.
"""

import numpy as np

from tfp_nested_rhat._sampling.autocorrelation import Comparison
from tfp_nested_rhat._sampling.diagnostics import checks
from tfp_nested_rhat._sampling.initialize import climb, placing
from tfp_nested_rhat._sampling.initialize.modes import RESCUED, FoundMode, ModeSearch, cut_off
from tfp_nested_rhat._sampling.mechanisms import Mechanism
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import EXPLORATION, INITIALIZATION, Run
from tfp_nested_rhat._sampling.streams import Stream
from tfp_nested_rhat._sampling.transforms.reparameterization import to_model
from tfp_nested_rhat._sampling.warmup import parts, tails
from tfp_nested_rhat._sampling.warmup.stage import Outcome
from tfp_nested_rhat._sampling.warmup.stopping import StoppingRule, growing_window, has_run_away, with_reference

# The fewest steps over which a rise of the log density can be told from noise.
CLIMB_WINDOW = 4
# Groups of pilots that have not met in this many steps are apart.
_STEPS_APART = 10
# So many chains that stay apart keep the bulk from forgetting. Fewer get this many times as long as the bulk took.
_MORE_THAN_A_FEW, _TAIL_TIME = 4, 3
# The columns that are searched for such groups.
_NUM_SLOWEST = 8
# Chains on a ridge can seem to have stopped for the first many steps, and get the second many to reach a mode.
_MIN_STEPS_BEHIND, _MAX_STEPS_BEHIND = 20, 100


class _OfPilots(StoppingRule):
    def must_give_up(self, setup: Setup, run: Run) -> bool:
        return bool(budget.for_pilots(run) <= 0 or run.findings.bad_gradient or has_run_away(setup, run))


class Arrival(_OfPilots):
    """Until the log density stops rising."""

    def window(self, run: Run) -> int:
        return min(CLIMB_WINDOW, budget.for_pilots(run))

    def update(self, setup: Setup, run: Run, comparison: Comparison | None) -> tuple[Run, bool]:
        own = climb.per_chain(run.ensemble)
        return run, own is not None and climb.has_arrived(run.ensemble.state, own)


class Forgetting(_OfPilots):
    """Until the pilots have forgotten some reference positions, and have not drifted from those."""

    def begin(self, setup: Setup, run: Run) -> Run:
        return run if run.reference else with_reference(setup, run)

    def window(self, run: Run) -> int:
        return min(growing_window(run), budget.for_pilots(run))

    def update(self, setup: Setup, run: Run, comparison: Comparison | None) -> tuple[Run, bool]:
        assert comparison
        if comparison.forgotten:
            return run._replace(reference=None), not comparison.drifted
        return run, False


def climbing(setup: Setup, run: Run) -> climb.Climb:
    pilot = run.mode_search.copy_of if run.mode_search else np.arange(run.ensemble.state.num_chains)
    count = len(run.mode_search.mode_of if run.mode_search else pilot)
    return climb.Climb(pilot * run.settings.num_superchains // count, setup.mechanisms)


def regroup_climbers(setup: Setup, outcome: Outcome) -> Outcome:
    """Those that have arrived get one tuning, and leave the rest for a later turn."""
    if search := outcome.run.mode_search:
        outcome = _catch_up(setup, outcome, search)
    run, own = outcome.run, climb.per_chain(outcome.run.ensemble)
    if not (outcome.is_over and own):
        return outcome
    if run.arrivals is None:
        run = run._replace(arrivals=to_model(run.reparameterization, run.ensemble.state.position))
    behind = climb.strays(run.ensemble.state, own) & setup.uses(Mechanism.SETTING_STRAYS_ASIDE)
    run = _set_aside(run, behind)
    return Outcome(run._replace(ensemble=climb.with_shared_tuning(run.ensemble, own.step_size[~behind])), True)


def regroup_by_mode(setup: Setup, outcome: Outcome) -> Outcome:
    """Pilots that are through make a mode. Of those that are slow to forget, a group may be another."""
    (run, is_over, comparison, earlier), ensemble = outcome, outcome.run.ensemble
    assert comparison and earlier
    search, state = run.mode_search or ModeSearch.begin(ensemble), ensemble.state
    home = search.come_home(ensemble) if setup.uses(Mechanism.HOMECOMING) else search
    has_waited = ensemble.num_steps - run.progress.began_at >= _MIN_STEPS_BEHIND
    if search.found and (is_over or has_waited) and not comparison.drifted and setup.uses(Mechanism.RESCUE):
        home = home.evacuate(run.random(Stream.EVACUATION), ensemble, setup.density)
    if home.is_done().mean() > 0.5:
        return _without_a_mode(setup, run, home.leave(ensemble))
    if is_over and state.num_chains < len(search.mode_of):
        return Outcome(_set_aside(run, np.zeros(state.num_chains, bool), len(search.mode_of)), False)
    if is_over:
        times = ensemble.num_steps - run.progress.began_at, comparison.reference.bulk_age
        return Outcome(_together(run, search.add(tails.unless_light(run).ensemble, *times)), False)
    if comparison.forgotten or (age := ensemble.num_steps - comparison.reference.num_steps) < _STEPS_APART:
        return outcome
    if not search.found and (run := checks.note_bad_gradient(setup, run, state.gradient)).findings.bad_gradient:
        return Outcome(run, False)
    # A few chains may only be in a tail, so they get time to come in.
    is_late = age >= max(2 * _STEPS_APART, _TAIL_TIME * (comparison.reference.bulk_age or age))
    slowest, fewest = np.argsort(-comparison.autocorrelations)[:_NUM_SLOWEST], 1 if is_late else _MORE_THAN_A_FEW
    # Over a long time many change sides, even between modes that are well apart.
    is_long = ensemble.num_steps - earlier.num_steps >= _STEPS_APART
    before = comparison.reference.compare(earlier.state).values if is_long else comparison.reference.values
    apart = cut_off(before[:, slowest], comparison.values[:, slowest], fewest)
    if (apart := apart & np.isfinite(state.log_density) & setup.uses(Mechanism.SPLITTING)).any():
        # What was tuned for both groups may suit neither, so the windows are short again.
        mode, first = ensemble.modes[0], parts.per_chain_adaptation(setup).first_step_size
        tuning = ensemble.tuning[0].setting(metric=mode.metric, step_size=max(mode.step_size, first))
        run = run._replace(ensemble=ensemble._replace(tuning=(tuning,)), reference=None)
        return Outcome(_set_aside(run, apart), False)
    # Any sooner, a move along a tail could carry off the pilots of a mode before it was known.
    return Outcome(tails.adopted(setup, run, is_held_up=True), False)


def next_turn(run: Run, search: ModeSearch) -> Run:
    """Of the pilots that are waiting. If there are none, all of them go on together."""
    if turn := search.next_turn(run.settings.num_superchains):
        ensemble = placing.untuned(turn.taken_up(run.ensemble), run.ensemble.modes[-1].metric)
        return run._replace(ensemble=ensemble, mode_search=turn).at(INITIALIZATION)
    return _together(run, search)


def _without_a_mode(setup: Setup, run: Run, search: ModeSearch) -> Outcome:
    """The end of a turn that found none."""
    if setup.uses(Mechanism.FEW_TURNS):
        search = search.after_a_fruitless_turn(run.settings.num_superchains)
    return Outcome(next_turn(run, search), False)


def _together(run: Run, search: ModeSearch) -> Run:
    search = search.together()
    ensemble = search.taken_up(run.ensemble)._replace(tuning=tuple(x.tuning for x in search.found))
    return run._replace(ensemble=ensemble, mode_search=search).at(EXPLORATION)


def abandon(setup: Setup, run: Run) -> Run:
    """The pilots go on from where they are, with one tuning."""
    ensemble, search = run.ensemble, run.mode_search or ModeSearch.begin(run.ensemble)
    if run.stage == INITIALIZATION:
        fresh = parts.per_chain_adaptation(setup).init(ensemble.state, ensemble.modes[0].metric)
        own = climb.per_chain(ensemble) or fresh
        ensemble = climb.with_shared_tuning(ensemble, own.step_size)
    found = search.found[:1] or (FoundMode(ensemble.state, ensemble.tuning[0]),)
    mode_of = np.where(search.mode_of == RESCUED, RESCUED, 0)
    search = ModeSearch.begin(search.all_pilots(ensemble))._replace(found=found, mode_of=mode_of, scouts=search.scouts)
    return next_turn(run.noting(unsettled=True, is_served=False), search)


def _catch_up(setup: Setup, outcome: Outcome, search: ModeSearch) -> Outcome:
    """For pilots that were set aside. Those that reach a known mode make room for copies of the others."""
    run, state, own = outcome.run, outcome.run.ensemble.state, climb.per_chain(outcome.run.ensemble)
    assert own
    if setup.uses(Mechanism.HOMECOMING):
        search = search.come_home(run.ensemble)
    if own.age >= _MIN_STEPS_BEHIND and setup.uses(Mechanism.RESCUE):
        # A chain is left to climb for as long as its pace would take it to the top in time.
        ahead = (state.log_density - own.earlier_log_density) * max(_MAX_STEPS_BEHIND - own.age, 0) / CLIMB_WINDOW
        rising = state.log_density + np.maximum(ahead, 0) > min(np.nanmin(x.state.log_density) for x in search.found)
        stalled = ~np.isin(search.copy_of, search.copy_of[rising])
        search = search.rescue(run.random(Stream.RESCUE), run.ensemble, stalled, setup.density)
    if (done := search.is_done()).all():
        return _without_a_mode(setup, run, search)
    is_over = outcome.is_over and own.age >= _MIN_STEPS_BEHIND and not done.any()
    return Outcome(_set_aside(run._replace(mode_search=search), done), is_over)


def _set_aside(run: Run, aside: np.ndarray, count: int = 0) -> Run:
    if (count := count or len(aside)) == len(aside) and not aside.any():
        return run
    search, ensemble = (run.mode_search or ModeSearch.begin(run.ensemble)).set_aside(run.ensemble, aside, count)
    return run._replace(ensemble=ensemble, mode_search=search)
