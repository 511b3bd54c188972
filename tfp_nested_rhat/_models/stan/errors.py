"""Telling Stan's errors apart. BridgeStan's interface passes on their words, but not their kind."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

WAY_ROUND = "Compile the program with BridgeStan, and pass `bridgestan.StanModel(path, data)` to `from_stan`"

# The words of Stan's checks on indices, sizes and solvers, and of stanli's. All its other checks are for domain errors.
_MISFIT = (
    r"(?:index|element|slice|register|range|integer argument is) out of (?:the declared )?range|out of bounds|mismatch"
    r"|must match|do not match|incompatible|the same size|has (?:size|dimension) |positive size|dimension size"
    r"|Stan integer range|should be a vector|(?:invalid|unordered) (?:structured|dynamic)|already started"
    r"|structured .*(?:changes|overflow)|dynamic .*is (?:not|invalid)|algebra_solver failed with|setup function failed"
)
_LACK = r"\bstanli (?:compile|\w+: unsupported)|exceeds (?:\w+ )*(?:capacity|budget)"
_PLACE = re.compile(r"\(in '([^']*)', line (\d+), column (\d+)")


class Errors:
    """Stan rejects a point on a domain error or a `reject`, and stops on any other.

    Args:
      rejections: A pattern for what each `reject` of the program says, if its text is known.
    """

    def __init__(self, rejections: Sequence[str] = ()) -> None:
        self._rejections, self._has_warned = list(map(re.compile, rejections)), False

    def raise_any(self, messages: Iterable[str]) -> None:
        for message in messages:
            if not self._is_rejection(message):
                advice = "stanli cannot run it. " + WAY_ROUND if is_lack(message) else "Mend the program or its data"
                raise RuntimeError(f"The program has an error that is no rejection. {advice}. Stan says:\n{message}")

    def _is_rejection(self, message: str) -> bool:
        if place := _PLACE.search(message):
            # A compiled program names its statement.
            statement = _line(place[1], int(place[2]))[int(place[3]) :]
            if own := re.match(r"(reject|fatal_error)\b", statement):
                return own[1] == "reject"
            if not statement and not self._has_warned and not re.search(rf"Exception: (?!Exc)\w+: |{_MISFIT}", message):
                self._has_warned = True
                warnings.warn(
                    f"Without the file {place[1]!r}, a `fatal_error` cannot be told from a `reject`. This is taken as "
                    f"a rejection:\n{message}",
                    stacklevel=2,
                )
        is_fault = re.search(rf"{_MISFIT}|{_LACK}|bad_alloc|[Uu]nknown (?:error|exception)", message)
        return not is_fault or any(pattern.fullmatch(message) for pattern in self._rejections)


@functools.lru_cache(64)
def _line(file: str, number: int) -> str:
    try:
        return Path(file).read_bytes().splitlines()[number - 1].decode("latin-1")
    except (OSError, IndexError):
        return ""


def is_lack(message: str) -> bool:
    """Whether the program is right, and stanli cannot run it."""
    return bool(re.search(_LACK, message)) and not re.search(_MISFIT, message.split("| in:")[0])


@contextlib.contextmanager
def in_stans_words(problem: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if is_lack(str(error)):
            problem = f"`program` is valid Stan, but stanli lacks something that it needs. {WAY_ROUND}"
        raise ValueError(f"{problem}. Stan says:\n{error}") from None
