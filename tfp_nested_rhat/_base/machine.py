"""What a run must know of the machine: its cores, how much memory it may use, and the switches that it shares."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

# It starts threads only as they are needed, and keeps them, since starting one costs as much as a cheap step.
threads = ThreadPoolExecutor(max_workers=1024)


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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


class SharedSwitch:
    """A context that changes the whole process, so the first run in enters it, and the last run out leaves it."""

    def __init__(self, context: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._context, self._stack, self._lock, self._count = context, contextlib.ExitStack(), threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._count:
                self._stack.enter_context(self._context())
            self._count += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._count -= 1
            if not self._count:
                self._stack.close()


@functools.cache
def _limit_blas() -> Callable[[], contextlib.AbstractContextManager[Any]]:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        # An install beside tfp-nightly leaves out the dependencies.
        return contextlib.nullcontext
    return functools.partial(ThreadpoolController().limit, limits=1, user_api="blas")


# After each small product of the tuning, the threads of BLAS would spin on the cores that the chains need.
one_blas_thread = SharedSwitch(lambda: _limit_blas()())
