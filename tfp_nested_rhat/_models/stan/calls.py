"""Calling a model with BridgeStan's interface for many chains. Run as a script, it does so for another process.

It imports nothing of the package, so that such a process starts quickly.
"""

import contextlib
import ctypes
import os
import pickle
import signal
import sys
from typing import Any

import numpy as np

_ROWS = 256


def is_compiled(model: Any) -> bool:
    """Whether it is BridgeStan's own, which can be called from C's side and made again from its library and data."""
    return type(model) is getattr(sys.modules.get("bridgestan"), "StanModel", None)


class Calls:
    """Each method also returns what Stan said where it failed. There the density is 0, and an output is NaN."""

    def __init__(self, model: Any) -> None:
        self._model = model
        if is_compiled(model):
            # BridgeStan's wrapper takes ten times as long as a small model. Arguments that are made once take little.
            library = ctypes.CDLL(model.lib_path)
            self._function, self._free = library.bs_log_density_gradient, library.bs_free_error_msg
            self._buffers = tuple(np.zeros([_ROWS, n]) for n in (model.param_unc_num(), 1, model.param_unc_num()))
            self._errors, first = np.zeros(_ROWS, np.uintp), (ctypes.c_void_p(model.model), 1, 1)
            rows = ([x.ctypes.data + i * x.strides[0] for i in range(_ROWS)] for x in (*self._buffers, self._errors))
            self._arguments = [(*first, *map(ctypes.c_void_p, row)) for row in zip(*rows, strict=True)]
            self.library = _identify(model.lib_path, ctypes.cast(self._function, ctypes.c_void_p).value or 0)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """Stan's own sampler never tries a point that is not finite, so a program need not allow for one."""
        value, gradient, said = np.full(len(points), -np.inf), np.zeros(points.shape), list[str]()
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        if not is_compiled(self._model):
            for i in finite:
                try:
                    value[i], gradient[i] = self._model.log_density_gradient(points[i].copy())
                except RuntimeError as error:
                    said.append(str(error))
            return value, gradient, said
        function, (inputs, values, gradients) = self._function, self._buffers
        for start in range(0, len(finite), _ROWS):
            count = min(_ROWS, len(finite) - start)
            rows = slice(start, start + count) if len(finite) == len(points) else finite[start : start + count]
            inputs[:count] = points[rows]
            for i in np.flatnonzero([function(*arguments) for arguments in self._arguments[:count]]):
                values[i], gradients[i] = -np.inf, 0
                said.append(self._take_error(i))
            value[rows], gradient[rows] = values[:count, 0], gradients[:count]
        return value, gradient, said

    def _take_error(self, row: int) -> str:
        if not (error := ctypes.c_char_p(int(self._errors[row]))):
            return "Unknown error"
        message, self._errors[row] = (error.value or b"").decode(errors="replace"), 0
        self._free(error)
        return message

    def outputs(self, points: np.ndarray, seed: int, width: int) -> tuple[np.ndarray, list[str]]:
        """`width` columns: the parameters, and all that is computed from them."""
        found, random, said = np.full([len(points), width], np.nan), self._model.new_rng(seed), []
        for i in np.flatnonzero(np.isfinite(points).all(axis=1)):
            for options in {"include_tp": True, "include_gq": True, "rng": random}, {"include_tp": True}, {}:
                try:
                    values = self._model.param_constrain(points[i].copy(), **options)
                except RuntimeError as error:
                    said.append(str(error))
                    continue
                found[i, : len(values)] = values
                break
        return found, said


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

    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            method, arguments = pickle.load(sys.stdin.buffer)
            if method == "load":
                library, data, seed = arguments
                try:
                    answer = (calls := Calls(bridgestan.StanModel(library, data, seed=seed, warn=False))).library
                except (OSError, RuntimeError):
                    # The parent loaded it with these data, so the file is another now, or is gone.
                    answer = None
            else:
                answer = getattr(calls, method)(*arguments)
            pickle.dump(answer, answers)
            answers.flush()


if __name__ == "__main__":
    # It finds BridgeStan where its parent did.
    sys.path[:] = pickle.load(sys.stdin.buffer)
    serve()
