"""Driving the sampler's own kernel: a step on each replica, and then the adaptations, which see all of them."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tfp_nested_rhat._engines.replicas import Replicas
from tfp_nested_rhat._sampling.adaptation.tuning import MIN_CHAINS, AcceptanceStatistics, Adaptation, Evidence, Tuning
from tfp_nested_rhat._sampling.chains import State, Stats
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.drivers.ensemble import Ensemble
from tfp_nested_rhat._sampling.kernels.hmc import HmcInfo
from tfp_nested_rhat._sampling.kernels.metropolis import Kernel
from tfp_nested_rhat._sampling.kernels.modes import Parameters, likeliest, members
from tfp_nested_rhat._sampling.robust import MOST_CHAINS
from tfp_nested_rhat._sampling.streams import Stream


@dataclasses.dataclass(frozen=True)
class DefaultDriver:
    """Each replica keeps its chains until the end of the window. Meanwhile they exchange acceptance statistics."""

    kernel: Kernel
    gathers_every_step: bool = False
    """Whether adaptations see some chains at every step, as pilots can afford, or only at the last."""

    def advance(
        self, ensemble: Ensemble, num_steps: int, adaptations: Sequence[Adaptation], density: Density
    ) -> Ensemble:
        replicas, densities, first = density.replicas, density.shares(), ensemble.num_steps
        size, tuning = ensemble.state.num_chains // replicas.count, ensemble.tuning
        rows = {i: slice(i * size, (i + 1) * size) for i in replicas.local_ids}
        shares = {i: (ensemble.state.take(own), ensemble.stats.take(own), 0) for i, own in rows.items()}

        def step(replica: int) -> HmcInfo:
            (state, stats, num_divergences), modes = shares[replica], tuple(x.mode for x in tuning)
            random = Stream.KERNEL.generator(ensemble.seed, first + count, replica)
            state, info = self.kernel.step(random, state, Parameters(modes, first + count), densities[replica])
            stats = info.stats(stats)
            shares[replica] = state, stats, num_divergences + int(stats.diverging.sum())
            return info

        for count in range(num_steps):
            infos = density.each(step, densities)
            if adaptations:
                span = 1 if self.gathers_every_step else num_steps * (count == num_steps - 1)
                tuning = _adapted(tuning, adaptations, infos, span, replicas, ensemble.state)
        density.settle(densities)
        *arrays, divergences = replicas.gather([[*state, *stats, np.array([n])] for state, stats, n in shares.values()])
        return ensemble._replace(
            state=State(*arrays[:3]),
            stats=Stats(*arrays[3:]),
            tuning=tuning,
            num_steps=first + num_steps,
            num_divergences=ensemble.num_divergences + int(divergences.sum()),
        )


def moved(ensemble: Ensemble, kernel: Kernel, random: np.random.Generator, density: Density) -> Ensemble:
    """By a `kernel` without HMC, which counts as no step."""
    parameters = Parameters(ensemble.modes, ensemble.num_steps)
    return ensemble._replace(state=kernel.step(random, ensemble.state, parameters, density)[0])


def chains_by_mode(ensemble: Ensemble) -> Iterator[tuple[int, State]]:
    """For each mode that has enough of them, the chains that its profile moves do not serve."""
    modes, position = ensemble.modes, ensemble.state.position
    for i, own in members(modes, likeliest(modes, position)):
        if len(own := own[~modes[i].is_on_a_profile(position[own])]) >= MIN_CHAINS:
            yield i, ensemble.state.take(own)


def _adapted(
    tuning: tuple[Tuning, ...],
    adaptations: Sequence[Adaptation],
    infos: Sequence[HmcInfo | None],
    span: int,
    replicas: Replicas,
    like: State,
) -> tuple[Tuning, ...]:
    """With the `infos` of each local replica. Unless `span` is 0, some chains are gathered, for that many steps."""
    labels, adapted = range(len(tuning)), list(tuning)
    own = [
        [AcceptanceStatistics.of(x, i, replicas.count) if x else AcceptanceStatistics() for i in labels] for x in infos
    ]
    (sums,) = replicas.gather([[np.array([x], float)] for x in own])
    for i, acceptance in enumerate(map(AcceptanceStatistics._make, sums.sum(axis=0).tolist())):
        if acceptance.num_chains:
            is_seen = span and (len(tuning) == 1 or acceptance.num_chains >= MIN_CHAINS)
            before, after = _some_chains(infos, i, replicas, like) if is_seen else (None, None)
            evidence = Evidence(tuning[i].mode, len(tuning), acceptance, before, after, span)
            adapted[i] = tuning[i].adapted(adaptations, evidence)
    return tuple(adapted)


def _some_chains(infos: Sequence[HmcInfo | None], label: int, replicas: Replicas, like: State) -> tuple[State, State]:
    """Enough of those of one mode to learn from, before and after their step."""
    room = math.ceil(MOST_CHAINS / replicas.count)

    def some(info: HmcInfo | None) -> list[np.ndarray]:
        if info is None:
            return [*like.take(slice(0))] * 2
        own = np.flatnonzero(info.label == label)
        stride = max(math.ceil(len(own) / room), 1)
        # They may be on a device, where only a slice is sure to work.
        if len(own) == len(info.label):
            return [*info.before.take(rows := slice(None, None, stride)), *info.after.take(rows)]
        return [*info.before.on_host().take(own[::stride]), *info.after.on_host().take(own[::stride])]

    found = replicas.gather(list(map(some, infos)), room)
    return State(*found[:3]), State(*found[3:])
