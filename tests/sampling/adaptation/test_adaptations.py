"""Each adaptation by itself, against Gaussians."""

import numpy as np
import pytest
from sampling.posteriors import density_of, normal

from tfp_nested_rhat._sampling.adaptation.centre import CentreAdaptation, LogDensityAdaptation
from tfp_nested_rhat._sampling.adaptation.metric import MetricAdaptation
from tfp_nested_rhat._sampling.adaptation.step_size import Controller, StepSizeAdaptation
from tfp_nested_rhat._sampling.adaptation.trajectory_length import TrajectoryLengthAdaptation
from tfp_nested_rhat._sampling.adaptation.tuning import AcceptanceStatistics, Evidence, Tuning
from tfp_nested_rhat._sampling.chains import State
from tfp_nested_rhat._sampling.kernels.hmc import Hmc, HmcParameters
from tfp_nested_rhat._sampling.kernels.modes import Mode
from tfp_nested_rhat._sampling.kernels.rays import Lines, Tails
from tfp_nested_rhat._sampling.transforms.metric import Dense, LowRank, diagonal_metric

ACCEPTED = AcceptanceStatistics(128, 0, 128, 128, 64)


def gaussian_factor(size, rng):
    """Widths over four orders of magnitude, with one very narrow and one wide combination of all coordinates."""
    directions = np.linalg.qr(rng.normal(size=(size, 2)))[0]
    return np.geomspace(0.01, 100, size)[:, None] * (np.eye(size) + directions * [-0.99, 9] @ directions.T)


def untuned(size):
    return Mode(diagonal_metric(np.ones(size)), np.zeros(size), 0.5, 100.0)


def chains_of(position, precision):
    return State(position, -np.sum(position @ precision * position, axis=1) / 2, -position @ precision)


def adapted(tuning, adaptation, acceptance=ACCEPTED, **evidence):
    return tuning.adapted([adaptation], Evidence(tuning.mode, 1, acceptance, **evidence))


@pytest.mark.parametrize(("size", "kind"), [(10, Dense), (400, LowRank)])
def test_a_gaussian_is_revealed_by_chains_that_are_not_its_draws(size, kind):
    rng = np.random.default_rng(0)
    factor, tuning = gaussian_factor(size, rng), Tuning(untuned(size))
    precision = np.linalg.inv(factor @ factor.T)
    for _ in range(150):
        before, after = (chains_of(tuning.mode.metric.unwhiten(x), precision) for x in rng.normal(size=(2, 128, size)))
        tuning = adapted(tuning, MetricAdaptation(max_dense_size=0), before=before, after=after)
    metric = tuning.mode.metric
    widths = np.linalg.svd(metric.whiten(factor.T), compute_uv=False)
    assert isinstance(metric, kind)
    assert 1 / 2 < widths.min() <= widths.max() < 2
    assert metric.log_det() == pytest.approx(np.linalg.slogdet(metric.unwhiten(np.eye(size)))[1])


@pytest.mark.parametrize("width", [1, 3])
def test_the_integration_time_is_half_pi_in_the_widest_direction_of_a_narrow_ridge(width):
    rng = np.random.default_rng(0)
    factor = gaussian_factor(20, rng)
    after = chains_of(rng.normal(size=(256, 20)) * np.r_[width, np.ones(19)] @ factor.T, np.eye(20))
    mode = adapted(Tuning(untuned(20)._replace(metric=Dense(factor))), TrajectoryLengthAdaptation(), after=after).mode
    # It allows for sampling noise, by a factor of 1 + sqrt(20 / 256).
    assert width / 1.28 / 1.2 < mode.trajectory_length / (np.pi / 2) < 1.2 * width


def test_the_centre_of_a_gaussian_is_exact_from_chains_that_are_all_on_one_side():
    position = np.random.default_rng(0).normal(20, 1, (32, 3))
    after = State(position, *normal(position - 7))
    np.testing.assert_allclose(adapted(Tuning(untuned(3)), CentreAdaptation(), after=after).mode.centre, 7)


@pytest.mark.parametrize("first", [1e-6, 1e6])
def test_the_controller_finds_each_chains_step_size_from_far_off(first):
    controller, right = Controller(), np.geomspace(1e-3, 1e3, 7)
    sizes = controller.init(np.full(7, first))
    for _ in range(80):
        sizes = controller.update(sizes, sizes.value, 0.7 ** ((sizes.value / right) ** 2))
    np.testing.assert_allclose(sizes.value, right, rtol=0.01)


def test_the_shared_step_size_gives_the_target_acceptance():
    rng, density, tuning, harmonic = np.random.default_rng(0), density_of(normal, 50), Tuning(untuned(50)), []
    state = density.at(rng.normal(size=(256, 50)))
    for _ in range(100):
        state, info = Hmc().step(rng, state, HmcParameters(tuning.mode.metric, tuning.mode.step_size, 2), density)
        tuning = adapted(tuning, StepSizeAdaptation(), AcceptanceStatistics.of(info, 0, 1))
        harmonic.append(1 / np.mean(1 / info.acceptance_rate))
    assert abs(np.mean(harmonic[20:]) - 0.7) < 4.5 * np.std(harmonic[20:]) / 80**0.5


def test_a_low_rank_metric_turns_dense_if_it_has_too_few_directions():
    """A random walk has as many directions that matter as it has steps."""
    rng, size, tuning = np.random.default_rng(0), 300, Tuning(untuned(300))
    factor = np.tril(np.ones([size, size]))
    precision = np.linalg.inv(factor @ factor.T)
    for _ in range(40):
        before, after = (chains_of(x @ factor.T, precision) for x in rng.normal(size=(2, 128, size)))
        tuning = adapted(tuning, MetricAdaptation(), before=before, after=after)
    widths = np.linalg.svd(tuning.mode.metric.whiten(factor.T), compute_uv=False)
    assert isinstance(tuning.mode.metric, Dense)
    assert widths.max() / widths.min() < 1.5


def test_longer_windows_average_away_the_noise_of_a_posterior_that_is_not_gaussian():
    """For a Laplace law of scale 1, the Fisher estimate of the variance is the square root of 2."""
    rng, tuning = np.random.default_rng(0), Tuning(untuned(60))
    for _ in range(100):
        before, after = (State(x, -abs(x).sum(axis=1), -np.sign(x)) for x in rng.laplace(size=(2, 128, 60)))
        tuning = adapted(tuning, MetricAdaptation(), before=before, after=after)
    # The last window has over 2,000 rows. Their noise spreads the widths of the positions by sqrt(60 / 2000), or 17%,
    # and the estimate has half of that, less what the gradients share. One step's rows would give four times as much.
    np.testing.assert_allclose(np.linalg.svd(tuning.mode.metric.factor, compute_uv=False), 2**0.25, rtol=0.09)


@pytest.mark.parametrize(
    "adaptation",
    [
        StepSizeAdaptation(),
        MetricAdaptation(),
        CentreAdaptation(),
        TrajectoryLengthAdaptation(),
        LogDensityAdaptation(),
    ],
    ids=lambda x: x.name,
)
def test_it_sets_its_own_parameter_and_touches_nothing_else(adaptation):
    chains = [chains_of(x, 3 * np.eye(4)) for x in np.random.default_rng(0).normal(size=(2, 64, 4))]
    for array in *chains[0], *chains[1]:
        array.flags.writeable = False
    mode = untuned(4)
    tuning = Tuning(mode).adapted([adaptation], Evidence(mode, 2, ACCEPTED, *chains))
    assert [name for name in Mode._fields if getattr(tuning.mode, name) is not getattr(mode, name)] == [adaptation.name]
    assert set(tuning.states) <= {adaptation.name}


@pytest.mark.parametrize(("line", "width"), [(0, 2), (1, 10)])
def test_trajectories_need_not_cross_what_moves_along_a_line_do(line, width):
    mode, position = untuned(3), np.random.default_rng(0).normal(size=(256, 3)) * [10, 1, 1]
    mode = mode._replace(tails=Tails(mode.metric, mode.centre, (Lines(np.eye(3)[[line]], np.zeros([1, 1])),)))
    mode = adapted(Tuning(mode), TrajectoryLengthAdaptation(), after=chains_of(position, np.eye(3))).mode
    # The estimate allows 11% for noise, and the standard error of a width from 256 chains is 4.4%.
    assert mode.trajectory_length / (np.pi / 2) == pytest.approx(width, rel=0.11 + 3 * 0.044)
