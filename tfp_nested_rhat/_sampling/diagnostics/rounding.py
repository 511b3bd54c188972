"""What the rounding of a large log density does to the draws. Every chain shares it, so none can show it."""

import math

import numpy as np
from scipy import special

from tfp_nested_rhat._sampling.run.state import Run
from tfp_nested_rhat._sampling.transforms.reparameterization import Reparameterization, Shared, to_model

# In standard errors. It would make a 95% interval cover 94%.
_MAX_BIAS = 0.3
# The bias falls with the dimension, so this overstates that of a larger model.
_MAX_SIZE = 16
# The share of the draws that may be in the last e-fold of a neck. As many again would lie beyond it.
_MAX_AT_THE_END = 0.0025


def step(run: Run) -> float:
    """The gap between the values that the log density can take."""
    return float(np.median(np.spacing(np.abs(run.state.log_density))))


def biases(run: Run) -> bool:
    """Whether such steps could change the variance of a Gaussian noticeably, for this many draws."""
    size, gap = min(run.state.position.shape[1], _MAX_SIZE), step(run)
    if gap < 1e-3:
        return False
    radius, offsets = (np.arange(10_000) + 0.5) / 1000, np.arange(8)[:, None] / 8
    weights = special.softmax((size - 1) * np.log(radius) + gap * np.round(offsets - radius**2 / 2 / gap), axis=1)
    error = math.sqrt(2 / (size * run.settings.num_chains * max(run.draws.num_taken, 1)))
    return bool(np.abs(weights @ radius**2 / size - 1).max() > _MAX_BIAS * error)


def in_necks(layers: Reparameterization, position: np.ndarray) -> list[int]:
    """The scales whose necks hold mass right up to where their effects are lost to rounding."""
    x, shared = to_model(layers, position), (layer for layer in layers if isinstance(layer, Shared))
    near = {
        int(scale): (x[:, scale] < low) | (x[:, scale] > high)
        for (scale,), (low, high) in ((layer.scales, layer.limits[1]) for layer in shared)
    }
    return [scale for scale, is_near in near.items() if is_near.mean() > _MAX_AT_THE_END]
