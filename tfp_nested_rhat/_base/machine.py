"""What a run must know of the machine: its cores, how much memory it may use, and the switches that it shares."""

import contextlib
import functools
import math
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from tfp_nested_rhat._base.forks import in_each_child

_CGROUPS, _OWN_CGROUPS, _OWN_STATUS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"), Path("/proc/self/status")


@functools.cache
def threads() -> ThreadPoolExecutor:
    """It starts them only as they are needed, and keeps them, since starting one costs as much as a cheap step."""
    return ThreadPoolExecutor(max_workers=1024)


in_each_child(threads.cache_clear)


def num_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_cpu_quotas()])


@functools.cache
def _cpu_quotas() -> list[int]:
    """In cores. A container sees all the cores of its host, and is stopped once it has used its share of them."""
    found = (
        f"{_read(folder / 'cpu.max')} {_read(folder / 'cpu.cfs_quota_us')} {_read(folder / 'cpu.cfs_period_us')}"
        for folder in _control_groups("cpu")
    )
    return [math.ceil(int(x[0]) / int(x[1])) for x in map(str.split, found) if len(x) == 2 and x[0].isdigit()]


def memory_bytes() -> float:
    """The least of the machine's memory, a container's limit and the process's. It is infinite if none is known."""
    return min(limit for limit, _ in _memory_limits())


def free_bytes() -> float:
    """What is left of that, after what this process holds."""
    held = {name: 1024 * int(size) for name, size in re.findall(r"(Vm\w+):\s*(\d+) kB", _read(_OWN_STATUS))}
    return max(0, min(limit - held.get(measure, 0) for limit, measure in _memory_limits()))


def _memory_limits() -> Iterator[tuple[float, str]]:
    """Each with Linux's name for what counts against it."""
    yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf, "VmRSS"
    for folder in _control_groups("memory"):
        if (limit := _read(folder / "memory.max") or _read(folder / "memory.limit_in_bytes")).isdigit():
            yield int(limit), "VmRSS"
    if sys.platform == "linux":
        import resource

        for kind, measure in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            if (own := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield own, measure


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of each above it, in either version of Linux's interface."""
    for line in _read(_OWN_CGROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (_CGROUPS / controllers / folder for folder in (group, *group.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


class SharedSwitch:
    """A context that changes the whole process, so the first run in enters it, and the last run out leaves it."""

    def __init__(self, context: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._context, self._stack, self._lock, self._count = context, contextlib.ExitStack(), threading.Lock(), 0
        in_each_child(lambda: setattr(self, "_lock", threading.Lock()))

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
