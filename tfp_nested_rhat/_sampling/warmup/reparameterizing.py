"""Looking for scales once the pilots have arrived. In new coordinates they start again, from the same places."""

import numpy as np

from tfp_nested_rhat._sampling.adaptation.reparameterization import learning
from tfp_nested_rhat._sampling.initialize import placing
from tfp_nested_rhat._sampling.mechanisms import Mechanism
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import ADAPTATION, INITIALIZATION, Run
from tfp_nested_rhat._sampling.streams import Stream
from tfp_nested_rhat._sampling.transforms.reparameterization import Reparameterization, inverse, to_model
from tfp_nested_rhat._sampling.warmup.pilots import CLIMB_WINDOW

# Pilots that take longer than this to arrive, or to forget, may be held up by a scale.
_PATIENCE = 32
# Coordinates that are learned from pilots which were held up by the want of them may be poor, and are learned again.
_MAX_LEARNED = 6
# In a warmup of fixed length, fewer steps would not be enough to tune in new coordinates.
_MIN_STEPS_LEFT = 12


def look_for_scales(setup: Setup, run: Run) -> Run:
    if not _is_due(setup, run):
        return run
    old, state, search, num_steps = run.reparameterization, run.state, run.scale_search, run.ensemble.num_steps
    # Those that adapt have left the strays aside.
    front, position = run.ensemble.state if _is_first_to_adapt(run) else state, to_model(old, state.position)
    ahead = to_model(old, front.position[front.log_density >= np.nanmedian(front.log_density)])
    # Pilots that are held up have not spread along a scale as far as they should.
    doubt, random = 1 if num_steps < _PATIENCE else 3, run.random(Stream.SCALE_SEARCH)
    new, suspects = learning.learn(
        setup.density.under(()).in_float64, position, ahead, random, old, doubt, setup.mechanisms
    )
    search = search._replace(looked_at=num_steps, has_scales=search.has_scales or bool(new))
    run = run._replace(scale_search=(search := search._replace(suspects=tuple(sorted({*search.suspects, *suspects})))))
    # The present coordinates have served the pilots that are through.
    is_needless = run.mode_search and run.mode_search.found and _scales(new) <= _scales(old)
    is_needless = is_needless or new is old or not (new or old)
    if is_needless or not run.settings.reparameterize or budget.for_pilots(run) < _MIN_STEPS_LEFT:
        return run
    moved = setup.density.under(new).at(inverse(new, position))
    # A table that was learned in one mode may overflow in another.
    if not np.isfinite(moved.log_density[np.isfinite(state.log_density)]).all():
        return run
    return run._replace(
        reparameterization=new,
        ensemble=placing.untuned(placing.placed(run.all_chains, moved)),
        mode_search=None,
        scale_search=search._replace(num_learned=search.num_learned + 1),
    ).at(INITIALIZATION)


def _is_due(setup: Setup, run: Run) -> bool:
    search, num_steps = run.scale_search, run.ensemble.num_steps
    most = _MAX_LEARNED if setup.uses(Mechanism.RELEARNING) else 1
    if search.num_learned >= most or not setup.uses(Mechanism.REPARAMETERIZATION):
        return False
    if search.has_scales and not run.settings.reparameterize:
        return False
    since = run.reference.num_steps if run.reference else num_steps
    # Pilots that have moved on since a look may only have seemed to arrive. New coordinates take one window anyway.
    has_moved = since > search.looked_at
    if search.has_scales:
        has_moved = num_steps == run.progress.began_at > search.looked_at + CLIMB_WINDOW and search.num_learned < 2
    if has_moved and _is_first_to_adapt(run):
        return True
    since = since if run.stage == ADAPTATION else run.progress.began_at
    return num_steps >= max(since + _PATIENCE, 2 * search.looked_at)


def _is_first_to_adapt(run: Run) -> bool:
    return run.stage == ADAPTATION and not (run.mode_search and run.mode_search.found)


def _scales(layers: Reparameterization) -> set[int]:
    return {scale for layer in layers for scale in layer.scales.tolist()}
