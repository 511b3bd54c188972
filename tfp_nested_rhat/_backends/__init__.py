"""The few operations that differ between array libraries, and the choice of a library from the arguments.

A backend is a module with the names in `numpy_backend.__all__`, which documents them. A framework that hands
its verdicts to NumPy needs only those in `numpy_backend.FOR_THE_STATISTIC`. The core calls its backend
`xp`, and otherwise uses only operators and slices, never in place. Data types are NumPy's everywhere. To add a
framework, write its backend, list it in `_FRAMEWORKS`, and import it from a front door.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

from tfp_nested_rhat._backends import numpy_backend

Array: TypeAlias = Any
"""An array of any backend."""

Backend: TypeAlias = Any

_Function = TypeVar("_Function", bound=Callable[..., Any])
_FRAMEWORKS = "tfp_nested_rhat._tensorflow.backend", "tfp_nested_rhat._jax.backend"


def _frameworks() -> list[Backend]:
    """Those that a front door has imported. The core never imports one."""
    return [sys.modules[name] for name in _FRAMEWORKS if name in sys.modules]


def backend_of(*values: Any) -> Backend:
    """The framework that owns any of these arrays and numbers, or else NumPy."""
    return next((xp for xp in _frameworks() if any(map(xp.owns, values))), numpy_backend)


def nest_backend_of(structure: Any) -> Backend:
    """Who takes `structure` apart. A framework does so for NumPy arrays too, since it knows more containers."""
    first, *others = _frameworks() or [numpy_backend]
    return next((xp for xp in others if any(map(xp.is_container, first.flatten(structure)))), first)


def quietly(fn: _Function) -> _Function:
    """NaN and infinity are results here, of which NumPy alone would warn."""

    @functools.wraps(fn)
    def run(*args: Any, **kwargs: Any) -> Any:
        with np.errstate(all="ignore"):
            return fn(*args, **kwargs)

    return cast(_Function, run)
