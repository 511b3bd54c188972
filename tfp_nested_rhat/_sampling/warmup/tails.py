"""When a mode gets moves along tails: if its chains are far out, and a trial on copies shows that the moves help."""

import numpy as np

from tfp_nested_rhat._sampling.adaptation.misfit import Misfit
from tfp_nested_rhat._sampling.adaptation.tuning import Tuning
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.drivers.default import chains_by_mode
from tfp_nested_rhat._sampling.kernels.modes import Mode, Parameters
from tfp_nested_rhat._sampling.kernels.tails import AlongTails
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.streams import Stream
from tfp_nested_rhat._sampling.warmup import parts

_NUM_COPIES = 64
# In a step. Moves that bring in fewer would not renew a tail in the time that they get.
_LEAST_BROUGHT_IN = 0.125
# Of as many draws again, this many are beyond the furthest once in sixteen times. Moves renew only a part of them.
_BEYOND = 4


def adopted(setup: Setup, run: Run, is_held_up: bool = False, is_expected: bool = False) -> Run:
    """Chains that are held up need only be brought in. Otherwise the moves must find mass that the chains lack.

    A tail `is_expected` if scouts have shown it.
    """
    if not (adaptation := parts.tail_adaptation(setup)) or run.findings.unsettled:
        return run
    tuning = list(run.ensemble.tuning)
    for i, chains in chains_by_mode(run.ensemble):
        misfit = Misfit.of(chains, mode := tuning[i].mode)
        if not (is_expected or mode.tails or misfit.is_heavy()):
            continue
        new, random = mode._replace(tails=adaptation.fitted(mode, misfit), profiles=()), run.random(Stream.TRIALS, i)
        helps = _brings_in if is_held_up else _reaches_further
        if is_expected or mode.tails or helps(random, new, chains, misfit, setup.density):
            tuning[i] = tuning[i].setting(tails=new.tails)
    return run._replace(ensemble=run.ensemble._replace(tuning=tuple(tuning)))


def unless_light(tuning: Tuning, chains: State) -> Tuning:
    """Pilots that were still on their way may only have seemed to be in a heavy tail."""
    return tuning.setting(tails=None) if tuning.mode.tails and not Misfit.of(chains, tuning.mode).is_heavy() else tuning


def _brings_in(random: np.random.Generator, mode: Mode, chains: State, misfit: Misfit, density: Density) -> bool:
    """No straight move leads out of a curved tail."""
    distances = misfit.distances(limit := misfit.limit())
    index = np.resize(np.flatnonzero(distances > distances.max() / 2), _NUM_COPIES)
    moved = AlongTails().step(random, chains.take(index), Parameters((mode,), 0), density)[0]
    return np.mean(Misfit.of(moved, mode).distances(limit) < distances[index] / 2) > _LEAST_BROUGHT_IN


def _reaches_further(random: np.random.Generator, mode: Mode, chains: State, misfit: Misfit, density: Density) -> bool:
    moved, limit = AlongTails().step(random, chains, Parameters((mode,), 0), density)[0], misfit.limit()
    return np.sum(Misfit.of(moved, mode).distances(limit) > misfit.distances(limit).max()) >= _BEYOND
