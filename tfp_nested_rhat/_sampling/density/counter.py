"""Evaluating the model at any points, with a count of the cost."""

import math

import numpy as np

from tfp_nested_rhat._sampling.chains import Ensemble
from tfp_nested_rhat._sampling.density.target import Target


class Meter:
    def __init__(self, target: Target) -> None:
        self.target, self._in_sequence, self._in_total = target, 0, 0

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density and its gradient at any number of `[n, D]` points."""
        value, gradient, count = self._evaluate(points.astype(self.target.dtype, copy=False))
        self._in_sequence += math.ceil(len(points) / self.target.first_size)
        self._in_total += count
        return value, gradient

    def precisely(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In float64 whatever the model's type, and in batches as large as the whole ensemble."""
        batches = np.array_split(points.astype(self.target.dtype), math.ceil(len(points) / self.target.whole))
        values, gradients, counts = zip(*map(self._evaluate, batches), strict=True)
        self._in_sequence, self._in_total = self._in_sequence + len(batches), self._in_total + sum(counts)
        return np.concatenate(values, dtype=float), np.concatenate(gradients, dtype=float)

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """Also returns the number of gradients, with those that filled up a block."""
        block = self.target.density.first
        value, gradient = block.map(points, *self.target.data_on())
        return value, gradient, math.ceil(len(points) / block.size) * block.size

    def charge(self, ensemble: Ensemble) -> Ensemble:
        return ensemble.charged(self._in_sequence, self._in_total)

    def probe(self, points: np.ndarray) -> None:
        """Makes sure that a chain's density depends on its own position alone."""
        size, eps = self.target.density.first.size, np.finfo(points.dtype).eps
        copy_of = np.arange(size) % min(len(points), max(size // 2, 2))
        value, again = (self(points[copy_of])[0] for _ in range(2))
        change = np.abs(again - value)
        # A GPU may sum in another order each time.
        if np.any(change > 16 * eps * (1 + np.abs(value))):
            raise ValueError(
                f"The log density of `model` differs between two calls at one point, by up to {np.nanmax(change):.3g}. "
                "Look for `sample()`, dropout or a random batch of data in it. Make each random quantity a parameter."
            )
        by_place = np.abs(value - value[copy_of]) > 0.01 + eps**0.5 * np.abs(value)
        # The even rows stay, and all the odd ones go to the highest point, and then to the lowest.
        extremes = copy_of[[value.argmax(), value.argmin()]]
        high, low = (self(points[np.where(np.arange(size) % 2, other, copy_of)])[0][::2] for other in extremes)
        by_others = np.abs(high - low) > 1e-4 + 64 * eps * np.abs(high)
        if by_place.mean() > 0.25 or by_others.mean() > 0.25:
            raise ValueError(
                "The log density of `model` for one chain depends on other chains, or on its place among them. "
                + self.target.model.batch_advice(size)
            )
