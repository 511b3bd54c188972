"""German Credit: logistic regression on Hans Hofmann's Statlog data, from the UCI Machine Learning Repository."""

import codecs
import os
import re
from pathlib import Path

import numpy as np
import tensorflow as tf
from inference_gym import using_tensorflow as gym

from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat.targets._base import normal, with_start

_NUM_ROWS, _NUM_COLUMNS = 1000, 25
# A checksum that ignores the order of the rows.
_COLUMN_SUMS = np.array(
    [2577, 20903, 2545, 32711, 2105, 3384, 2682, 2845, 2358, 35546, 2675, 1407, 1155,
     1404, 1037, 234, 103, 907, 41, 179, 713, 22, 200, 630, 1300]
)  # fmt: skip
_REMEDY = "Pass `path=` a whole, unedited copy of the UCI file `german.data-numeric`."


def german_credit(path: str | os.PathLike[str] | None = None) -> gym.targets.Model:
    """The Gym's model and ground truth, in 25 dimensions: 24 weights, then the intercept.

    Args:
      path: A copy of the UCI file `german.data-numeric`. Without it the Gym downloads the data, which needs the
        `datasets` extra.
    """
    model = _download() if path is None else _FromTable(_read(Path(path).expanduser()))
    return with_start(model, normal(0.5, 3, _NUM_COLUMNS), 0.02)


class _FromTable(gym.targets.LogisticRegression):
    GROUND_TRUTH_MODULE = gym.targets.GermanCreditNumericLogisticRegression.GROUND_TRUTH_MODULE

    def __init__(self, table: np.ndarray) -> None:
        features, labels = table[:, :-1], table[:, -1] - 1
        features = (features - features.mean(axis=0)) / features.std(axis=0)
        super().__init__(
            features.astype(np.float32), labels.astype(np.int32), name="german_credit", pretty_name="German Credit"
        )


def _download() -> gym.targets.Model:
    import_extra("tensorflow_datasets", "datasets")
    model = gym.targets.GermanCreditNumericLogisticRegression()
    try:
        # The Gym defers the download to the first use, where a failure would be hard to read.
        model.unnormalized_log_prob(tf.zeros(_NUM_COLUMNS))
    except Exception as error:
        raise OSError(f"The German Credit data could not be downloaded ({error!r:.200}). {_REMEDY}") from error
    return model


def _read(path: Path) -> np.ndarray:
    def refuse(problem: str) -> ValueError:
        return ValueError(f"`path` {str(path)!r} {problem}. {_REMEDY}")

    if not path.is_file():
        raise FileNotFoundError(f"`path` {str(path)!r} is not a file. {_REMEDY}")
    data = path.read_bytes()
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    rows = []
    for number, line in enumerate(data.decode(encoding, errors="replace").splitlines(), start=1):
        cells = re.findall(r"""[^\s,;"'\x1a]+""", line)
        if cells and re.fullmatch(r"A1\d", cells[0]):
            raise refuse(f"has codes such as {cells[0]!r}, so it is the non-numeric `german.data`")
        if wrong := [cell for cell in cells if not re.fullmatch(r"\+?\d+(\.\d*)?([eE][+-]?\d+)?", cell)]:
            raise refuse(f"has {wrong[0][:40]!r} on line {number}, where a count or a code belongs")
        if cells and len(cells) != _NUM_COLUMNS:
            raise refuse(f"has {len(cells)} values on line {number} and not {_NUM_COLUMNS}, so it may be cut off")
        if cells:
            rows.append(list(map(float, cells)))
    if len(rows) != _NUM_ROWS:
        raise refuse(f"has {len(rows)} rows and not {_NUM_ROWS}" + ", so it may be cut off" * (len(rows) < _NUM_ROWS))
    table = np.array(rows)
    if not np.array_equal(table.sum(axis=0), _COLUMN_SUMS):
        column = 1 + np.argmax(table.sum(axis=0) != _COLUMN_SUMS)
        raise refuse(f"differs from the UCI data in column {column}, so the ground truth would not apply")
    return table
