"""The metric and the transition, against Gaussians."""

import numpy as np
import pytest
from scipy import stats

from tfp_nested_rhat._engines.engine import Engine
from tfp_nested_rhat._sampling.adaptation import step_size as tuning
from tfp_nested_rhat._sampling.kernels import hmc
from tfp_nested_rhat._sampling.transforms import metric as metrics


def gaussian_root(size, rng):
    """Scales over four orders of magnitude, with one very narrow and one wide combination of all coordinates."""
    directions = np.linalg.qr(rng.normal(size=(size, 2)))[0]
    return np.geomspace(0.01, 100, size)[:, None] * (np.eye(size) + directions * [-0.99, 9] @ directions.T)


@pytest.mark.parametrize(("size", "kind"), [(10, metrics.Dense), (400, metrics.LowRank)])
def test_secants_reveal_a_gaussian(size, kind):
    rng = np.random.default_rng(0)
    root, metric = gaussian_root(size, rng), metrics.diagonal_metric(np.ones(size))
    precision = np.linalg.inv(root @ root.T)
    for _ in range(60):
        moves = rng.normal(size=(128, size))
        changes = metric.whiten_gradient(-metric.colour(moves) @ precision)
        a, b = (np.sqrt(np.mean(np.sum(x**2, axis=1))) for x in (moves, changes))
        metric = metrics.learn(metric, moves / a, changes / b, a / b, 0.5)
    widths = np.linalg.svd(metric.whiten(root.T), compute_uv=False)
    assert isinstance(metric, kind)
    assert 1 / 2 < widths.min() <= widths.max() < 2
    assert metric.log_det() == pytest.approx(np.linalg.slogdet(metric.colour(np.eye(size)))[1])


@pytest.mark.parametrize("width", [1, 3])
def test_a_trajectory_is_a_quarter_turn_of_the_widest_direction_on_a_narrow_ridge(width):
    rng = np.random.default_rng(0)
    root = gaussian_root(20, rng)
    position = rng.normal(size=(256, 20)) * np.r_[width, np.ones(19)] @ root.T
    # It allows for sampling noise, by a factor of 1 + sqrt(20 / 256).
    assert width / 1.28 / 1.2 < tuning.quarter_turn(metrics.Dense(root), position) / (np.pi / 2) < 1.2 * width


def test_hmc_keeps_its_target_at_a_coarse_step():
    rng, count = np.random.default_rng(0), 20_000
    position = start = rng.normal(size=(count, 2))
    shared = hmc.Shared(3, metrics.Dense(np.array([[1.0, 0.0], [0.5, 0.7]])), [])

    def evaluate(x):
        return -np.sum(x**2, axis=1) / 2, -x

    for _ in range(10):
        log_prob, gradient = evaluate(position)
        columns = np.column_stack(np.broadcast_arrays(log_prob, 1.4, np.log(rng.random(count)), np.inf))
        position, *_ = hmc.step(Engine(), evaluate, [position, gradient, columns], rng.normal(size=(count, 2)), shared)
    assert np.mean(position != start) > 0.99
    assert stats.kstest(position.ravel(), "norm").pvalue > 1e-4
