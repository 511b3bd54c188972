"""Timing and memory, shared by the benchmarks."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

START_CLOCK = "start the clock"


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


def _serve(connection, fn, jobs):
    for job in jobs:
        for report in fn(*job):
            connection.send(report)
        connection.send(None)


def with_time_limit(fn, jobs, limit, preload=()):
    """Runs the generator `fn(*job)` for each job in one process, and yields the list of what it yielded.

    If a job is late or crashes, its list ends with a sentence that says so.
    A job has `limit` seconds from each time that it yields `START_CLOCK`. Compiled code cannot be
    interrupted, so a late job costs its process. The next one is forked with the modules of `preload` imported.
    """
    context, jobs = multiprocessing.get_context("forkserver"), list(jobs)
    context.set_forkserver_preload(list(preload))
    while jobs:
        receiver, sender = context.Pipe(duplex=False)
        worker = context.Process(target=_serve, args=(sender, fn, jobs), daemon=True)
        worker.start()
        sender.close()
        try:
            finished = True
            while jobs and finished:
                jobs.pop(0)
                reports, finished = _collect(receiver, limit)
                yield reports
        finally:
            worker.kill()
            worker.join()


def _collect(receiver, limit):
    reports, deadline = [], None
    while receiver.poll(deadline and max(deadline - time.monotonic(), 0)):
        try:
            report = receiver.recv()
        except EOFError:
            return [*reports, "crashed"], False
        if report is None:
            return reports, True
        if report == START_CLOCK:
            deadline = time.monotonic() + limit
        else:
            reports.append(report)
    return [*reports, f"stopped at the time limit of {limit:g} s"], False
