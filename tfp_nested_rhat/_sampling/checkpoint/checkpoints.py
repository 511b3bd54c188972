"""When a run is saved, and which checkpoint the workers go on from."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tfp_nested_rhat._engines.replicas import Replicas
from tfp_nested_rhat._sampling.checkpoint import migration, schema
from tfp_nested_rhat._sampling.checkpoint.folder import Folder
from tfp_nested_rhat._sampling.checkpoint.formats import Saved
from tfp_nested_rhat._sampling.checkpoint.migration import Stored
from tfp_nested_rhat._sampling.run.setup import Setup
from tfp_nested_rhat._sampling.run.state import Run

# The wait between checkpoints is at least this many times what the last one took.
_WAIT_PER_COST = 30


class Checkpoints:
    """This worker's checkpoints of one run. Each is numbered by the windows behind it."""

    def __init__(self, folder: Folder, interval: float, replicas: Replicas) -> None:
        self._folder, self._interval, self._replicas = folder, interval, replicas
        self._due, self._last_number = 0.0, -1
        self._saved = self._newest_common()

    @property
    def seed(self) -> np.ndarray | None:
        return None if self._saved is None else np.array(self._saved.header["seed"], np.int32)

    @property
    def layout(self) -> dict[str, str] | None:
        return None if self._saved is None else migration.layout(self._saved)

    def restore(self, fresh: Run, setup: Setup, starts_given: bool) -> Run:
        """The saved run if there is one and it is further on, after making sure that `fresh` is the same run."""
        saved, self._saved = self._saved, None
        if saved is None:
            return fresh
        difference = self._other_options(saved, fresh)
        try:
            stored = None if difference else Stored(saved, setup)
        except schema.UnreadableError as error:
            raise ValueError(
                f"`checkpoint_dir` {str(self._folder.path)!r} is from a later release: {error}. Nothing was "
                "overwritten. Upgrade the package, or use another folder."
            ) from None
        if stored is None or (difference := stored.difference or _other_starts(stored, fresh, starts_given)):
            raise ValueError(
                f"`checkpoint_dir` {str(self._folder.path)!r} holds another run: {difference}. Nothing was "
                "overwritten. Repeat the original call, or use another folder."
            )
        if saved.header["num_windows"] <= fresh.num_windows:
            return fresh
        self._last_number = saved.header["num_windows"]
        return stored.to_run(fresh.fingerprint)

    def _other_options(self, saved: Saved, fresh: Run) -> str | None:
        ours = {"num_replicas": self._replicas.count, "seed": fresh.ensemble.seed.tolist()}
        # A result that is resumed may go on with other options.
        if saved.header["num_windows"] > fresh.num_windows:
            ours = dataclasses.asdict(fresh.settings) | ours
        for name, value in ours.items():
            if (theirs := ({"reparameterize": value} | saved.header | saved.header["settings"])[name]) != value:
                return f"its `{name}` is {theirs}, and this one's is {value}"
        return None

    def save_if_due(self, run: Run) -> None:
        # Clocks differ, so workers vote.
        if run.is_finished or self._replicas.share(time.monotonic() >= self._due).any():
            self.save(run)

    def save(self, run: Run) -> None:
        if run.num_windows == self._last_number:
            return
        start = time.monotonic()
        self._folder.write(run.num_windows, schema.from_run(run, self._replicas.count))
        now = time.monotonic()
        self._last_number = run.num_windows
        self._due = now + (self._interval and max(self._interval, _WAIT_PER_COST * (now - start)))

    def _newest_common(self) -> Saved | None:
        """Reads back from the newest checkpoint until there is one that every worker has whole."""
        numbers, damaged = self._folder.numbers(), False
        # Workers that die during their first write have lost nothing by starting again.
        has_work = max(numbers, default=0) > 1
        while (number := int(self._replicas.share(max(numbers, default=-1)).min())) >= 0:
            saved = self._folder.read(number) if number in numbers else None
            damaged |= saved is None and number in numbers
            if self._replicas.share(saved is not None).all():
                return saved
            numbers = {n for n in numbers if n < number}
        if self._replicas.share(damaged or has_work).any():
            raise ValueError(
                f"`checkpoint_dir` {str(self._folder.path)!r} has no checkpoint that is whole on every worker: files "
                "are damaged or lost, or `num_replicas` has changed. Nothing was overwritten. Restore the files and "
                "the workers, or use another folder to start afresh."
            )
        return None


def _other_starts(stored: Stored, fresh: Run, starts_given: bool) -> str | None:
    if not starts_given:
        # Another release may draw other default starts from the same seed.
        return None
    old, new = stored.start_points(), fresh.fingerprint.points
    return None if old.shape == new.shape and np.allclose(old, new, 1e-5, 1e-5) else "its `start_points` differ"


@contextlib.contextmanager
def open_checkpoints(
    directory: str | os.PathLike[str] | None, interval: float, replicas: Replicas
) -> Iterator[Checkpoints | None]:
    """Claims this worker's part of `directory`, if there is one, for one run."""
    if directory is None:
        yield None
        return
    if "://" in str(directory):
        raise ValueError(f"`checkpoint_dir` is {str(directory)!r}, but must be a local or mounted folder.")
    first = replicas.local_ids[0]
    folder = Folder(Path(directory).expanduser() / (f"replica_{first}" if first else ""))
    with folder.claimed():
        yield Checkpoints(folder, interval, replicas)
