"""The moves along heavy tails."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.kernels import metropolis
from tfp_nested_rhat._sampling.kernels.metropolis import Info
from tfp_nested_rhat._sampling.kernels.modes import Parameters, draw_labels, log_probs_of, members
from tfp_nested_rhat._sampling.kernels.rays import Tails


@dataclasses.dataclass(frozen=True)
class AlongTails:
    """Each chain tries each ray of its mode in turn. The `Info` is of the last."""

    evenness: float = 1 / 3
    """Of the labels. Far out, the widest mode claims every tail, and would turn back the moves along the others'."""

    def step(
        self, random: np.random.Generator, state: State, parameters: Parameters, density: Density
    ) -> tuple[State, Info]:
        modes, info = parameters.modes, Info.of_no_move(state)
        if not any(mode.tails for mode in modes):
            return state, info
        state = state.on_host()
        labels, log_probs = draw_labels(random, modes, state.position, self.evenness)
        tailed = [(own, tails) for i, own in members(modes, labels) if (tails := modes[i].tails)]
        for turn in itertools.zip_longest(*([(own, tails, ray) for ray in tails.rays] for own, tails in tailed)):
            parts = [(own, *tails.propose(ray, state.position[own], random)) for own, tails, ray in filter(None, turn)]
            index, points, log_correction = map(np.concatenate, zip(*parts, strict=True))
            proposed = density.at(points)
            new = log_probs_of(labels[index], modes, proposed.position, self.evenness)
            state, info = metropolis.accept_some(
                random, state, index, proposed, log_correction + new - log_probs[index]
            )
            log_probs[index] = np.where(info.is_accepted[index], new, log_probs[index])
        return state, info


class RayParameters(NamedTuple):
    tails: Tails
    radius: float = np.inf
    """In whitened coordinates. The model is not evaluated further out, and no chain moves there or from there."""


class AlongRays:
    """For all chains alike, whatever their modes. The `Info` is of the last ray."""

    def step(
        self, random: np.random.Generator, state: State, parameters: RayParameters, density: Density
    ) -> tuple[State, Info]:
        (tails, radius), info = parameters, Info.of_no_move(state)
        for ray in tails.rays:
            points, log_correction = tails.propose(ray, state.position, random)
            distances = (
                np.linalg.norm(tails.metric.whiten(x - tails.centre), axis=1) for x in (points, state.position)
            )
            is_near = np.maximum(*distances) < radius
            proposed = density.at(np.where(is_near[:, None], points, state.position))
            state, info = metropolis.accept(random, state, proposed, np.where(is_near, log_correction, -np.inf))
        return state, info
