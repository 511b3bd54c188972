"""The paper's closed forms, for planning a run.

All but the first describe a Langevin diffusion on a Gaussian target. `time` is in units of the diffusion's
relaxation time, `start_bias` is the mean of the starts less the target's, in target standard deviations, and
`start_variance` is in target variances. Arguments broadcast as in NumPy.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = [
    "classic_max_delta",
    "classic_min_start_variance",
    "classic_squared_bias",
    "classic_variance_ratio",
    "min_start_variance",
    "squared_bias",
    "stationary_rhat_bound",
    "variance_ratio",
    "warmup_time",
]

_Floats = NDArray[np.float64]


def stationary_rhat_bound(num_subchains: ArrayLike, num_draws: ArrayLike, ess_per_chain: ArrayLike) -> _Floats:
    """The least nested R-hat of stationary, positively autocorrelated chains (Corollary 3.4).

    With one subchain it shows why classic R-hat needs a large effective sample size in *every* chain.
    """
    m, n = _at_least(1, num_subchains, "num_subchains"), _at_least(2, num_draws, "num_draws")
    return np.sqrt(1 + (1 - 1 / n) / (m * (_positive(ess_per_chain, "ess_per_chain") + 1 / n)))


def squared_bias(time: ArrayLike, start_bias: ArrayLike) -> _Floats:
    """The squared bias of one draw after a warmup of `time`, in target variances (Theorem 3.8)."""
    return np.square(start_bias) * np.exp(-2 * _at_least(0, time, "time"))


def variance_ratio(time: ArrayLike, start_variance: ArrayLike, num_subchains: ArrayLike) -> _Floats:
    """B / W, which is nested R-hat squared less 1, for one draw after a warmup of `time` (Theorem 3.8)."""
    nonstationary = _at_least(0, start_variance, "start_variance") / np.expm1(2 * _positive(time, "time"))
    return 1 / _at_least(1, num_subchains, "num_subchains") + nonstationary


def warmup_time(start_variance: ArrayLike, tolerance: ArrayLike = 1e-4) -> _Floats:
    """When the scaled nonstationary variance falls to `tolerance`: the inverse of `variance_ratio`."""
    return np.log1p(_at_least(0, start_variance, "start_variance") / _positive(tolerance, "tolerance")) / 2


def min_start_variance(
    start_bias: ArrayLike, num_subchains: ArrayLike, delta: ArrayLike, delta_prime: ArrayLike
) -> _Floats:
    """How wide the starts must be for B / W <= `delta` to imply a squared bias <= `delta_prime` (Corollary 3.9).

    It is 0 where any starts will do: if the bias is small already, or if B / W can never fall to `delta`.
    """
    slack = _positive(delta, "delta") - 1 / _at_least(1, num_subchains, "num_subchains")
    excess = np.square(start_bias) / _positive(delta_prime, "delta_prime") - 1
    return np.maximum(slack, 0) * np.maximum(excess, 0)


def classic_squared_bias(time: ArrayLike, start_bias: ArrayLike) -> _Floats:
    """The squared bias of one chain's average over `time`, with no warmup (Appendix B)."""
    return np.square(start_bias) * _averages(_positive(time, "time"))[0] ** 2


def classic_variance_ratio(time: ArrayLike, start_bias: ArrayLike, start_variance: ArrayLike) -> _Floats:
    """Classic R-hat's B / W for independent chains of length `time`, with no warmup (Appendix B)."""
    rho, xi, eta = _averages(_positive(time, "time"))
    excess = _at_least(0, start_variance, "start_variance") - 1
    return (excess * rho**2 + eta) / ((excess + np.square(start_bias)) * (xi - rho**2) + 1 - eta)


def classic_max_delta(start_bias: ArrayLike, delta_prime: ArrayLike) -> _Floats:
    """The `delta` beyond which no starts make classic R-hat reliable (Appendix B, Assumption A2)."""
    time, needed = _time_to_small_bias(start_bias, delta_prime)
    return np.where(needed, 1 / (time / 2 / np.tanh(time / 2) - 1), np.inf)


def classic_min_start_variance(start_bias: ArrayLike, delta: ArrayLike, delta_prime: ArrayLike) -> _Floats:
    """`min_start_variance` for classic R-hat (Appendix B). It is infinite from `classic_max_delta` on."""
    delta = _positive(delta, "delta")
    time, needed = _time_to_small_bias(start_bias, delta_prime)
    rho, xi, eta = _averages(time)
    numerator = delta * ((xi - rho**2) * np.square(start_bias) + 1 + rho**2 - eta - xi) - (eta - rho**2)
    denominator = (1 + delta) * rho**2 - delta * xi
    return np.where(needed, np.where(denominator > 0, np.maximum(numerator / denominator, 0), np.inf), 0.0)


def _averages(time: _Floats) -> tuple[_Floats, _Floats, _Floats]:
    """Appendix B's rho, xi and eta."""
    rho = -np.expm1(-time) / time
    return rho, -np.expm1(-2 * time) / (2 * time), 2 * (1 - rho) / time


def _time_to_small_bias(start_bias: ArrayLike, delta_prime: ArrayLike) -> tuple[_Floats, NDArray[np.bool_]]:
    """Appendix B's T*, by bisection, and where the bias starts large enough for it to exist."""
    shrinkage = np.abs(start_bias) / np.sqrt(_positive(delta_prime, "delta_prime"))
    needed = shrinkage > 1
    shrinkage = np.where(needed, shrinkage, 2.0)
    low, high = shrinkage - 1, shrinkage
    for _ in range(50):
        middle = (low + high) / 2
        too_soon = _averages(middle)[0] * shrinkage > 1
        low, high = np.where(too_soon, middle, low), np.where(too_soon, high, middle)
    return high, needed


def _at_least(minimum: float, value: ArrayLike, name: str) -> _Floats:
    array = np.asarray(value, np.float64)
    if not np.all(array >= minimum):
        raise ValueError(f"`{name}` must be at least {minimum}, but is {value!r}.")
    return array


def _positive(value: ArrayLike, name: str) -> _Floats:
    array = np.asarray(value, np.float64)
    if not np.all(array > 0):
        raise ValueError(f"`{name}` must be positive, but is {value!r}.")
    return array
