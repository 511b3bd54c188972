"""Putting chains somewhere. All of initialization does so through these."""

import numpy as np

from tfp_nested_rhat._sampling.adaptation.per_chain import PerChainAdaptation
from tfp_nested_rhat._sampling.adaptation.tuning import Tuning
from tfp_nested_rhat._sampling.chains import State, Stats
from tfp_nested_rhat._sampling.drivers.ensemble import Ensemble
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.robust import spread
from tfp_nested_rhat._sampling.transforms.metric import Metric, diagonal_metric


def new_ensemble(state: State, seed: np.ndarray) -> Ensemble:
    return Ensemble(state, Stats.before_any_step(state), seed)


def placed(ensemble: Ensemble, state: State) -> Ensemble:
    """As many chains as before."""
    return ensemble._replace(state=state)


def copied(ensemble: Ensemble, index: np.ndarray) -> Ensemble:
    """Each new chain is a copy of the one that `index` names, with any tuning that is its own."""
    name = PerChainAdaptation.name
    tuning = (
        x._replace(states={**x.states, name: x.states[name].take(index)}) if name in x.states else x
        for x in ensemble.tuning
    )
    return ensemble._replace(state=ensemble.state.take(index), stats=ensemble.stats.take(index), tuning=tuple(tuning))


def untuned(ensemble: Ensemble, metric: Metric | None = None) -> Ensemble:
    """With one mode. Without a `metric`, the spread of the chains is all that is known of the model's units."""
    position = ensemble.state.position
    mode = Mode(metric or diagonal_metric(spread(position)), np.zeros(position.shape[1]), 0.5, np.pi / 2)
    return ensemble._replace(tuning=(Tuning(mode),))
