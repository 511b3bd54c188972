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
    """Stan signals a point outside the support with an exception, which here gives a density of 0."""

    def __init__(self, model: Any) -> None:
        self._model = model
        if is_compiled(model):
            # BridgeStan's wrapper takes ten times as long as a small model. Arguments that are made once take little.
            self._function = ctypes.CDLL(model.lib_path).bs_log_density_gradient
            self._buffers = tuple(np.zeros([_ROWS, n]) for n in (model.param_unc_num(), 1, model.param_unc_num()))
            first = ctypes.c_void_p(model.model), 1, 1
            rows = ([x.ctypes.data + i * x.strides[0] for i in range(_ROWS)] for x in self._buffers)
            self._arguments = [(*first, *map(ctypes.c_void_p, row), None) for row in zip(*rows, strict=True)]

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = np.full(len(points), -np.inf), np.zeros(points.shape)
        if not is_compiled(self._model):
            for i, point in enumerate(points):
                with contextlib.suppress(RuntimeError):
                    value[i], gradient[i] = self._model.log_density_gradient(point.copy())
            return value, gradient
        function, (inputs, values, gradients) = self._function, self._buffers
        for start in range(0, len(points), _ROWS):
            rows, count = slice(start, start + _ROWS), min(_ROWS, len(points) - start)
            inputs[:count] = points[rows]
            worked = np.array([function(*arguments) for arguments in self._arguments[:count]]) == 0
            np.copyto(value[rows], values[:count, 0], where=worked)
            np.copyto(gradient[rows], gradients[:count], where=worked[:, None])
        return value, gradient

    def outputs(self, points: np.ndarray, seed: int, width: int) -> np.ndarray:
        """`width` columns: the parameters, and all that is computed from them. What fails is NaN."""
        found, random = np.full([len(points), width], np.nan), self._model.new_rng(seed)
        for row, point in zip(found, points, strict=True):
            for options in {"include_tp": True, "include_gq": True, "rng": random}, {"include_tp": True}, {}:
                try:
                    values = self._model.param_constrain(point.copy(), **options)
                except RuntimeError:
                    continue
                row[: len(values)] = values
                break
        return found

    def complaint(self, point: np.ndarray) -> str:
        """What Stan says of this point, if it is not allowed."""
        try:
            self._model.log_density_gradient(point.copy())
        except RuntimeError as error:
            return str(error)
        return ""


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
                calls = Calls(bridgestan.StanModel(library, data, seed=seed, warn=False))
            pickle.dump(None if method == "load" else getattr(calls, method)(*arguments), answers)
            answers.flush()


if __name__ == "__main__":
    # It finds BridgeStan where its parent did.
    sys.path[:] = pickle.load(sys.stdin.buffer)
    serve()
