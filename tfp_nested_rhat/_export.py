"""Results in other libraries' forms. Each library is imported when it is asked for."""

import json
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from tfp_nested_rhat import _report
from tfp_nested_rhat._extras import import_extra
from tfp_nested_rhat._labelled import SUPERCHAIN
from tfp_nested_rhat._nests import by_name, quantity_names
from tfp_nested_rhat._status import Status

if TYPE_CHECKING:
    from tfp_nested_rhat._diagnosis import Diagnosis
    from tfp_nested_rhat._sampling.result import Result
    from tfp_nested_rhat._sampling.stopping import Check


def _table(diagnosis: "Diagnosis") -> dict[str, Any]:
    table: dict[str, Any] = {"name": quantity_names(diagnosis.rhat), **_report.columns(diagnosis)}
    return table | {"status": [Status(code).name for code in table["status"]]}


def to_pandas(diagnosis: "Diagnosis") -> Any:
    return import_extra("pandas", "pandas").DataFrame(_table(diagnosis)).set_index("name")


def to_json(diagnosis: "Diagnosis") -> str:
    def plain(x: Any) -> Any:
        x = x if isinstance(x, str) else np.asarray(x).item()
        return None if isinstance(x, float) and not np.isfinite(x) else x

    table = _table(diagnosis)
    document = {name: plain(x) for name, x in diagnosis._asdict().items() if name not in table}
    document |= {"reason": Status(document["reason"]).name, "message": _report.headline(diagnosis)}
    rows = [dict(zip(table, map(plain, row), strict=True)) for row in zip(*table.values(), strict=True)]
    return json.dumps(document | {"quantities": rows}, allow_nan=False)


def to_arviz(result: "Result") -> Any:
    draws, stats = result._monitored(), result.stats or {}
    arviz, xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")
    num_draws, num_chains = stats["lp"].shape
    chain = np.arange(num_chains)
    superchain = chain // int(result.diagnosis.num_subchains)
    coords = {"chain": chain, "draw": np.arange(num_draws), SUPERCHAIN: ("chain", superchain)}
    # NetCDF has no boolean attributes.
    attrs = {"inference_library": "tfp_nested_rhat", "converged": int(result.converged)}
    attrs |= {"tuning_steps": result.num_warmup_steps}

    def dataset(variables: dict[str, tf.Tensor]) -> Any:
        if clashes := [name for name in variables if name in coords]:
            raise ValueError(f"The model has variables named {clashes}, which ArviZ needs as coordinates. Rename them.")
        arrays = {
            name: (["chain", "draw", *(f"{name}_dim_{i}" for i in range(x.shape.rank - 2))], np.swapaxes(x, 0, 1))
            for name, x in variables.items()
        }
        return xarray.Dataset(arrays, coords, attrs)

    groups = {"posterior": dataset(by_name(draws)), "sample_stats": dataset(stats)}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def tensorboard_callback(log_dir: str | os.PathLike[str]) -> Callable[["Check"], None]:
    """Returns a `callback` for `Sampler` that writes each check's numbers to `log_dir`, against its step."""
    import_extra("tensorboard", "tensorboard")
    writer = tf.summary.create_file_writer(os.fspath(log_dir))

    def write(check: "Check") -> None:
        with writer.as_default(step=check.num_steps):
            for name, value in check._asdict().items():
                if name != "num_steps" and not isinstance(value, str) and np.isfinite(value):
                    tf.summary.scalar(f"{check.stage}/{name}", float(value))
        writer.flush()

    return write
