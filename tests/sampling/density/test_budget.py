"""The density counts every gradient, and refuses those beyond the budget."""

import numpy as np
import pytest
from sampling.posteriors import cauchy, density_of, funnel, normal, starts, two_modes

import tfp_nested_rhat as nr
from tfp_nested_rhat._engines.replicas import Replicas
from tfp_nested_rhat._sampling import schedule
from tfp_nested_rhat._sampling.density.counter import UNLIMITED, Cost, GradientCounter, OutOfGradientsError
from tfp_nested_rhat._sampling.kernels.hmc import Hmc, HmcParameters
from tfp_nested_rhat._sampling.run import budget
from tfp_nested_rhat._sampling.run.state import ADAPTATION, BURN_IN, DRAWING, EXPLORATION, INITIALIZATION
from tfp_nested_rhat._sampling.transforms.metric import diagonal_metric

ROUND = diagonal_metric(np.ones(2))


def fit(fn, width, **options):
    return nr.sample(nr.from_numpy(fn), starts(4, width), seed=0, num_subchains=16, **options)


def watched(fn):
    """Also gives the list of the points that it was called with."""
    calls = []
    return lambda x: calls.append(x) or fn(x), calls


def test_an_evaluation_is_one_call_of_the_model_at_the_very_points():
    model, calls = watched(normal)
    density, points = density_of(model, 2), np.random.default_rng(0).normal(size=(2048, 2))
    points[0] = np.inf, -0.0
    calls.clear()
    np.testing.assert_equal(density(points), normal(points))
    assert [x.tobytes() for x in calls] == [points.tobytes()]
    assert density.counter.spent == (1, 2048)


@pytest.mark.parametrize("limit", [Cost(10, 10**6), Cost(10**6, 10 * 2048)])
def test_a_trajectory_that_would_overrun_is_not_begun(limit):
    model, calls = watched(normal)
    rng, density = np.random.default_rng(0), density_of(model, 2, counter=GradientCounter(limit=limit))
    state = density.at(rng.normal(size=(2048, 2)))
    calls.clear()
    with pytest.raises(OutOfGradientsError):
        Hmc().step(rng, state, HmcParameters(ROUND, 0.1, 10), density)
    assert not calls
    Hmc().step(rng, state, HmcParameters(ROUND, 0.1, 9), density)
    assert (len(calls), density.counter.spent) == (9, (10, 10 * 2048))


def test_a_replica_that_runs_out_stops_all_of_them_together():
    density = density_of(normal, 2, replicas=Replicas(2, (0, 1)), counter=GradientCounter(limit=Cost(5, 10**6)))
    shares = density.shares()
    found = density.each(lambda i: [shares[i](np.zeros([2048, 2])) for _ in range(3 + 3 * i)], shares)
    assert [x is None for x in found] == [False, True]
    with pytest.raises(OutOfGradientsError):
        density.settle(shares)
    assert density.counter.spent == (5, 8 * 2048)


@pytest.mark.filterwarnings("ignore::tfp_nested_rhat.ConvergenceWarning")
@pytest.mark.parametrize("fn", [funnel, cauchy])
def test_warmup_keeps_to_what_max_warmup_steps_allows(fn):
    results = {n: fit(fn, 2, max_warmup_steps=n) for n in range(4, 60, 5)}
    assert sum("used up the gradients" in str(result) for result in results.values()) >= 2
    for allowed, result in results.items():
        warmup = result._run.gradients.minus(result._run.draws.cost)
        assert warmup.in_sequence <= 10 * allowed and warmup.in_total <= 4 * 256 * allowed


@pytest.mark.filterwarnings("ignore::tfp_nested_rhat.ConvergenceWarning")
@pytest.mark.parametrize(("fn", "width", "last"), [(cauchy, 2, DRAWING), (two_modes, 12, BURN_IN)])
@pytest.mark.slow
def test_the_budget_may_end_in_any_stage_and_the_run_says_no_and_can_go_on(fn, width, last, monkeypatch):
    """Scouts belong to exploration. What is refused while drawing is the sweep."""
    advance, usual, limits = schedule.advance, budget.gradient_limit, {}

    def noting_costs(setup, run):
        after = advance(setup, run)
        if after.gradients != run.gradients and usual(run) != UNLIMITED:
            limits[run.stage] = after.gradients.minus(Cost(1, 0))
        return after

    with monkeypatch.context() as patch:
        patch.setattr(schedule, "advance", noting_costs)
        assert fit(fn, width).converged
    assert set(limits) >= {INITIALIZATION, ADAPTATION, EXPLORATION, BURN_IN, last}
    for limit in limits.values():
        with monkeypatch.context() as patch:
            patch.setattr(budget, "gradient_limit", lambda run, x=limit: UNLIMITED if usual(run) == UNLIMITED else x)
            result = fit(fn, width)
        assert not result.converged and result._run.findings.out_of_gradients
        assert result._run.gradients.in_sequence - result._run.draws.cost.in_sequence <= limit.in_sequence
        assert result.draws.shape == (1, 256, 4)
        assert nr.Sampler(nr.from_numpy(fn), num_subchains=16).run(resume=result).converged
