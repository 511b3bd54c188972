"""The devices that share the chains, in this process and in others: running on each, and gathering from all."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from tfp_nested_rhat._engines.engine import Engine

_Found = TypeVar("_Found")


@dataclasses.dataclass(frozen=True)
class Replicas:
    """By default there is one, and every method is trivial. Every worker must make the same calls in turn."""

    count: int = 1
    local_ids: tuple[int, ...] = (0,)
    framework: str = ""
    devices: tuple[Any, ...] = ()
    """Of the local replicas, as the `framework` names them."""
    exchange: Callable[[np.ndarray], np.ndarray] | None = None
    """From a row of int32 for each local replica to one for each of all."""

    @property
    def has_other_workers(self) -> bool:
        return len(self.local_ids) < self.count

    def device(self, replica: int, framework: str) -> Any:
        """Another framework works on its default device."""
        return self.devices[self.local_ids.index(replica)] if framework == self.framework else None

    def each(self, fn: Callable[[int], _Found], engine: Engine) -> list[_Found]:
        """`fn` of the number of each local replica, all at once if they have devices of their own."""
        return engine.in_threads(fn, self.local_ids) if engine.name == self.framework else list(map(fn, self.local_ids))

    def gather(self, lists: Sequence[Sequence[Any]], room: int | None = None) -> list[np.ndarray]:
        """Joins like arrays of all replicas along their first axis, in one exchange, given a list for each local one.

        They have as many rows on every replica, or else any number up to `room`.
        """
        lists = [list(map(np.asarray, arrays)) for arrays in lists]
        if self.exchange and self.has_other_workers:
            empty = [np.zeros([len(x) if room is None else room, *x.shape[1:]], x.dtype) for x in lists[0]]
            rows = self.exchange(np.stack([_packed(arrays, empty) for arrays in lists]))
            lists = [_unpacked(row, empty) for row in rows]
        return [np.concatenate(x) if len(x) > 1 else x[0] for x in zip(*lists, strict=True)]

    def share(self, value: Any) -> np.ndarray:
        """Every replica's copy of a small array that belongs to its worker, stacked."""
        return self.gather([[np.asarray(value)[None]]] * len(self.local_ids))[0]


def _packed(arrays: Sequence[np.ndarray], empty: Sequence[np.ndarray]) -> np.ndarray:
    """As their lengths and their bytes, which no framework rounds."""
    pieces = [x.tobytes().ljust(like.nbytes, b"\0") for x, like in zip(arrays, empty, strict=True)]
    data = b"".join([np.array(list(map(len, arrays)), np.int32).tobytes(), *pieces])
    return np.frombuffer(data + bytes(-len(data) % 4), np.int32)


def _unpacked(row: np.ndarray, empty: Sequence[np.ndarray]) -> list[np.ndarray]:
    data, ends = row[len(empty) :].view(np.uint8), np.cumsum([x.nbytes for x in empty])
    pieces = zip(np.split(data, ends), empty, row[: len(empty)], strict=False)
    return [piece.view(like.dtype).reshape(like.shape)[:length] for piece, like, length in pieces]
