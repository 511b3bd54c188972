"""The move between modes: to the matching point of another."""

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.kernels import metropolis
from tfp_nested_rhat._sampling.kernels.metropolis import Info
from tfp_nested_rhat._sampling.kernels.modes import Parameters, carry, draw_labels, log_masses, log_probs_of


class Jumps:
    def step(
        self, random: np.random.Generator, state: State, parameters: Parameters, density: Density
    ) -> tuple[State, Info]:
        modes, info = parameters.modes, Info.of_no_move(state)
        if len(modes) == 1:
            return state, info
        labels, log_probs = draw_labels(random, modes, state.position)
        # Half of the goals are drawn evenly, so that no mode is left out for a poor estimate of its mass.
        probabilities = (np.exp(log_masses(modes)) + 1 / len(modes)) / 2
        goals = random.choice(len(modes), len(labels), p=probabilities)
        if not (index := np.flatnonzero(goals != labels)).size:
            return state, info
        labels, goals = labels[index], goals[index]
        proposed = density.at(carry(modes, state.position[index], labels, goals))
        weights = np.array([mode.metric.log_det() for mode in modes]) - np.log(probabilities)
        of_labels = log_probs_of(goals, modes, proposed.position) - log_probs[index]
        return metropolis.accept_some(random, state, index, proposed, weights[goals] - weights[labels] + of_labels)
