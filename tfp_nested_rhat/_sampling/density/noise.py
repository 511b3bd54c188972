"""Telling where the log density is only rounding error.

Far out, large terms that should cancel may leave noise of any size, as `lgamma` does for a huge shape. A chain that
lands on a spike of that noise never leaves.
"""

import numpy as np

from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.density.density import Density

# The change that shows noise, and the share of the distance from a usual value that a steep slope may add to it.
_NOISE, _SLOPE = 2, 0.01
# Of its width. A coordinate that is far from 0 may have few bits to spare.
_MOST = 1e-3
_STRETCHES = 1, 1.4, 1.9, 2.5, 3.3


def nudged(points: np.ndarray, widths: np.ndarray, dtype: np.dtype, stretch: float = 1) -> np.ndarray:
    """`[2 n, D]`. By enough to survive a reparameterization, and twice, since one may hit the same value by chance."""
    nudges = stretch * np.minimum(np.abs(points) * float(np.finfo(dtype).eps) ** 0.9, _MOST * widths)
    return np.vstack([points - nudges, points + np.pi * nudges])


def shows(log_density: np.ndarray, of_nudged: np.ndarray, usual: float, dtype: np.dtype) -> np.ndarray:
    """For each point. `usual` is a log density where the chains are."""
    allowed = _NOISE + _SLOPE * np.abs(log_density - usual) + 8 * float(np.finfo(dtype).eps) * abs(usual)
    return np.any(np.abs(of_nudged.reshape(2, -1) - log_density) > allowed, axis=0)


def is_at(density: Density, state: State, widths: np.ndarray, usual: float | np.ndarray) -> np.ndarray:
    """Noise may have only three values, and a spike holds its chain for good. So high places get more tries."""
    found, index, dtype = np.zeros(state.num_chains, bool), np.arange(state.num_chains), state.position.dtype
    for stretch in _STRETCHES:
        if index.size:
            of_nudged = density(nudged(state.position[index], widths, dtype, stretch))[0]
            found[index] = shows(state.log_density[index], of_nudged, float(usual), dtype)
            index = np.flatnonzero(~found & (state.log_density > usual + _NOISE))
    return found
