"""Sharing a Stan model's trajectories among the cores.

Threads will not do: a library of Stan keeps its derivatives in global memory unless it was built for them, and stanli
may crash on any but the thread that loaded it. Where the work is done has no effect on its result.
"""

import atexit
import contextlib
import itertools
import math
import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from typing import Any, TypeAlias

import numpy as np

from tfp_nested_rhat._base import machine
from tfp_nested_rhat._base.forks import in_each_child
from tfp_nested_rhat._models.stan import calls

# In seconds: about what it takes to start a process, and to exchange a message with one.
_START, _EXCHANGE = 0.1, 1e-4
# The most chains that step together, so that they stay in the cache. Products round differently for other numbers of
# rows, so the pieces depend on neither the cores nor the clock.
_PIECE = 256
_PIPE_BYTES = 2**20

_Found: TypeAlias = tuple[list[np.ndarray], list[str]]
"""With what Stan said where it failed."""


class _Worker:
    """A process that holds one model at a time."""

    def __init__(self) -> None:
        pipe = subprocess.PIPE
        process: Any = subprocess.Popen([sys.executable, calls.__file__], stdin=pipe, stdout=pipe)
        with contextlib.suppress(ImportError, AttributeError, OSError):
            import fcntl

            # Where the system allows it, a message goes in one piece.
            for end in process.stdin, process.stdout:
                fcntl.fcntl(end, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self._process, self.owner, self.parent, self.loading = process, object(), os.getpid(), Future[Any]()
        self.loading.set_result(None)
        self.send(*sys.path)
        atexit.register(self.stop)

    def load(self, owner: object, model: Any, routine: calls.Routine | None = None) -> bool:
        """Says whether it has tried the `model`, and if not sets about that in the background.

        The result of `loading` then identifies the library that it holds.
        """
        if self.loading.done() and self.owner is not owner:
            self.owner, self.loading = owner, machine.threads().submit(self._load, model, routine)
        return self.owner is owner and self.loading.done()

    def _load(self, model: Any, routine: calls.Routine | None) -> Any:
        self.send("load", (model.lib_path, model.data, model.seed, routine))
        return self.receive()

    def send(self, *request: Any) -> None:
        pickle.dump(request, self._process.stdin, pickle.HIGHEST_PROTOCOL)
        self._process.stdin.flush()

    def receive(self) -> Any:
        return pickle.load(self._process.stdout)

    def stop(self) -> None:
        atexit.unregister(self.stop)
        if self.parent == os.getpid():
            self._process.kill()
            with contextlib.suppress(OSError):
                self._process.communicate()


_workers: list[_Worker] = []
_lock = threading.Lock()


def _forget_pool() -> None:
    """It is the parent's, and one of the parent's threads may have held its lock."""
    global _lock
    _lock = threading.Lock()
    _workers.clear()


in_each_child(_forget_pool)


@contextlib.contextmanager
def _pool(size: int) -> Iterator[list[_Worker]]:
    """All models share it. After any error, Ctrl-C included, its answers may be out of step, so it is replaced."""
    with _lock:
        _workers.extend(_Worker() for _ in range(size - len(_workers)))
        try:
            yield _workers[:size]
        except BaseException as error:
            while _workers:
                _workers.pop().stop()
            if isinstance(error, EOFError | BrokenPipeError | pickle.UnpicklingError):
                raise RuntimeError("A process that ran the Stan model has crashed or was killed.") from error
            raise


class Team:
    """This process and the workers. Only the `home` thread calls the library itself."""

    def __init__(self, model: Any, home: threading.Thread) -> None:
        self._model, self._home, self._calls, self._token = model, home, calls.Calls(model), object()
        self._spent, self._each, self._is_alone = 0.0, 0.0, not calls.is_compiled(model)

    def call(self, method: str, *arguments: Any) -> Any:
        """A method of `Calls`, on one core."""
        if threading.current_thread() is self._home or not calls.is_compiled(self._model):
            return getattr(self._calls, method)(*arguments)
        with _pool(1) as (worker,):
            while not worker.load(self._token, self._model):
                worker.loading.result()
            if worker.loading.result() != self._calls.library:
                raise RuntimeError(f"{self._rebuilt()} Restart Python to load the new one, or run in the main thread.")
            worker.send(method, arguments)
            return worker.receive()

    def run(self, routine: calls.Routine, rows: Sequence[np.ndarray], shared: Any, count: int) -> _Found:
        """A `routine` that takes `count` gradients of each of the `rows`. Each process runs all of it for its own."""
        total = len(rows[0])
        pieces = _cut(rows, 2 * math.ceil(total / (2 * _PIECE)) if total >= _PIECE / 4 else 1)
        if self._num_workers(total / len(pieces)) > len(pieces):
            # The gradients are so slow that more cores can share each than there are pieces.
            return _joined([calls.run(routine, self.gradients, pieces, shared)])
        return self._share(routine, pieces, shared, total * count)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
        pieces = _cut([points], min(self._num_workers(len(points)) + 1, max(len(points), 1)))
        (value, gradient), said = self._share(calls.once, pieces, (), len(points))
        return value, gradient, said

    def _num_workers(self, num_gradients: float) -> int:
        """That are worth waking."""
        if self._is_alone or (self._spent < _START and not _workers) or threading.current_thread() is not self._home:
            return 0
        return max(min(machine.num_cores(), int(self._each * num_gradients / _EXCHANGE / 2)) - 1, 0)

    def _share(self, routine: calls.Routine, pieces: list[Any], shared: Any, num_gradients: int) -> _Found:
        def own_share(count: int) -> Any:
            start, found = time.perf_counter(), self.call("run", routine, pieces[:count], shared)
            self._spent += (seconds := time.perf_counter() - start)
            self._each = seconds / max(num_gradients, 1) * len(pieces) / count
            return found

        if not (size := min(self._num_workers(num_gradients), len(pieces) - 1)):
            return _joined([own_share(len(pieces))])
        with _pool(size) as workers:
            ready = [worker for worker in workers if worker.load(self._token, self._model, routine)]
            if any(worker.loading.result() != self._calls.library for worker in ready):
                ready, self._is_alone = [], True
                warnings.warn(f"{self._rebuilt()} The run goes on with the old one, on one core.", stacklevel=2)
            ends = [len(pieces) * (i + 1) // (len(ready) + 1) for i in range(len(ready) + 1)]
            for worker, (start, end) in zip(ready, itertools.pairwise(ends), strict=True):
                worker.send("run", (routine, pieces[start:end], shared))
            return _joined([own_share(ends[0]), *(worker.receive() for worker in ready)])

    def _rebuilt(self) -> str:
        return f"The library {self._model.lib_path!r} has been replaced or removed since this process loaded it."


def _cut(rows: Sequence[np.ndarray], count: int) -> list[Any]:
    edges = [len(rows[0]) * i // count for i in range(count + 1)]
    return [[x[start:end] for x in rows] for start, end in itertools.pairwise(edges)]


def _joined(answers: Sequence[tuple[list[Any], list[str]]]) -> _Found:
    pieces = [piece for found, _ in answers for piece in found]
    return [np.concatenate(x) for x in zip(*pieces, strict=True)], [x for _, said in answers for x in said]
