"""Looking for scales once the pilots have arrived. With a new map they approach again, from the same places."""

import numpy as np

from tfp_nested_rhat._sampling.adaptation.reparameterization import learning
from tfp_nested_rhat._sampling.adaptation.reparameterization.scales import Cloud, Density, derivatives, principal_axes
from tfp_nested_rhat._sampling.initialize.climb import Approaching
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.transforms import reparameterization as maps
from tfp_nested_rhat._sampling.transforms.metric import Dense, Metric, diagonal_metric
from tfp_nested_rhat._sampling.warmup.pilots import Settling

# Pilots that take longer than this to arrive, or to settle, may be held up by a scale.
_PATIENCE = 32
# The first map is learned from pilots that were held up by the want of it, so it is learned again.
_MAX_MAPS = 6
# In a warmup of fixed length, fewer steps would not be enough to tune for a new map.
_MIN_STEPS_LEFT = 12


def is_due(run: Run) -> bool:
    found, age = run.findings, run.ensemble.num_steps - run.findings.looked_at
    if not isinstance(run.phase, Approaching | Settling) or found.num_maps >= _MAX_MAPS:
        return False
    has_arrived = isinstance(run.phase, Settling) and found.num_looks <= found.num_maps < 2
    # Pilots that have moved on since a look that found nothing may only have seemed to arrive.
    has_moved = isinstance(run.phase, Settling) and run.phase.anchor.num_steps > found.looked_at
    has_arrived |= has_moved and _is_first_to_settle(run) and not found.has_scales
    is_held_up = age >= max(found.looked_at, _PATIENCE)
    return has_arrived or (is_held_up and (run.settings.reparameterize or not found.has_scales))


def look(setup: Setup, run: Run) -> Run:
    plain = setup.under(()).default_kernel
    evaluate, position = plain.meter(), maps.to_model(run.scales, run.chains.position)
    # Those that settle have left the strays aside.
    front = run.ensemble.chains if _is_first_to_settle(run) else run.chains
    ahead = maps.to_model(run.scales, front.position[front.log_prob >= np.nanmedian(front.log_prob)])
    # Pilots that are held up have not spread along a scale as far as they should.
    doubt = 1 if run.ensemble.num_steps < _PATIENCE else 3
    scales, has_any = learning.learn(evaluate.precisely, position, ahead, run.ensemble.random(5), run.scales, doubt)
    may_change = run.settings.reparameterize and budget.for_pilots(run) >= _MIN_STEPS_LEFT
    if run.survey and run.survey.regions and _roots(scales) <= _roots(run.scales):
        # The present map has served the pilots that have settled.
        may_change = False
    run = run._replace(ensemble=evaluate.charge(run.ensemble)).noting(
        looked_at=run.ensemble.num_steps,
        num_looks=run.findings.num_looks + (isinstance(run.phase, Settling) or bool(scales)),
        has_scales=run.findings.has_scales or has_any,
    )
    if not (scales and may_change):
        return run
    kernel = setup.under(scales).default_kernel
    ensemble, chains = kernel.transition.evaluate(run.ensemble, maps.inverse(scales, position))
    # A map that shuts out a pilot might shut out its mode.
    if not np.isfinite(chains.log_prob[np.isfinite(run.chains.log_prob)]).all():
        return run._replace(ensemble=ensemble)
    fresh = kernel.start(chains, ensemble.seed)
    evaluate = kernel.meter()
    tuning = fresh.tuning[0]._replace(metric=_first_metric(evaluate.precisely, maps.inverse(scales, ahead)))
    ensemble = evaluate.charge(ensemble._replace(chains=fresh.chains, tuning=(tuning,)))
    run = run._replace(scales=scales, ensemble=ensemble, survey=None, phase=Approaching.begin(ensemble))
    return run.noting(num_maps=run.findings.num_maps + 1, num_looks=run.findings.num_maps + 1)


def _is_first_to_settle(run: Run) -> bool:
    return isinstance(run.phase, Settling) and not (run.survey and run.survey.regions)


def _roots(scales: maps.Scales) -> set[int]:
    return {root for layer in scales for root in layer.roots.tolist()}


def _first_metric(density: Density, position: np.ndarray) -> Metric:
    """From the curvature at a typical pilot, since what the pilots had learned was of other coordinates."""
    base, steps = (cloud := Cloud.of(density, position.astype(float))).around(np.arange(0))
    if not isinstance(metric := diagonal_metric(steps), Dense):
        return metric
    precision = np.vstack([x[0] for _, x, _ in derivatives(density, base[None], steps)])
    return Dense(principal_axes(precision, steps, cloud).T)
