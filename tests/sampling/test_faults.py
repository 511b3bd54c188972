"""Densities that HMC cannot sample, and the cause that a run gives."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from helpers import SMALL, assert_means, normal_log_prob, wide_starts

import tfp_nested_rhat as nr
from tfp_nested_rhat import Status
from tfp_nested_rhat._base import machine
from tfp_nested_rhat._tensorflow.engine import TensorFlow
from tfp_nested_rhat._tensorflow.programs import Program, concrete

tfd = tfp.distributions


def failure(sampler, *arguments, **options):
    """A result that did not converge, and all that it warned of."""
    with pytest.warns(nr.ConvergenceWarning) as caught:
        result = sampler.run(*arguments, **options)
    assert not result.converged
    return result, " ".join(str(warning.message) for warning in caught)


def test_a_nan_gradient_at_a_finite_density_is_not_a_wall():
    def log_prob(a, b):
        return -(a**2 + b**2) / 2 + 1e-6 * tf.where(b > -1, (b + 1) ** 0.3, 0.0)

    starts = {"a": wide_starts()[:, 0], "b": abs(wide_starts()[:, 1])}
    result, message = failure(nr.Sampler(log_prob, **SMALL), starts, seed=0)
    assert result.diagnosis.reason == nr.diagnose(result.to_arviz()).reason == Status.BAD_GRADIENT
    assert "`tf.where`" in message
    assert "infinite in b where" in message
    assert "infinite in b where" in str(result)


@pytest.mark.needs("step_size")
def test_a_jump_collapses_the_step_size_and_is_not_called_modes():
    def log_prob(x):
        return normal_log_prob(x) - 30 * tf.floor(abs(x[:, 0]))

    _, message = failure(nr.Sampler(log_prob, max_warmup_steps=150, **SMALL), 4 * wide_starts(), seed=0)
    assert "step size collapsed" in message
    assert "jump" in message
    assert "modes" not in message


@pytest.mark.slow
def test_slow_mixing_is_not_called_modes():
    def crawl(target_log_prob_fn, num_adaptation_steps):
        return tfp.mcmc.RandomWalkMetropolis(target_log_prob_fn, tfp.mcmc.random_walk_normal_fn(0.01))

    _, message = failure(
        nr.Sampler(normal_log_prob, kernel=crawl, max_warmup_steps=100, **SMALL), wide_starts(), seed=0
    )
    assert "R-hat went from" in message
    assert "modes" not in message


def test_an_interrupted_run_keeps_its_diagnosis():
    def interrupt(check):
        if check.num_steps > 40:
            raise KeyboardInterrupt

    def log_prob(x):
        """Two modes, and a wall at which transitions diverge."""
        return tf.where(x[:, 1] > -1, normal_log_prob(x[:, 1:]) - (abs(x[:, 0]) - 20) ** 2 / 2, np.nan)

    starts = np.column_stack([np.linspace(-30, 30, 8), abs(wide_starts()[:, 1:])])
    result, message = failure(nr.Sampler(log_prob, callback=interrupt, **SMALL), starts, seed=0)
    assert result.diagnosis.reason == Status.LOCATION
    assert "several modes" in message
    assert "diverged" not in message
    assert result.num_divergences == 0


@pytest.mark.parametrize(
    ("log_prob", "message"),
    [
        (lambda x: normal_log_prob(x - tf.random.normal([])), "differs between two calls at one point"),
        (lambda x: normal_log_prob(tf.nn.dropout(x, 0.1)), "differs between two calls at one point"),
        (lambda x: normal_log_prob(x) + tf.linspace(0.0, 9.0, x.shape[0]) * x[:, 0], "its place among them"),
    ],
)
def test_a_density_must_depend_on_the_position_alone(log_prob, message):
    with pytest.raises(ValueError, match=message):
        nr.sample(log_prob, wide_starts(), **SMALL)


@pytest.mark.parametrize(
    "parts",
    [
        {"mu": tfd.Normal(0.0, 2.0), "y": lambda mu: tfd.Normal(mu, 1.0)},
        {"s": tfd.HalfNormal(tf.ones(3)), "y": lambda s: tfd.MultivariateNormalDiag(scale_diag=s)},
    ],
)
def test_a_joint_distribution_that_is_not_auto_batched(parts):
    with pytest.raises(ValueError, match=r"256 is the number of chains.*AutoBatched.*tfd.Sample"):
        nr.sample(tfd.JointDistributionNamed(parts).experimental_pin(y=[1.0, 2.0, 0.5]), seed=0, **SMALL)


def with_cond(x):
    return tf.cond(tf.reduce_any(tf.math.is_nan(x)), lambda: -(x[:, 0] ** 4), lambda: normal_log_prob(x))


def with_scan(x):
    return tf.scan(lambda total, column: total - column**2 / 2, tf.transpose(x), tf.zeros_like(x[:, 0]))[-1]


def with_hidden_states(x):
    """Both states emit alike, so four observations of 0 leave a Gaussian."""
    either = tfd.Categorical(probs=[[0.5, 0.5]] * 2)
    chain = tfd.HiddenMarkovModel(either[0], either, tfd.Normal(x[:, :1] * [1.0, 1.0], 2.0), 4)
    return chain.log_prob(tf.zeros(4)) + normal_log_prob(x[:, 1:])


@pytest.mark.filterwarnings("error:XLA could not")
@pytest.mark.parametrize("log_prob", [with_cond, with_scan, with_hidden_states])
def test_control_flow_keeps_xla(log_prob):
    assert_means(nr.sample(log_prob, wide_starts(), seed=0, **SMALL), 0, 1)


@pytest.mark.filterwarnings("error:XLA could not")
@pytest.mark.slow
def test_running_out_of_memory_is_not_blamed_on_xla():
    seed = np.zeros(2, np.int32)

    def build(jit_compile):
        return concrete(lambda x: [tf.random.stateless_normal([2**24, 2**24], x)], seed, jit_compile=jit_compile)

    with pytest.raises(MemoryError, match="fewer `num_subchains`"):
        Program(build, jit_compile=True)(seed)


def test_products_keep_their_precision_during_a_run_only():
    seen, rounding = [], tf.config.experimental.tensor_float_32_execution_enabled

    def log_prob(x):
        seen.append(rounding())
        return normal_log_prob(x)

    nr.sample(log_prob, wide_starts(), seed=0, callback=lambda _: seen.append(rounding()), **SMALL)
    assert seen
    assert not any(seen)
    assert rounding()


def test_products_that_are_rounded_anyway_warn(monkeypatch):
    matmul = tf.matmul
    assert not TensorFlow().rounds_products()
    monkeypatch.setattr(tf, "matmul", lambda a, b, **options: matmul(np.float32(np.float16(a)), b, **options))
    with (
        pytest.warns(nr.ConvergenceWarning, match="rounded to fewer bits"),
        pytest.raises(ValueError, match="same point"),
    ):
        nr.sample(normal_log_prob, np.ones([8, 3], np.float32), **SMALL)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/pod/app", {"pod/memory.max": "50000000", "pod/app/memory.max": "max"}),
        ("5:cpu:/\n4:memory:/docker/a", {"memory/memory.limit_in_bytes": "50000000"}),
    ],
    ids=["version 2", "version 1"],
)
def test_the_memory_guard_heeds_a_container(groups, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    with pytest.raises(ValueError, match=r"may use 0\.05 GB"):
        nr.sample(normal_log_prob, wide_starts(), num_results=5000, **SMALL)
