"""A check for the neck of a scale that the run's own map has left as it was.

Copies of the chains redraw that scale under a layer for it. The move keeps the posterior, so if it fills the neck, the
chains had not. If it is hardly ever accepted there, nothing is known of the neck.
"""

import numpy as np

from tfp_nested_rhat._backends import numpy_backend
from tfp_nested_rhat._sampling.adaptation.reparameterization import learning
from tfp_nested_rhat._sampling.adaptation.reparameterization.scales import Density
from tfp_nested_rhat._sampling.adaptation.reparameterization.shared import Profile
from tfp_nested_rhat._sampling.density.counter import Meter
from tfp_nested_rhat._sampling.diagnostics.tails import Furthest
from tfp_nested_rhat._sampling.robust import thin
from tfp_nested_rhat._sampling.transforms import reparameterization as maps

_NUM_ROUNDS, _NUM_PILOTS = 8, 128
# The share of the profile that counts as the neck, and the least share of the moves into it that must be accepted.
_NECK, _MIN_ACCEPTED = 0.02, 0.05


def find_thin(evaluate: Meter, position: np.ndarray, random: np.random.Generator) -> list[int]:
    """The roots whose necks the chains at `position` are not shown to have filled."""
    density, found = evaluate.precisely, []
    some = thin(position, _NUM_PILOTS).astype(position.dtype)
    for layer, profile in list(learning.layers(density, some, some, random)):
        density, position = maps.mapped(numpy_backend, (layer,), density), layer.inverse(position)
        if profile is None or (profile.neck and _is_thin(density, position, layer.roots[0], profile, random)):
            found.append(int(layer.roots[0]))
    return found


def find_rounded(scales: maps.Scales, position: np.ndarray) -> list[int]:
    """The roots whose necks hold mass right up to where rounding ends them."""
    x, layers = maps.to_model(scales, position), (layer for layer in scales if isinstance(layer, maps.Shared))
    near = {
        int(root): (x[:, root] < low) | (x[:, root] > high)
        for (root,), (low, high) in ((y.roots, y.limits[1]) for y in layers)
    }
    return [root for root, is_near in near.items() if is_near.mean() > _NECK / 8]


def _is_thin(density: Density, position: np.ndarray, root: int, profile: Profile, random: np.random.Generator) -> bool:
    edges = np.r_[profile.grid[0], (profile.grid[1:] + profile.grid[:-1]) / 2, profile.grid[-1]]
    # Flatter than the profile, so that the neck gets its turns.
    chances = np.sqrt(profile.chances * np.diff(edges))
    chances, depth = chances / chances.sum(), np.cumsum(profile.chances[:: -profile.neck])[:: -profile.neck]
    log_proposal, log_prob = np.r_[-np.inf, np.log(chances / np.diff(edges)), -np.inf], density(position)[0]
    furthest, accepted_in_neck, due = Furthest(profile.neck * position[:, [root]]), 0, 0.0
    for _ in range(_NUM_ROUNDS):
        bins, points = random.choice(len(chances), len(position), p=chances), position.copy()
        points[:, root] = random.uniform(edges[bins], edges[bins + 1])
        offered, old = density(points)[0], np.searchsorted(edges, position[:, root])
        log_ratio = offered - log_prob + log_proposal[old] - log_proposal[bins + 1]
        accepted = np.isfinite(offered) & (log_ratio > -random.exponential(size=len(points)))
        position, log_prob = np.where(accepted[:, None], points, position), np.where(accepted, offered, log_prob)
        furthest.count(profile.neck * position[:, [root]])
        accepted_in_neck, due = accepted_in_neck + np.sum(accepted & (depth[bins] < _NECK)), due + _NECK * len(points)
    return furthest.is_too_full() or accepted_in_neck < _MIN_ACCEPTED * due
