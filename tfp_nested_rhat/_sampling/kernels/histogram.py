"""A move that redraws one coordinate from a histogram, and leaves the others."""

from typing import NamedTuple

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.kernels import metropolis
from tfp_nested_rhat._sampling.kernels.metropolis import Info


class Histogram(NamedTuple):
    coordinate: int
    edges: np.ndarray
    probabilities: np.ndarray

    def log_density(self, position: np.ndarray) -> np.ndarray:
        inside = np.log(self.probabilities / np.diff(self.edges))
        return np.r_[-np.inf, inside, -np.inf][np.searchsorted(self.edges, position[:, self.coordinate])]


class FromHistogram:
    def step(
        self, random: np.random.Generator, state: State, parameters: Histogram, density: Density
    ) -> tuple[State, Info]:
        (coordinate, edges, probabilities), points = parameters, state.position.copy()
        bins = random.choice(len(probabilities), len(points), p=probabilities)
        points[:, coordinate] = random.uniform(edges[bins], edges[bins + 1])
        log_correction = parameters.log_density(state.position) - np.log(probabilities / np.diff(edges))[bins]
        return metropolis.accept(random, state, density.at(points), log_correction)
