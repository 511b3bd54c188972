"""Sharing a Stan model's gradients among the cores.

Threads will not do: a library of Stan keeps its derivatives in global memory unless it was built for them, and stanli
may crash on any but the thread that loaded it. Where a gradient is worked out has no effect on its value.
"""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import numpy as np

from tfp_nested_rhat._base import machine
from tfp_nested_rhat._base.forks import in_each_child
from tfp_nested_rhat._models.stan import calls

# In seconds: about what it takes to start a process, and to exchange a message with one.
_START, _EXCHANGE = 0.1, 1e-4


class _Worker:
    """A process that holds one model at a time."""

    def __init__(self) -> None:
        pipe = subprocess.PIPE
        self._process: Any = subprocess.Popen([sys.executable, calls.__file__], stdin=pipe, stdout=pipe)
        self.owner, self.parent, self.loading = object(), os.getpid(), Future[Any]()
        self.loading.set_result(None)
        self.send(*sys.path)
        atexit.register(self.stop)

    def load(self, owner: object, model: Any) -> bool:
        """Says whether it has tried the `model`, and if not sets about that in the background.

        The result of `loading` then identifies the library that it holds.
        """
        if self.loading.done() and self.owner is not owner:
            self.owner, self.loading = owner, machine.threads().submit(self._load, model)
        return self.owner is owner and self.loading.done()

    def _load(self, model: Any) -> Any:
        self.send("load", (model.lib_path, model.data, model.seed))
        return self.receive()

    def send(self, *request: Any) -> None:
        pickle.dump(request, self._process.stdin)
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

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
        size = min(machine.num_cores(), int(self._each * len(points) / _EXCHANGE / 2)) - 1
        is_home = threading.current_thread() is self._home
        if size < 1 or self._is_alone or (self._spent < _START and not _workers) or not is_home:
            return self._timed(points)
        with _pool(size) as workers:
            ready = [worker for worker in workers if worker.load(self._token, self._model)]
            if any(worker.loading.result() != self._calls.library for worker in ready):
                ready, self._is_alone = [], True
                warnings.warn(f"{self._rebuilt()} The run goes on with the old one, on one core.", stacklevel=2)
            own, *shares = np.array_split(points, len(ready) + 1)
            for worker, share in zip(ready, shares, strict=True):
                worker.send("gradients", (share,))
            value, gradient, said = zip(self._timed(own), *(worker.receive() for worker in ready), strict=True)
        return np.concatenate(value), np.concatenate(gradient), [x for part in said for x in part]

    def _rebuilt(self) -> str:
        return f"The library {self._model.lib_path!r} has been replaced or removed since this process loaded it."

    def _timed(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
        start, found = time.perf_counter(), self.call("gradients", points)
        seconds = time.perf_counter() - start
        self._spent, self._each = self._spent + seconds, seconds / max(len(points), 1)
        return found
