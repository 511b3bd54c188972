"""Calling a model with BridgeStan's interface for many chains. Run as a script, it does so for another process.

It imports nothing of the package, so that such a process loads only what its routines need.
"""

import contextlib
import ctypes
import os
import pickle
import signal
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

_ROWS, _BUFFER_SIZE = 256, 2**17

Routine: TypeAlias = Callable[[Callable[..., list[np.ndarray]], Any, Any], Any]
"""It gets a function for the density and its gradient, some chains, and what all share. It can be pickled."""


def is_compiled(model: Any) -> bool:
    """Whether it is BridgeStan's own, which can be called from C's side and made again from its library and data."""
    return type(model) is getattr(sys.modules.get("bridgestan"), "StanModel", None)


class Calls:
    """Each method also returns what Stan said where it failed. There the density is 0, and an output is NaN."""

    def __init__(self, model: Any) -> None:
        self._model, self._size = model, model.param_unc_num()
        if is_compiled(model):
            self._library = library = ctypes.CDLL(model.lib_path)
            self._gradients = _ForRows(library, "bs_log_density_gradient", model, (self._size, 1, self._size))
            self.library = _identify(model.lib_path, ctypes.cast(library.bs_name, ctypes.c_void_p).value or 0)

    def run(self, routine: Routine, pieces: Sequence[Any], shared: Any) -> tuple[list[Any], list[str]]:
        """The `routine` on each of the `pieces`."""
        return run(routine, self.gradients, pieces, shared)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """Stan's own sampler never tries a point that is not finite, so a program need not allow for one."""
        if is_compiled(self._model) and np.isfinite(points).all():
            (value, gradient), failures = self._gradients(points)
            for i in failures:
                value[i], gradient[i] = -np.inf, 0
            return value[:, 0], gradient, list(failures.values())
        value, gradient, said = np.full(len(points), -np.inf), np.zeros(points.shape), list[str]()
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        if is_compiled(self._model):
            value[finite], gradient[finite], said = self.gradients(points[finite])
            return value, gradient, said
        for i in finite:
            try:
                value[i], gradient[i] = self._model.log_density_gradient(points[i].copy())
            except RuntimeError as error:
                said.append(str(error))
        return value, gradient, said

    def outputs(self, points: np.ndarray, seed: int, width: int) -> tuple[np.ndarray, list[str]]:
        """`width` columns: the parameters, and all that is computed from them."""
        found, said = np.full([len(points), width], np.nan), list[str]()
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        if is_compiled(self._model):
            random, own = self._model.new_rng(seed), self._model.param_num(include_tp=True, include_gq=True)
            constrain = _ForRows(self._library, "bs_param_constrain", self._model, (self._size, own), random.ptr)
            (found[finite, :own],), failures = constrain(points[finite])
            if not failures:
                return found, said
            found[:] = np.nan
        random = self._model.new_rng(seed)
        for i in finite:
            for options in {"include_tp": True, "include_gq": True, "rng": random}, {"include_tp": True}, {}:
                try:
                    values = self._model.param_constrain(points[i].copy(), **options)
                except RuntimeError as error:
                    said.append(str(error))
                    continue
                found[i, : len(values)] = values
                break
        return found, said


class _ForRows:
    """A function of the library, with both of its switches on, for each row of a matrix.

    BridgeStan's wrapper takes ten times as long as a small model. Arguments that are made once take little.
    """

    def __init__(self, library: Any, name: str, model: Any, widths: Sequence[int], *others: int) -> None:
        self._function, self._free = getattr(library, name), library.bs_free_error_msg
        self._count = max(min(_ROWS, _BUFFER_SIZE // max(widths)), 1)
        self._buffers, self._errors = [np.zeros([self._count, n]) for n in widths], np.zeros(self._count, np.uintp)
        pointer, (first, *last) = ctypes.c_void_p.from_param, (model.model, *others)
        rows = (range(x.ctypes.data, 2**64, x.strides[0])[: self._count] for x in (*self._buffers, self._errors))
        self._arguments = [
            (pointer(first), 1, 1, *map(pointer, (*row, *last, error))) for *row, error in zip(*rows, strict=True)
        ]

    def __call__(self, points: np.ndarray) -> tuple[list[np.ndarray], dict[int, str]]:
        """Its results, and what it said of each row that failed."""
        (inputs, *outputs), function, failures = self._buffers, self._function, dict[int, str]()
        found = [np.empty([len(points), x.shape[1]]) for x in outputs]
        for start in range(0, len(points), self._count):
            count = min(self._count, len(points) - start)
            inputs[:count] = points[start : start + count]
            if any(codes := [function(*arguments) for arguments in self._arguments[:count]]):
                failures |= {start + i: self._take_error(i) for i, code in enumerate(codes) if code}
            for whole, part in zip(found, outputs, strict=True):
                whole[start : start + count] = part[:count]
        return found, failures

    def _take_error(self, row: int) -> str:
        if not (error := ctypes.c_char_p(int(self._errors[row]))):
            return "Unknown error"
        message, self._errors[row] = (error.value or b"").decode(errors="replace"), 0
        self._free(error)
        return message


def run(
    routine: Routine, gradients: Callable[..., tuple[Any, ...]], pieces: Sequence[Any], shared: Any
) -> tuple[list[Any], list[str]]:
    said = list[str]()

    def evaluate(points: np.ndarray) -> list[np.ndarray]:
        *found, own = gradients(points)
        said.extend(own)
        return found

    with np.errstate(all="ignore"):
        return [routine(evaluate, piece, shared) for piece in pieces], list(dict.fromkeys(said))


def once(evaluate: Callable[..., list[np.ndarray]], rows: Sequence[np.ndarray], shared: Any) -> list[np.ndarray]:
    """The plainest routine."""
    return evaluate(rows[0])


def _identify(path: str, address: int) -> tuple[str, int]:
    """The file from which the code at an `address` was loaded. Its `path` may since have been given to another."""
    node, changed = "", 0
    with contextlib.suppress(OSError):
        changed = os.stat(path).st_mtime_ns
    with contextlib.suppress(OSError), open("/proc/self/maps", errors="replace") as maps:
        for span, _, _, _, own, *_ in map(str.split, maps):
            start, stop = (int(x, 16) for x in span.split("-"))
            node = own if start <= address < stop else node
    return node, changed


def serve() -> None:
    """Answers one pickled request after another, until the other side is gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # What a program prints must not get among the answers.
    answers, _ = os.fdopen(os.dup(1), "wb"), os.dup2(2, 1)
    import bridgestan

    with contextlib.suppress(ImportError):
        import threadpoolctl

        # As in its parent, so that both round alike.
        threadpoolctl.threadpool_limits(1, "blas")
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            method, arguments = pickle.load(sys.stdin.buffer)
            if method == "load":
                # The last has only to be unpickled, which imports its code.
                library, data, seed, _ = arguments
                try:
                    answer = (calls := Calls(bridgestan.StanModel(library, data, seed=seed, warn=False))).library
                except (OSError, RuntimeError):
                    # The parent loaded it with these data, so the file is another now, or is gone.
                    answer = None
            else:
                answer = getattr(calls, method)(*arguments)
            pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()


if __name__ == "__main__":
    # It finds BridgeStan where its parent did.
    sys.path[:] = pickle.load(sys.stdin.buffer)
    serve()
