"""Usage: worker.py MODE FOLDER [KILL_AT]. Runs in a process of its own, and saves its results as FOLDER/out_*.npz.

MODE is "single", "mirrored" or "multi". KILL_AT is a number of checks, or "write" to die inside a checkpoint.
"""

import os
import resource
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_nested_rhat as nr

sys.path.append(str(Path(__file__).parents[1]))
from helpers import SMALL, normal_log_prob, wide_starts

warnings.filterwarnings("error", "(?s).*XLA", UserWarning)
mode, folder, kill_at = sys.argv[1], Path(sys.argv[2]), [*sys.argv, None][3]
strategy, index = None, 0
if mode == "mirrored":
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
elif mode == "multi":
    strategy = tf.distribute.MultiWorkerMirroredStrategy()
    index = strategy.cluster_resolver.task_id
checks = []


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def watch(check):
    checks.append(check)
    if kill_at == str(len(checks)):
        die()
    if kill_at == "write" and len(checks) == 2:
        # The signal comes when the next checkpoint outgrows the limit.
        signal.signal(signal.SIGXFSZ, die)
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))


options = {"strategy": strategy, "num_results": 60, "worker_timeout": 60, "callback": watch, **SMALL}
sampler = nr.Sampler(normal_log_prob, checkpoint_interval=0, **options)
# Two replicas with the same starts would move as one, if they shared a random stream.
starts = np.tile(wide_starts()[:4], [2, 1])
result = sampler.run(starts, seed=3, checkpoint_dir=folder / "run")
out = {"draws": result.draws, "rhat": result.diagnosis.rhat, "step_size": result.stats["step_size"]}
out |= {"converged": result.converged, "num_checks_made": len(checks), "num_checks": len(result.history)}
out["unbroken"] = sampler.run(starts, seed=3).draws
if mode == "mirrored":
    runs = [sampler.run(wide_starts(seed), seed=seed) for seed in range(20)]
    out["z"] = [run.diagnosis.mean / run.diagnosis.mcse for run in runs]
    out["first_p"] = [next(c.p_value for c in run.history if c.stage == "draws") for run in runs]

if strategy:
    reducer = nr.NestedRhatReducer(4)

    def own_chains():
        replica = tf.distribute.get_replica_context().replica_id_in_sync_group
        points = tf.gather(tf.reshape(wide_starts(), [2, 4, 3]), replica)
        kernel = tfp.experimental.mcmc.WithReductions(tfp.mcmc.RandomWalkMetropolis(normal_log_prob), reducer)
        draws, _, results = tfp.mcmc.sample_chain(
            5, nr.init_superchains(points, 8), None, kernel, 0, 0, None, True, seed=tf.stack([0, replica])
        )
        return draws, results.reduction_results

    draws, states = tf.function(lambda: strategy.run(own_chains))()
    merged, state = reducer.merge(states, strategy=strategy)
    out |= {"own_draws": strategy.gather(draws, axis=1), "merged_rhat": merged.diagnose(state).rhat}
    try:
        nr.Sampler(normal_log_prob, num_superchains=9, strategy=strategy)
    except ValueError as error:
        out["error"] = str(error)
np.savez(folder / f"out_{index}.npz", **out)
