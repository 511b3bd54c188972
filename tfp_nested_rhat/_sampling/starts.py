"""Start points: default ones, and checks on given ones."""

import contextlib
import warnings

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_nested_rhat._sampling.target import Target

# The spread added to each unconstrained coordinate, unless the prior's own is smaller.
_NOISE = 2.0
_NUM_HALVINGS = 12
# How many times worse than a point near the origin a prior draw may be.
_MAX_DEFICIT = 100.0


def draw_start_points(target: Target, num_superchains: int, seed: tf.Tensor) -> tf.Tensor:
    """`[K, D]` coordinates: prior draws plus noise, so that they are wider than the posterior.

    A vague prior gives points from which no chain returns, so each is halved until its density is reasonable.
    """
    prior_seed, noise_seed = tfp.random.split_seed(seed)
    prior = tf.zeros([num_superchains, target.size], target.dtype)
    if target.model.sample_prior is not None:
        with contextlib.suppress(NotImplementedError), warnings.catch_warnings():
            # TFP warns of the speed of sampling a joint distribution, which happens once here.
            warnings.filterwarnings("ignore", "Saw Tensor seed")
            prior = target.unconstrain(target.model.sample_prior(num_superchains, seed=prior_seed))
    # These draws were rounded onto the edge of the support, or `Model.check_bijector` has warned of their kind.
    prior = tf.where(tf.math.is_finite(prior), prior, tf.zeros_like(prior))
    spread = tf.math.reduce_std(prior, axis=0)
    spread = tf.where((spread > 0) & (spread < _NOISE), spread, tf.constant(_NOISE, target.dtype))
    noise = spread * tf.random.stateless_normal(prior.shape, noise_seed, dtype=target.dtype)

    shrink = tf.constant(0.5 ** np.arange(_NUM_HALVINGS)[:, None, None], target.dtype)
    candidates = tf.concat([prior * shrink + noise, noise * shrink, prior[None]], axis=0)
    value = tf.reshape(_usable_log_prob(target, tf.reshape(candidates, [-1, target.size])), [-1, num_superchains])

    best, ordinary = tf.reduce_max(value), tf.sort(value[_NUM_HALVINGS])[num_superchains // 2]
    reasonable = value > best - _MAX_DEFICIT * tf.maximum(best - ordinary, target.size)
    choice = tf.where(tf.reduce_any(reasonable, 0), tf.argmax(reasonable, 0), tf.argmax(value, 0))
    return tf.gather(tf.transpose(candidates, [1, 0, 2]), choice, batch_dims=1)


def _usable_log_prob(target: Target, points: tf.Tensor) -> tf.Tensor:
    """Minus infinity where the value or the gradient is not finite. The target takes one batch size alone."""

    def evaluate(batch: tf.Tensor) -> tf.Tensor:
        value, gradient = target.value_and_gradient(batch)
        finite = tf.math.is_finite(value) & tf.reduce_all(tf.math.is_finite(gradient), axis=1)
        return tf.where(finite, value, tf.constant(-np.inf, value.dtype))

    size = points.shape[0]
    index = np.arange(size + -size % target.num_chains).reshape(-1, target.num_chains) % size
    return tf.reshape(tf.map_fn(evaluate, tf.gather(points, index)), [-1])[:size]


def check_start_points(points: np.ndarray, log_prob: np.ndarray, given: bool) -> None:
    """`points` has shape `[K, D]` and `log_prob`, NaN where the gradient is not finite, `[K * M]`."""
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
