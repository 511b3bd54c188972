"""Usage: mesh_worker.py FOLDER [ADDRESS INDEX [KILL_AT]]. Samples on two JAX devices, and saves FOLDER/out_*.npz.

With the ADDRESS of a coordinator it is one of two processes, of two devices each. KILL_AT is a number of checks.
"""

import os
import signal
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from tfp_nested_rhat import jax as nr
from tfp_nested_rhat._engines.replicas import Replicas
from tfp_nested_rhat._sampling.kernels.default import WithinModes

folder, address, index, kill_at = [*sys.argv[1:], None, None, None][:4]
jax.config.update("jax_num_cpu_devices", 2)
if address:
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
mesh, checks, places, sizes = jax.make_mesh([jax.device_count()], ["chains"]), [], set(), []
step, gather = WithinModes.step, Replicas.gather


def watch(check):
    checks.append(check)
    if kill_at == str(len(checks)):
        os.kill(os.getpid(), signal.SIGKILL)


def noting_places(self, random, state, parameters, density):
    places.add(str(getattr(state.position, "device", "cpu")))
    return step(self, random, state, parameters, density)


def noting_sizes(self, lists, room=None):
    sizes.append(sum(np.size(x) for x in lists[0]))
    return gather(self, lists, room)


def two_modes(x):
    return jnp.logaddexp(-jnp.sum((x + 9) ** 2, -1) / 2, 1 - jnp.sum((x - 9) ** 2, -1) / 2)


WithinModes.step, Replicas.gather = noting_places, noting_sizes
options = {"strategy": mesh, "num_superchains": 8, "num_subchains": 32, "worker_timeout": 30}
sampler = nr.Sampler(lambda x: -jnp.sum(x**2, -1) / 2, num_results=60, checkpoint_interval=0, callback=watch, **options)
# Two replicas with the same starts would move as one, if they shared a random stream.
starts = np.tile(np.random.default_rng(0).normal(2, 5, [4, 3]), [2, 1]).astype(np.float32)
result = sampler.run(starts, seed=3, checkpoint_dir=Path(folder, "run"))
out = {"draws": result.draws, "rhat": result.diagnosis.rhat, "step_size": result.stats["step_size"]}
out |= {"converged": result.converged, "num_checks_made": len(checks), "num_checks": len(result.history)}
out["unbroken"] = sampler.run(starts, seed=3).draws
modes = nr.sample(two_modes, np.float32([[-9], [9]] * 4) + starts / 5, seed=0, **options).require_converged()
sizes.clear()
nr.sample(lambda x: -jnp.sum(x**2, -1) / 2, starts, seed=0, num_warmup_steps=400, **options)
out |= {"is_in_second_mode": modes.draws[0, :, 0] > 0, "places": sorted(places), "sizes": sizes}
np.savez(Path(folder, f"out_{index or 0}.npz"), **out, has_tensorflow="tensorflow" in sys.modules)
