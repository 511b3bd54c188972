"""Wall time to an ESS of 2,048 on real posteriors: `nr.sample` on default settings, against its peers at their best.

The peers are NumPyro's NUTS with a dense metric, nutpie with a low-rank one, and BlackJAX's LAPS and its ChEES with a
learned metric. nutpie takes the JAX densities through its Python-function interface. Its Stan and Numba backends
avoid that call from Python for each gradient, which takes most of its time here on small models.

An untimed pilot gives each peer the cheapest of its warmups that is right, and just enough draws. `nr.sample` finds
both for itself, on the clock. A first call is in a fresh process, and includes tracing and compiling. Imports are
timed apart. E² is near 1 or below for
right answers. ESS is the least over the means and variances of all quantities.

LAPS compiles anew on every call, so it gets one call of a fixed length and no pilot. Its later call is the time that
its compiled stages ran for, and counts only where its ESS is near 2,048 or above.
"""

import argparse
import functools
import subprocess
import sys
import time
import warnings
from types import SimpleNamespace
from typing import NamedTuple

import everyday
import models
import numpy as np
import posteriordb
import tensorflow as tf
from arviz_stats.base import array_stats
from cases import flat
from measure import START_CLOCK, seconds, with_time_limit

import tfp_nested_rhat as nr

ESS = 2048
FLAT = "flat_eight_schools"
MODELS = (FLAT, *posteriordb.ALL, "logistic")
# Their names, and what they import.
CONTENDERS = {
    "nr": (
        "`nr.sample` on TensorFlow",
        "tfp_nested_rhat._sampling.sampler, tfp_nested_rhat._tensorflow.engine",
    ),
    "nr_jax": ("`nr.sample` on JAX", "tfp_nested_rhat._jax.sampler, tfp_nested_rhat._jax.engine"),
    "numpyro": ("NumPyro", "numpyro.infer"),
    "nutpie": ("nutpie", "jax, nutpie"),
    "laps": ("LAPS", "blackjax"),
    "chees": ("ChEES", "blackjax, optax"),
}
# Slow to import, and safe to fork. Importing the peers starts the threads of JAX.
LIBRARIES = ("tensorflow", "tf_keras", "tensorflow_probability.python.experimental", "arviz_stats.base")
# A pilot is right if its errors, at its own ESS, are within the 99% point of one χ², and it mixes well enough to tell.
MAX_PILOT_ERROR, MIN_PILOT_ESS = 6.6, 200
EFFECTS, EFFECT_ERRORS = np.float32([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])


def flat_log_prob(x):
    """Eight Schools on one float32 vector, so cheap to trace that a first call shows the sampler's own cost."""
    mu, log_tau, eta = x[:, :1], x[:, 1:2], x[:, 2:]
    z = tf.concat([mu / 10, log_tau - 5, eta, (EFFECTS - mu - tf.exp(log_tau) * eta) / EFFECT_ERRORS], axis=1)
    return -0.5 * tf.reduce_sum(z**2, axis=1)


def starts(seed, k):
    """From the prior."""
    return models.normal(np.r_[0, 5, np.zeros(8)], np.r_[10, np.ones(9)], 10)(np.random.default_rng(seed), k)


def load(name):
    if name == FLAT:
        return models.eight_schools()._replace(model=flat_log_prob, starts=starts)
    return everyday.logistic(size=20_000) if name == "logistic" else getattr(posteriordb, name)()


class Call(NamedTuple):
    seconds: float
    errors: tuple[float, float]
    ess: float
    note: str = ""


def errors(case, table, ess=ESS):
    """Mean E² of the means and of the variances."""
    squares, stddev = (table - flat(case.mean)) ** 2, flat(case.stddev)
    spread = squares.std(axis=0) if case.square_stddev is None else flat(case.square_stddev)
    of_squares = case._replace(mean=stddev**2, stddev=spread, mean_error=spread * flat(case.mean_error) / stddev)
    return tuple(c.squared_errors(x.mean(axis=0), ess).mean() for c, x in ((case, table), (of_squares, squares)))


def ours(name, num_calls):
    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    case, sampler = load(name), None
    yield START_CLOCK
    for seed in range(num_calls):
        points, start = case.starts(np.random.default_rng(seed), 16), time.perf_counter()
        sampler = sampler or nr.Sampler(case.model, bijector=case.bijector, progress=False)
        result = sampler.run(points, seed=seed)
        elapsed, note = time.perf_counter() - start, "" if result.diagnosis.converged else f"seed {seed} not converged"
        yield Call(elapsed, errors(case, case.table(result)), np.min(flat(result.diagnosis.ess)), note)


def ours_on_jax(name, num_calls):
    import jax
    import jax_models

    from tfp_nested_rhat.jax import Sampler

    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    case, density, sampler = load(name), getattr(jax_models, name)(), None
    yield START_CLOCK
    for seed in range(num_calls):
        start = time.perf_counter()
        sampler = sampler or Sampler(jax.vmap(density.log_prob), progress=False)
        result = sampler.run(density.starts(seed, 16), seed=seed)
        elapsed, note = time.perf_counter() - start, "" if result.diagnosis.converged else f"seed {seed} not converged"
        table = case.table(SimpleNamespace(draws=density.states(result.draws)))
        yield Call(elapsed, errors(case, table), np.min(np.asarray(result.diagnosis.ess)), note)


def import_seconds(contender):
    command = [sys.executable, "-c", f"import {CONTENDERS[contender][1]}"]
    return min(seconds(lambda: subprocess.run(command, check=True, capture_output=True)) for _ in range(3))


def theirs(name, num_calls, contender):
    import jax
    import jax_models
    from jax_samplers import PEERS, blackjax_laps

    case, density = load(name), getattr(jax_models, name)()

    def judge(draws):
        table = case.table(SimpleNamespace(draws=density.states(draws)))
        by_chain = table.T.reshape(-1, *draws.shape[:2])
        return table, np.min([array_stats.ess(by_chain, method=method) for method in ("mean", "sd")])

    if contender == "laps":
        yield START_CLOCK
        start = time.perf_counter()
        draws, later = blackjax_laps(density)(0)
        first, (table, ess) = time.perf_counter() - start, judge(draws)
        yield f"{len(draws)} chains of {draws.shape[1]} draws, one call"
        yield from (Call(elapsed, errors(case, table), ess) for elapsed in (first, later))
        return

    peer = PEERS[contender]
    for warmup in peer.warmups:
        yield START_CLOCK
        label = ", ".join(f"{key}={value}" for key, value in warmup.items())
        table, ess = judge(peer.build(density, peer.num_pilot_draws, **warmup)(num_calls))
        if ess >= MIN_PILOT_ESS and max(errors(case, table, ess)) <= MAX_PILOT_ERROR:
            break
        yield f"pilot with {label} failed (ESS {ess:.0f}, E² {max(errors(case, table)):.2g})"
    else:
        return
    num_draws = int(np.ceil(peer.num_pilot_draws * ESS / ess))
    yield f"{len(table) // peer.num_pilot_draws} chains of {num_draws} draws, {label}"

    jax.clear_caches()
    run = peer.build(density, num_draws, **warmup)
    yield START_CLOCK
    for seed in range(num_calls):
        start = time.perf_counter()
        draws = run(seed)
        elapsed = time.perf_counter() - start
        table, ess = judge(draws)
        yield Call(elapsed, errors(case, table), ess)


def row(name, contender, reports):
    calls = [report for report in reports if isinstance(report, Call)]
    notes = [report.note if isinstance(report, Call) else report for report in reports]
    cells = ["none"] * 5
    if calls:
        later = f"{np.median([call.seconds for call in calls[1:]]):.2f}" if calls[1:] else "none"
        mean_errors = (f"{x:.2g}" for x in np.mean([call.errors for call in calls], axis=0))
        cells = [f"{calls[0].seconds:.1f}", later, *mean_errors, f"{np.median([call.ess for call in calls]):.0f}"]
    return "| " + " | ".join([name, CONTENDERS[contender][0], *cells, "; ".join(filter(None, notes))]) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS, help="the models to run")
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--repeats", type=int, default=4, help="the number of later calls")
    parser.add_argument("--limit", type=float, default=20, help="seconds for a row's calls, and for each pilot")
    args = parser.parse_args()
    print("| Model | Sampler | First call (s) | Later calls (s) | E², means | E², variances | ESS | Notes |")
    print("|---" * 8 + "|", flush=True)
    for contender in args.contenders:
        fn = {"nr": ours, "nr_jax": ours_on_jax}.get(contender) or functools.partial(theirs, contender=contender)
        for name in args.only:
            if name != FLAT or contender == "nr":
                (reports,) = with_time_limit(fn, [(name, 1 + args.repeats)], args.limit, LIBRARIES)
                print(row(name, contender, reports), flush=True)
    print("Imports (s):", ", ".join(f"{CONTENDERS[x][0]} {import_seconds(x):.1f}" for x in args.contenders))


if __name__ == "__main__":
    main()
