"""The search for modes. When the pilots split into groups, each takes its turn, and is tuned by itself."""

import math
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.adaptation.centre import log_density_at_centre
from tfp_nested_rhat._sampling.adaptation.misfit import Misfit
from tfp_nested_rhat._sampling.adaptation.per_chain import usual_change
from tfp_nested_rhat._sampling.adaptation.profile import learning
from tfp_nested_rhat._sampling.adaptation.tuning import Tuning
from tfp_nested_rhat._sampling.chains import State, Stats
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.drivers.ensemble import Ensemble
from tfp_nested_rhat._sampling.initialize.placing import copied, placed
from tfp_nested_rhat._sampling.kernels import metropolis
from tfp_nested_rhat._sampling.kernels.modes import Modes, Parameters, heaviest, log_masses
from tfp_nested_rhat._sampling.kernels.profile import Profile
from tfp_nested_rhat._sampling.kernels.rays import Ray, Tails
from tfp_nested_rhat._sampling.kernels.tails import AlongTails
from tfp_nested_rhat._sampling.robust import median
from tfp_nested_rhat._sampling.transforms.metric import LowRank

# A pilot is in no mode while it waits for its turn, or if it has jumped out of a place that has no mass.
WAITING, RESCUED = -1, -2
# The tail of the proposal that rescues. It is so light that no place whose mass could matter is left by it.
_RESCUE_INDEX = 8
# The share of the mass under which a place is left. It is a hundredth of the least that matters.
_NO_MASS = 1e-5
# The share of the copies of a pilot that may leave a place by luck. Most of those that are home pass for that.
_LUCKY = 0.25
# Most later turns end at a mode that is known. So they run with about so many chains, until those have settled.
_FEW = 32
# The densest group of pilots has its turn first, so a mode that several have reached comes before so many lone ones.
_MAX_FRUITLESS = 3


class FoundMode(NamedTuple):
    state: State
    """Chains that forgot where they came in, and so are draws of it."""
    tuning: Tuning
    is_explored: bool = False
    """Whether it has had its profiles learned and its scouts sent."""
    profiles: tuple[Profile, ...] = ()
    """Also those that its kernel does not need. They lead out of arms that have no mass."""
    num_steps: int = 0
    """That its pilots took to settle."""
    bulk_age: int = 0
    """That the bulk of them took to forget, in the end."""

    def holds(self, others: State) -> np.ndarray:
        """Which chains could pass for this mode's own, or are in one of its arms."""

        def traits(state: State) -> np.ndarray:
            misfit = Misfit.of(state, self.tuning.mode)
            # In many dimensions, where a Newton step leads tells a nearby mode far better than distance does.
            end = np.maximum(np.linalg.norm(misfit.newton_ends, axis=1), 1)
            # Along a heavy tail the gradient fades with the distance, and at another peak it does not.
            virial = np.abs(np.sum((state.position - self.tuning.mode.centre) * state.gradient, axis=1))
            distance = np.linalg.norm(misfit.z, axis=1)
            return np.column_stack([distance, end, virial, state.log_density, -state.log_density])

        mode, usual = self.tuning.mode, np.nanquantile(traits(self.state), 0.9, axis=0)
        is_held = np.all(traits(others) <= usual, axis=1)
        for profile in (x for x in mode.profiles if not learning.is_elsewhere(x)):
            arm = profile.basin(middle := mode.centre[profile.coordinate])
            carried = arm.carry(others.position, np.full(others.num_chains, middle))[0]
            distance = np.linalg.norm(mode.metric.whiten(carried - mode.centre), axis=1)
            # An arm that is wide may enclose another mode, which stands out by its height.
            is_level = arm.surplus(others, self.state) <= usual_change(len(mode.centre)) / 2
            is_held |= arm.serves(others.position) & (distance <= usual[0]) & is_level
        return is_held


class ModeSearch(NamedTuple):
    pilots: State
    """Each where it, or a copy of it, was left."""
    idle_steps: np.ndarray
    """Of each, so that a pilot that is stuck stays known as such."""
    mode_of: np.ndarray
    """For each pilot, the index of its mode."""
    copy_of: np.ndarray
    """For each chain that is now running, the pilot that it stands for."""
    found: tuple[FoundMode, ...] = ()
    has_turns: bool = False
    """Whether any pilots have had a turn of their own."""
    has_climbed_to_peaks: bool = False
    scouts: State | None = None
    """Those that stayed out, if any did."""
    num_fruitless: int = 0
    """The turns that have led to no new mode, since one was found or pilots were sent to look for one."""

    @classmethod
    def begin(cls, ensemble: Ensemble) -> "ModeSearch":
        count = ensemble.state.num_chains
        return cls(ensemble.state, ensemble.stats.idle_steps, np.full(count, WAITING), np.arange(count))

    @property
    def modes(self) -> Modes:
        return tuple(x.tuning.mode for x in self.found)

    @property
    def is_plain(self) -> bool:
        """Whether there is one mode with light tails, as far as is known."""
        return len(self.found) == 1 and self.scouts is None and not self.modes[0].profiles

    def leave(self, ensemble: Ensemble, chosen: np.ndarray | bool = True, mode: int = WAITING) -> "ModeSearch":
        """Leaves the pilots of the `chosen` chains, unless they have a mode, where those chains are."""
        chosen = chosen & ~self.is_done()
        own, mode_of, idle_steps = self.copy_of[chosen], self.mode_of.copy(), self.idle_steps.copy()
        mode_of[own], idle_steps[own] = mode, ensemble.stats.idle_steps[chosen]
        pilots = self.pilots.put(own, ensemble.state.take(chosen))
        return self._replace(pilots=pilots, idle_steps=idle_steps, mode_of=mode_of)

    def taken_up(self, ensemble: Ensemble) -> Ensemble:
        """With each chain where its pilot was left."""
        ensemble = copied(ensemble, np.arange(len(self.copy_of)) % ensemble.state.num_chains)
        stats = ensemble.stats._replace(idle_steps=self.idle_steps[self.copy_of])
        return placed(ensemble, self.pilots.take(self.copy_of))._replace(stats=stats)

    def all_pilots(self, ensemble: Ensemble) -> Ensemble:
        """In superchain order, with those that have been set aside."""
        if not np.any(self.mode_of == WAITING):
            return ensemble
        return self.leave(ensemble).together().taken_up(ensemble)

    def together(self) -> "ModeSearch":
        return self._replace(copy_of=np.arange(len(self.mode_of)))

    def set_aside(self, ensemble: Ensemble, aside: np.ndarray, count: int) -> tuple["ModeSearch", Ensemble]:
        """Copies of the other chains fill their places, and any more that it takes to make up the `count`."""
        index, is_empty = np.arange(count), np.r_[aside, np.ones(count, bool)][:count]
        index[is_empty] = np.resize(np.flatnonzero(~aside), is_empty.sum())
        return self.leave(ensemble, aside)._replace(copy_of=self.copy_of[index]), copied(ensemble, index)

    def add(self, ensemble: Ensemble, num_steps: int, bulk_age: int) -> "ModeSearch":
        """Its one mode, made ready for labels and jumps."""
        (tuning,), state = ensemble.tuning, ensemble.state
        tuning = tuning._replace(mode=tuning.mode._replace(metric=tuning.mode.metric.aligned()))
        tuning = tuning.setting(log_density=log_density_at_centre(tuning.mode, state))
        found = FoundMode(state, tuning, num_steps=num_steps, bulk_age=bulk_age)
        return self.leave(ensemble, mode=len(self.found))._replace(found=(*self.found, found), num_fruitless=0)

    def come_home(self, ensemble: Ensemble) -> "ModeSearch":
        """Notes the pilots whose copies have reached a known mode."""
        search = self
        for index, found in enumerate(self.found):
            search = search.leave(ensemble, self._not_by_luck(found.holds(ensemble.state)), index)
        return search

    def rescue(
        self, random: np.random.Generator, ensemble: Ensemble, stalled: np.ndarray, density: Density
    ) -> "ModeSearch":
        """Offers the `stalled` chains the heaviest mode's profile moves, and a Metropolis jump along the line to it.

        That needs no estimate of where they are. It is accepted only if the place would have no mass even were it as
        wide as it is far away.
        """
        state, found = ensemble.state, self.found[log_masses(self.modes).argmax()]
        goal, size = found.tuning.mode, state.position.shape[1]
        line = Tails(goal.metric, goal.centre, (Ray.around(None, size, _RESCUE_INDEX),))
        # Beyond a valley, a profile that has mass there would empty another mode.
        profiles = (x if learning.is_served(x) else x.basin(goal.centre[x.coordinate]) for x in found.profiles)
        goal = goal._replace(tails=line, profiles=tuple(profiles))
        moved = AlongTails().step(random, state, Parameters((goal,), 0), density)[0]
        # A profile move may also lead to another place as low.
        gap = np.nanmin(found.state.log_density) - state.log_density
        has_left = stalled & (moved.log_density - state.log_density > np.maximum(gap, 0) / 2)
        ensemble = placed(ensemble, moved)._replace(stats=Stats.before_any_step(moved))
        return self.leave(ensemble, self._not_by_luck(has_left), RESCUED)

    def evacuate(self, random: np.random.Generator, ensemble: Ensemble, density: Density) -> "ModeSearch":
        """Offers chains that have spread through their place a Metropolis jump to the heaviest mode.

        It has two handicaps: the place must have far less mass than matters, and each chain counts as a high one.
        """
        state, own, goal = ensemble.state, ensemble.modes[0], heaviest(self.modes)
        z = own.metric.whiten(state.position - own.centre)
        _, spreads, axes = np.linalg.svd(np.nan_to_num(z) / len(z) ** 0.5, full_matrices=False)
        # A metric is too narrow for a curved place. A stretch that is only sampling noise would favour these chains.
        wider = LowRank(np.ones(z.shape[1]), axes.T, np.maximum(spreads / (1 + math.sqrt(z.shape[1] / len(z))), 1))
        there = density.at(goal.centre + goal.metric.unwhiten(wider.whiten(z)))
        log_jacobian = goal.metric.log_det() - own.metric.log_det() - wider.log_det()
        handicap = np.fmax(np.nanquantile(state.log_density, 0.9) - state.log_density, 0) - math.log(_NO_MASS)
        moved, info = metropolis.accept(random, state, there, log_jacobian - handicap)
        ensemble = placed(ensemble, moved)._replace(stats=Stats.before_any_step(moved))
        return self.leave(ensemble, self._not_by_luck(info.is_accepted), RESCUED)

    def _not_by_luck(self, has_left: np.ndarray) -> np.ndarray:
        """A place that few of a pilot's copies leave may have mass. It gets its turn, and so is a goal for jumps."""
        shares = np.bincount(self.copy_of, has_left) / np.maximum(np.bincount(self.copy_of), 1)
        return has_left & (shares[self.copy_of] > _LUCKY)

    def sending(self, chosen: np.ndarray, places: State) -> "ModeSearch":
        """The `chosen` pilots wait for a turn at those `places`."""
        pilots, mode_of = self.pilots.put(chosen, places), np.where(chosen, WAITING, self.mode_of)
        return self._replace(pilots=pilots, mode_of=mode_of, num_fruitless=0)

    def after_a_fruitless_turn(self, num_superchains: int) -> "ModeSearch":
        """After a few, a pilot that is still below every mode joins one of its own start that is through, if any is.

        On slow ridges each would otherwise need a turn to itself. Every start is still followed to its end.
        """
        search = self._replace(num_fruitless=self.num_fruitless + 1)
        if search.num_fruitless < _MAX_FRUITLESS:
            return search
        own = np.arange(len(self.mode_of)).reshape(num_superchains, -1)
        is_through = (self.mode_of != WAITING)[own]
        sibling = np.repeat(own[:, 0] + is_through.argmax(axis=1), own.shape[1])
        is_low = self.pilots.log_density < min(np.nanmin(x.state.log_density) for x in self.found)
        index = np.where((self.mode_of == WAITING) & is_low & (self.mode_of[sibling] != WAITING), sibling, own.ravel())
        return search._replace(
            pilots=self.pilots.take(index), idle_steps=self.idle_steps[index], mode_of=self.mode_of[index]
        )

    def is_done(self) -> np.ndarray:
        """Which running chains stand for pilots that wait no longer."""
        return self.mode_of[self.copy_of] != WAITING

    def has_waiting(self) -> bool:
        return bool(np.any(self.mode_of == WAITING))

    def next_turn(self, num_superchains: int) -> "ModeSearch | None":
        """Copies of the pilots that are still waiting run next, if any. Replicas must be able to share them."""
        waiting, unit = np.flatnonzero(self.mode_of == WAITING), num_superchains * math.ceil(_FEW / num_superchains)
        count = min(unit * math.ceil(len(waiting) / unit), len(self.mode_of))
        return self._replace(copy_of=np.resize(waiting, count), has_turns=True) if count else None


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
