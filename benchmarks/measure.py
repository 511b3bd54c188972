"""Timing and memory, shared by the benchmarks."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np


def seconds(fn):
    start = time.perf_counter()
    fn()
    return time.perf_counter() - start


def side_by_side(contenders, rounds):
    """Seconds per round for each contender. They take turns, after one warm call, so drift hits all alike."""
    for fn in contenders.values():
        fn()
    times = np.array([[seconds(fn) for fn in contenders.values()] for _ in range(rounds)])
    return dict(zip(contenders, times.T, strict=True))


def peak_megabytes():
    """The peak resident memory of this process (Linux)."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def extra_megabytes(fn):
    """How far `fn` raises resident memory above its level at the call (Linux)."""
    Path("/proc/self/clear_refs").write_text("5")
    before = peak_megabytes()
    fn()
    return peak_megabytes() - before


def in_fresh_process(fn, *args):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()
