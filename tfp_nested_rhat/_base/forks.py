"""A forked process has none of its parent's threads, and whatever hands them work waits for ever."""

import os
import sys
import threading
import time
from collections.abc import Callable

# Work that gets less processor time than this, over so many seconds, is waiting for nobody.
_IDLE, _PATIENCE = 0.005, 2.0

_inherited: set[str] = set()
_hangs: dict[Callable[[], object], bool] = {}


class LostThreadsError(RuntimeError):
    """A framework cannot run in this process."""


def in_each_child(reset: Callable[[], None]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


def require_threads(framework: str, probe: Callable[[], object]) -> None:
    """The `probe` is a little work for a `framework`. What the parent did with it decides whether that ever ends."""
    if framework.lower() not in _inherited:
        return
    if probe not in _hangs:
        thread, spent = threading.Thread(target=probe, daemon=True), -float("inf")
        thread.start()
        while thread.is_alive() and time.process_time() - spent > _IDLE:
            spent = time.process_time()
            thread.join(_PATIENCE)
        _hangs[probe] = thread.is_alive()
    if _hangs[probe]:
        raise LostThreadsError(
            f"This process was forked after its parent had used {framework}, which cannot run without the threads "
            'that it had there. Start processes with `multiprocessing.get_context("spawn")`.'
        )


def _note_frameworks() -> None:
    _inherited.update({"jax", "tensorflow"} & sys.modules.keys())
    _hangs.clear()


in_each_child(_note_frameworks)
