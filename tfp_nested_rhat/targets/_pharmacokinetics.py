"""A one-compartment model with first-order absorption, for 20 simulated patients."""

import importlib.resources
import json

import numpy as np
import tensorflow as tf
from inference_gym import using_tensorflow as gym

from tfp_nested_rhat.targets._base import DensityModel, normal, tfd, with_start

NUM_PATIENTS, NUM_DOSES = 20, 3
# The paper does not give its dose. It only shifts the log of every measurement, so the posterior is the same for any.
DOSE = 10.0
DOSE_INTERVAL = 12.0
HOURS_AFTER_DOSE = (0.083, 0.167, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8)
REFERENCE_FILE = "pharmacokinetics.json"
_POPULATION_PRIORS = {
    "log_k1_pop": (np.log(1), 0.1),
    "log_k2_pop": (np.log(0.3), 0.1),
    "log_sigma_1": (np.log(0.15), 0.1),
    "log_sigma_2": (np.log(0.35), 0.1),
    "log_sigma": (-1, 1),
}


def pharmacokinetics() -> gym.targets.Model:
    """The paper's priors and times, non-centred and on the log scale, in 45 dimensions.

    The data are simulated from a fixed seed, with the population parameters at their prior medians. The ground truth
    comes from a long run, and has standard errors.
    """
    prior = tfd.JointDistributionNamed(
        {name: normal(*moments) for name, moments in _POPULATION_PRIORS.items()}
        | {name: normal(0, 1, NUM_PATIENTS) for name in ("eta_1", "eta_2")}
    )
    observed = _simulate_log_masses()

    def log_prob(x: dict[str, tf.Tensor]) -> tf.Tensor:
        misfit = tf.reduce_sum(tf.square(observed - _log_masses(x)), axis=[-3, -2, -1])
        return prior.log_prob(x) - misfit * tf.exp(-2 * x["log_sigma"]) / 2 - observed.size * x["log_sigma"]

    reference = json.loads(importlib.resources.files(__package__).joinpath(REFERENCE_FILE).read_text())
    truth = {moment: {name: np.array(x) for name, x in parts.items()} for moment, parts in reference.items()}
    return with_start(DensityModel("Pharmacokinetics", log_prob, prior.event_shape, **truth), prior, 0.001)


def central_mass(k1: tf.Tensor, k2: tf.Tensor) -> tf.Tensor:
    """The drug in the central compartment at each measurement: rates `[...]` give `[..., doses, times]`."""
    k1, k2 = k1[..., None], k2[..., None]
    t = tf.constant([*HOURS_AFTER_DOSE, DOSE_INTERVAL], k1.dtype)
    # k1 (exp(-k2 t) - exp(-k1 t)) / (k1 - k2), in a form that neither cancels nor overflows.
    slow, fast = tf.where(k1 < k2, k1, k2), tf.where(k1 < k2, k2, k1)
    absorbed = k1 * t * tf.exp(-slow * t) * _mean_decay((fast - slow) * t)
    retained, unabsorbed = tf.exp(-k2 * t), tf.exp(-k1 * DOSE_INTERVAL)
    gut, central, masses = tf.zeros_like(k1), tf.zeros_like(k1), []
    for _ in range(NUM_DOSES):
        gut = gut * unabsorbed + DOSE
        mass = central * retained + gut * absorbed
        masses.append(mass[..., :-1])
        central = mass[..., -1:]
    return tf.stack(masses, axis=-2)


def _mean_decay(x: tf.Tensor) -> tf.Tensor:
    """(1 - exp(-x)) / x for x >= 0. Near 0 its gradient would cancel, so a series takes over."""
    near = x < 0.1
    small, large = tf.where(near, x, tf.zeros_like(x)), tf.where(near, tf.ones_like(x), x)
    series = tf.ones_like(x)
    for order in range(8, 1, -1):
        series = 1 - small * series / order
    return tf.where(near, series, (1 - tf.exp(-large)) / large)


def _log_masses(x: dict[str, tf.Tensor]) -> tf.Tensor:
    k1, k2 = (
        tf.exp(x[f"log_k{i}_pop"][..., None] + tf.exp(x[f"log_sigma_{i}"])[..., None] * x[f"eta_{i}"]) for i in (1, 2)
    )
    return tf.math.log(central_mass(k1, k2))


def _simulate_log_masses() -> np.ndarray:
    # NumPy freezes this generator's stream, so the data will always match the stored ground truth.
    rng = np.random.RandomState(0)
    truth = {name: np.float64(median) for name, (median, _) in _POPULATION_PRIORS.items()}
    effects = {name: rng.normal(size=NUM_PATIENTS) for name in ("eta_1", "eta_2")}
    with tf.init_scope():
        exact = _log_masses({name: tf.constant(x) for name, x in (truth | effects).items()}).numpy()
    return (exact + np.exp(truth["log_sigma"]) * rng.normal(size=exact.shape)).astype(np.float32)
