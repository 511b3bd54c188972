"""Shapes of draws that make a mean mislead: very heavy tails, and a circle that is cut through its mode."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from tfp_nested_rhat._base.blocks import map_columns
from tfp_nested_rhat._verdict import report

# The shares of the draws that are taken for the tail. A wide part looks like a power law at some, but not at all.
_DEPTHS = np.array([0.006, 0.025, 0.1])
# The chance, at each depth, of missing a power law whose mean or variance only just fails to exist.
_LEVELS = np.array([0.01, 0.02, 0.1])
_MIN_TAIL, _MIN_SIDE = 3, 20


def heavy_tails(draws: np.ndarray, names: Sequence[str]) -> Iterator[str]:
    """What to say of `[n, quantities]` independent draws. They cannot show whether a tail ends further out."""
    (weight,) = map_columns(lambda x: [_tail_weights(x)], draws)
    of_mean, of_sd = ([names[i] for i in np.flatnonzero(x)] for x in (weight >= 1, (weight >= 0.5) & (weight < 1)))
    if of_mean:
        yield f"The tails of {report.listed(of_mean)} are so heavy that a few draws decide both the mean and the sd."
    if of_sd:
        yield (
            f"The tails of {report.listed(of_sd)} are so heavy that a few draws decide the sd, and with it the "
            "error of the mean."
        )
    if of_mean or of_sd:
        yield "Report quantiles instead."


def cut_circles(draws: np.ndarray, names: Sequence[str]) -> str:
    """What to say of `[n, quantities]` draws that crowd both ends of one full turn, in radians or degrees."""
    low, high = draws.min(axis=0), draws.max(axis=0)
    is_a_turn = np.any([np.abs((high - low) / turn - 0.99) < 0.0101 for turn in (2 * np.pi, 360)], axis=0)
    if not (cut := [i for i in np.flatnonzero(is_a_turn) if _crowds_its_ends(draws[:, i])]):
        return ""
    return (
        f"The draws of {report.listed([names[i] for i in cut])} lie on both sides of the cut of a circle, at "
        f"{low[cut[0]]:.3g} and {high[cut[0]]:.3g}. If that is an angle, its mean and quantiles mislead: measure it "
        "from the opposite direction."
    )


def _crowds_its_ends(draws: np.ndarray) -> bool:
    """Two modes that happen to span a turn leave its middle empty too, but their draws thin out toward both ends."""
    shares = (draws - draws.min()) / np.ptp(draws)
    sides = [x[x < 0.5] for x in (shares, 1 - shares)]
    quartiles = [np.quantile(x, [0.25, 0.5, 0.75]) for x in sides if len(x) >= _MIN_SIDE]
    # Where the density falls from the end on, the median is nearer to it than the quartiles are to each other.
    return np.mean(np.abs(shares - 0.5) < 0.25) < 0.1 and any(mid < high - low for low, mid, high in quartiles)


def _tail_weights(draws: np.ndarray) -> np.ndarray:
    """The largest 1 / index that the tails allow at every depth, from Hill's estimator. It is 1 for a Cauchy."""
    sizes = np.maximum((len(draws) * _DEPTHS).astype(int), _MIN_TAIL)
    if sizes[-1] < 4 * _MIN_TAIL:
        return np.zeros(draws.shape[1])
    distance = np.abs(draws - np.median(draws, axis=0))
    top = np.log(np.sort(np.partition(distance, -sizes[-1] - 1, axis=0)[-sizes[-1] - 1 :], axis=0)[::-1])
    # Above a power law's threshold the logs are exponential, so their sum has a gamma distribution.
    bounds = [(top[:n] - top[n]).sum(axis=0) / special.gammaincinv(n, p) for n, p in zip(sizes, _LEVELS, strict=True)]
    return np.nan_to_num(np.min(bounds, axis=0), posinf=0)
