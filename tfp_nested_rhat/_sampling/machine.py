"""What a run must know of the machine: how much memory it may use, and how exact its products are."""

import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorflow as tf

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_bytes() -> float:
    """The physical memory, or a container's limit if that is less. It is infinite where the system does not say."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf
    return min([physical, *_container_limits()])


def _container_limits() -> Iterator[int]:
    """Those of this process's control group and of each above it, in either version of Linux's interface."""
    for line in _read(_OWN_CGROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            limit = _read(_CGROUPS / controllers / folder / ("memory.limit_in_bytes" if controllers else "memory.max"))
            if limit.isdigit():
                yield int(limit)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


class _FullPrecision:
    """Stops GPUs and TPUs from rounding float32 products. The switch is global, so the last run out restores it."""

    def __init__(self) -> None:
        self._lock, self._num_runs, self._was_rounding = threading.Lock(), 0, False

    def __enter__(self) -> None:
        with self._lock:
            if not self._num_runs:
                self._was_rounding = tf.config.experimental.tensor_float_32_execution_enabled()
                tf.config.experimental.enable_tensor_float_32_execution(False)
            self._num_runs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._num_runs -= 1
            if not self._num_runs:
                tf.config.experimental.enable_tensor_float_32_execution(self._was_rounding)


full_precision = _FullPrecision()


def rounds_products() -> bool:
    """Whether float32 products lose bits even so, because of an environment variable or a graph option."""
    options = tf.config.optimizer.get_experimental_options()
    if any(value for name, value in options.items() if name.startswith("auto_mixed_precision")):
        return True
    # Small products may skip the hardware that rounds.
    x = np.full([128, 128], 1 + 2.0**-20, np.float32)
    return not np.array_equal(tf.matmul(x, np.eye(128, dtype=np.float32)), x)
