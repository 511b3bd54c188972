"""The sweep, on draws that a run is made to hold."""

import numpy as np
import pytest
from hierarchies import with_data

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling import schedule
from tfp_nested_rhat._sampling.diagnostics import sweep
from tfp_nested_rhat._sampling.run.state import BURN_IN

pytestmark = pytest.mark.filterwarnings("ignore::tfp_nested_rhat.ConvergenceWarning")


def findings(target, all_draws, monkeypatch):
    """For each set of draws, with the tuning that the pilots of a run had found."""
    found, advance = [], schedule.advance

    def sweeping_at_burn_in(setup, run):
        if run.stage != BURN_IN:
            return advance(setup, run)
        for i, draws in enumerate(all_draws):
            ensemble = run.ensemble._replace(state=setup.density.at(draws))
            found.append(sweep.check(setup, run._replace(ensemble=ensemble, num_windows=i)).findings.unfilled)
        raise KeyboardInterrupt

    monkeypatch.setattr(schedule, "advance", sweeping_at_burn_in)
    nr.sample(nr.from_numpy(target.value_and_gradient), target.starts, seed=0, reparameterize=False)
    return found


@pytest.mark.slow
def test_it_tells_draws_that_lack_a_neck_from_exact_ones(monkeypatch):
    target, rng = with_data(8, 1.0), np.random.default_rng(0)
    exact, more = [target.draw(rng, 2048) for _ in range(4)], target.draw(rng, 2090)
    found = findings(target, [*exact, more[rng.permutation(np.argsort(more[:, 0])[-2048:])]], monkeypatch)
    assert found[:-1] == [()] * 4 and "x[0]" in found[-1]


def test_mass_that_no_move_reaches_fails_although_nothing_changes():
    knots = np.linspace(-5, 5, 21)
    profile = sweep.Profile(np.array([0]), knots, np.zeros([21, 2, 0]), -(knots**2) / 2, 0 * knots)
    draws, own = np.random.default_rng(0).normal(size=2048), np.arange(2048)
    assert min(sweep.p_values(profile, np.array([draws] * 3), own)) > 0.5
    assert sweep.p_values(profile, np.array([draws.clip(max=1.5)] * 3), own)[1] < 1e-6
