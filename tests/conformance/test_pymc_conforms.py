import contextlib

import numpy as np
import pymc as pm
import pymc_models
import pytensor
import pytest
from comparing import assert_conforms, cases

import tfp_nested_rhat as nr

pytestmark = [pytest.mark.both_environments, pytest.mark.filterwarnings("ignore:Data in x", "ignore:The `pymc.dims`")]
CASES = cases(pymc_models)


@pytest.mark.parametrize("name", CASES)
def test_model(name):
    is_single, is_slow = name == "in_single_precision", name == "without_jax"
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", floatX="float32" if is_single else "float64"):
        with pm.Model(coords=pymc_models.COORDS) as model:
            CASES[name]()
        with pytest.warns(UserWarning, match="runs in PyTensor") if is_slow else contextlib.nullcontext():
            ours = nr.from_pymc(model).read()
        assert ours.engine.compiles != is_slow

        def compiled(outputs):
            return model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore", point_fn=False)

        named, free = [*model.free_RVs, *model.deterministics], [rv.name for rv in model.free_RVs]
        density, values = compiled([model.logp(), model.dlogp()]), compiled(model.replace_rvs_by_values(named))
        terms = compiled(model.logp(model.observed_RVs, sum=False))

        def theirs(point):
            point = [point[name] for name in free]
            value, flat = density(*point)
            parts = np.split(flat, np.cumsum([x.size for x in point]))
            return (
                value,
                {name: part.reshape(x.shape) for name, part, x in zip(free, parts, point, strict=False)},
                {x.name: found for x, found in zip(named, values(*point), strict=True)},
                {x.name: found for x, found in zip(model.observed_RVs, terms(*point), strict=True)},
            )

        assert_conforms(ours, theirs, 1e-4 if is_single else 1e-6)
