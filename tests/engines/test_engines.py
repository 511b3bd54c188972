"""What every engine must do. Estimates are held to 4.5 standard errors."""

from pathlib import Path

import numpy as np
import pytest
from helpers import SMALL, assert_means, assert_shares, python, sampler_on, standard_normal, wide_starts
from scipy import stats

import tfp_nested_rhat as nr
from tfp_nested_rhat._base import machine


def test_the_draws_of_a_seed_do_not_depend_on_the_number_of_cores(engine, monkeypatch):
    draws = []
    for count in 1, 3:
        monkeypatch.setattr(machine, "num_cores", lambda count=count: count)
        draws.append(sampler_on(engine, standard_normal, num_superchains=8).run(wide_starts(), seed=0).draws)
    np.testing.assert_array_equal(*draws)


def test_heavy_tails(engine):
    sampler = sampler_on(engine, lambda xp, x: -xp.sum(xp.log1p(x * x), axis=-1), num_superchains=8)
    result, levels = sampler.run(wide_starts(), seed=0), np.array([0.01, 0.05, 0.95, 0.99])
    assert result.converged
    assert_shares(stats.cauchy.cdf(result.draws[0])[..., None] < levels, levels)


def test_two_modes(engine):
    def log_prob(xp, x):
        return xp.logaddexp(standard_normal(xp, x + 9), standard_normal(xp, x - 9) + 1)

    starts = np.float32([[-9], [9]] * 4) + wide_starts() / 5
    result = sampler_on(engine, log_prob, **SMALL).run(starts, seed=0)
    assert result.converged
    assert_shares(np.asarray(result.draws)[0, :, 0] > 0, 1 / (1 + np.exp(-1)))


def test_many_coordinates(engine):
    scale = np.geomspace(0.1, 10, 200, dtype=np.float32)
    sampler = sampler_on(engine, lambda xp, x: standard_normal(xp, x / scale), **SMALL)
    result = sampler.run(np.random.default_rng(0).uniform(-2, 2, [8, 200]).astype(np.float32), seed=0)
    assert_means(result, 0, scale)
    assert abs(np.var(result.draws / scale) - 1) < 4.5 * (2 / 256 / 200) ** 0.5


def test_new_data_need_no_tracing_and_last_for_one_run(engine):
    calls = []
    sampler = sampler_on(engine, lambda xp, x, y=0: calls.append(x) or standard_normal(xp, x - y), **SMALL)
    assert_means(sampler.run(wide_starts(), seed=0, data={"y": np.ones(3)}), 1, 1)
    num_calls = len(calls)
    result = sampler.run(wide_starts(), seed=0, data={"y": np.arange(3.0)})
    assert_means(result, [0, 1, 2], 1)
    assert_means(sampler.run(resume=result), [0, 1, 2], 1)
    assert len(calls) == num_calls
    assert_means(sampler.run(wide_starts(), seed=0), 0, 1)
    with pytest.raises(ValueError, match="the model or its data differ"):
        sampler.run(resume=result, data={"y": np.ones(3)})


def test_derived_quantities_get_the_new_data(engine):
    def derived_fn(x, y=0):
        return {"residual": x - y}

    sampler = sampler_on(engine, lambda xp, x, y: standard_normal(xp, x - y), derived_fn=derived_fn, **SMALL)
    for y in 1.0, 5.0:
        result = sampler.run(wide_starts(), seed=0, data={"y": y})
        np.testing.assert_allclose(result.derived["residual"], result.draws - y, atol=1e-6)


def test_chains_must_not_depend_on_each_other(engine):
    sampler = sampler_on(engine, lambda xp, x: standard_normal(xp, x) - xp.mean(x * x) / 100, **SMALL)
    with pytest.raises(ValueError, match="depends on other chains"):
        sampler.run(wide_starts())


@pytest.mark.slow
def test_fresh_fits_free_what_they_compile(engine):
    """In a process of its own, since the memory of a large one swings by tens of MB."""
    code = """
import ctypes, gc, sys
sys.path.append(sys.argv[2])
from helpers import SMALL, sampler_on, standard_normal, wide_starts
for _ in range(10):
    sampler_on(sys.argv[1], standard_normal, **SMALL).run(wide_starts(), seed=0)
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    print(open("/proc/self/statm").read().split()[1])
"""
    megabytes = np.array(python(code, engine, Path(__file__).parents[1]).split(), float) * 4096 / 1e6
    # A program that is never freed takes 3 MB or more.
    assert np.diff(megabytes[2:]).mean() < 1.5


def normal(x):
    return -np.sum(x**2, axis=1) / 2, -x


def test_numpy_needs_neither_framework(tmp_path):
    code = """
import sys, numpy as np
import tfp_nested_rhat as nr
model = nr.from_numpy(lambda x: (-(x**2).sum(1) / 2, -x))
for _ in range(2):
    result = nr.sample(model, np.arange(32).reshape(16, 2), seed=0, checkpoint_dir=sys.argv[1])
print(result.converged, type(result.draws).__name__, result.draws.dtype, result.summary().shape)
print([name for name in ("jax", "tensorflow", "tensorflow_probability") if name in sys.modules])
"""
    assert python(code, tmp_path) == "True ndarray float64 (2, 11)\n[]\n"


def test_foreign_code_may_spoil_its_input_and_reuse_its_output():
    value, gradient, count = np.empty(128), np.empty([128, 3]), [0]

    def in_place(x):
        value[:], gradient[:] = normal(x)
        x[:], count[0] = np.nan, count[0] + len(x)
        return value, gradient

    found, expected = (
        nr.sample(nr.from_numpy(fn), np.float64(wide_starts()), seed=0, **SMALL) for fn in (in_place, normal)
    )
    np.testing.assert_array_equal(found.draws, expected.draws)
    assert found.total_gradient_evals == count[0]


@pytest.mark.parametrize(
    ("fn", "starts", "options", "message"),
    [
        ("normal", wide_starts(), {}, "`value_and_gradient_fn` is 'normal'"),
        (lambda x: normal(x)[0], wide_starts(), {}, "Return a pair"),
        (lambda x: normal(x)[::-1], wide_starts(), {}, r"shapes \(\d+, 3\) and \(\d+,\)"),
        (lambda x: (np.ma.log(x[:, 0]), x), wide_starts(), {}, "masked"),
        (normal, None, {}, "`start_points` is None"),
        (normal, np.arange(8.0), {}, r"has shape \(8,\)"),
        (normal, {"x": wide_starts()}, {}, "is a dict"),
        (normal, wide_starts(), {"bijector": abs}, "takes none"),
        (normal, wide_starts(), {"data": {"y": 1}}, r"`data` has \['y'\]"),
    ],
)
def test_bad_input_from_numpy(fn, starts, options, message):
    with pytest.raises(ValueError, match=message):
        nr.sample(nr.from_numpy(fn), starts, **SMALL, **options)


def test_nothing_that_a_user_writes_reaches_the_draws():
    def derived_fn(x):
        return {"exp": np.exp(x, out=x)}

    result = nr.sample(nr.from_numpy(normal), wide_starts(), seed=0, derived_fn=derived_fn, **SMALL)
    assert_means(result, 0, 1)
    with pytest.raises(ValueError, match="read-only"):
        result.draws[0] = 1


def test_a_wrong_gradient_from_numpy_is_named():
    model = nr.from_numpy(lambda x: (normal(x)[0], x * [-1, 30, -1]))
    with pytest.warns(nr.ConvergenceWarning, match=r"gradient disagrees .* in x\[1\]\."):
        nr.sample(model, wide_starts(), seed=0, max_warmup_steps=40, **SMALL)
