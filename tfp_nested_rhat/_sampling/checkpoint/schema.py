"""A run as a header and named arrays, and back."""

import dataclasses
from typing import Any

import numpy as np

from tfp_nested_rhat._results.history import Check
from tfp_nested_rhat._sampling import schedule
from tfp_nested_rhat._sampling.adaptation.step_size import Tuning
from tfp_nested_rhat._sampling.autocorrelation import Anchor
from tfp_nested_rhat._sampling.chains import Chains, Ensemble, KernelResults
from tfp_nested_rhat._sampling.checkpoint.formats import Saved
from tfp_nested_rhat._sampling.density.fingerprint import Origin
from tfp_nested_rhat._sampling.initialize.modes import Region, Survey
from tfp_nested_rhat._sampling.kernels.tails import Lines, Ray, Tails
from tfp_nested_rhat._sampling.run.settings import Settings
from tfp_nested_rhat._sampling.run.state import Draws, Findings, Finished, Run
from tfp_nested_rhat._sampling.transforms.metric import Dense, LowRank
from tfp_nested_rhat._sampling.transforms.reparameterization import Local, Marginal, Shared

# The names of these records and of their fields are the format. A change to them needs a new version.
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(Run, Origin, Findings, Check, Draws, Ensemble, Chains, KernelResults),
        *(Tuning, Dense, LowRank, Shared, Local, Marginal, Tails, Ray, Lines),
        *(Survey, Region, Anchor, *schedule.STEPS, Finished),
    )
}


def from_run(run: Run, num_replicas: int) -> Saved:
    arrays: dict[str, np.ndarray] = {}

    def encode(x: Any, path: str) -> Any:
        if isinstance(x, np.ndarray):
            arrays[path] = x
            return {"array": path}
        if hasattr(x, "_fields") or isinstance(x, dict):
            items = x.items() if isinstance(x, dict) else x._asdict().items()
            return {type(x).__name__: {name: encode(item, f"{path}/{name}") for name, item in items}}
        return [encode(item, f"{path}/{i}") for i, item in enumerate(x)] if isinstance(x, tuple) else x

    header = {
        "settings": dataclasses.asdict(run.settings),
        "num_replicas": num_replicas,
        "seed": run.ensemble.seed.tolist(),
        "num_windows": run.num_windows,
        "run": encode(run._replace(settings=None), "run"),  # type: ignore[arg-type]
    }
    return Saved(header, arrays)


def layout(saved: Saved) -> dict[str, str]:
    """It is empty for version 1."""
    return saved.header["run"]["Run"]["layout"]["dict"] if saved.header["format_version"] > 1 else {}


def to_run(saved: Saved, **older: Any) -> Run:
    """`older` makes the records whose fields were different when they were saved."""

    def decode(x: Any) -> Any:
        if not isinstance(x, dict):
            return tuple(map(decode, x)) if isinstance(x, list) else x
        ((kind, content),) = x.items()
        if kind == "array":
            return saved.arrays[content]
        fields = {name: decode(item) for name, item in content.items()}
        return fields if kind == "dict" else (_RECORDS | older)[kind](**fields)

    return decode(saved.header["run"])._replace(settings=Settings(**saved.header["settings"]))
