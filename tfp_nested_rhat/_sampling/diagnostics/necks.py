"""A check for the neck of a scale that the run's own reparameterization has left as it was.

Copies of the chains redraw that scale under a layer for it. The move keeps the posterior, so if it fills the neck, the
chains had not. If it is hardly ever accepted there, nothing is known of the neck.
"""

import numpy as np

from tfp_nested_rhat._sampling.adaptation.reparameterization import learning
from tfp_nested_rhat._sampling.adaptation.reparameterization.shared import Profile
from tfp_nested_rhat._sampling.density.density import Density
from tfp_nested_rhat._sampling.diagnostics.tails import Furthest
from tfp_nested_rhat._sampling.kernels.histogram import FromHistogram, Histogram
from tfp_nested_rhat._sampling.robust import thin
from tfp_nested_rhat._sampling.transforms.reparameterization import Reparameterization, Shared, to_model

_NUM_ROUNDS, _NUM_PILOTS = 8, 128
# The share of the profile that counts as the neck, and the least share of the moves into it that must be accepted.
_NECK, _MIN_ACCEPTED = 0.02, 0.05


def find_thin(
    random: np.random.Generator, position: np.ndarray, layers: Reparameterization, density: Density
) -> list[int]:
    """The scales whose necks the chains at `position`, in the coordinates of `layers`, are not shown to have filled."""
    some, found = thin(position, _NUM_PILOTS).astype(position.dtype), []
    for layer, profile in list(learning.layers(density.in_float64, some, some, random)):
        layers, position, scale = (*layers, layer), layer.inverse(position), int(layer.scales[0])
        if profile is None or (profile.neck and _is_thin(random, position, scale, profile, density.under(layers))):
            found.append(scale)
    return found


def find_rounded(layers: Reparameterization, position: np.ndarray) -> list[int]:
    """The scales whose necks hold mass right up to where rounding ends them."""
    x, shared = to_model(layers, position), (layer for layer in layers if isinstance(layer, Shared))
    near = {
        int(scale): (x[:, scale] < low) | (x[:, scale] > high)
        for (scale,), (low, high) in ((layer.scales, layer.limits[1]) for layer in shared)
    }
    return [scale for scale, is_near in near.items() if is_near.mean() > _NECK / 8]


def _is_thin(random: np.random.Generator, position: np.ndarray, scale: int, profile: Profile, density: Density) -> bool:
    grid, side, state = profile.grid, profile.neck, density.at(position)
    edges = np.r_[grid[0], (grid[1:] + grid[:-1]) / 2, grid[-1]]
    # Flatter than the profile, so that the neck gets its turns.
    weights = np.sqrt(profile.probabilities * np.diff(edges))
    histogram = Histogram(scale, edges, weights / weights.sum())
    is_neck = np.r_[False, np.cumsum(profile.probabilities[::-side])[::-side] < _NECK, False]
    furthest, accepted_in_neck = Furthest(side * position[:, [scale]]), 0
    for _ in range(_NUM_ROUNDS):
        state, info = FromHistogram().step(random, state, histogram, density)
        furthest.count(side * state.position[:, [scale]])
        accepted_in_neck += np.sum(info.is_accepted & is_neck[np.searchsorted(edges, state.position[:, scale])])
    return furthest.is_too_full() or accepted_in_neck < _MIN_ACCEPTED * _NECK * _NUM_ROUNDS * len(position)
