"""Wrote `1/` under commit 25568bd and `2/` under d62cfc5. They stand for what users stored: never write them again.

Every model has had its transform changed since. Each folder was cut down to its newest checkpoint.
"""

import functools
import os
import sys
import warnings

import numpy as np
import tensorflow_probability as tfp

import tfp_nested_rhat as nr

tfd = tfp.distributions

OPTIONS = {"num_superchains": 8, "num_subchains": 32, "checkpoint_interval": 0}
RATE_STARTS = {"rate": np.float32([0.1, 0.4, 1, 2, 3, 6, 9, 20])}


def rate():
    """The posterior is Gamma(7, 2)."""
    parts = {"rate": tfd.Gamma(3.0, 1.0), "count": lambda rate: tfd.Poisson(rate)}
    return tfd.JointDistributionNamedAutoBatched(parts).experimental_pin(count=4.0)


@functools.cache
def sampler(name):
    if name == "wishart":
        return nr.Sampler(tfd.WishartTriL(4.0, 0.5 * np.eye(2, dtype=np.float32)), **OPTIONS)
    if name == "lkj":
        return nr.Sampler(tfd.LKJ(2, 1.5), **OPTIONS)
    options = {
        "rate": {},
        "chees": {"kernel": functools.partial(nr.chees_hmc, step_size=1.0)},
        "fixed": {"num_warmup_steps": 60},
    }
    return nr.Sampler(rate(), **OPTIONS, **options[name])


def run(name, folder, **options):
    return sampler(name).run(RATE_STARTS if name == "chees" else None, seed=1, checkpoint_dir=folder, **options)


def draws_of(result):
    return np.asarray(result.draws["rate"] if isinstance(result.draws, dict) else result.draws)


def write_unfinished(name, folder, num_checks):
    def stop(check):
        checks.append(check)
        if len(checks) == num_checks:
            raise KeyboardInterrupt

    checks = []
    assert not run(name, folder, callback=stop).converged


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    warnings.simplefilter("ignore", nr.ConvergenceWarning)
    results = {name: run(name, name) for name in ("rate", "chees", "wishart", "lkj")}
    assert all(result.converged for result in results.values())
    np.savez("draws.npz", **{name: draws_of(result) for name, result in results.items()})
    write_unfinished("rate", "rate_early", 1)
    write_unfinished("rate", "rate_late", len(results["rate"].history) - 2)
    write_unfinished("chees", "chees_early", 2)
    write_unfinished("fixed", "fixed_early", 2)
