"""Checking that chains can reach the draws of the prior."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.nests import Nest, flatten, map_structure, variable_names
from tfp_nested_rhat._engines.engine import Engine
from tfp_nested_rhat._tfp.internals import op_errors
from tfp_nested_rhat._tfp.substrates import substrate_of

# Enough to find, nine times in ten, a gap that holds 1% of the prior.
NUM_DRAWS = 256
# How far from a draw, relative to its size and the prior's spread, a round trip may end.
_TOLERANCE = 0.05


def prior_draws(sample: Callable[..., Nest], engine: Engine) -> Nest | None:
    """The same NumPy draws each time, or None: a model needs a density, but not a way to be drawn from."""
    with warnings.catch_warnings():
        # TFP warns of the speed of sampling a joint distribution, which happens once here.
        warnings.filterwarnings("ignore", "Saw Tensor seed")
        try:
            return map_structure(np.array, sample(NUM_DRAWS, seed=engine.seed([0, 0])))
        except op_errors(NotImplementedError, TypeError, ValueError):
            return None


def check_density(log_prob: Callable[[Nest], Array], draws: Nest, name: str) -> None:
    """Chains would take a region where the prior's formula fails for a wall."""
    usable, value = _usable(draws), _evaluate(log_prob, draws)
    failed = usable & np.isnan(value).any(axis=1)
    # A formula that fails everywhere was given degenerate parameters by a vague parent.
    if failed.any() and np.isfinite(value).all(axis=1).any():
        moved = _evaluate(log_prob, _moved_inward(draws, usable))
        if count := np.sum(failed & np.isnan(moved).any(axis=1)):
            raise ValueError(
                f"The density of `{name}` is NaN at {count} of {NUM_DRAWS} of its own draws, so part of the posterior "
                "could be left out. Use float64, or build the variable from simpler ones."
            )


def check_reach(bijector: Any, log_prob: Callable[[Nest], Array], draws: Nest, name: str, given: bool) -> None:
    """A `given` bijector may restrict the support on purpose, so it gets a warning where a default one is refused."""
    try:
        missed = misses(bijector, draws, log_prob)
    except NotImplementedError:
        missed = None
    if missed is None:
        warnings.warn(f"The bijector of `{name}` has no inverse, so its reach is not checked.", stacklevel=2)
    elif missed.any():
        names = np.array([name] if isinstance(draws, np.ndarray) else variable_names(draws))[missed.any(axis=1)]
        finding = f"does not reach {missed.any(axis=0).sum()} of {NUM_DRAWS} prior draws of `{'`, `'.join(names)}`"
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


def misses(bijector: Any, draws: Nest, log_prob: Callable[[Nest], Array]) -> np.ndarray:
    """`[parts, draws]`: what is out of reach, and not merely by overflow or by rounding onto the support's edge."""
    usable = _usable(draws)
    missed = usable & ~_returns(bijector, draws)
    if missed.any():
        missed &= ~_returns(bijector, _moved_inward(draws, usable))
    if missed.any():
        missed &= np.isfinite(_evaluate(log_prob, draws)).all(axis=1)
    return missed


def _usable(draws: Nest) -> np.ndarray:
    """Which draws are far from overflow."""
    rows = [_all_in_row(np.abs(x) < np.finfo(x.dtype).max ** 0.5) for x in flatten(draws)]
    return np.asarray(np.all(rows, axis=0))


def _evaluate(log_prob: Callable[[Nest], Array], draws: Nest) -> np.ndarray:
    """`[draws, batch]`."""
    try:
        return np.reshape(log_prob(draws), [NUM_DRAWS, -1])
    except op_errors():
        # With `validate_args`, the model itself finds that its draws were rounded out of its support.
        return np.full([NUM_DRAWS, 1], -np.inf)


def _returns(bijector: Any, points: Nest) -> np.ndarray:
    """`[parts, points]`: whether the inverse and then the forward map lead back."""
    parts, fresh = flatten(points), lambda x: substrate_of(bijector).tf.constant(np.array(x))
    try:
        free = bijector.inverse(map_structure(fresh, points))
        # Given the same tensors, a bijector would answer from its cache.
        back = bijector.forward(map_structure(fresh, free))
    except op_errors():
        return np.zeros([len(parts), len(parts[0])], bool)
    return np.array([_close(x, np.asarray(y)) for x, y in zip(parts, flatten(back), strict=True)])


@np.errstate(all="ignore")
def _close(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    spread = np.median(np.abs(x - x[::-1]), axis=0)
    return _all_in_row(np.abs(y - x) <= _TOLERANCE * (np.abs(x) + np.nan_to_num(spread)) + np.finfo(x.dtype).eps ** 0.5)


def _moved_inward(draws: Nest, usable: np.ndarray) -> Nest:
    """A step toward the mean, which is inside any convex support, and off the zeros that underflow leaves."""

    @np.errstate(all="ignore")
    def move(x: np.ndarray) -> np.ndarray:
        moved = x + 1e-3 * (x[usable].mean(axis=0, dtype=np.float64) - x)
        return np.where(moved == 0, 1e-30, moved).astype(x.dtype)

    return map_structure(move, draws)


def _all_in_row(x: np.ndarray) -> np.ndarray:
    return np.asarray(x.all(axis=tuple(range(1, x.ndim))))
