"""Wrote the files beside it, under commit 25568bd. They stand for what users stored, so never write them again.

To save space, every folder but `plain` was then cut down to its newest checkpoint. The tests import the models and
options from here, to repeat the calls.
"""

import functools
import json
import os
import sys
import warnings

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_nested_rhat as nr

tfd = tfp.distributions

OPTIONS = {"num_superchains": 8, "num_subchains": 16, "num_results": 3, "checkpoint_interval": 0}
MEAN, STDDEV = np.float32([1, -2]), np.float32([0.5, 3])
START_POINTS = np.float32([[-9, 4], [7, 12], [3, -15], [-4, -8], [11, 1], [0, 9], [-6, -1], [5, -5]])
COUNTS = ("num_warmup_steps", "num_gradient_evals", "num_divergences", "num_stuck_chains")


def normal(x):
    return -0.5 * tf.reduce_sum(((x - MEAN) / STDDEV) ** 2, axis=-1)


def joint():
    """The posterior is Gamma(7, 2) for the rate, and Dirichlet(3, 4, 7) for the shares."""
    parts = {
        "rate": tfd.Gamma(3.0, 1.0),
        "shares": tfd.Dirichlet([2.0, 2.0, 2.0]),
        "count": lambda rate: tfd.Poisson(rate),
        "votes": lambda shares: tfd.Multinomial(8.0, probs=shares),
    }
    return tfd.JointDistributionNamedAutoBatched(parts).experimental_pin(count=4.0, votes=[1.0, 2.0, 5.0])


@functools.cache
def sampler(name):
    if name == "joint":
        return nr.Sampler(joint(), derived_fn=lambda rate, shares: {"wait": 1 / rate}, **OPTIONS)
    options = {
        "plain": {},
        "chees": {"kernel": functools.partial(nr.chees_hmc, step_size=1.0)},
        "gave_up": {"max_warmup_steps": 3},
    }
    return nr.Sampler(normal, **OPTIONS, **options[name])


def run(name, folder, **options):
    return sampler(name).run(None if name == "joint" else START_POINTS, seed=1, checkpoint_dir=folder, **options)


def arrays(result):
    draws = result.draws if isinstance(result.draws, dict) else {"x": result.draws}
    groups = {"draws": draws, "derived": result.derived, "stats": result.stats}
    return {f"{group}.{name}": np.asarray(x) for group, parts in groups.items() for name, x in parts.items()}


def reducer_draws():
    """Twelve steps of 4 superchains of 3 chains."""
    wave = np.sin(np.arange(12 * 12 * 3.0) ** 2).reshape(12, 12, 3) + np.repeat(np.arange(4), 3)[:, None] / 4
    return {"a": 100 + wave[..., :2], "b": wave[..., 2].astype(np.float32)}


def write_finished(name):
    result = run(name, name)
    np.savez(f"{name}.npz", **arrays(result))
    record = {field: getattr(result, field) for field in COUNTS}
    record |= {"history": [check._asdict() for check in result.history]}
    with open(f"{name}.json", "w") as file:
        json.dump(record | {"diagnosis": json.loads(result.diagnosis.to_json())}, file)
    return result


def write_unfinished():
    def stop_at_the_second(check):
        checks.append(check)
        if len(checks) == 2:
            raise KeyboardInterrupt

    checks = []
    assert not run("plain", "warming_up", callback=stop_at_the_second).converged
    assert checks[-1].stage == "warmup"


def write_reducer_state():
    """After seven steps, of which two are burn-in."""
    reducer, draws = nr.NestedRhatReducer(4, num_burnin_steps=2), reducer_draws()
    state = reducer.initialize({name: x[0] for name, x in draws.items()})
    for step in range(7):
        state = reducer.one_step({name: x[step] for name, x in draws.items()}, state)
    tf.train.Checkpoint(state=tf.nest.map_structure(tf.Variable, state)).write("reducer/state")


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    results = {name: write_finished(name) for name in ("plain", "joint", "chees", "gave_up")}
    assert [result.converged for result in results.values()] == [True, True, True, False]
    results["joint"].to_arviz().to_netcdf("joint.nc")
    write_unfinished()
    write_reducer_state()
