"""The search for modes. When the pilots split into groups, each takes its turn, and is tuned by itself."""

from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.adaptation.centre import log_density_at_centre
from tfp_nested_rhat._sampling.adaptation.misfit import Misfit
from tfp_nested_rhat._sampling.adaptation.tuning import Tuning
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.kernels.modes import Modes, heaviest
from tfp_nested_rhat._sampling.kernels.rays import Ray, Tails
from tfp_nested_rhat._sampling.kernels.tails import AlongRays, RayParameters
from tfp_nested_rhat._sampling.robust import median

# A pilot is in no mode while it waits for its turn, or if it has jumped out of a place that has no mass.
WAITING, RESCUED = -1, -2
# The tail of the proposal that rescues. It is so light that no place whose mass could matter is left by it.
_RESCUE_INDEX = 8


class FoundMode(NamedTuple):
    state: State
    """Chains that forgot where they came in, and so are draws of it."""
    tuning: Tuning

    def holds(self, others: State) -> np.ndarray:
        """Which chains could pass for this mode's own."""

        def traits(state: State) -> np.ndarray:
            misfit = Misfit.of(state, self.tuning.mode)
            # In many dimensions, where a Newton step leads tells a nearby mode far better than distance does.
            end = np.maximum(np.linalg.norm(misfit.newton_ends, axis=1), 1)
            return np.column_stack([np.linalg.norm(misfit.z, axis=1), end, state.log_density, -state.log_density])

        return np.all(traits(others) <= np.nanquantile(traits(self.state), 0.9, axis=0), axis=1)


class ModeSearch(NamedTuple):
    pilots: State
    """Each where it, or a copy of it, was left."""
    mode_of: np.ndarray
    """For each pilot, the index of its mode."""
    copy_of: np.ndarray
    """For each chain that is now running, the pilot that it stands for."""
    found: tuple[FoundMode, ...] = ()
    has_climbed_to_peaks: bool = False
    scouts: State | None = None
    """Those that stayed out, if any did."""

    @classmethod
    def begin(cls, pilots: State) -> "ModeSearch":
        return cls(pilots, np.full(pilots.num_chains, WAITING), np.arange(pilots.num_chains))

    @property
    def modes(self) -> Modes:
        return tuple(x.tuning.mode for x in self.found)

    @property
    def has_turns(self) -> bool:
        """Whether any pilots were set aside."""
        return bool(np.any(self.copy_of != np.arange(len(self.copy_of))))

    @property
    def is_plain(self) -> bool:
        """Whether there is one mode with light tails, as far as is known."""
        return len(self.found) == 1 and self.scouts is None

    def leave(self, state: State, chosen: np.ndarray | bool = True, mode: int = WAITING) -> "ModeSearch":
        """Leaves the pilots of the `chosen` chains, unless they have a mode, where those chains are."""
        chosen = chosen & ~self.is_done()
        mode_of = self.mode_of.copy()
        mode_of[self.copy_of[chosen]] = mode
        return self._replace(pilots=self.pilots.put(self.copy_of[chosen], state.take(chosen)), mode_of=mode_of)

    def set_aside(self, state: State, aside: np.ndarray) -> tuple["ModeSearch", np.ndarray]:
        """Also returns the index that fills their places with copies of the other chains."""
        index = np.arange(len(aside))
        index[aside] = np.resize(np.flatnonzero(~aside), aside.sum())
        return self.leave(state, aside)._replace(copy_of=self.copy_of[index]), index

    def add(self, state: State, tuning: Tuning) -> "ModeSearch":
        """Makes the mode ready for labels and jumps."""
        tuning = tuning.setting(metric=tuning.mode.metric.aligned())
        found = FoundMode(state, tuning.setting(log_density=log_density_at_centre(tuning.mode, state)))
        return self.leave(state, mode=len(self.found))._replace(found=(*self.found, found))

    def come_home(self, state: State) -> "ModeSearch":
        """Notes the pilots whose copies have reached a known mode."""
        search = self
        for index, found in enumerate(self.found):
            search = search.leave(state, found.holds(state), index)
        return search

    def rescue(self, random: np.random.Generator, state: State, stalled: np.ndarray, density: Density) -> "ModeSearch":
        """Offers the `stalled` chains a Metropolis jump to the heaviest mode, along the line to its centre.

        That needs no estimate of where they are. It is accepted only if the place would have no mass even were it as
        wide as it is far away.
        """
        goal = heaviest(self.modes)
        tails = Tails(goal.metric, goal.centre, (Ray.around(None, len(goal.centre), _RESCUE_INDEX),))
        state, info = AlongRays().step(random, state, RayParameters(tails), density)
        return self.leave(state, stalled & info.is_accepted, RESCUED)

    def is_done(self) -> np.ndarray:
        """Which running chains stand for pilots that wait no longer."""
        return self.mode_of[self.copy_of] != WAITING

    def next_turn(self) -> "ModeSearch | None":
        """Copies of the pilots that are still waiting run next, if there are any."""
        waiting = np.flatnonzero(self.mode_of == WAITING)
        return self._replace(copy_of=np.resize(waiting, len(self.mode_of))) if waiting.size else None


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
