"""A run's history in TensorBoard."""

import os
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat._results.history import Check


def tensorboard_callback(log_dir: str | os.PathLike[str]) -> Callable[[Check], None]:
    """Returns a `callback` for `Sampler` that writes each check's numbers to `log_dir`, against its step."""
    import_extra("tensorboard", "tensorboard")
    writer = tf.summary.create_file_writer(os.fspath(log_dir))

    def write(check: Check) -> None:
        with writer.as_default(step=check.num_steps):
            for name, value in check._asdict().items():
                if name != "num_steps" and not isinstance(value, str) and np.isfinite(value):
                    tf.summary.scalar(f"{check.stage}/{name}", float(value))
        writer.flush()

    return write
