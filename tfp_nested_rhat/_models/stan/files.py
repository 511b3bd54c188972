"""Stan's programs and data, from files, text and dicts."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tfp_nested_rhat._models.model import refuse_mask

_SPECIAL = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


def read_program(program: str | os.PathLike[str]) -> tuple[str, Path | None]:
    """Its text, and the folder of its file."""
    if isinstance(program, str) and re.search(r"[{\n]", program) and not os.path.isfile(program):
        return _plain(program), None
    # Stan allows other bytes than ASCII only in comments and messages.
    return _read(program, "program", "replace"), Path(program).expanduser().parent


def read_data(data: Any, like: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """As lists and numbers that strict JSON can hold. Earlier data that they are `like` tell tuples from arrays."""
    if isinstance(data, Mapping):
        return {name: _as_json(name, x, (like or {}).get(name)) for name, x in data.items()}
    if not isinstance(data, str | os.PathLike):
        raise ValueError(f"`data` is a {type(data).__name__}. Pass a dict by name, or the path of a JSON file.")
    is_text = isinstance(data, str) and _plain(data).lstrip().startswith("{") and not os.path.isfile(data)
    source = "`data`" if is_text else f"`data` {str(data)!r}"
    try:
        text = _plain(str(data)) if is_text else _read(data, "data", "strict")
        if re.match(r"(?:\s|#.*\n)*[\"'`]?[\w.]+[\"'`]?\s*<-", text):
            raise ValueError("it is in R's dump format, which `cmdstanr::write_stan_json` converts to JSON")
        # CmdStan also reads Inf without quotes.
        text = re.sub(r'("(?:[^"\\]|\\.)*")|\bInf\b', lambda m: m[1] or "Infinity", text) if "Inf" in text else text
        number = _number if re.search(r"[eE]\+?\d{3}", text) else None
        found = json.loads(text, parse_constant=str, parse_float=number, object_pairs_hook=_without_repeats)
    except ValueError as error:
        raise ValueError(f"{source} is not Stan's JSON: {error}. Mend it, or pass a dict.") from error
    if not isinstance(found, dict):
        raise ValueError(f"{source} holds a {type(found).__name__}. Write one JSON object, with the data by name.")
    return found


def _read(path: str | os.PathLike[str], argument: str, errors: str) -> str:
    if not (file := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"`{argument}` is {str(path)!r}, which is no file. Pass its path, or its text.")
    content = file.read_bytes()
    # Like JSON, a program begins with ASCII if it has no byte-order mark.
    return _plain(content.decode(json.detect_encoding(content), errors))


def _plain(text: str) -> str:
    if "\0" in text:
        raise ValueError("The text has a NUL character, at which Stan would stop reading. Save it anew as UTF-8.")
    return re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))


def _number(text: str) -> float | str:
    """One that is too large is infinite."""
    return _SPECIAL.get(str(float(text)), float(text))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        names = [name for name, _ in pairs]
        raise ValueError(f"it has {next(name for name in names if names.count(name) > 1)!r} twice")
    return found


def _as_json(name: str, x: Any, like: Any = None) -> Any:
    refuse_mask(f"data[{name!r}]", x)
    if isinstance(x, Mapping) or (isinstance(x, tuple | list) and isinstance(like, dict)) or _is_uneven(x):
        parts = {str(key): part for key, part in (x.items() if isinstance(x, Mapping) else enumerate(x, 1))}
        return {key: _as_json(name, y, like.get(key) if isinstance(like, dict) else None) for key, y in parts.items()}
    if (isinstance(x, tuple | list) or np.ndim(x)) and (_holds_tuples(like) or _holds_tuples(x)):
        rows = x if isinstance(x, tuple | list) else np.asarray(x).tolist()
        return [_as_json(name, row, like[0] if isinstance(like, list) and like else None) for row in rows]
    try:
        array = np.asarray(x)
        array = np.array(array.tolist()) if array.dtype == object else array
    except ValueError as error:
        raise ValueError(f"`data[{name!r}]` has rows of unequal length. Pad them, or join them in one.") from error
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    if array.dtype.kind not in "biufU":
        raise ValueError(f"`data[{name!r}]` holds {array.dtype}. Pass numbers, with none missing.")
    if array.dtype.kind == "f" and not (finite := np.isfinite(array)).all():
        array = array.astype(object)
        array[~finite] = [_SPECIAL[str(value)] for value in array[~finite]]
    return (array.astype(int) if array.dtype == bool else array).tolist()


def _holds_tuples(x: Any) -> bool:
    """Whether it is an array of Stan's tuples."""
    first = x[0] if isinstance(x, list | tuple) and x else None
    return first is not None and (isinstance(first, Mapping) or _is_uneven(first) or _holds_tuples(first))


def _is_uneven(x: Any) -> bool:
    """Whether it is a tuple that cannot be an array."""
    return isinstance(x, tuple) and len({np.array(part, object).shape for part in x}) > 1
