"""Checking that a bijector reaches the draws of the prior."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._nests import Nest, variable_names

# Enough to find, nine times in ten, a gap that holds 1% of the prior.
_NUM_DRAWS = 256
# How far from a draw, relative to its size and the prior's spread, a round trip may end.
_TOLERANCE = 0.05


def check_reach(
    bijector: Any, sample: Callable[..., Nest], log_prob: Callable[[Nest], tf.Tensor], name: str, given: bool
) -> None:
    """A `given` bijector may restrict the support on purpose, so it gets a warning where a default one is refused."""
    if bijector is None:
        return
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # TFP warns of the speed of sampling a joint distribution, which happens once here.
        warnings.filterwarnings("ignore", "Saw Tensor seed")
        try:
            draws = tf.nest.map_structure(np.array, sample(_NUM_DRAWS, seed=tf.constant([0, 0])))
        except (NotImplementedError, TypeError, ValueError, tf.errors.OpError):
            # A model needs a density, but not a way to be drawn from.
            return
        try:
            missed = _missed(bijector, draws, log_prob)
        except NotImplementedError:
            missed = None
    if missed is None:
        warnings.warn(f"The bijector of `{name}` has no inverse, so its reach is not checked.", stacklevel=2)
    elif missed.any():
        names = np.array(variable_names(draws) if tf.nest.is_nested(draws) else [name])[missed.any(axis=1)]
        finding = f"does not reach {missed.any(axis=0).sum()} of {_NUM_DRAWS} prior draws of `{'`, `'.join(names)}`"
        if not given:
            raise ValueError(
                f"The model's default bijector {finding}, so part of the posterior could be left out. Pass a "
                "`bijector` onto the whole support. If a huge bound stands for no bound, make it infinite."
            )
        warnings.warn(
            f"`bijector` {finding}, so the posterior is restricted to what it reaches. Unless you mean that, pass one "
            "onto the whole support, or leave it out.",
            stacklevel=2,
        )


def _missed(bijector: Any, draws: Nest, log_prob: Callable[[Nest], tf.Tensor]) -> np.ndarray:
    """`[parts, draws]`: what is out of reach, and not merely by overflow or by rounding onto the support's edge."""
    usable = np.all(
        [_all_in_row(np.abs(part) < np.finfo(part.dtype).max ** 0.5) for part in tf.nest.flatten(draws)], axis=0
    )
    missed = usable & ~_returns(bijector, draws)
    if missed.any():
        missed &= ~_returns(bijector, tf.nest.map_structure(lambda part: _moved_inward(part, usable), draws))
    if missed.any():
        try:
            missed &= _all_in_row(np.isfinite(log_prob(tf.nest.map_structure(tf.constant, draws))))
        except tf.errors.InvalidArgumentError:
            # With `validate_args`, the model itself finds that its draws were rounded out of its support.
            missed &= False
    return missed


def _returns(bijector: Any, points: Nest) -> np.ndarray:
    """`[parts, points]`: whether the inverse and then the forward map lead back."""
    parts = tf.nest.flatten(points)
    try:
        free = bijector.inverse(tf.nest.map_structure(tf.constant, points))
        # Given the same tensors, a bijector would answer from its cache.
        back = bijector.forward(tf.nest.map_structure(lambda x: tf.constant(x.numpy()), free))
    except tf.errors.InvalidArgumentError:
        return np.zeros([len(parts), len(parts[0])], bool)
    return np.array([_close(x, y.numpy()) for x, y in zip(parts, tf.nest.flatten(back), strict=True)])


def _close(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    spread = np.median(np.abs(x - x[::-1]), axis=0)
    return _all_in_row(np.abs(y - x) <= _TOLERANCE * (np.abs(x) + np.nan_to_num(spread)) + np.finfo(x.dtype).eps ** 0.5)


def _moved_inward(draws: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A step toward the mean, which is inside any convex support, and off the zeros that underflow leaves."""
    moved = draws + 1e-3 * (draws[usable].mean(axis=0, dtype=np.float64) - draws)
    return np.where(moved == 0, 1e-30, moved).astype(draws.dtype)


def _all_in_row(x: np.ndarray) -> np.ndarray:
    return np.asarray(x.all(axis=tuple(range(1, x.ndim))))
