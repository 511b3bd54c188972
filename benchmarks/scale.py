"""Two workers against one, the cost of checkpoints, and growth with chains, dimensions and warmup (Linux)."""

import argparse
import json
import multiprocessing
import os
import socket
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import models
import numpy as np
import tensorflow as tf
from measure import in_fresh_process, peak_megabytes, seconds

import tfp_nested_rhat as nr
from tfp_nested_rhat._sampling.checkpoint.schedule import Checkpoints

warnings.simplefilter("ignore", nr.ConvergenceWarning)


def worker(index, addresses, num_superchains=16):
    """Gradients per chain per second on German Credit, once compiled, with every thread on one core."""
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {index})
    strategy = None
    if len(addresses) > 1:
        os.environ["TF_CONFIG"] = json.dumps(
            {"cluster": {"worker": addresses}, "task": {"type": "worker", "index": index}}
        )
        strategy = tf.distribute.MultiWorkerMirroredStrategy()
    options = {"num_superchains": num_superchains, "num_warmup_steps": 200, "strategy": strategy, "progress": False}
    sampler = nr.Sampler(models.german_credit().model, **options)
    sampler.run(seed=0)
    start = time.perf_counter()
    gradients = sampler.run(seed=1).num_gradient_evals
    return gradients / (time.perf_counter() - start)


def workers():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        addresses = [f"127.0.0.1:{s.getsockname()[1]}" for s in (a, b)]
    one = in_fresh_process(worker, 0, addresses[:1])
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        two = min(pool.map(worker, range(2), [addresses] * 2))
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        apart = min(pool.map(worker, range(2), [[]] * 2, [8] * 2))
    print(f"gradients per chain per second: one worker {one:.1f}, two {two:.1f} ({two / one:.2f} x)")
    print(f"two unconnected halves, which is about what the machine allows: {apart:.1f} ({apart / one:.2f} x)")


def gaussian(num_chains, size, num_steps, **options):
    starts = np.random.default_rng(0).normal(2, 10, (16, size)).astype(np.float32)
    options |= {"num_subchains": num_chains // 16, "num_warmup_steps": num_steps, "progress": False}
    sampler = nr.Sampler(lambda x: -0.5 * tf.reduce_sum(x**2, -1), **options)
    return lambda: sampler.run(starts, seed=0)


def time_and_memory(*size):
    gaussian(64, 2, 2)()
    baseline, run = peak_megabytes(), gaussian(*size)
    run()
    return seconds(run), peak_megabytes() - baseline


def growth():
    for size in [(2048, 100, 30), (20480, 100, 30), (2048, 1000, 30), (2048, 100, 300)]:
        elapsed, memory = in_fresh_process(time_and_memory, *size)
        print("{} chains, {} dimensions, {} steps:".format(*size), f"{elapsed:.1f} s, {memory:.0f} MB above a tiny run")


def checkpoints():
    """Times the saves within one run, since two runs differ by more than the saves take."""
    save, spent = Checkpoints.save, []
    Checkpoints.save = lambda self, run: spent.append(seconds(lambda: save(self, run)))
    with tempfile.TemporaryDirectory() as folder:
        total = seconds(gaussian(2048, 100, 1000, checkpoint_dir=folder))
    print(f"{len(spent)} checkpoints took {sum(spent):.2f} s of {total:.1f} s, {sum(spent) / total:.1%}")


def main():
    parts = {part.__name__: part for part in (workers, growth, checkpoints)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    for part in parser.parse_args().only:
        parts[part]()


if __name__ == "__main__":
    main()
