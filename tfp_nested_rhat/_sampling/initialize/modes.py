"""When the pilots split into groups, each group is tuned by itself, and becomes a region that chains can jump to."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from tfp_nested_rhat._sampling.adaptation.step_size import Tuning
from tfp_nested_rhat._sampling.chains import Chains, Ensemble
from tfp_nested_rhat._sampling.density.density import Transition
from tfp_nested_rhat._sampling.kernels import modes as regions
from tfp_nested_rhat._sampling.kernels.modes import Regions
from tfp_nested_rhat._sampling.kernels.tails import Misfit, Ray, Tails
from tfp_nested_rhat._sampling.robust import median

# A pilot is in no region while it waits for its turn, or if it has jumped out of a place that has no mass.
WAITING, RESCUED = -1, -2
# The tail of the proposal that rescues. It is so light that no place whose mass could matter is left by it.
_RESCUE_INDEX = 8


class Region(NamedTuple):
    chains: Chains
    """They forgot where they came in, and so are draws of it."""
    tuning: Tuning

    def holds(self, others: Chains) -> np.ndarray:
        """Which chains could pass for this region's own."""

        def traits(chains: Chains) -> np.ndarray:
            misfit = Misfit.of(chains, self.tuning.metric, self.tuning.centre)
            # In many dimensions, where a Newton step leads tells a nearby mode far better than distance does.
            aim = np.maximum(np.linalg.norm(misfit.aims, axis=1), 1)
            return np.column_stack([np.linalg.norm(misfit.z, axis=1), aim, chains.log_prob, -chains.log_prob])

        return np.all(traits(others) <= np.nanquantile(traits(self.chains), 0.9, axis=0), axis=1)


class Survey(NamedTuple):
    pilots: Chains
    """Each where it, or a copy of it, was left."""
    region_of: np.ndarray
    """For each pilot, the index of its region."""
    copy_of: np.ndarray
    """For each chain that is now running, the pilot that it stands for."""
    regions: tuple[Region, ...] = ()
    has_peaks: bool = False
    """Whether those that the starts lead up to have been looked for."""

    @classmethod
    def begin(cls, pilots: Chains) -> "Survey":
        return cls(pilots, np.full(len(pilots.position), WAITING), np.arange(len(pilots.position)))

    @property
    def tuning(self) -> Regions:
        return tuple(region.tuning for region in self.regions)

    def place(self, chains: Chains, chosen: np.ndarray | bool = True, region: int = WAITING) -> "Survey":
        """Leaves the pilots of the `chosen` chains, unless they have a region, where those chains are."""
        chosen = chosen & ~self.is_done()
        region_of = self.region_of.copy()
        region_of[self.copy_of[chosen]] = region
        return self._replace(pilots=self.pilots.put(self.copy_of[chosen], chains.take(chosen)), region_of=region_of)

    def set_aside(self, chains: Chains, aside: np.ndarray) -> tuple["Survey", np.ndarray]:
        """Also returns the index that fills their places with copies of the other chains."""
        index = np.arange(len(aside))
        index[aside] = np.resize(np.flatnonzero(~aside), aside.sum())
        return self.place(chains, aside)._replace(copy_of=self.copy_of[index]), index

    def add(self, chains: Chains, tuning: Tuning) -> "Survey":
        region = Region(chains, regions.measured(tuning, chains))
        return self.place(chains, region=len(self.regions))._replace(regions=(*self.regions, region))

    def come_home(self, chains: Chains) -> "Survey":
        """Notes the pilots whose copies have reached a known region."""
        survey = self
        for index, region in enumerate(self.regions):
            survey = survey.place(chains, region.holds(chains), index)
        return survey

    def rescue(self, transition: Transition, ensemble: Ensemble, stalled: np.ndarray) -> tuple[Ensemble, "Survey"]:
        """Offers the `stalled` chains a Metropolis jump to the heaviest region, along the line to its centre.

        That needs no estimate of where they are. It is accepted only if the place would have no mass even were it as
        wide as it is far away.
        """
        goal, chains, random = (
            self.tuning[regions.log_masses(self.tuning).argmax()],
            ensemble.chains,
            ensemble.random(3),
        )
        ray = Ray.around(None, len(goal.centre), _RESCUE_INDEX)
        points, log_ratio = Tails(goal.metric, goal.centre, ()).propose(ray, chains.position, random)
        ensemble, offers = transition.evaluate(ensemble, points)
        accepted = log_ratio + offers.log_prob - chains.log_prob > -random.exponential(size=len(points))
        return ensemble, self.place(offers, stalled & accepted, RESCUED)

    def is_done(self) -> np.ndarray:
        """Which running chains stand for pilots that wait no longer."""
        return self.region_of[self.copy_of] != WAITING

    def send_out(self) -> "Survey | None":
        """Copies of the pilots that are still waiting run next, if there are any."""
        waiting = np.flatnonzero(self.region_of == WAITING)
        return self._replace(copy_of=np.resize(waiting, len(self.region_of))) if waiting.size else None


def group_by_peak(transition: Transition, ensemble: Ensemble) -> tuple[Ensemble, np.ndarray]:
    """The mode of each region. Regions with no dip between their centres, such as a core and its halo, share one."""
    centres = np.array([region.centre for region in ensemble.tuning])
    if len(centres) == 1:
        return ensemble, np.zeros(1, int)
    a, b = np.transpose(list(itertools.combinations(range(len(centres)), 2)))
    (ensemble, log_prob), joined = (
        along_lines(transition, ensemble, centres[a], centres[b]),
        np.zeros([len(centres)] * 2),
    )
    joined[a, b] = has_no_dip(log_prob)
    return ensemble, csgraph.connected_components(joined, directed=False)[1]


def along_lines(
    transition: Transition, ensemble: Ensemble, a: np.ndarray, b: np.ndarray
) -> tuple[Ensemble, np.ndarray]:
    """`[places, lines]`: the log density on the way from each row of `a` to that of `b`."""
    ensemble, found = transition.evaluate(ensemble, np.vstack(a + np.linspace(0, 1, 17)[:, None, None] * (b - a)))
    return ensemble, found.log_prob.reshape(-1, len(a))


def has_no_dip(log_prob: np.ndarray) -> np.ndarray:
    return log_prob.min(axis=0) > np.minimum(log_prob[0], log_prob[-1]) - 0.5


def cut_off(first: np.ndarray, last: np.ndarray, fewest: int) -> np.ndarray:
    """The chains that are outside the densest group, if at least the `fewest` stay outside and hardly any change sides.

    `first` and `last` are `[chains, columns]` values at the two ends of a stretch.
    """
    for before, after in zip(first.T, last.T, strict=True):
        middle, usual = (before + after) / 2, median(np.abs(after - before))
        peak = middle[np.sum(np.abs(middle[:, None] - middle) < usual, axis=1).argmax()]
        for radius in 3 * usual * 1.5 ** np.arange(12):
            # A chain at a NaN is stuck, and no sign of a mode.
            was_out, is_out = (np.abs(x - peak) > radius for x in (before, after))
            own = ~was_out & ~is_out & np.isfinite(middle)
            is_apart = np.sum(was_out & is_out) - 3 * np.sum(was_out ^ is_out) >= fewest
            # Slow chains keep to their sides too, so those of the group must have mixed among themselves.
            if is_apart and own.sum() > 2 and np.corrcoef(before[own], after[own])[0, 1] < 0.5:
                return is_out
    return np.zeros(len(first), bool)
