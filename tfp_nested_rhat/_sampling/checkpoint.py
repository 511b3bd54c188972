"""Saving a run so that it survives the death of its process. docs/checkpoints.md describes the format."""

import dataclasses
import json
import math
import os
import re
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._nests import Nest, path_names
from tfp_nested_rhat._replicas import Replicas
from tfp_nested_rhat._sampling.ensemble import Ensemble, Origin
from tfp_nested_rhat._sampling.run import Anchor, Run, Stage
from tfp_nested_rhat._sampling.stopping import Check

FORMAT_VERSION = 1
# Workers may die with different newest checkpoints, and one more allows for damage.
_NUM_KEPT = 3
# The wait between checkpoints is at least this many times what the last one took.
_WAIT_PER_COST = 30
_COUNTERS = ("warmup_limit", "num_windows", "num_steps", "num_warmup_steps", "frozen_at", "num_draws", "draws_wanted")


@dataclasses.dataclass
class _Saved:
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


class Checkpoints:
    """This worker's checkpoints of one run. Each is numbered by the windows behind it."""

    def __init__(self, directory: str | os.PathLike[str], interval: float, replicas: Replicas) -> None:
        if "://" in str(directory):
            raise ValueError(f"`checkpoint_dir` is {str(directory)!r}, but must be a local or mounted folder.")
        first = replicas.local_ids[0]
        self._folder = Path(directory).expanduser() / (f"replica_{first}" if first else "")
        self._interval, self._replicas = interval, replicas
        self._due, self._last_number = 0.0, -1
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"`checkpoint_dir` {str(directory)!r} cannot be used as a folder: {error}.") from error
        self._saved = self._newest_common()

    @property
    def seed(self) -> np.ndarray | None:
        return None if self._saved is None else np.array(self._saved.header["seed"], np.int32)

    def restore(self, fresh: Run, ensemble: Ensemble) -> Run:
        """The saved run if there is one and it is further on, after making sure that `fresh` is the same run."""
        saved, self._saved = self._saved, None
        if saved is None:
            return fresh
        header, arrays = saved.header, saved.arrays
        further_on = header["num_windows"] > fresh.num_windows
        # A result that is resumed may go on with other options.
        self._check_same_run(saved, fresh, dataclasses.asdict(fresh.settings) if further_on else {})
        if not further_on:
            return fresh

        def read(prefix: str, like: Nest) -> Nest:
            flat = [tf.constant(arrays[f"{prefix}/{name}"]) for name in path_names(like)]
            return tf.nest.pack_sequence_as(like, flat, expand_composites=True)

        shards = read("shards", fresh.shards)
        anchor = header["anchor_check"]
        self._last_number = header["num_windows"]
        return fresh._replace(
            **{name: header[name] for name in _COUNTERS},
            shards=shards,
            summary=ensemble.summarize(shards),
            stage=Stage[header["stage"]],
            anchor=None if anchor is None else Anchor(anchor, tf.constant(arrays["anchor"])),
            confirmed=header["confirmed"],
            drifting=tuple(header["drifting"]),
            history=tuple(Check(**check) for check in header["history"]),
            draws=tuple(read(f"draws/{i}", tuple(s.draw for s in shards)) for i in range(header["num_blocks"])),
        )

    def _check_same_run(self, theirs: _Saved, run: Run, settings: dict[str, Any]) -> None:
        """Refuses to go on in a folder that holds another run. Only the given `settings` are compared."""
        header, arrays = theirs.header, theirs.arrays

        def refuse(difference: str) -> ValueError:
            return ValueError(
                f"`checkpoint_dir` {str(self._folder)!r} holds another run: {difference}. Nothing was overwritten. "
                "Repeat the original call, or use another folder."
            )

        saved = header["settings"] | {name: header[name] for name in ("num_replicas", "seed")}
        for name, value in (settings | {"num_replicas": self._replicas.count, "seed": run.seed.tolist()}).items():
            if saved[name] != value:
                raise refuse(f"its `{name}` is {saved[name]}, and this one's is {value}")
        if (old := arrays["origin/points"]).shape != (new := np.asarray(run.origin.points)).shape:
            raise refuse(f"its model's shape is {old.shape[1:]} when unconstrained, and this one's is {new.shape[1:]}")
        before, now = (
            {name: f"{x.dtype}{list(x.shape)}" for name, x in named.items() if name.startswith("shards")}
            for named in (arrays, _arrays(run._replace(draws=())))
        )
        for name in sorted(before | now, key=lambda name: "/draw/" not in name):
            if before.get(name) != now.get(name):
                found, expected = before.get(name, "absent"), now.get(name, "absent")
                raise refuse(f"its model or kernel differs in shape, with {name} {found} and not {expected}")
        if not np.allclose(old, new, rtol=1e-5, atol=1e-5):
            raise refuse("its `start_points` differ")
        if change := run.origin.change_from(Origin(old, arrays["origin/log_prob"])):
            raise refuse(change)

    def save_if_due(self, run: Run) -> None:
        # Clocks differ, so workers vote.
        if run.stage is Stage.DONE or self._replicas.share(time.monotonic() >= self._due).any():
            self.save(run)

    def save(self, run: Run) -> None:
        if run.num_windows == self._last_number:
            return
        start = time.monotonic()
        arrays = _arrays(run)
        header = {
            "format_version": FORMAT_VERSION,
            "settings": dataclasses.asdict(run.settings),
            "num_replicas": self._replicas.count,
            "seed": run.seed.tolist(),
            **{name: getattr(run, name) for name in (*_COUNTERS, "confirmed", "drifting")},
            "stage": run.stage.name,
            "anchor_check": None if run.anchor is None else run.anchor.check_index,
            "history": [check._asdict() for check in run.history],
            "num_blocks": len(run.draws),
            "arrays": [[name, x.dtype.name, x.shape] for name, x in arrays.items()],
        }
        # A variable costs about a millisecond to save, so there is one for each dtype and not for each array.
        contents = {
            dtype.name: np.concatenate([x.ravel() for x in arrays.values() if x.dtype == dtype])
            for dtype in {x.dtype for x in arrays.values()}
        }
        with tf.device("CPU:0"):
            variables = {name: tf.Variable(x) for name, x in (contents | {"header": json.dumps(header)}).items()}
        try:
            checkpoint = tf.train.Checkpoint(**variables)
            tf.train.CheckpointManager(checkpoint, str(self._folder), _NUM_KEPT).save(run.num_windows)
        except (tf.errors.OpError, OSError) as error:
            raise OSError(
                f"A checkpoint could not be written to {str(self._folder)!r}; the disk may be full. The earlier ones "
                f"are whole: free some space, and repeat the call to go on from them. The cause: {error}"
            ) from error
        finally:
            for leftover in self._folder.glob("ckpt-*_temp"):
                tf.io.gfile.rmtree(leftover)
        now = time.monotonic()
        self._last_number = run.num_windows
        self._due = now + (self._interval and max(self._interval, _WAIT_PER_COST * (now - start)))

    def _newest_common(self) -> _Saved | None:
        """Reads back from the newest checkpoint until there is one that every worker has whole."""
        # An index is the last file of a checkpoint to appear. The manager's own list may lag, or be damaged.
        matches = (re.fullmatch(r"ckpt-(\d+)\.index", path.name) for path in self._folder.iterdir())
        numbers, damaged = {int(match[1]) for match in matches if match}, False
        # Workers that die during their first write have lost nothing by starting again.
        has_work = max(numbers, default=0) > 1
        while (number := int(self._replicas.share(max(numbers, default=-1)).min())) >= 0:
            saved = self._read(number) if number in numbers else None
            damaged |= saved is None and number in numbers
            if self._replicas.share(saved is not None).all():
                return saved
            numbers = {n for n in numbers if n < number}
        if self._replicas.share(damaged or has_work).any():
            raise ValueError(
                f"`checkpoint_dir` {str(self._folder)!r} has no checkpoint that is whole on every worker: files are "
                "damaged or lost, or `num_replicas` has changed. Nothing was overwritten. Restore the files and the "
                "workers, or use another folder to start afresh."
            )
        return None

    def _read(self, number: int) -> _Saved | None:
        path = self._folder / f"ckpt-{number}"
        try:
            reader = tf.train.load_checkpoint(str(path))
            keys = {key.split("/")[0]: key for key in reader.get_variable_to_shape_map()}
            contents = {name: reader.get_tensor(key) for name, key in keys.items()}
        except (tf.errors.OpError, RuntimeError, ValueError, IndexError) as error:
            warnings.warn(f"The checkpoint {str(path)!r} is damaged, so the one before is used: {error}", stacklevel=2)
            return None
        header = json.loads(contents["header"]) if isinstance(contents.get("header"), bytes) else {}
        if header.get("format_version") != FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint {str(path)!r} has format version {header.get('format_version')}, and this release "
                f"reads {FORMAT_VERSION}. Nothing was overwritten. Upgrade the package, or use another folder."
            )
        arrays = {}
        for name, dtype, shape in header["arrays"]:
            flat, contents[dtype] = np.split(contents[dtype], [math.prod(shape)])
            arrays[name] = flat.reshape(shape)
        return _Saved(header, arrays)


def _arrays(run: Run) -> dict[str, np.ndarray]:
    nest = {"origin": run.origin, "shards": run.shards, "draws": run.draws}
    nest |= {"anchor": run.anchor.snapshot} if run.anchor else {}
    return dict(zip(path_names(nest), map(np.asarray, tf.nest.flatten(nest, expand_composites=True)), strict=True))
