"""A slice of `benchmarks/random_targets.py`."""

import numpy as np
import pytest
import random_targets
from mixtures import random_target


@pytest.mark.slow
@pytest.mark.parametrize(("size", "num_modes", "count"), [(3, 1, 8), (10, 2, 4)])
def test_small_targets_converge_to_right_draws(size, num_modes, count):
    """The one refusal that is allowed is the one that the starts call for, whatever the sampler does."""
    seeds = [seed for seed in range(200) if len(random_target(seed, {size: 1}).modes) == num_modes]
    trials = [random_targets.examine(random_target(seed, {size: 1}), seed, {}) for seed in seeds[:count]]
    passed, refusals = [x["ours"] for x in trials if x["converged"]], [x for x in trials if not x["converged"]]
    assert len(refusals) <= (num_modes > 1) and all("only one start" in x["reason"] for x in refusals)
    assert min(map(min, passed)) > 1e-3 / (len(passed) * len(random_targets.CHECKS))


@pytest.mark.slow
def test_cores_inside_skirts_that_pass_for_one_gaussian():
    """This target has two, with 71% of the mass. No pilot meets either, and no scout finds a heavy tail."""
    trial = random_targets.trial(1798111271, "mixtures")
    assert trial["converged"]
    assert min(trial["ours"]) > 1e-4


@pytest.mark.slow
def test_coordinates_that_are_learned_in_one_mode_shut_out_no_other():
    """The cliffs of these three skewed modes look like necks. The heaviest lies beyond those of the others."""
    trial = random_targets.trial(1798129321, "mixtures")
    assert trial["converged"]
    assert min(trial["ours"]) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "family"),
    [
        pytest.param(198, "mixtures", id="profiles lead from one peak to another"),
        pytest.param(13, "mixtures", id="the pilots of most starts leave the peak that those lead up to"),
        pytest.param(20270169, "nonlinear", id="the peak is beyond a plateau on which fits are slow to settle"),
        pytest.param(5063, "mixtures", id="the few scouts in a slanted tail wander in, but only after halfway"),
        pytest.param(330, "nonlinear", id="a plateau hides a spike from later profiles"),
    ],
)
def test_targets_that_need_one_rule_each(seed, family):
    trial = random_targets.trial(seed, family)
    assert trial["converged"]
    assert min(trial["ours"]) > 1e-4


@pytest.mark.slow
def test_a_spike_that_the_pilots_have_left_and_that_a_profile_steps_over():
    """It holds 2% of the mass of this weak mixture, and is a thousandth as wide as the rest."""
    trial = random_targets.examine(random_targets.any_target(1103, "nonlinear"), [1103, 0], {})
    assert trial["converged"]
    assert min(trial["ours"]) > 1e-4


def test_the_examiner_notices_a_short_tail_and_a_wrong_weight():
    rng = np.random.default_rng(0)
    target = next(t for seed in range(99) if len((t := random_target(seed, {2: 1})).modes) == 2)
    examiner, draws = random_targets.Examiner(target, rng), target.draw(rng, 2048)
    assert min(examiner.p_values(draws)) > 1e-3
    assert examiner.p_values(draws[draws[:, 0].argsort()[60:]])[2] < 1e-4
    even = target._replace(modes=[mode._replace(log_weight=np.log(0.5)) for mode in target.modes])
    assert examiner.p_values(even.draw(rng, 2048))[3] < 1e-4


@pytest.mark.slow
def test_a_core_that_a_profile_of_its_halo_spans_is_filled_or_the_run_says_no():
    trial = random_targets.examine(random_target(20262175), 20262175, {"max_warmup_steps": 100})
    assert not trial["converged"] or min(trial["ours"]) > 1e-4
