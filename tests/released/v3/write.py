"""Wrote the files beside it, under commit 4651eb9. They stand for what users stored, so never write them again.

Each folder holds the last checkpoint of a run. The tests import the calls from here, to repeat them.
"""

import os
import sys
from pathlib import Path

import numpy as np

import tfp_nested_rhat as nr

OPTIONS = {"num_superchains": 8, "num_subchains": 16, "checkpoint_interval": 0, "progress": False, "seed": 1}
MEAN, STDDEV = np.array([1.0, -2]), np.array([0.5, 3])
STAN = """
transformed data { real y = normal_rng(0, 10); }
parameters { real m; }
transformed parameters { real twice = 2 * m; }
model { y ~ normal(m, 1); }
generated quantities { matrix[2, 2] lacking = wishart_rng(3, identity_matrix(2)); }
"""


def normal(x):
    return -0.5 * (((x - MEAN) / STDDEV) ** 2).sum(axis=1), (MEAN - x) / STDDEV**2


def angle_in_numpyro():
    import numpyro

    def model():
        numpyro.sample("angle", numpyro.distributions.VonMises(2.5, 20.0))

    return nr.from_numpyro(numpyro.handlers.reparam(model, {"angle": numpyro.infer.reparam.CircularReparam()}))


def angle_in_pymc():
    import pymc as pm

    with pm.Model():
        pm.VonMises("angle", 2.5, 20.0)
        return nr.from_pymc()


READERS = {"numpyro": angle_in_numpyro, "pymc": angle_in_pymc, "stan": lambda: nr.from_stan(STAN)}


def run_reader(name, folder):
    return nr.sample(READERS[name](), checkpoint_dir=folder, **OPTIONS)


def run_normal(name, folder, **options):
    starts = np.random.default_rng(0).normal(0, 9, [8, 2])
    options |= {"target_ess": 1500, "keep_draws": name == "kept", "checkpoint_dir": folder}
    return nr.sample(nr.from_numpy(normal), start_points=starts, **OPTIONS, **options)


def stop_after_some_draws(check):
    if check.stage == "draws" and check.num_steps > 20:
        raise KeyboardInterrupt


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    for name in READERS:
        np.savez(f"{name}.npz", **run_reader(name, name).draws)
    np.savez("kept.npz", x=run_normal("kept", "kept", callback=stop_after_some_draws).draws)
    run_normal("streamed", "streamed", callback=stop_after_some_draws)
    for name in *READERS, "kept", "streamed":
        for file in sorted(Path(name).iterdir(), key=lambda x: x.stat().st_mtime_ns)[:-1]:
            file.unlink()
