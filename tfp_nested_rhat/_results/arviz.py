"""A result as an ArviZ object."""

from typing import Any

import numpy as np

from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat._base.nests import by_name
from tfp_nested_rhat._draws.labelled import RUN_STATUS, SUPERCHAIN
from tfp_nested_rhat._verdict.status import Status


def to_arviz(result: Any) -> Any:
    draws, stats = result._monitored(), result.stats or {}
    arviz, xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")
    num_draws, num_chains = stats["lp"].shape
    chain = np.arange(num_chains)
    superchain = chain * int(result.diagnosis.num_superchains) // num_chains
    coords = {"chain": chain, "draw": np.arange(num_draws), SUPERCHAIN: ("chain", superchain)}
    # NetCDF has no boolean attributes.
    attrs = {"inference_library": "tfp_nested_rhat", "converged": int(result.converged)}
    attrs |= {"tuning_steps": result.num_warmup_steps}

    def dataset(variables: dict[str, Any]) -> Any:
        if clashes := [name for name in variables if name in coords]:
            raise ValueError(f"The model has variables named {clashes}, which ArviZ needs as coordinates. Rename them.")
        arrays = {
            name: (["chain", "draw", *(f"{name}_dim_{i}" for i in range(len(x.shape) - 2))], np.swapaxes(x, 0, 1))
            for name, x in variables.items()
        }
        status = {RUN_STATUS: Status(int(result.diagnosis.reason)).name}
        return xarray.Dataset({name: (*array, status) for name, array in arrays.items()}, coords, attrs)

    groups = {"posterior": dataset(by_name(draws)), "sample_stats": dataset(stats)}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
