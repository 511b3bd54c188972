"""What a model reads from Python. Compiling fixes that, so a change in it calls for compiling again."""

import functools
import hashlib
import site
import sys
import sysconfig
import types
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tfp_nested_rhat._draws.labels import is_instance
from tfp_nested_rhat._engines.engine import Engine

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages(), "<frozen")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic)
_ON_DEVICES = ("tensorflow", "Variable"), ("tensorflow", "Tensor"), ("jax", "Array")
# Where the objects of libraries keep what they were made from. Their other attributes are mostly caches.
_MADE_FROM = ("__wrapped__", "_python_function", "_parameters", "_distribution", "_pins", "_model", "fn")


class Inputs:
    """A digest of all that some objects lead to: through closures, globals, containers and attributes."""

    def __init__(self, *roots: Any) -> None:
        self._seen: dict[int, Any] = {}
        digest, waiting = hashlib.blake2b(), list(roots)
        while waiting:
            if isinstance(x := waiting.pop(), _PLAIN):
                digest.update(repr(x).encode(errors="replace") + b",")
            elif id(x) not in self._seen:
                self._seen[id(x)] = x
                if isinstance(x, np.ndarray) and not x.dtype.hasobject:
                    digest.update(np.ascontiguousarray(x).reshape(-1).view(np.uint8).data)
                waiting += _contents(x)
        self.digest = digest.digest()

    def warn_of_masks(self) -> None:
        """TensorFlow takes the numbers that lie under a mask."""
        codes = (x.__code__ for x in self._seen.values() if isinstance(x, types.FunctionType))
        names = set().union(*(_names_in(code) for code in codes if not code.co_filename.startswith(_LIBRARIES)))
        masked = [x for x in self._seen.values() if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x)]
        if masked and not names & {"mask", "ma", "filled", "compressed"}:
            warnings.warn(
                f"`model` reads a masked array of shape {masked[0].shape}, whose hidden values are taken for numbers. "
                "Leave those rows out, or use `tfd.Masked`.",
                stacklevel=3,
            )

    def forget_traces(self, engine: Engine) -> None:
        engine.forget_traces(self._seen.values())


def _contents(x: Any) -> Iterator[Any]:
    if isinstance(x, np.ndarray):
        yield from (str((x.shape, x.dtype)), getattr(x, "mask", None), *(x.flat if x.dtype.hasobject else ()))
    elif any(is_instance(x, *kind) for kind in _ON_DEVICES):
        # A compiled model reads a variable anew, and the others never change.
        yield id(x)
    elif is_instance(x, "pandas", "DataFrame") or is_instance(x, "xarray", "Dataset"):
        yield from (part for name, column in x.items() for part in (name, column.to_numpy()))
    elif is_instance(x, "pandas", "Series") or is_instance(x, "xarray", "DataArray"):
        yield x.to_numpy()
    elif isinstance(x, dict | types.MappingProxyType):
        yield from (*x, *x.values())
    elif isinstance(x, list | tuple | set | frozenset):
        yield from x
    elif isinstance(x, functools.partial):
        yield from (x.func, x.args, x.keywords)
    elif isinstance(x, types.MethodType | property | staticmethod | classmethod):
        yield from (getattr(x, name, None) for name in ("__self__", "__func__", "fget"))
    elif isinstance(x, types.FunctionType):
        yield from _read_by(x)
    elif isinstance(x, type):
        yield from () if _is_in_a_library(x.__module__) else (*x.__bases__, *vars(x).values())
    elif not isinstance(x, types.ModuleType):
        yield from _attributes(x)


def _read_by(fn: types.FunctionType) -> Iterator[Any]:
    """Of a library's function, only the functions that it wraps count."""
    is_theirs, cells = fn.__code__.co_filename.startswith(_LIBRARIES), []
    for cell in fn.__closure__ or ():
        if cell != types.CellType():
            cells.append(cell.cell_contents)
    if is_theirs:
        yield from filter(callable, cells)
        return
    names = sorted(_names_in(fn.__code__))
    found = [*cells, *(fn.__globals__[name] for name in names if name in fn.__globals__)]
    modules = [x for x in found if isinstance(x, types.ModuleType) and not _is_in_a_library(x.__name__)]
    yield from (id(fn.__code__), fn.__defaults__, fn.__kwdefaults__, *found)
    yield from (vars(module).get(name) for module in modules for name in names)


def _attributes(x: Any) -> Iterator[Any]:
    own: Mapping[str, Any] = getattr(x, "__dict__", {})
    if _is_in_a_library(type(x).__module__) and type(x).__name__ not in ("SimpleNamespace", "Namespace"):
        yield from (own.get(name) for name in _MADE_FROM)
    else:
        yield from (type(x), *own.values(), *(getattr(x, name, None) for name in getattr(x, "__slots__", ())))


def _names_in(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(x) for x in code.co_consts if isinstance(x, types.CodeType)))


def _is_in_a_library(module: str) -> bool:
    path = getattr(sys.modules.get(module), "__file__", None)
    return module in sys.builtin_module_names or str(path).startswith(_LIBRARIES)
