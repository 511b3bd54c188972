"""Draws that fail are taken again, a few times, and each time the kernel is frozen for longer."""

import attempts
import numpy as np
import pytest
from sampling.posteriors import normal, starts
from scipy import stats

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling.kernels.default import WithinModes


def frozen_steps(result):
    """Between each set of draws and the last check of warmup."""
    pairs = zip(result.history, result.history[1:], strict=False)
    return [b.num_steps - a.num_steps - 1 for a, b in pairs if (a.stage, b.stage) == ("warmup", "draws")]


@pytest.mark.needs("retry", "frozen_burn_in")
def test_they_are_few_longer_each_time_and_reported():
    """At this level almost every verdict fails."""
    sampler = nr.Sampler(nr.from_numpy(normal), num_subchains=16, alpha=0.9999)
    with pytest.warns(nr.ConvergenceWarning):
        result = sampler.run(starts(3), seed=0)
        resumed = sampler.run(resume=result)
    assert (result.num_attempts, resumed.num_attempts) == (4, 8)
    assert "draws of attempt 4" in str(result)
    assert len(frozen := frozen_steps(result)) == 4 and np.all(np.array(frozen) >= [0, 0, 2, 6])


@pytest.mark.parametrize("size", [1, 30])
def test_the_kernel_of_the_draws_has_made_a_step_before_them_however_quickly_it_mixes(size, monkeypatch):
    step, used = WithinModes.step, []

    def noting(self, random, state, parameters, density):
        used.append(parameters.modes[0])
        return step(self, random, state, parameters, density)

    monkeypatch.setattr(WithinModes, "step", noting)
    for seed in range(4):
        result = nr.sample(nr.from_numpy(normal), starts(size), seed=seed, num_subchains=16)
        assert used[-1] is used[-2]
        assert ("attempt" in str(result)) == (len(frozen_steps(result)) > 1) == (result.num_attempts > 1)


@pytest.mark.slow
@pytest.mark.needs("frozen_check")
def test_the_whole_run_has_more_power_than_one_look_and_fewer_false_alarms():
    """One look catches an effect of 2% in 82% of runs. With the frozen steps the whole run catches 99%."""
    runs, count = attempts.runner(), 24
    caught, alarms = (sum(not x.converged for x in runs((effect, np.inf, 0), range(count))) for effect in (0.02, 0))
    assert caught >= stats.binom.ppf(1e-3, count, 0.99)
    assert alarms <= stats.binom.isf(1e-3, count, 0.005)
