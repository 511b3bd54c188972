"""Evaluating the model outside the kernel, with a count of the cost."""

import math

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._sampling.density.blocks import split_rows
from tfp_nested_rhat._sampling.density.compiled import Target
from tfp_nested_rhat._sampling.density.xla import Compiled
from tfp_nested_rhat._sampling.ensemble import Ensemble


class Meter:
    def __init__(self, target: Target) -> None:
        self.target, self._block = target, target.density.first
        self._function = Compiled(lambda _: self._block.function, jit_compile=False)
        self._in_sequence = self._in_total = 0

    def __call__(self, points: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The log density and its gradient at any number of `[n, D]` points."""
        points = points.astype(self.target.dtype.as_numpy_dtype, copy=False)
        rows = split_rows(len(points), self._block.size)
        chosen = tf.constant(np.ones(self._block.size) if weights is None else weights, self.target.dtype)
        outputs = [self._function(tf.constant(points[index]), chosen) for index in rows]
        self._in_sequence += math.ceil(len(points) / self.target.first_size)
        self._in_total += rows.size
        value, gradient = (np.concatenate(x)[: len(points)] for x in zip(*outputs, strict=True))
        return value, gradient

    def charge(self, ensemble: Ensemble) -> Ensemble:
        return ensemble.charged(self._in_sequence, self._in_total)

    def probe(self, points: np.ndarray) -> None:
        """Makes sure that a chain's density depends on its own position alone."""
        size, eps = self._block.size, np.finfo(points.dtype).eps
        copy_of = np.arange(size) % min(len(points), max(size // 2, 2))
        (value, of_first), (again, _) = self(points[copy_of], np.eye(size)[0]), self(points[copy_of])
        change = np.abs(again - value)
        # A GPU may sum in another order each time.
        if np.any(change > 16 * eps * (1 + np.abs(value))):
            raise ValueError(
                f"The log density of `model` differs between two calls at one point, by up to {np.nanmax(change):.3g}. "
                "Look for `sample()`, dropout or a random batch of data in it. Make each random quantity a parameter."
            )
        differs = np.abs(value - value[copy_of]) > 0.01 + eps**0.5 * np.abs(value)
        if np.any(np.abs(of_first[1:]) > 0) or differs.mean() > 0.25:
            raise ValueError(
                "The log density of `model` for one chain depends on other chains, or on its place among them. "
                + self.target.batch_advice(size)
            )
