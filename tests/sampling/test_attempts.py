"""Draws that fail are taken again, a few times, and each time the kernel is frozen for longer."""

import attempts
import numpy as np
import pytest
from sampling.posteriors import normal, starts
from scipy import stats

import tfp_nested_rhat as nr


def frozen_steps(result):
    """Before each set of draws, whose own step is not counted."""
    pairs = zip(result.history, result.history[1:], strict=False)
    return [b.num_steps - a.num_steps - 1 for a, b in pairs if (a.stage, b.stage) == ("warmup", "draws")]


def test_they_are_few_longer_each_time_and_reported():
    """At this level almost every verdict fails."""
    sampler = nr.Sampler(nr.from_numpy(normal), num_subchains=16, alpha=0.9999)
    with pytest.warns(nr.ConvergenceWarning):
        result = sampler.run(starts(3), seed=0)
        resumed = sampler.run(resume=result)
    assert (result.num_attempts, resumed.num_attempts) == (4, 8)
    assert "draws of attempt 4" in str(result)
    assert len(frozen := frozen_steps(result)) == 4 and np.all(np.array(frozen) >= [1, 1, 3, 7])


def test_the_kernel_is_frozen_before_the_draws_however_quickly_it_mixes():
    results = [nr.sample(nr.from_numpy(normal), starts(1), seed=seed, num_subchains=16) for seed in range(5)]
    assert all(min(frozen_steps(result)) >= 1 for result in results)
    assert all(("attempt" in str(x)) == (len(frozen_steps(x)) > 1) == (x.num_attempts > 1) for x in results)


@pytest.mark.slow
def test_the_whole_run_has_the_power_of_one_look_and_fewer_false_alarms():
    """One look catches an effect of 2% in 82% of runs, and five in 37%."""
    runs, count = attempts.runner(), 40
    caught, alarms = (sum(not x.converged for x in runs((effect, np.inf, 0), range(count))) for effect in (0.02, 0))
    assert caught >= stats.binom.ppf(1e-3, count, 0.82)
    assert alarms <= stats.binom.isf(1e-3, count, 0.005)
