import json
import pickle
import threading

import arviz as az
import numpy as np
import pandas as pd
import pytest
import stanli
from conjugate import NEW_X, OTHER_Y, Posterior, X, Y, assert_agrees_with_nuts, log_likelihood
from helpers import assert_shares, python

import tfp_nested_rhat as nr
from tfp_nested_rhat._models.stan import workers

pytestmark = pytest.mark.both_environments
PROGRAM = """
data { int N; vector[N] x, y; }  // größe ~ cm
parameters { real a, b; real<lower=0> variance; }
transformed parameters { real sd = sqrt(variance); }
model { variance ~ inv_gamma(3, 1e4); y ~ normal(a + b * (x - 170), sd); }
generated quantities {
  array[N] real y_rep = normal_rng(a + b * (x - 170), sd);
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | a + b * (x[n] - 170), sd);
  real one = 1, endless = positive_infinity(), sometimes = log(b > 12);
}
"""
DATA = {"N": len(X), "x": X, "y": Y}
JSON = json.dumps({name: np.asarray(x).tolist() for name, x in DATA.items()}, indent=1)
MATRIX = "data { matrix[2, 3] m; real r; } parameters { real z; } model { z ~ normal(m[1, 2] + (r > 0), 1); }"


@pytest.fixture(scope="module")
def sampler():
    return nr.Sampler(nr.from_stan(PROGRAM, DATA))


@pytest.fixture(scope="module")
def result(sampler):
    return sampler.run(seed=0)


def test_closed_form(result):
    Posterior(Y).check(result)
    assert list(result.draws)[:6] == ["a", "b", "variance", "sd", "y_rep", "log_lik"]
    assert result.draws["a"].dtype == np.float64
    Posterior(Y).check_predictions(X, result.draws["y_rep"])


def test_constant_and_infinite_quantities_are_kept_and_fail_nothing(result):
    status = result.diagnosis.status
    assert (status["one"], status["endless"], status["sometimes"]) == (nr.Status.CONSTANT, *[nr.Status.UNTESTED] * 2)
    assert np.array_equal(np.isinf(result.draws["sometimes"]), result.draws["b"] <= 12)
    assert "Not finite, and so not tested: 2 of" in str(result)
    assert np.isnan(result.summary().loc["endless", "mean"])


def test_a_generated_quantity_that_fails_spoils_no_parameter():
    program = "parameters { real z; } model { z ~ std_normal(); } generated quantities { int k = poisson_rng(z + 2); }"
    with pytest.warns(UserWarning, match="'k'.* are NaN"):
        draws = nr.sample(nr.from_stan(program), seed=0).require_converged().draws
    assert np.array_equal(np.isnan(draws["k"]), draws["z"] <= -2) and np.any(draws["z"] < -2)


def test_the_export_takes_the_generated_quantities_that_are_named(result):
    data = result.to_arviz(chains="superchains", log_likelihood={"y": "log_lik"}, posterior_predictive="y_rep")
    np.testing.assert_allclose(data.log_likelihood["y"].to_numpy().reshape(2048, -1), log_likelihood(result, Y))
    assert list(data.posterior_predictive) == ["y_rep"] and not {"y_rep", "log_lik"} & set(data.posterior)
    assert list(data.observed_data) == ["y"] and np.array_equal(data.observed_data["y"], Y)
    with pytest.raises(ValueError, match=r"`log_likelihood` is True.*'log_lik'"):
        result.to_arviz(log_likelihood=True)
    with pytest.raises(ValueError, match=r"`posterior_predictive` names \['y_new'\]"):
        result.to_arviz(posterior_predictive="y_new")


def elpd(data):
    found = az.loo(data, reff=1)
    return found.elpd_loo if az.__version__.startswith("0.") else found.elpd


def test_loo_and_the_diagnosis_of_stans_own_draws(result):
    fit = stanli.Model(stan_code=PROGRAM, data=DATA).sample(seed=0, samples=2000, refresh=0)
    posterior = {name: fit.draws(name) for name in ("a", "b", "variance")}
    groups = {"posterior": posterior, "log_likelihood": {"y": fit.draws("log_lik")}}
    theirs = az.from_dict(**groups) if az.__version__.startswith("0.") else az.from_dict(groups)
    ours = result.to_arviz(chains="superchains", log_likelihood="log_lik")
    # Each estimate has a variance of about the effective number of parameters, 3, over the number of draws.
    assert abs(elpd(ours) - elpd(theirs)) < 4.5 * (2 * 3 / 2048) ** 0.5
    found = nr.diagnose(theirs, 4)
    assert found.converged and found.used_classic_rule
    assert float(found.mean["b"]) == pytest.approx(fit["b"].mean())


def test_predictions_for_new_rows(result):
    model = nr.from_stan(PROGRAM, {"N": 3, "x": NEW_X, "y": np.zeros(3)})
    Posterior(Y).check_predictions(NEW_X, pickle.loads(pickle.dumps(result)).predict(model, seed=0)["y_rep"])
    with pytest.raises(ValueError, match="parameters \\['z'\\], which the draws lack"):
        result.predict(nr.from_stan(MATRIX, {"m": np.ones([2, 3]), "r": 1}))


def test_refits_and_data_that_change_in_place(sampler, result):
    Posterior(OTHER_Y).check(sampler.run(data={"y": pd.Series(OTHER_Y)}, seed=1))
    assert np.array_equal(sampler.run(seed=0).draws["y_rep"], result.draws["y_rep"])
    with pytest.raises(ValueError, match=r"`data` has \['Y'\]"):
        sampler.run(data={"Y": Y})
    reused = nr.Sampler(nr.from_stan(PROGRAM, data := DATA | {"y": Y.copy()}))
    data["y"][:] = OTHER_Y
    Posterior(OTHER_Y).check(reused.run(seed=2))


def test_checkpoints_notice_other_data(sampler, result, tmp_path):
    for _ in range(2):
        assert np.array_equal(sampler.run(seed=0, checkpoint_dir=tmp_path).draws["y_rep"], result.draws["y_rep"])
    with pytest.raises(ValueError, match="the model or its data differ"):
        sampler.run(seed=0, data={"y": OTHER_Y}, checkpoint_dir=tmp_path)


def test_start_points_in_the_models_own_space(sampler, result):
    starts = {name: x[0, :16] for name, x in result.draws.items()}
    Posterior(Y).check(sampler.run(starts, seed=3))
    with pytest.raises(ValueError, match="starting value for variance"):
        sampler.run(starts | {"variance": -np.ones(16)})
    with pytest.raises(ValueError, match="the parameters of `model` are"):
        sampler.run({"a": np.ones(16)})


def test_a_bridgestan_model_or_anything_like_it(result):
    class Like:
        def __getattr__(self, name):
            return getattr(model, name)

    model = stanli.bridgestan_model(stan_code=PROGRAM, data=DATA)
    for given in model, Like():
        assert np.array_equal(nr.sample(nr.from_stan(given), seed=0).draws["y_rep"], result.draws["y_rep"])
    Posterior(OTHER_Y).check(nr.sample(nr.from_stan(model), data={"y": OTHER_Y}, seed=1))


def test_draws_are_the_same_in_other_processes_and_from_other_threads(sampler, result, monkeypatch):
    found = []
    thread = threading.Thread(target=lambda: found.append(sampler.run(seed=0)))
    thread.start()
    thread.join()
    sent, send = [], workers._Worker.send
    monkeypatch.setattr(workers, "_EXCHANGE", 1e-9)
    monkeypatch.setattr(workers.machine, "num_cores", lambda: 2)
    monkeypatch.setattr(workers._Worker, "send", lambda self, *request: (sent.append(request[0]), send(self, *request)))
    found.append(sampler.run(seed=0))
    assert "run" in sent
    assert [np.array_equal(x.draws["y_rep"], result.draws["y_rep"]) for x in found] == [True, True]
    workers._workers[0]._process.kill()
    with pytest.raises(RuntimeError, match="crashed or was killed"):
        sampler.run(seed=0)
    assert sampler.run(seed=0).converged


def test_ctrl_c_returns_what_there_is(sampler):
    def interrupt(check):
        raise KeyboardInterrupt

    with pytest.warns(nr.ConvergenceWarning, match="Interrupted"):
        stopped = sampler.run(seed=0, callback=interrupt)
    Posterior(Y).check(sampler.run(resume=stopped))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_from_any_editor(tmp_path, encoding, newline):
    for name, text in ("my {model}.stan", PROGRAM), ("data.json", JSON):
        (tmp_path / name).write_text(text, encoding, newline=newline)
    point = np.array([[3400.0, 12, 9]])
    found = nr.from_stan(str(tmp_path / "my {model}.stan"), tmp_path / "data.json").value_and_gradient(point)[0]
    assert found == stanli.Model(stan_code=PROGRAM, data=DATA).log_prob_grad(point[0])[0]


@pytest.mark.parametrize(
    ("r", "mean"), [("Inf", 3), ("-Inf", 2), ('"Inf"', 3), ("Infinity", 3), ("NaN", 2), ("1e2", 3)]
)
def test_special_numbers_as_cmdstan_reads_them(r, mean):
    for data in f'{{"m": [[1, 2, 3], [4, 5, 6]], "r": {r}}}', {"m": [[1, 2, 3], [4, 5, 6]], "r": float(r.strip('"'))}:
        assert nr.from_stan(MATRIX, data).value_and_gradient(np.zeros([1, 1]))[1][0] == mean


def test_includes_are_found_beside_the_program(tmp_path):
    (tmp_path / "prior.stan").write_text("z ~ normal(4, 1);")
    (tmp_path / "main.stan").write_text("parameters { real z; }\nmodel {\n#include prior.stan\n}")
    assert nr.from_stan(tmp_path / "main.stan").value_and_gradient(np.zeros([1, 1]))[1][0] == 4


@pytest.mark.parametrize(
    ("program", "data", "words"),
    [
        ("parameters { real x } model {}", None, 'Expected ";" after variable declaration'),
        ("parameters { int k; } model {}", None, "integers"),
        ("model {}", None, "no parameters"),
        (PROGRAM, {"N": 20, "x": X}, "unknown data variable y"),
        (PROGRAM, DATA | {"N": 20.5}, "int variable contained non-int values"),
        (PROGRAM, DATA | {"y": np.ma.masked_less(Y, 3400)}, "masked array"),
        (PROGRAM, DATA | {"y": np.r_[np.nan, Y[1:]]}, r"Random variable\[1\] is nan"),
        (PROGRAM, '{"N": 1, "N": 2}', "'N' twice"),
        (PROGRAM, '{"N": 1,', "is not Stan's JSON"),
        (MATRIX, {"m": np.ones([3, 2]), "r": 0}, r"dims declared=\(2,3\); dims found=\(3,2\)"),
        (MATRIX, {"m": np.ones(6), "r": 0}, r"dims found=\(6\)"),
        (MATRIX, {"m": [[1, 2, 3], [4]], "r": 0}, "unequal length"),
    ],
    ids=range(12),
)
def test_mistakes_are_told_in_stans_words(program, data, words):
    with pytest.raises(ValueError, match=words):
        nr.sample(nr.from_stan(program, data))


def test_a_model_without_its_reader_or_its_extra():
    for model in "model.stan", PROGRAM, stanli.bridgestan_model(stan_code=PROGRAM, data=DATA):
        with pytest.raises(ValueError, match=r"nr\.from_stan\("):
            nr.sample(model)
    with pytest.raises(FileNotFoundError, match=r"`program` is 'absent\.stan'"):
        nr.from_stan("absent.stan")
    code = """
import sys, pytest, tfp_nested_rhat as nr
nr.sample(nr.from_stan("parameters { real z; } model { z ~ std_normal(); }"))
print(sorted({"tensorflow", "jax"} & set(sys.modules)))
for extra, module, argument in ("stan", "stanli", "model {}"), ("pymc", "pymc", None), ("numpyro", "numpyro", len):
    sys.modules[module] = None
    with pytest.raises(ImportError, match=rf"pip install '.\\[{extra}\\]'"):
        getattr(nr, f"from_{extra}")(argument)
"""
    assert python(code) == "[]\n"


@pytest.mark.slow
def test_constraints_against_stans_nuts():
    program = """
    data { array[3] int counts; array[12] vector[2] v; vector[8] u; }
    parameters {
      simplex[3] w; ordered[2] cuts; cholesky_factor_corr[2] L; matrix[2, 3] m; array[2] vector[2] r;
      real<lower=max(u)> top; real<lower=0, upper=top> inside;
    }
    model {
      counts ~ multinomial(w); cuts ~ normal(0, 1); L ~ lkj_corr_cholesky(2); v ~ multi_normal_cholesky([0, 0]', L);
      to_vector(m) ~ normal([1, 2, 3, 4, 5, 6], 1); r[1] ~ normal([1, 2], 1); r[2] ~ normal([3, 4], 1);
      u ~ uniform(0, top); top ~ exponential(1); inside ~ normal(0, 1);
    }
    generated quantities { matrix[2, 2] corr = L * L'; real total = sum(w); }
    """
    rng = np.random.default_rng(0)
    data = {"counts": [9, 0, 4], "v": rng.normal(size=(12, 1)) + rng.normal(0, 0.7, (12, 2)), "u": rng.random(8)}
    fit = stanli.Model(stan_code=program, data=data).sample(seed=0, samples=2500, refresh=0, delta=0.9)
    assert_agrees_with_nuts(nr.sample(nr.from_stan(program, data), seed=0), {x: fit.draws(x) for x in fit.variables})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["arma-arma11", "hmm_example-hmm_example"])
def test_programs_with_local_modes_against_stored_runs_of_nuts(outside_data, name):
    import stan_programs

    converged, *_, z = stan_programs.ours(name, 0, json.loads((outside_data / "stan" / "nuts.json").read_text())[name])
    assert converged and z < 4.5


@pytest.mark.slow
@pytest.mark.needs("relearning")
def test_scales_that_are_found_on_a_long_way_in_are_learned_again(outside_data):
    """The rats weigh hundreds of grams, and the starts are near 0."""
    import stan_programs

    sampler = nr.Sampler(nr.from_stan(*stan_programs.files("rats_data-rats_model")))
    assert np.mean([sampler.run(seed=seed).total_gradient_evals / 2048 for seed in range(5)]) < 100


@pytest.mark.needs("start_retries")
def test_starts_are_found_where_the_program_allows_few_of_the_usual_ones():
    """It allows one in 64, and no point near 0."""
    program = """parameters { vector[2] x; } model { if (min(x) < 1.5) reject("too low"); x ~ normal(2, 0.1); }"""
    sampler = nr.Sampler(nr.from_stan(program), num_subchains=16)
    for seed in range(3):
        assert_shares(sampler.run(seed=seed).require_converged().draws["x"].reshape(-1) < 2, 0.5)


@pytest.mark.slow
@pytest.mark.needs("few_turns")
def test_pilots_that_are_strewn_along_slow_ridges_do_not_each_take_a_turn():
    import stan_programs

    name = "simulated-growth_curves"
    converged, in_sequence, *_, z = stan_programs.ours(name, 0, stan_programs.references("held-out")[name])
    assert converged and in_sequence < 10_000 and z < 4.5
