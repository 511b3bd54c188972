"""Getting near the posterior, with steps that favour going up."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from tfp_nested_rhat._sampling.adaptation.per_chain import PerChain, PerChainAdaptation, usual_change
from tfp_nested_rhat._sampling.adaptation.tuning import Tuning
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.drivers.ensemble import Ensemble
from tfp_nested_rhat._sampling.initialize import placing
from tfp_nested_rhat._sampling.kernels import hmc
from tfp_nested_rhat._sampling.kernels.hmc import HmcInfo, HmcParameters
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.mechanisms import Mechanism, Mechanisms
from tfp_nested_rhat._sampling.robust import median
from tfp_nested_rhat._sampling.streams import Stream

# A step that is far too short, as a twentieth of a trajectory is.
_SHORT = PerChainAdaptation.length / 20
# A mode this many e-folds wider than another, in every direction, is taken to be beyond belief.
_MAX_LOG_WIDTH_RATIO = 7


def greedy_step(
    random: np.random.Generator, state: State, parameters: HmcParameters, density: Density, mechanisms: Mechanisms
) -> tuple[State, HmcInfo]:
    """HMC that takes any large rise in the log density. Far from the posterior, the error in energy is large on the
    way up too. It does not keep the posterior."""
    paths = hmc.Trajectories(*map(np.asarray, hmc.propose(random, state, parameters, density)))
    if Mechanism.GREEDY_ACCEPTANCE in mechanisms:
        has_risen = paths.log_density - state.log_density > 2 * usual_change(density.target.size)
        paths = paths._replace(kinetic_change=np.where(has_risen, 0, paths.kinetic_change))
    return hmc.decide(random, state, paths)


@dataclasses.dataclass(frozen=True)
class Climb:
    """The driver of greedy steps."""

    superchain: np.ndarray
    """Of each chain."""
    mechanisms: Mechanisms

    def advance(
        self, ensemble: Ensemble, num_steps: int, adaptations: Sequence[PerChainAdaptation], density: Density
    ) -> Ensemble:
        (adaptation,), mode = adaptations, ensemble.modes[0]
        own = per_chain(ensemble) or adaptation.init(ensemble.state, mode.metric)
        own = own._replace(earlier_log_density=ensemble.state.log_density)
        for _ in range(num_steps):
            random = Stream.CLIMB.generator(ensemble.seed, ensemble.num_steps)
            parameters = adaptation.parameters(own, random)
            state, info = greedy_step(random, ensemble.state, parameters, density, self.mechanisms)
            own, stats = adaptation.update(own, info), info.stats(ensemble.stats)
            ensemble = placing.placed(ensemble, state)._replace(
                stats=stats,
                num_steps=ensemble.num_steps + 1,
                num_divergences=ensemble.num_divergences + int(stats.diverging.sum()),
            )
        if Mechanism.REPLACING_LAGGARDS in self.mechanisms:
            index = _leaders(ensemble.state, self.superchain)
            ensemble, own = placing.copied(ensemble, index), own.take(index)
        states = {adaptation.name: own}
        return ensemble._replace(tuning=(Tuning(mode._replace(metric=own.metric), states),))


def per_chain(ensemble: Ensemble) -> PerChain | None:
    """None before the first step of a climb."""
    return ensemble.tuning[0].states.get(PerChainAdaptation.name)


def has_arrived(state: State, own: PerChain) -> bool:
    """Whether the front stopped rising in the last window, and few are catching up."""
    best, usual = np.nanmax(state.log_density), usual_change(state.position.shape[1])
    rise, deficit = state.log_density - own.earlier_log_density, _deficit(state)
    rising = best - np.nanmax(own.earlier_log_density) > usual or rise[deficit <= 0].mean() > usual / 2
    closing = np.mean((deficit > 0) & (rise > np.maximum(deficit / 4, usual))) > np.mean(deficit > 0) / 4
    # A front whose steps are far too short, and all growing, has not stopped. It has yet to start.
    starting = np.mean(((own.gain > 0) & (own.step_size < _SHORT))[deficit <= 0]) > 0.75
    return not (rising or closing or starting)


def strays(state: State, own: PerChain) -> np.ndarray:
    """The chains that are further below the best than draws of one mode are likely to be, or far more curved."""
    behind = _deficit(state) > 0
    return (behind | (own.step_size < median(own.step_size[~behind]) / 4)) & np.isfinite(state.log_density)


def with_shared_tuning(ensemble: Ensemble, step_sizes: np.ndarray) -> Ensemble:
    """Its step size is the lower quartile of the chains' own."""
    step_size = min(float(np.sort(step_sizes)[len(step_sizes) // 4]), hmc.MAX_STEP_SIZE)
    metric, centre = ensemble.modes[0].metric, median(ensemble.state.position).astype(float)
    return ensemble._replace(tuning=(Tuning(Mode(metric, centre, step_size, PerChainAdaptation.length)),))


def _leaders(state: State, superchain: np.ndarray) -> np.ndarray:
    """For a chain that is hopelessly far behind the best of its own superchain, that one; for any other, itself."""
    ranked = np.argsort(np.nan_to_num(state.log_density, nan=-np.inf), kind="stable")
    best_rank = np.zeros(superchain.max() + 1, int)
    np.maximum.at(best_rank, superchain[ranked], np.arange(len(ranked)))
    leader = ranked[best_rank[superchain]]
    lost = state.log_density < state.log_density[leader] - 20 - _MAX_LOG_WIDTH_RATIO * state.position.shape[1]
    return np.where(lost, leader, np.arange(len(leader)))


def _deficit(state: State) -> np.ndarray:
    return np.nanmax(state.log_density) - 6 * usual_change(state.position.shape[1]) - state.log_density
