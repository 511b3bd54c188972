"""ArviZ, plots, exports and TensorFlow pipelines."""

import json
import pickle
import sys

import arviz
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
import xarray
from helpers import SMALL, assert_same_rhat, disagreeing_draws, fold, normal_log_prob, oracle, python, wide_starts
from matplotlib.figure import Figure
from scipy import stats

import tfp_nested_rhat as nr


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    options = {"derived_fn": lambda theta: {"total": tf.reduce_sum(theta, -1)}, "num_results": 5, **SMALL}
    starts = {"theta": wide_starts()}
    callback = nr.tensorboard_callback(folder)
    return nr.sample(lambda theta: normal_log_prob(theta), starts, seed=0, callback=callback, **options), folder


@pytest.fixture
def result(logged):
    return logged[0]


def test_arviz_round_trip_through_netcdf(result, tmp_path):
    result.to_arviz().to_netcdf(tmp_path / "run.nc")
    data = arviz.from_netcdf(tmp_path / "run.nc")
    np.testing.assert_array_equal(data.posterior["theta"], np.swapaxes(result.draws["theta"], 0, 1))
    np.testing.assert_array_equal(data.sample_stats["lp"].T, result.stats["lp"])
    assert data.posterior["superchain"].to_numpy().tolist() == (np.arange(256) // 32).tolist()
    assert len(arviz.summary(data)) == 4
    shuffled = data.posterior.isel(chain=np.random.default_rng(0).permutation(256))
    for found in (nr.nested_rhat(data), nr.diagnose(shuffled).rhat, nr.nested_rhat(shuffled, 8)):
        assert_same_rhat(found["total"], oracle(result.derived["total"], 8), rtol=1e-4)


def test_xarray_axes_are_found_by_name():
    draws = disagreeing_draws(4, 2, 2, [3])
    array = xarray.DataArray(draws.T, {"superchain": ("chain", list("aabb"))}, ["school", "chain", "draw"], name="y")
    tree = xarray.DataTree.from_dict({"posterior": array.to_dataset()})
    for form in (array, [array], array.to_dataset(), tree, tree["posterior"]):
        assert_same_rhat(tf.nest.flatten(nr.nested_rhat(form))[0], oracle(draws, 2))
    assert_same_rhat(nr.nested_rhat(array, 4), oracle(draws, 4))
    with pytest.raises(ValueError, match="needs both 'chain' and 'draw'"):
        nr.nested_rhat(array.isel(draw=0))
    with pytest.raises(ValueError, match="'superchain' coordinate"):
        nr.nested_rhat(array.drop_vars("superchain"))
    with pytest.raises(ValueError, match="no posterior group"):
        nr.nested_rhat(xarray.DataTree.from_dict({"prior": array.to_dataset()}))


def test_axis_arguments():
    draws = disagreeing_draws(5, 2, 3, [4])
    swapped = np.swapaxes(draws, 0, 1)
    for axes in ({"chain_axis": 0}, {"draw_axis": 1}, {"chain_axis": 0, "draw_axis": 1}):
        assert_same_rhat(nr.nested_rhat(swapped, 2, **axes), oracle(draws, 2))
    traced = tf.function(lambda x: nr.diagnose(x, 2, chain_axis=-2, draw_axis=-1).rhat)
    assert_same_rhat(traced(draws.T), oracle(draws, 2))
    for grouping in ({"num_superchains": 2}, {"superchain_ids": [0, 0, 0, 1, 1, 1]}):
        with pytest.raises(ValueError, match="chain_axis=0"):
            nr.nested_rhat(swapped, **grouping)
    with pytest.raises(ValueError, match="must be different axes"):
        nr.nested_rhat(draws, 2, chain_axis=0, draw_axis=-3)


def test_table_json_and_gate(result):
    draws = {"a": disagreeing_draws(1, 8, 32, [2], disagreement=2), "b": np.repeat([np.arange(8.0)], 32, axis=1)}
    diagnosis = nr.diagnose(draws, 8)
    assert_same_rhat(diagnosis.to_pandas().loc["a[1]", "rhat"], oracle(draws["a"], 8)[1])
    document = json.loads(diagnosis.to_json(), parse_constant=pytest.fail)
    assert (document["converged"], document["reason"], document["num_subchains"]) == (False, "STUCK", 32)
    assert {"name": "b", "status": "STUCK", "rhat": None}.items() <= document["quantities"][2].items()

    assert result.require_converged() is result
    with pytest.raises(nr.NotConvergedError, match="not moved in b") as caught:
        diagnosis.require_converged()
    assert pickle.loads(pickle.dumps(caught.value)).diagnosis.reason == nr.Status.STUCK
    with pytest.raises(tf.errors.InvalidArgumentError, match="Not converged"):
        tf.function(lambda x: nr.diagnose(x, 8).require_converged())(draws)
    with pytest.raises(ValueError, match="XLA drops assertions"):
        tf.function(lambda x: nr.diagnose(x, 8).require_converged(), jit_compile=True)(draws)


def test_history_reaches_tensorboard(logged):
    result, folder = logged
    events = [tf.compat.v1.Event.FromString(x.numpy()) for x in tf.data.TFRecordDataset(list(folder.iterdir()))]
    found = {e.step: tf.make_ndarray(v.tensor) for e in events for v in e.summary.value if v.tag.endswith("/max_rhat")}
    assert found == pytest.approx({check.num_steps: check.max_rhat for check in result.history})


@pytest.mark.slow
def test_saved_model_runs_without_this_package(tmp_path):
    @tf.function(input_signature=[tf.TensorSpec([8, 3]), tf.TensorSpec([], tf.int32)])
    def fit(start_points, num_steps):
        reducer = nr.NestedRhatReducer(8, num_burnin_steps=num_steps)
        kernel = tfp.experimental.mcmc.WithReductions(nr.chees_hmc(normal_log_prob, 0.1, num_steps), reducer)
        state = nr.init_superchains(start_points, 32)
        _, results = tfp.experimental.mcmc.step_kernel(num_steps + 1, state, None, kernel, True, seed=[0, 0])
        return reducer.diagnose(results.reduction_results, alpha=1e-3)

    module = tf.Module()
    module.fit = fit
    tf.saved_model.save(module, tmp_path)
    code = """
import sys, tensorflow as tf
model = tf.saved_model.load(sys.argv[1])
print([bool(model.fit(tf.reshape(tf.range(24.0), [8, 3]), n).converged) for n in (0, 100)])
assert not {"tfp_nested_rhat", "tensorflow_probability"} & set(sys.modules)
"""
    assert python(code, tmp_path).strip() == "[False, True]"


def test_dataset_folded_in_two_halves_with_a_checkpoint_between(tmp_path):
    def draw(i):
        return {"x": tf.random.stateless_normal([16, 2], tf.stack([i, 0]), dtype=tf.float64)}

    reducer, dataset = nr.NestedRhatReducer(4), tf.data.Dataset.range(200).map(draw)

    def reduce(dataset, state):
        return dataset.reduce(state, lambda state, x: reducer.one_step(x, state))

    half = reduce(dataset.take(100), reducer.initialize(draw(0)))
    tf.train.Checkpoint(state=tf.nest.map_structure(tf.Variable, half)).write(tmp_path / "state")
    restored = tf.nest.map_structure(tf.Variable, reducer.initialize(draw(0)))
    tf.train.Checkpoint(state=restored).read(tmp_path / "state").assert_consumed()
    draws = np.array([x["x"] for x in dataset])
    assert_same_rhat(reducer.diagnose(restored).rhat["x"], oracle(draws[:100], 4))
    whole = reduce(dataset.skip(100), tf.nest.map_structure(tf.convert_to_tensor, restored))
    assert_same_rhat(reducer.finalize(whole)["x"], oracle(draws, 4))
    assert_same_rhat(reducer.finalize(fold(reducer, {"x": draws[100:]}, half))["x"], oracle(draws, 4))


def test_refitting_on_new_data_does_not_retrace():
    loc, calls = tf.Variable(0.0), []
    sampler = nr.Sampler(lambda x: calls.append(x) or normal_log_prob(x - loc), **SMALL)
    for value in (0.0, 30.0):
        loc.assign(value)
        assert np.all(abs(sampler.run(wide_starts(), seed=0).diagnosis.mean - value) < 4.5 / 16)
    assert len(calls) == 1


@pytest.mark.slow
def test_importing_asks_for_no_extra():
    """TensorFlow loads some extras by itself, so this watches what the package asks for, and not what is loaded."""
    code = """
import builtins, importlib, sys
import tensorflow, tensorflow_probability
asked = set()

def watched(load):
    def watch(name, *arguments, **options):
        if sys._getframe(1).f_globals.get("__name__", "").startswith("tfp_nested_rhat"):
            asked.add(name.split(".")[0])
        return load(name, *arguments, **options)
    return watch

builtins.__import__, importlib.import_module = watched(builtins.__import__), watched(importlib.import_module)
import tfp_nested_rhat
from tfp_nested_rhat import *
print(*sorted(asked - sys.stdlib_module_names), *{"plots", "targets", "theory"} & set(vars(tfp_nested_rhat)))
"""
    assert python(code).split() == ["numpy", "scipy", "tensorflow", "tensorflow_probability", "tfp_nested_rhat"]


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("arviz", "arviz", lambda result: result.to_arviz()),
        ("pandas", "pandas", lambda result: result.diagnosis.to_pandas()),
        ("matplotlib.pyplot", "plots", lambda result: nr.plots.warmup(result)),
        ("tensorboard", "tensorboard", lambda _: nr.tensorboard_callback("logs")),
    ],
)
def test_a_missing_extra_gives_the_install_command(result, monkeypatch, module, extra, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install '\.\[{extra}\]'"):
        use(result)


def plotted(plot, *arguments, **options):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax, {line.get_label(): line for line in ax.lines}


def test_warmup_plot(result):
    _, lines = plotted(nr.plots.warmup, result)
    assert lines["warmup ends"].get_xdata()[0] == result.num_warmup_steps
    for index, m in [(0, 16), (-1, 32)]:
        f = stats.f.isf(float(result.diagnosis.p_value_cutoff), 7, 8 * (m - 1)) * (1 + m * 1e-4)
        assert lines["about the most that passes"].get_ydata()[index] == pytest.approx(np.sqrt(1 + f / m) - 1)


@pytest.mark.parametrize("n", [1, 10])
def test_rhat_plot_has_failures_outside_its_band_and_names_as_text(n):
    draws = disagreeing_draws(n, 8, 32, [5], disagreement=0)
    draws[:, :64, 1] += 2
    draws[0, 0, 2], draws[..., 3] = np.nan, 0
    ax, lines = plotted(nr.plots.rhat, nr.diagnose({r"$\bad$": draws}, 8, alpha=1e-3))
    high = ax.patches[0].get_data().values
    assert lines["fails"].get_xdata().tolist() == [1]
    assert lines["fails"].get_ydata()[0] > high[1]
    assert np.all(lines["passes"].get_ydata() < high[[0, 4]])
    assert lines["stuck or not finite"].get_xdata().tolist() == [2]


def test_superchain_plot_shows_the_worst_quantity(result):
    draws = disagreeing_draws(1, 8, 32, [3], disagreement=0)
    draws[:, :64, 2] += 2
    ax, lines = plotted(nr.plots.superchains, {r"$\bad$": draws}, 8)
    assert ax.get_ylabel() == r"$\bad$[2]"
    np.testing.assert_array_equal(lines["chains"].get_ydata(), draws[0, :, 2])
    assert plotted(nr.plots.superchains, result, quantity="total")[0].get_ylabel() == "total"
    with pytest.raises(ValueError, match=r"must be one of theta\[0\]"):
        nr.plots.superchains(result, quantity="phi")
