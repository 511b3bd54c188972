"""The moves along heavy tails."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.kernels import metropolis
from tfp_nested_rhat._sampling.kernels.metropolis import Info
from tfp_nested_rhat._sampling.kernels.modes import Mode, Parameters, draw_labels, log_probs_of, members


@dataclasses.dataclass(frozen=True)
class AlongTails:
    """Each chain tries each ray of its mode in turn. The `Info` is of the last."""

    evenness: float = 1 / 3
    """Of the labels. Far out, the widest mode claims every tail, and would turn back the moves along the others'."""

    def step(
        self, random: np.random.Generator, state: State, parameters: Parameters, density: Density
    ) -> tuple[State, Info]:
        modes, info = parameters.modes, Info.of_no_move(state)
        if not any(mode.has_long_moves for mode in modes):
            return state, info
        state = state.on_host()
        labels, log_probs = draw_labels(random, modes, state.position, self.evenness)
        own_moves = ([(own, move) for move in _proposals(modes[i])] for i, own in members(modes, labels))
        for turn in itertools.zip_longest(*own_moves):
            parts = [(own, *move(state.position[own], random)) for own, move in filter(None, turn)]
            index, points, log_correction = map(np.concatenate, zip(*parts, strict=True))
            proposed = density.at(points)
            new = log_probs_of(labels[index], modes, proposed.position, self.evenness)
            state, info = metropolis.accept_some(
                random, state, index, proposed, log_correction + new - log_probs[index]
            )
            log_probs[index] = np.where(info.is_accepted[index], new, log_probs[index])
        return state, info


def _proposals(mode: Mode) -> list[Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]]:
    rays = [functools.partial(mode.tails.propose, ray) for ray in mode.tails.rays] if mode.tails else []
    return [*(profile.propose for profile in mode.profiles), *rays]
