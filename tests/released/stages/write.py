"""Wrote `2/` under commit d62cfc5, `3/` under 4651eb9, and `4/` under the commit that added it. Never write them again.

Each file is the last checkpoint that a run wrote in one stage, and some were left out. The tests repeat these calls.
"""

import functools
import json
import os
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import tensorflow as tf

import tfp_nested_rhat as nr


def funnel(x):
    return -(x[:, 0] ** 2) / 18 - x[:, 0] - tf.reduce_sum(x[:, 1:] ** 2, 1) * tf.exp(-x[:, 0]) / 2


def tailed_modes(x):
    """The one at 30 has three quarters of the mass. In both, the second coordinate is a t with 2 degrees of freedom."""
    first = tf.reduce_logsumexp([-((x[:, 0] + 30) ** 2) / 2, np.log(3) - (x[:, 0] - 30) ** 2 / 2], 0)
    return first - 1.5 * tf.math.log1p(x[:, 1] ** 2 / 2) - x[:, 2] ** 2 / 2


def normal(x):
    return -tf.reduce_sum((x - 1) ** 2, 1) / 2


RUNS = {
    "funnel": (funnel, {}),
    "modes": (tailed_modes, {}),
    "fixed": (normal, {"num_warmup_steps": 60}),
    "chees": (normal, {"kernel": functools.partial(nr.chees_hmc, step_size=1.0)}),
}


@functools.cache
def sampler(name):
    model, options = RUNS[name]
    return nr.Sampler(model, num_superchains=8, num_subchains=32, checkpoint_interval=0, alpha=1e-3, **options)


def run(name, folder, **options):
    starts = np.random.default_rng(0).uniform(-2, 2, [8, 3])
    starts[:, 0] += np.resize([-30, 30], 8) * (name == "modes")
    return sampler(name).run(starts, seed=1, checkpoint_dir=folder, **options)


def keeping_each_stage(replace, folder):
    def keep(source, target):
        with zipfile.ZipFile(source) as archive:
            stored = json.loads(archive.read("header.json"))["run"]
        if "Run" in stored:
            stage = next(iter(stored["Run"]["phase"])).lower() + "_in_turn" * bool(stored["Run"]["survey"])
        else:
            stage = stored["fields"]["progress"]["fields"]["stage"].replace(" ", "_")
        shutil.copy(source, folder / f"{stage}.npz")
        return replace(source, target)

    return keep


if __name__ == "__main__":
    replace = Path.replace
    for name in sys.argv[2:]:
        os.makedirs(folder := Path(sys.argv[1], name))
        Path.replace = keeping_each_stage(replace, folder)
        with tempfile.TemporaryDirectory() as scratch:
            np.save(folder / "draws.npy", run(name, scratch).draws)
