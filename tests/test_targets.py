import sys
import types

import numpy as np
import pytest
import tensorflow as tf
from helpers import SMALL, assert_means
from inference_gym import using_tensorflow as gym
from scipy import integrate

import tfp_nested_rhat as nr
from tfp_nested_rhat.targets import _pharmacokinetics as pk

SIZES = {
    "rosenbrock": 2,
    "eight_schools": 10,
    "german_credit": 25,
    "pharmacokinetics": 45,
    "bimodal": 100,
    "item_response": 501,
}


@pytest.fixture
def german(outside_data):
    return outside_data / "german.data-numeric"


def build(name, request):
    return getattr(nr.targets, name)(*[request.getfixturevalue("german")] if name == "german_credit" else [])


def truth(model):
    identity = model.sample_transformations["identity"]
    return identity.ground_truth_mean, identity.ground_truth_standard_deviation


@pytest.mark.parametrize("name", SIZES)
def test_truth_and_starts_have_the_models_structure(name, request):
    model = build(name, request)
    assert isinstance(model, gym.targets.Model)
    assert sum(shape.num_elements() for shape in tf.nest.flatten(model.event_shape)) == SIZES[name]
    for moment in truth(model):
        assert tf.nest.map_structure(lambda x: tf.TensorShape(np.shape(x)), moment) == model.event_shape
    assert (
        np.isfinite(model.unnormalized_log_prob(model.start_distribution.sample(3, seed=[0, 0]))).tolist() == [True] * 3
    )


@pytest.mark.filterwarnings("ignore:.*transitions diverged")
@pytest.mark.parametrize("name", ["eight_schools", "german_credit", "pharmacokinetics"])
@pytest.mark.slow
def test_sampling_reaches_the_ground_truth(name, request):
    model = build(name, request)
    assert_means(nr.sample(model, seed=0, **SMALL), *(np.hstack(tf.nest.flatten(x)) for x in truth(model)))


def test_eight_schools_is_the_gyms_model_in_other_coordinates():
    model = nr.targets.eight_schools()
    x = model.start_distribution.sample(5, seed=[0, 0])
    effects = x["avg_effect"][:, None] + tf.exp(x["log_stddev"])[:, None] * x["std_school_effects"]
    centred = {"avg_effect": x["avg_effect"], "log_stddev": x["log_stddev"], "school_effects": effects}
    expected = gym.targets.EightSchools().unnormalized_log_prob(centred) + 8 * x["log_stddev"]
    np.testing.assert_allclose(model.unnormalized_log_prob(x), expected, rtol=1e-5)
    mean, stddev = truth(model)
    found = mean["avg_effect"], stddev["avg_effect"] ** 2, mean["log_stddev"]
    np.testing.assert_allclose(found, [5.7990, 29.672, 2.4506], rtol=3e-5)


def test_bimodal_moments_and_weights():
    model = nr.targets.bimodal()
    np.testing.assert_allclose(truth(model), [[2] * 100, [22**0.5] * 100])
    low, high = model.unnormalized_log_prob(tf.constant([[-5.0], [5.0]]) * tf.ones(100))
    assert float(high - low) == pytest.approx(np.log(7 / 3), abs=1e-4)


@pytest.mark.parametrize(
    ("k1", "k2"), [(1.0, 0.3), (0.2, 0.9), (0.5, 0.5), (0.5, 0.5 + 1e-9), (0.5, 0.52), (40.0, 0.3)]
)
def test_closed_form_matches_an_ode_solver(k1, k2):
    state, expected = np.zeros(2), []
    for _ in range(3):
        solution = integrate.solve_ivp(
            lambda _, m: [-k1 * m[0], k1 * m[0] - k2 * m[1]],
            (0, 12),
            state + np.array([pk.DOSE, 0]),
            t_eval=[*pk.HOURS_AFTER_DOSE, 12],
            rtol=1e-10,
            atol=1e-12,
        )
        state = solution.y[:, -1]
        expected.append(solution.y[1, :-1])
    np.testing.assert_allclose(pk.central_mass(*tf.constant([k1, k2], tf.float64)), expected, rtol=1e-7)


@pytest.mark.parametrize("gap", [0, 1e-7, -1e-7, 1e-4, -1e-2, 0.1])
def test_float32_gradient_is_stable_as_the_rates_meet(gap):
    def total(rates):
        return tf.reduce_sum(tf.math.log(pk.central_mass(rates[0], rates[1])))

    rates = np.array([0.5, 0.5 + gap])
    expected = [(total(tf.constant(rates + h)) - total(tf.constant(rates - h))) / 2e-5 for h in 1e-5 * np.eye(2)]
    with tf.GradientTape() as tape:
        variable = tf.Variable(rates, dtype=tf.float32)
        value = total(variable)
    np.testing.assert_allclose(tape.gradient(value, variable), expected, rtol=1e-4)


def resaved(german, separator, newline="\n", encoding="utf-8"):
    return newline.join(separator.join(line.split()) for line in german.read_text().splitlines()).encode(encoding)


@pytest.mark.parametrize(
    "form",
    [
        (",", "\r\n", "utf-8-sig"),
        ("\t", "\n\n", "utf-8"),
        ("\t", "\r\n", "utf-16"),
        (";", "\r", "utf-8"),
        (", ", ",\n", "ascii"),
    ],
)
def test_german_credit_as_people_save_it(german, tmp_path, form):
    (tmp_path / "copy").write_bytes(resaved(german, *form))
    weights = np.linspace(-1, 1, 25, dtype=np.float32)
    table = np.loadtxt(german)
    logits = (table[:, :-1] - table[:, :-1].mean(0)) / table[:, :-1].std(0) @ weights[:-1] + weights[-1]
    expected = np.sum((table[:, -1] - 1) * logits - np.logaddexp(0, logits))
    assert float(nr.targets.german_credit(tmp_path / "copy").log_likelihood(weights)) == pytest.approx(
        expected, rel=1e-5
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda _: b"A11 6 A34 A43 1169\n", "non-numeric `german.data`"),
        (lambda data: data[:5040], "values on line .* cut off"),
        (lambda data: b"\n".join(data.splitlines()[:900]), "900 rows .* cut off"),
        (lambda _: b"", "0 rows"),
        (lambda _: b"<html>Not found</html>", "'<html>Not' on line 1"),
        (lambda data: data.replace(b"1", b"3", 1), "differs from the UCI data in column 1"),
    ],
)
def test_damaged_german_credit(german, tmp_path, damage, message):
    (tmp_path / "copy").write_bytes(damage(german.read_bytes()))
    with pytest.raises(ValueError, match=message):
        nr.targets.german_credit(tmp_path / "copy")


def test_german_credit_as_numpy_saves_it(german, tmp_path):
    np.savetxt(tmp_path / "copy", np.loadtxt(german))
    found, expected = (nr.targets.german_credit(p).log_likelihood(tf.ones(25)) for p in (tmp_path / "copy", german))
    assert found == expected


def test_german_credit_through_the_gyms_loader(german, monkeypatch):
    rows = [{"features": row[:-1], "label": 2 - row[-1]} for row in np.loadtxt(german)]
    datasets = types.SimpleNamespace(load=lambda _: {"train": rows}, as_numpy=lambda x: x)
    monkeypatch.setitem(sys.modules, "tensorflow_datasets", datasets)
    weights = tf.linspace(-1.0, 1.0, 25)
    found, expected = (nr.targets.german_credit(path).unnormalized_log_prob(weights) for path in (None, german))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_german_credit_that_cannot_be_had(monkeypatch, tmp_path):
    def offline(_):
        raise ConnectionError("no route")

    with pytest.raises(FileNotFoundError, match="is not a file"):
        nr.targets.german_credit(tmp_path / "absent")
    monkeypatch.setitem(sys.modules, "tensorflow_datasets", types.SimpleNamespace(load=offline))
    with pytest.raises(OSError, match=r"could not be downloaded .*no route.*path="):
        nr.targets.german_credit()
    monkeypatch.setitem(sys.modules, "tensorflow_datasets", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[datasets\]'"):
        nr.targets.german_credit()
