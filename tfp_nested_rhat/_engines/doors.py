"""Telling a user whose model is in one framework that they have the sampler for the other."""

import contextlib
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from tfp_nested_rhat._tfp.substrates import substrate_name

_IMPORTS = {"tensorflow": "import tfp_nested_rhat as nr", "jax": "from tfp_nested_rhat import jax as nr"}


def check_substrate(x: Any, name: str, engine: str) -> None:
    """Refuses an object of TFP's other substrate."""
    if (found := substrate_name(x)) not in (None, engine):
        raise ValueError(
            f"`{name}` is a {type(x).__name__} of TFP on {found}, but this sampler is for {engine}. Use "
            f"`{_IMPORTS[str(found)]}`."
        )


@contextlib.contextmanager
def noticing_the_other(fn: Callable[..., Any], engine: str) -> Iterator[None]:
    """Around a call of a user's function."""
    try:
        yield
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        (other,) = _IMPORTS.keys() - {engine}
        if not _passed_through(error, other):
            raise
        raise ValueError(
            f"The function {getattr(fn, '__name__', fn)!r} calls {other}, but this sampler is for {engine}. Use "
            f"`{_IMPORTS[other]}`."
        ) from error


def _passed_through(error: BaseException | None, package: str) -> bool:
    """AutoGraph raises a copy of an error, and quotes its frames in the message."""
    if error is None:
        return False
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    quoted = f"/{package}/_src/" in str(error).replace("\\", "/")
    return (
        quoted or any(name.split(".")[0] == package for name in modules) or _passed_through(error.__context__, package)
    )
