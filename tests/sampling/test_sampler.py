"""`Sampler` on small ensembles. Estimates are held to 4.5 standard errors of a closed form."""

import collections
import functools

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from helpers import SMALL, assert_means, normal_log_prob, sampler_on, standard_normal, wide_starts
from inference_gym import using_tensorflow as gym

import tfp_nested_rhat as nr
from tfp_nested_rhat import Status
from tfp_nested_rhat._engines.engine import Engine
from tfp_nested_rhat._models import function
from tfp_nested_rhat._sampling import schedule

tfd, tfb = tfp.distributions, tfp.bijectors
pytestmark = pytest.mark.filterwarnings("ignore:.*transitions diverged")


@pytest.fixture(scope="module")
def counted(engine):
    """A sampler, and a list that grows each time Python runs its model."""
    calls = []
    return sampler_on(engine, lambda xp, x: calls.append(x) or standard_normal(xp, x), **SMALL), calls


def test_draws_are_right_over_many_seeds(counted):
    sampler, _ = counted
    results = [sampler.run(wide_starts(seed), seed=seed) for seed in range(60)]
    assert all(result.converged for result in results)
    z = np.array([np.mean(result.draws, (0, 1)) for result in results]) * 256**0.5
    assert abs(np.mean(z**2) - 1) < 4 * (2 / z.size) ** 0.5
    variance = np.mean([np.square(result.draws) for result in results])
    assert abs(variance - 1) < 4 * (2 / (256 * z.size)) ** 0.5


def test_same_seed_same_draws_and_no_retracing(counted):
    sampler, calls = counted
    first = sampler.run(wide_starts(), seed=7)
    num_calls = len(calls)
    np.testing.assert_array_equal(first.draws, sampler.run(wide_starts(), seed=np.int64(7)).draws)
    assert not np.array_equal(first.draws, sampler.run(wide_starts(), seed=[8, 0]).draws)
    assert len(calls) == num_calls


def test_result_and_history(counted):
    result = counted[0].run(wide_starts(), seed=0)
    assert result.draws.shape == (1, 256, 3)
    np.testing.assert_allclose(result.diagnosis.rhat - 1, nr.nested_rhat(result.draws, 8) - 1, rtol=1e-4)
    np.testing.assert_allclose(result.stats["lp"], normal_log_prob(result.draws), atol=1e-4)
    assert result.history[-1].stage == "draws"
    assert result.history[-1].num_steps == result.num_warmup_steps + sum(c.stage == "draws" for c in result.history)
    assert result.history[0].num_chains == 128
    assert result.history[-1].num_chains == 256
    assert str(result).startswith("Converged")


def test_gradient_count_is_what_the_model_saw():
    count = tf.Variable([0, 0])

    def log_prob(x):
        count.assign_add([1, x.shape[0]])
        return normal_log_prob(x)

    result = nr.sample(log_prob, wide_starts(), seed=0, jit_compile=False, **SMALL)
    assert [result.num_gradient_evals, result.total_gradient_evals] == count.numpy().tolist()


def test_a_chance_failure_of_the_draws_leads_to_more_work(engine):
    sampler = sampler_on(engine, standard_normal, alpha=0.4, **SMALL)
    results = [sampler.run(wide_starts(), seed=seed) for seed in range(15)]
    # All four attempts fail in about one run of 20.
    assert sum(result.converged for result in results) >= 11
    assert any(check.stage == "draws" and not check.passed for result in results for check in result.history)


def test_continuing_adds_draws(counted):
    first = counted[0].run(wide_starts(), seed=0)
    second = counted[0].run(resume=first)
    assert second.draws.shape[0] == 2
    assert second.num_warmup_steps == first.num_warmup_steps
    np.testing.assert_array_equal(second.draws[:1], first.draws)
    with pytest.raises(ValueError, match="the model or its data differ"):
        nr.Sampler(lambda x: normal_log_prob(x - 1), **SMALL).run(resume=first)
    with pytest.raises(ValueError, match="`num_superchains=8`, but this sampler has 16"):
        nr.Sampler(normal_log_prob, num_subchains=16).run(resume=first)


@pytest.mark.parametrize("windows", [0, 3])
def test_ctrl_c_loses_no_finished_window(counted, monkeypatch, windows):
    sampler, _ = counted
    whole = sampler.run(wide_starts(), seed=0)
    advance = schedule.advance

    def interrupted(setup, run):
        if len(run.history) == windows:
            raise KeyboardInterrupt
        return advance(setup, run)

    with monkeypatch.context() as patch, pytest.warns(nr.ConvergenceWarning, match="Interrupted after"):
        patch.setattr(schedule, "advance", interrupted)
        partial = sampler.run(wide_starts(), seed=0)
    assert not partial.converged
    assert len(partial.history) == windows
    np.testing.assert_array_equal(sampler.run(resume=partial).draws, whole.draws)
    if windows:
        fixed = nr.Sampler(normal_log_prob, num_warmup_steps=30, alpha=1e-4, **SMALL).run(resume=partial)
        assert fixed.num_warmup_steps == partial.num_warmup_steps + 30


def test_running_out_of_warmup_returns_everything_and_can_go_on(engine):
    sampler = sampler_on(engine, standard_normal, max_warmup_steps=6, **SMALL)
    with pytest.warns(nr.ConvergenceWarning, match="Stopped after 6 warmup steps. Not converged"):
        result = sampler.run(1e6 * wide_starts(), seed=0)
    assert not result.converged
    assert result.draws.shape == (1, 256, 3)
    longer = sampler_on(engine, standard_normal, **SMALL).run(resume=result)
    assert longer.converged
    np.testing.assert_equal(longer.history[: len(result.history)], result.history)


def test_fixed_warmup_with_the_papers_kernel(engine):
    kernel = functools.partial(nr.chees_hmc, step_size=1.0)
    options = {"kernel": kernel, "num_warmup_steps": 100, "num_results": 3, "alpha": 1e-4}
    result = sampler_on(engine, standard_normal, **options, **SMALL).run(wide_starts(), seed=0)
    assert result.num_warmup_steps == 100
    assert np.ptp(result.stats["step_size"]) == 0
    assert_means(result, 0, 1)


def test_a_kernel_of_ones_own():
    def kernel(target_log_prob_fn, num_adaptation_steps):
        return tfp.mcmc.NoUTurnSampler(target_log_prob_fn, 0.8, max_tree_depth=4)

    result = nr.sample(normal_log_prob, wide_starts(), seed=0, kernel=kernel, **SMALL)
    assert result.num_gradient_evals > result.num_warmup_steps
    assert_means(result, 0, 1)


def test_target_ess_with_derived_quantities_and_no_draws(engine):
    options = {"derived_fn": lambda x: {"square": x**2, "positive": x[:, 0] > 0}, "keep_draws": False}
    result = sampler_on(engine, standard_normal, target_ess=5000, **options, **SMALL).run(wide_starts(), seed=0)
    assert result.draws is None
    assert min(np.min(ess) for ess in result.diagnosis.ess.values()) >= 5000
    for name, mean in {"x": 0, "square": 1, "positive": 0.5}.items():
        assert np.all(abs(result.diagnosis.mean[name] - mean) < 4.5 * result.diagnosis.mcse[name])


def test_an_unreachable_target_ess_warns():
    with pytest.warns(nr.ConvergenceWarning, match="short of `target_ess=100000`"):
        result = nr.sample(normal_log_prob, wide_starts(), seed=0, target_ess=100_000, max_num_results=5, **SMALL)
    assert len(result.draws) == 5


@pytest.mark.slow
def test_pinned_joint_distribution_with_constraints():
    counts = np.array([9.0, 1.0, 4.0])

    @tfd.JointDistributionCoroutineAutoBatched
    def joint():
        shares = yield tfd.Dirichlet(np.ones(3), name="shares")
        yield tfd.Gamma(np.float64(3), 2, name="rate")
        yield tfd.CholeskyLKJ(2, np.float64(2), name="chol")
        yield tfd.Multinomial(np.float64(14), probs=shares, name="counts")

    result = nr.sample(joint.experimental_pin(counts=counts), seed=0, **SMALL)
    assert result.converged
    assert result.draws.shares.dtype == tf.float64
    assert result.diagnosis.status.chol[0, 1] == Status.CONSTANT
    posterior = tfd.Dirichlet(1 + counts)
    for found, mean, stddev in [
        (result.draws.shares, posterior.mean(), posterior.stddev()),
        (result.draws.rate, 1.5, 3**0.5 / 2),
        (result.draws.chol[..., 1, 0], 0, 5**-0.5),
    ]:
        assert np.all(abs(np.mean(found, (0, 1)) - mean) < 4.5 * stddev / 16)


def test_gym_model_from_default_starts():
    model = gym.targets.Banana()
    truth = model.sample_transformations["identity"]
    assert_means(nr.sample(model, seed=0, **SMALL), truth.ground_truth_mean, truth.ground_truth_standard_deviation)


def test_a_mixture_takes_the_support_of_its_components():
    model = tfd.MixtureSameFamily(tfd.Categorical(probs=[0.3, 0.7]), tfd.Gamma([1.0, 3.0], 1.0))
    assert_means(nr.sample(model, seed=0, **SMALL), model.mean(), model.stddev())


def test_function_of_a_nest_with_a_bijector_far_from_its_starts():
    def log_prob(rate, loc):
        return tfd.Gamma(5.0, 1e-3).log_prob(rate) + tfd.Normal(-800.0, 0.1).log_prob(loc)

    starts = {"rate": np.exp(wide_starts()[:, 0] / 5), "loc": wide_starts()[:, 1]}
    result = nr.sample(log_prob, starts, seed=0, bijector={"rate": tfb.Exp(), "loc": tfb.Identity()}, **SMALL)
    assert_means(result, [-800, 5000], [0.1, 5000 / 5**0.5])


def test_parts_are_passed_as_the_function_asks():
    call = functools.partial(function.call, engine=Engine())
    point = collections.namedtuple("point", "a b")(1, 2)
    assert call(lambda a, b: a - b, [1, 2]) == call(lambda b, a: a - b, {"a": 1, "b": 2}) == -1
    assert call(lambda b, a: a - b, point) == call(lambda x, y: x - y, point) == -1
    triple = collections.namedtuple("triple", "a b c")(1, 2, 4)
    assert call(lambda c, a: c - a, triple) == call(lambda c, a: c - a, triple._asdict()) == 3
    assert call(lambda s: s.b, point) == call(lambda s: s["b"], {"b": 2}) == call(lambda b: b, {"b": 2}) == 2


@pytest.mark.parametrize(
    ("log_prob", "cause"),
    [
        (lambda x: normal_log_prob(abs(x) - 20), "only one start"),
        (lambda x: normal_log_prob(x[:, 1:]), "improper"),
    ],
    ids=["as many modes as starts", "flat direction"],
)
def test_never_converges(log_prob, cause):
    sampler = nr.Sampler(log_prob, max_warmup_steps=500, alpha=1e-3, **SMALL)
    for seed in range(5):
        with pytest.warns(nr.ConvergenceWarning, match=cause):
            result = sampler.run(4 * wide_starts(seed), seed=seed)
        assert not result.converged


def test_a_fixed_warmup_does_not_hide_drift(engine):
    sampler = sampler_on(engine, lambda xp, x: standard_normal(xp, x[:, 1:]), num_warmup_steps=100, **SMALL)
    with pytest.warns(nr.ConvergenceWarning, match="still moving in x"):
        result = sampler.run(wide_starts(), seed=0)
    assert not result.converged
    assert nr.diagnose(result.to_arviz(), alpha=1e-6).reason == Status.DRIFTING


def test_one_nan_chain_is_reported_and_leaves_the_tuning_alone():
    def log_prob(x):
        return normal_log_prob(x) * tf.where(tf.range(256) == 5, np.nan, 1.0)

    with pytest.warns(nr.ConvergenceWarning, match="Stuck chains: 1"):
        result = nr.sample(log_prob, wide_starts(), seed=0, max_warmup_steps=60, **SMALL)
    assert not result.converged
    assert min(check.step_size for check in result.history) > 0.1
    assert abs(np.delete(result.draws, 5, axis=1).std() - 1) < 4.5 / (2 * 765) ** 0.5


def test_a_coordinate_whose_steps_round_away_is_stuck_unless_a_profile_move_frees_it():
    starts = np.column_stack([wide_starts(), np.full(8, 2.0**30, np.float32)])
    fit = functools.partial(nr.sample, lambda x: normal_log_prob(x / [1, 1, 1, 2**30]), starts, seed=0, **SMALL)
    with pytest.warns(nr.ConvergenceWarning, match="not moved"):
        fit(max_warmup_steps=60, _without=["profile_moves"])
    assert abs(np.var(fit().require_converged().draws[0, :, 3] / 2**30) - 1) < 4.5 * (2 / 256) ** 0.5


def test_a_region_of_nan_density_acts_as_a_wall(engine):
    def log_prob(xp, x):
        return xp.where(x[:, 0] > -1, standard_normal(xp, x), np.float32(np.nan))

    result = sampler_on(engine, log_prob, **SMALL).run(abs(wide_starts()), seed=0)
    assert sum(check.num_divergences for check in result.history) > 0
    assert_means(result, [tfd.TruncatedNormal(0.0, 1.0, -1.0, 50.0).mean(), 0, 0], 1)


@pytest.mark.needs("rounding_check")
def test_a_density_too_large_for_float32_warns_and_fails_once_that_biases_the_draws():
    for constant, reason in (3e6, Status.OK), (1e8, Status.ROUNDED):
        with pytest.warns(nr.ConvergenceWarning, match="Use float64"):
            result = nr.sample(lambda x, c=constant: normal_log_prob(x) - c, wide_starts(), seed=0, **SMALL)
        assert result.diagnosis.reason == reason


def test_a_model_that_xla_cannot_compile_still_runs():
    def log_prob(x):
        return normal_log_prob(x * tf.ensure_shape(tf.numpy_function(lambda: np.float32(1), [], tf.float32), []))

    with pytest.warns(UserWarning, match="XLA could not compile"):
        assert_means(nr.sample(log_prob, wide_starts(), seed=0, **SMALL), 0, 1)


def test_progress_is_quiet_in_logs_unless_asked_for(counted, capsys):
    counted[0].run(wide_starts(), seed=0)
    assert capsys.readouterr() == ("", "")
    result = nr.sample(normal_log_prob, wide_starts(), seed=0, progress=True, **SMALL)
    assert f"{result.history[-1].num_steps} steps" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "starts", "options", "message"),
    [
        (lambda x: -(x**2), wide_starts(), {}, r"shape \(256, 3\) for 256 chains"),
        (lambda x: -tf.reduce_sum(x**2), wide_starts(), {}, "one value per chain"),
        (tfd.Normal([0.0, 1.0], 1.0), None, {}, "tfd.Independent"),
        (lambda x: normal_log_prob(x - tf.reduce_mean(x)), wide_starts(), {}, "depends on other chains"),
        (lambda x: tf.stop_gradient(normal_log_prob(x)), wide_starts(), {}, "no gradient"),
        (lambda x: -np.sum(np.square(x), -1), wide_starts(), {}, "no gradient"),
        (lambda x: tf.math.log(x[:, 0]), wide_starts(), {}, r"not finite \(nan\) at `start_points` \["),
        (tfd.Gamma(2.0, 1.0), -np.arange(8.0), {}, "inside the support"),
        (normal_log_prob, np.ones([8, 3]), {}, "same point"),
        (normal_log_prob, np.ones([5, 3]), {}, "has 5 points, but `num_superchains` is 8"),
        (normal_log_prob, None, {}, "does not give its shapes"),
        (gym.targets.Banana(), wide_starts(), {}, "event shape"),
        (tfd.Poisson(2.0), None, {}, "discrete"),
        ("model", None, {}, "`model` is 'model'"),
        (normal_log_prob, wide_starts(), {"num_results": 10**10}, "keep_draws=False"),
        (normal_log_prob, wide_starts(), {"num_subchains": 1}, "too few"),
        (normal_log_prob, wide_starts(), {"target_ess": -1}, "`target_ess`"),
        (normal_log_prob, wide_starts(), {"seed": 1.5}, "`seed`"),
        (normal_log_prob, wide_starts(), {"kernel": "nuts"}, "`kernel`"),
        (normal_log_prob, wide_starts(), {"strategy": "all"}, "`strategy` must be"),
        (normal_log_prob, wide_starts(), {"derived_fn": lambda x: {"m": x[0]}}, "chain axis first"),
        (normal_log_prob, wide_starts(), {"derived_fn": lambda x: {"m": x[:, 0] * x}}, r"`derived_fn`.*\[:, None\]"),
    ],
)
def test_bad_input(model, starts, options, message):
    with pytest.raises(ValueError, match=message):
        nr.sample(model, starts, **SMALL | options)
