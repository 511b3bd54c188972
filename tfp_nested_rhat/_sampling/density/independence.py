"""Making sure that a chain's density depends on its own position alone."""

import numpy as np

from tfp_nested_rhat._sampling.density.density import Density


def check_independence(density: Density, points: np.ndarray) -> None:
    size, eps = density.target.density.first.size, np.finfo(points.dtype).eps
    copy_of = np.arange(size) % min(len(points), max(size // 2, 2))
    value, again = (density(points[copy_of])[0] for _ in range(2))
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
    high, low = (density(points[np.where(np.arange(size) % 2, other, copy_of)])[0][::2] for other in extremes)
    by_others = np.abs(high - low) > 1e-4 + 64 * eps * np.abs(high)
    if by_place.mean() > 0.25 or by_others.mean() > 0.25:
        raise ValueError(
            "The log density of `model` for one chain depends on other chains, or on its place among them. "
            + density.target.model.batch_advice(size)
        )
