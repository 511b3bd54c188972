"""Two workers against one, checkpoints, growth with size, and where the time of a small fit goes (Linux)."""

import argparse
import functools
import json
import multiprocessing
import os
import socket
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import tensorflow as tf
from measure import in_fresh_process, peak_megabytes, seconds

import tfp_nested_rhat as nr
from tfp_nested_rhat import jax as jax_door
from tfp_nested_rhat._sampling.checkpoint.checkpoints import Checkpoints
from tfp_nested_rhat._sampling.density.density import Density

warnings.simplefilter("ignore", nr.ConvergenceWarning)
STARTS = np.random.default_rng(0).uniform(-2, 2, (16, 10)).astype(np.float32)


def regression(xp, num_rows):
    """Logistic, with 10 coefficients."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(10, num_rows))
    signed = np.float32(design * np.sign(rng.normal(size=10) / 3 @ design + rng.logistic(size=num_rows)))
    return lambda x: -xp.sum(x**2, -1) / 2 - xp.sum(xp.logaddexp(np.float32(0), -x @ signed), -1)


def worker(framework, index, addresses):
    """Gradients per second on 150,000 rows, once compiled, with every thread on one core."""
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {index})
    door, xp, strategy = (jax_door, jax.numpy, None) if framework == "JAX" else (nr, tf.experimental.numpy, None)
    if len(addresses) > 1 and framework == "JAX":
        jax.distributed.initialize(addresses[0], 2, index, coordinator_bind_address=addresses[0])
        strategy = jax.make_mesh([2], ["chains"])
    elif len(addresses) > 1:
        task = {"type": "worker", "index": index}
        os.environ["TF_CONFIG"] = json.dumps({"cluster": {"worker": addresses}, "task": task})
        strategy = tf.distribute.MultiWorkerMirroredStrategy()
    sampler = door.Sampler(regression(xp, 150_000), strategy=strategy, progress=False)
    sampler.run(STARTS, seed=0)
    start = time.perf_counter()
    return sampler.run(STARTS, seed=1).total_gradient_evals / (time.perf_counter() - start)


def workers():
    for framework in "TensorFlow", "JAX":
        with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
            addresses = [f"127.0.0.1:{s.getsockname()[1]}" for s in (a, b)]
        one, (two, apart) = in_fresh_process(worker, framework, 0, []), (pair(framework, x) for x in (addresses, []))
        print(
            f"{framework}, gradients per second: one worker {one:,.0f}, two {min(two):,.0f} ({min(two) / one:.2f} x), "
            f"two unconnected runs, which is what the machine allows, {sum(apart):,.0f} ({sum(apart) / one:.2f} x)"
        )


def pair(framework, addresses):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(worker, [framework] * 2, range(2), [addresses] * 2))


def shares():
    """Of later calls on 400 rows."""
    call, spent = Density.run, []

    def timed(*arguments):
        start, step = time.perf_counter(), call(*arguments)
        spent.append(time.perf_counter() - start)
        return step

    Density.run = timed
    for name, door, xp in ("TensorFlow", nr, tf.experimental.numpy), ("JAX", jax_door, jax.numpy):
        sampler = door.Sampler(regression(xp, 400), progress=False)
        sampler.run(STARTS, seed=0)
        spent.clear()
        total = sum(seconds(functools.partial(sampler.run, STARTS, seed=seed)) for seed in range(10))
        print(f"{name}: {total / 10:.3f} s for a fit, {sum(spent) / total:.0%} of it in compiled code")
    Density.run = call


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
    parts = {part.__name__: part for part in (workers, shares, growth, checkpoints)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    for part in parser.parse_args().only:
        parts[part]()


if __name__ == "__main__":
    main()
