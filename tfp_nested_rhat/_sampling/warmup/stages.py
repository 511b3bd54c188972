"""The stages of warmup, in order. The table in docs/sampler.md mirrors them."""

from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import ADAPTATION, BRANCHING, BURN_IN, EXPLORATION, FROZEN, INITIALIZATION, Run
from tfp_nested_rhat._sampling.warmup import parts, profiling
from tfp_nested_rhat._sampling.warmup.burn_in import BurnIn, follow_tails
from tfp_nested_rhat._sampling.warmup.exploration import branch_when_over, explore, until_branching
from tfp_nested_rhat._sampling.warmup.frozen import Frozen, freeze, note_positions
from tfp_nested_rhat._sampling.warmup.pilots import Arrival, Forgetting, climbing, regroup_by_mode, regroup_climbers
from tfp_nested_rhat._sampling.warmup.reparameterizing import look_for_scales
from tfp_nested_rhat._sampling.warmup.stage import Stage
from tfp_nested_rhat._sampling.warmup.stopping import WINDOW_SHARE, FixedLength, Steps


def stages(setup: Setup, run: Run) -> list[Stage]:
    climb, pilots, whole = climbing(setup, run), parts.pilot_kernel(setup), parts.whole_kernel(setup)
    per_chain, shared = [parts.per_chain_adaptation(setup)], parts.shared_adaptations(setup)
    # The checks of a fixed length decide nothing, so they are fewer. A user's kernel also learns at each.
    fixed, share = run.settings.num_warmup_steps, WINDOW_SHARE if setup.user_kernel else 1 / 2

    of_pilots = [
        Stage(INITIALIZATION, climb, per_chain, Arrival(), before=look_for_scales, after=regroup_climbers),
        Stage(ADAPTATION, pilots, shared, Forgetting(), before=_look_again, after=regroup_by_mode),
        Stage(EXPLORATION, pilots, [], Steps(0), after=explore),
        # In a fixed length they may wait long, and tuning would gather them from the replicas at every step.
        Stage(BRANCHING, pilots, [] if fixed else shared, until_branching(run), after=branch_when_over),
    ]
    burn_in, frozen = (FixedLength(9, share), FixedLength(10)) if fixed else (BurnIn(), Frozen(run.num_frozen_steps))
    of_all_chains = [
        Stage(BURN_IN, whole, shared, burn_in, before=profiling.if_held_up, after=follow_tails if fixed else freeze),
        Stage(FROZEN, whole, [], frozen, after=None if fixed else note_positions),
    ]
    # A user's kernel keeps a state that cannot be copied from chain to chain.
    return of_all_chains if setup.user_kernel else of_pilots + of_all_chains


def _look_again(setup: Setup, run: Run) -> Run:
    return profiling.if_held_up(setup, look_for_scales(setup, run))
