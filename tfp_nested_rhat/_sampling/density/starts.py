"""Start points: default ones, and checks on given ones."""

import contextlib
import warnings

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._base.nests import Nest, flatten, unflatten
from tfp_nested_rhat._sampling.density.compiled import Target
from tfp_nested_rhat._sampling.density.meter import Meter
from tfp_nested_rhat._tensorflow.graphs import traced

# The spread added to each unconstrained coordinate, unless the prior's own is smaller.
_NOISE = 2.0
_NUM_HALVINGS = 12
# How many times worse than a point near the origin a prior draw may be.
_MAX_DEFICIT = 100.0


class Starts:
    """Both ways give `[K, D]` coordinates."""

    def __init__(self, target: Target, num_superchains: int) -> None:
        self._like: Nest = None
        unconstrain = target.model.framework.convert(target.unconstrain)
        self._unconstrain = traced(lambda *parts: unconstrain(unflatten(self._like, parts)))
        self._prior_and_noise = traced(lambda seed: _prior_and_noise(target, num_superchains, seed))

    def read(self, start_points: Nest) -> np.ndarray:
        self._like = start_points
        return self._unconstrain(*(tf.constant(np.asarray(x)) for x in flatten(start_points))).numpy()

    def draw(self, evaluate: Meter, seed: np.ndarray) -> np.ndarray:
        """Prior draws plus noise, so that they are wider than the posterior.

        A vague prior gives points from which no chain returns, so each is halved until its density is reasonable.
        """
        prior, noise = map(np.asarray, self._prior_and_noise(tf.constant(seed)))
        # These draws were rounded onto the edge of the support, or `Model.check_bijector` has warned of their kind.
        prior = np.where(np.isfinite(prior), prior, 0)
        spread = prior.std(axis=0)
        noise = noise * np.where((spread > 0) & (spread < _NOISE), spread, _NOISE)
        shrink = (0.5 ** np.arange(_NUM_HALVINGS)[:, None, None]).astype(prior.dtype)
        candidates = np.concatenate([prior * shrink + noise, noise * shrink, prior[None]])
        (k, size), (value, gradient) = prior.shape, evaluate(np.vstack(candidates))
        value = np.where(np.isfinite(value) & np.isfinite(gradient).all(axis=1), value, -np.inf).reshape(-1, k)

        best, ordinary = value.max(), np.sort(value[_NUM_HALVINGS])[k // 2]
        reasonable = value > best - _MAX_DEFICIT * max(best - ordinary, size)
        return candidates[np.where(reasonable.any(axis=0), reasonable.argmax(axis=0), value.argmax(axis=0)), range(k)]


def _prior_and_noise(target: Target, num_superchains: int, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    prior_seed, noise_seed = tfp.random.split_seed(seed)
    prior = tf.zeros([num_superchains, target.size], target.dtype)
    draw = target.model.framework.convert(
        lambda seed: target.unconstrain(target.model.draw_prior(num_superchains, seed))
    )
    with contextlib.suppress(NotImplementedError), warnings.catch_warnings():
        # TFP warns of the speed of sampling a joint distribution, which happens once here.
        warnings.filterwarnings("ignore", "Saw Tensor seed")
        prior = draw(prior_seed)
    return prior, tf.random.stateless_normal(prior.shape, noise_seed, dtype=target.dtype)


def check_start_points(points: np.ndarray, log_prob: np.ndarray, given: bool) -> None:
    """`points` has shape `[K, D]` and `log_prob`, NaN where the gradient is not finite, `[chains]`."""
    log_prob = log_prob.reshape(len(points), -1)
    bad = np.flatnonzero(~(np.isfinite(log_prob).any(axis=1) & np.isfinite(points).all(axis=1)))
    if bad.size and not given:
        raise ValueError(
            f"No default start with a finite log density and gradient was found for {bad.size} of {len(points)} "
            "superchains. Check the model and its data, or pass `start_points`."
        )
    if bad.size:
        raise ValueError(
            f"The log density or its gradient is not finite ({log_prob[bad[0], 0]}) at `start_points` {bad.tolist()}. "
            "Move them strictly inside the support, and pass a `bijector` if a function's parameters are constrained."
        )
    if np.all(points == points[0]):
        raise ValueError(
            f"All {len(points)} `start_points` are the same point, so the superchains would agree however short the "
            "warmup. Spread them wider than the posterior."
        )
