"""Telling where the log density is only rounding error.

Far out, large terms that should cancel may leave noise of any size, as `lgamma` does for a huge shape. A chain that
lands on a spike of that noise never leaves, although the true density there is all but zero.
"""

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density

# The change that shows noise, and the share of the distance from a usual value that a steep slope may add to it.
_NOISE, _SLOPE = 2, 0.01


def nudged(points: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`[2 n, D]`. By enough to survive a reparameterization, and twice, since one may hit the same value by chance."""
    return np.vstack([points * (1 + size * float(np.finfo(dtype).eps) ** 0.9) for size in (-1, np.pi)])


def shows(log_density: np.ndarray, of_nudged: np.ndarray, usual: float, dtype: np.dtype) -> np.ndarray:
    """For each point. `usual` is a log density where the chains are."""
    allowed = _NOISE + _SLOPE * np.abs(log_density - usual) + 8 * float(np.finfo(dtype).eps) * abs(usual)
    return np.any(np.abs(of_nudged.reshape(2, -1) - log_density) > allowed, axis=0)


def is_at(density: Density, state: State, usual: float) -> np.ndarray:
    if not state.num_chains:
        return np.zeros(0, bool)
    dtype = state.position.dtype
    return shows(state.log_density, density(nudged(state.position, dtype))[0], usual, dtype)
