"""The two promises: programs written against commit 25568bd keep working, and what it stored still opens.

Only public names are used, so these tests pass under that commit too. Add to them, and never loosen them.
"""

import dataclasses
import inspect
import json
import operator
import shutil
from pathlib import Path

import arviz
import numpy as np
import pytest
import tensorflow as tf
from helpers import assert_means, assert_same_rhat, disagreeing_draws, fold, oracle
from released.v1 import write as v1

import tfp_nested_rhat as nr

V1 = Path(v1.__file__).parent
ANY = object()
QUANTILES = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99)

SIGNATURES = {
    "init_superchains": "start_points, num_subchains",
    "nested_rhat": """chains_states, num_superchains=None, *, superchain_ids=None, method="identity",
        independent_chain_ndims=1, draw_axis=None, chain_axis=None""",
    "nested_rhat_threshold": "num_subchains, tolerance=1e-4",
    "NestedRhatReducer": """num_superchains, *, num_burnin_steps=0, num_steps_between_results=0, transform_fn=None,
        independent_chain_ndims=1""",
    "NestedRhatReducer.initialize": "self, initial_chain_state, initial_kernel_results=None",
    "NestedRhatReducer.one_step": "self, new_chain_state, current_reducer_state, previous_kernel_results=None",
    "NestedRhatReducer.finalize": "self, final_reducer_state",
    "NestedRhatReducer.diagnose": "self, state, *, tolerance=1e-4, alpha=0.05",
    "NestedRhatReducer.merge": "self, states, *, strategy=None, worker_timeout=600",
    "chees_hmc": "target_log_prob_fn, step_size, num_adaptation_steps",
    "diagnose": """chains_states, num_superchains=None, *, superchain_ids=None, tolerance=1e-4, alpha=0.05,
        independent_chain_ndims=1, draw_axis=None, chain_axis=None""",
    "Diagnosis.require_converged": "self",
    "Diagnosis.to_pandas": "self",
    "Diagnosis.to_json": "self",
    "NotConvergedError": "diagnosis",
    "multivariate_nested_rhat": "chains_states, num_superchains=None, *, num_permutations=999, **layout",
    "local_nested_rhat": "chains_states, num_superchains=None, *, quantiles=QUANTILES, tolerance=1e-4, **layout",
    "Sampler": """model, *, num_superchains=16, num_subchains=128, num_results=1, target_ess=None,
        max_num_results=10_000, max_warmup_steps=2000, num_warmup_steps=None, bijector=None, kernel=ANY,
        derived_fn=None, keep_draws=True, tolerance=1e-4, alpha=0.05, jit_compile=True, progress=None, callback=None,
        strategy=None, worker_timeout=600, checkpoint_dir=None, checkpoint_interval=5""",
    "Sampler.run": "self, start_points=None, *, seed=None, resume=None, callback=None, checkpoint_dir=None",
    "sample": "model, start_points=None, *, seed=None, **options",
    "Result.require_converged": "self",
    "Result.to_arviz": "self",
    "tensorboard_callback": "log_dir",
    "plots.rhat": "diagnosis, ax=None",
    "plots.superchains": "chains_states, num_superchains=None, *, quantity=None, ax=None, **layout",
    "plots.warmup": "result, ax=None",
    "targets.bimodal": "",
    "targets.eight_schools": "",
    "targets.german_credit": "path=None",
    "targets.item_response": "",
    "targets.pharmacokinetics": "",
    "targets.rosenbrock": "",
    "theory.classic_max_delta": "start_bias, delta_prime",
    "theory.classic_min_start_variance": "start_bias, delta, delta_prime",
    "theory.classic_squared_bias": "time, start_bias",
    "theory.classic_variance_ratio": "time, start_bias, start_variance",
    "theory.min_start_variance": "start_bias, num_subchains, delta, delta_prime",
    "theory.squared_bias": "time, start_bias",
    "theory.stationary_rhat_bound": "num_subchains, num_draws, ess_per_chain",
    "theory.variance_ratio": "time, start_variance, num_subchains",
    "theory.warmup_time": "start_variance, tolerance=1e-4",
}


def breaks(released, function):
    """The parameters for which a call that was right for the `released` ones could now go wrong."""
    old, new = (inspect.signature(f).parameters for f in (eval(f"lambda {' '.join(released.split())}: 0"), function))
    broken = [n for n, p in new.items() if n not in old and p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    for place, (name, was) in enumerate(old.items()):
        now = new.get(name)
        if now is None:
            kept = False
        elif was.kind is was.POSITIONAL_OR_KEYWORD:
            kept = now.kind is was.kind and list(new).index(name) == place
        else:
            kept = now.kind in (was.kind, was.POSITIONAL_OR_KEYWORD)
        if kept and was.default is not was.empty:
            kept = now.default is not now.empty if was.default is ANY else now.default == was.default
        if not kept:
            broken.append(name)
    return broken


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, new=0, *, newer=0, c=2, d=5: 0, []),
        (lambda a, b=1, *, d=0: 0, ["c"]),
        (lambda x, b=1, *, c=2, d=0: 0, ["x", "a"]),
        (lambda a, new=0, b=1, *, c=2, d=0: 0, ["b"]),
        (lambda a, *, b=1, c=2, d=0: 0, ["b"]),
        (lambda a, b=1, *, c=3, d=0: 0, ["c"]),
        (lambda a, b=1, *, c=2, d, new: 0, ["new", "d"]),
    ],
)
def test_only_additions_pass_for_the_same_signature(function, broken):
    assert breaks("a, b=1, *, c=2, d=ANY", function) == broken


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    assert breaks(SIGNATURES[name], operator.attrgetter(name)(nr)) == []


def test_star_import_and_base_classes():
    names = {name for name in SIGNATURES if "." not in name} | {"ConvergenceWarning", "Diagnosis", "Result", "Status"}
    assert names <= set(nr.__all__)
    assert issubclass(nr.ConvergenceWarning, UserWarning)
    assert issubclass(nr.NotConvergedError, RuntimeError)


def test_status_codes():
    codes = {"OK": 0, "CONSTANT": 10, "UNCONFIRMED": 20, "DRIFTING": 30, "SPREAD": 40, "LOCATION": 50}
    codes |= {"TOO_SMALL": 60, "STUCK": 70, "NOT_FINITE": 80}
    assert {name: nr.Status[name] for name in codes} == codes


def assert_begin_with(fields, released):
    assert list(fields)[: len(released.split())] == released.split()


def test_fields_of_the_verdict_and_its_variants():
    draws = disagreeing_draws(2, 8, 4, [2])
    diagnosis = nr.diagnose(draws, 8)
    assert_begin_with(
        diagnosis._fields,
        """converged reason status rhat nonstationary_variance nonstationary_variance_bound p_value spread_p_value mean
        stddev mcse ess p_value_cutoff threshold used_classic_rule num_superchains num_subchains num_draws tolerance
        alpha""",
    )
    assert_begin_with(
        diagnosis.to_pandas().columns,
        "status mean stddev mcse ess rhat nonstationary_variance nonstationary_variance_bound p_value spread_p_value",
    )
    assert nr.NotConvergedError(diagnosis).diagnosis is diagnosis
    assert_begin_with(nr.multivariate_nested_rhat(draws, 8, num_permutations=9)._fields, "rhat direction p_value")
    assert_begin_with(nr.local_nested_rhat(draws, 8)._fields, "quantiles rhat max_rhat p_value")


def test_fields_of_the_reducer_and_its_state():
    reducer = nr.NestedRhatReducer(4, num_burnin_steps=2, num_steps_between_results=3, transform_fn=abs)
    settings = "num_superchains num_burnin_steps num_steps_between_results transform_fn independent_chain_ndims"
    assert [getattr(reducer, name) for name in settings.split()] == [4, 2, 3, abs, 1]
    state = reducer.initialize(nr.init_superchains(np.arange(4.0), 3))
    assert_begin_with(state._fields, "step moments")
    assert_begin_with(state.moments._fields, "count origin offset spread")


def test_fields_of_a_result(tmp_path):
    result = reopened("plain", tmp_path)
    assert_begin_with(
        [field.name for field in dataclasses.fields(nr.Result)],
        "draws derived stats diagnosis history num_warmup_steps num_gradient_evals num_divergences num_stuck_chains",
    )
    assert_begin_with(
        result.history[0]._fields,
        """stage num_steps num_gradient_evals passed p_value drift_p_value max_rhat worst_quantity step_size
        acceptance_rate num_divergences num_stuck_chains""",
    )
    assert result.converged is True


def test_fields_of_a_target():
    model = nr.targets.rosenbrock()
    assert (model.start_distribution.event_shape, model.initial_step_size) == ([2], 1)
    assert np.shape(model.sample_transformations["identity"].ground_truth_mean) == (2,)


def reopened(name, tmp_path, stored=None):
    """The result of repeating a call, on a copy of the checkpoints that it left."""
    checks = []
    result = v1.run(name, shutil.copytree(V1 / (stored or name), tmp_path / "run"), callback=checks.append)
    # With the same seed, a run that ignored its checkpoint could end with the same draws.
    assert len(checks) == (len(result.history) - 2 if stored == "warming_up" else 0)
    return result


def assert_as_stored(result, name):
    found = v1.arrays(result)
    with np.load(V1 / f"{name}.npz") as stored:
        for key, array in stored.items():
            np.testing.assert_array_equal(found[key], array, key, strict=True)
    record = json.loads((V1 / f"{name}.json").read_text())
    assert [getattr(result, field) for field in v1.COUNTS] == [record[field] for field in v1.COUNTS]
    for check, was in zip(result.history, record["history"], strict=True):
        np.testing.assert_equal({field: getattr(check, field) for field in was}, was)
    assert_same_diagnosis(result.diagnosis, record["diagnosis"])


def assert_same_diagnosis(diagnosis, was):
    now = json.loads(diagnosis.to_json())
    assert now.keys() >= was.keys()
    for field in ("converged", "reason", "num_superchains", "num_subchains", "num_draws"):
        assert now[field] == was[field]
    rows = {row["name"]: row for row in now["quantities"]}
    for row in was["quantities"]:
        found = rows[row["name"]]
        assert found.keys() >= row.keys()
        assert (found["mean"], found["rhat"] - 1) == pytest.approx((row["mean"], row["rhat"] - 1), rel=1e-3)


def assert_right(result, name):
    if name == "joint":
        shares = np.array([3, 4, 7]) / 14
        assert_means(result, [3.5, *shares], [7**0.5 / 2, *np.sqrt(shares * (1 - shares) / 15)])
        np.testing.assert_allclose(result.derived["wait"], 1 / result.draws["rate"], rtol=1e-5)
    else:
        assert_means(result, v1.MEAN, v1.STDDEV)
        # The relative standard error of a normal's standard deviation, for one draw from each of 128 chains, is 1/16.
        np.testing.assert_allclose(np.std(result.draws, axis=(0, 1)), v1.STDDEV, rtol=4.5 / 16)


@pytest.mark.parametrize("name", ["plain", "joint", "chees"])
@pytest.mark.slow
def test_a_finished_run_comes_back_whole_and_can_be_resumed(name, tmp_path):
    result = reopened(name, tmp_path)
    assert_as_stored(result, name)
    longer = v1.sampler(name).run(resume=result)
    assert_right(longer, name)
    assert longer.num_gradient_evals > result.num_gradient_evals
    # The stored draws stay, unless the check of all six fails by chance and sends the run back to warmup.
    if longer.num_warmup_steps == result.num_warmup_steps:
        for key, array in v1.arrays(result).items():
            assert len(v1.arrays(longer)[key]) == 6
            np.testing.assert_array_equal(v1.arrays(longer)[key][:3], array, key)
    else:
        assert not next(check for check in longer.history[len(result.history) :] if check.stage == "draws").passed


def test_a_run_that_gave_up_comes_back_unconverged_and_can_be_resumed(tmp_path):
    with pytest.warns(nr.ConvergenceWarning):
        result = reopened("gave_up", tmp_path)
    assert_as_stored(result, "gave_up")
    assert_right(v1.sampler("plain").run(resume=result), "plain")


def test_a_run_stopped_during_warmup_goes_on_to_the_right_answer(tmp_path):
    result = reopened("plain", tmp_path, stored="warming_up")
    assert_right(result, "plain")
    # It is the run that "plain" finished, stopped at its second check.
    before = json.loads((V1 / "plain.json").read_text())["history"][:2]
    assert [check.max_rhat for check in result.history[:2]] == [check["max_rhat"] for check in before]


def test_a_stored_reducer_state_goes_on():
    reducer, draws = nr.NestedRhatReducer(4, num_burnin_steps=2), v1.reducer_draws()
    state = tf.nest.map_structure(tf.Variable, reducer.initialize({name: x[0] for name, x in draws.items()}))
    tf.train.Checkpoint(state=state).read(str(V1 / "reducer" / "state")).assert_consumed()
    later = fold(reducer, {name: x[7:] for name, x in draws.items()}, tf.nest.map_structure(tf.identity, state))
    for name, x in draws.items():
        assert_same_rhat(reducer.finalize(state)[name], oracle(x[2:7], 4), rtol=1e-5)
        assert_same_rhat(reducer.finalize(later)[name], oracle(x[2:], 4), rtol=1e-5)
        np.testing.assert_allclose(reducer.diagnose(later).mean[name], x[2:].mean(axis=(0, 1)), rtol=1e-5)


def test_a_netcdf_export_gives_the_diagnosis_of_its_run():
    data = arviz.from_netcdf(V1 / "joint.nc")
    assert_same_diagnosis(nr.diagnose(data), json.loads((V1 / "joint.json").read_text())["diagnosis"])
    with np.load(V1 / "joint.npz") as stored:
        assert_same_rhat(nr.nested_rhat(data)["shares"], oracle(stored["draws.shares"], 8), rtol=1e-4)


@pytest.mark.slow
def test_an_export_still_holds_all_that_it_did(tmp_path):
    was, now = arviz.from_netcdf(V1 / "joint.nc"), reopened("joint", tmp_path).to_arviz()
    for group in ("posterior", "sample_stats"):
        assert was[group].attrs.items() <= now[group].attrs.items()
        for name, array in was[group].data_vars.items():
            assert array.equals(now[group][name]), name
            assert array.attrs.items() <= now[group][name].attrs.items()
