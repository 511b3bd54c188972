"""The devices of a JAX mesh as replicas."""

import functools
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import numpy as np

from tfp_nested_rhat._base.arguments import lost_worker
from tfp_nested_rhat._jax import backend


def read_mesh(mesh: Any, timeout: float) -> tuple[int, tuple[int, ...], str, tuple[Any, ...], Callable[..., Any]]:
    """The fields of `Replicas`. Each device is one, whatever the axes of the mesh."""
    devices = list(mesh.devices.flat)
    local = {i: device for i, device in enumerate(devices) if device.process_index == jax.process_index()}
    if not local:
        raise ValueError(f"`strategy` is {mesh!r}, which has no device of this process. Build it from `jax.devices()`.")
    line, spec = jax.sharding.Mesh(np.array(devices), "replicas"), jax.sharding.PartitionSpec
    apart, everywhere = (jax.sharding.NamedSharding(line, x) for x in (spec("replicas"), spec()))
    replicate = jax.jit(lambda x: x, out_shardings=everywhere)

    def exchange(rows: np.ndarray) -> np.ndarray:
        with backend.without_mesh():
            shards = [jax.device_put(row[None], device) for row, device in zip(rows, local.values(), strict=True)]
            whole = jax.make_array_from_single_device_arrays((len(devices), rows.shape[1]), apart, shards)
            return np.asarray(replicate(whole).addressable_data(0))

    return len(devices), tuple(local), "jax", tuple(local.values()), functools.partial(_within, timeout, exchange)


def _within(timeout: float, exchange: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """JAX's collectives take no time limit, so they wait in a thread that can be left behind."""
    answer: futures.Future[np.ndarray] = futures.Future()

    def wait() -> None:
        try:
            answer.set_result(exchange(rows))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=wait, daemon=True).start()
    try:
        return answer.result(timeout)
    except (futures.TimeoutError, RuntimeError, ValueError) as error:
        raise lost_worker(timeout) from error
