import contextlib

import numpy as np
import pymc as pm
import pymc_models
import pytensor
import pytest
from comparing import assert_conforms, cases

import tfp_nested_rhat as nr

pytestmark = [
    pytest.mark.both_environments,
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:Data in x", "ignore:The `pymc.dims`"),
]
CASES = cases(pymc_models)
QUICK_TO_BUILD = {"mode": "FAST_COMPILE", "cxx": "", "traceback__limit": 0}
# Rewriting a graph costs more than it saves at three points. Only one gradient overflows without it.
AS_WRITTEN = pytensor.compile.Mode("py", pytensor.graph.rewriting.db.RewriteDatabaseQuery(["minimum_compile"]))


@pytest.mark.parametrize("name", CASES)
def test_model(name):
    is_single, is_slow = name == "in_single_precision", name == "without_jax"
    with pytensor.config.change_flags(**QUICK_TO_BUILD, floatX="float32" if is_single else "float64"):
        with pm.Model(coords=pymc_models.COORDS) as model:
            CASES[name]()
        with pytest.warns(UserWarning, match="runs in PyTensor") if is_slow else contextlib.nullcontext():
            ours = nr.from_pymc(model).read()
        assert ours.engine.compiles != is_slow
        named, free = [*model.free_RVs, *model.deterministics], [rv.name for rv in model.free_RVs]
        outputs = [model.logp(), model.dlogp(), *model.replace_rvs_by_values(named)]
        outputs += model.logp(model.observed_RVs, sum=False)
        mode = None if name == "truncation_far_from_the_data" else AS_WRITTEN
        fn = model.compile_fn(outputs, inputs=model.value_vars, mode=mode, on_unused_input="ignore", point_fn=False)

        def theirs(point):
            point = [point[name] for name in free]
            value, flat, *others = fn(*point)
            parts = np.split(flat, np.cumsum([x.size for x in point]))
            return (
                value,
                {name: part.reshape(x.shape) for name, part, x in zip(free, parts, point, strict=False)},
                {x.name: found for x, found in zip(named, others, strict=False)},
                {x.name: found for x, found in zip(model.observed_RVs, others[len(named) :], strict=True)},
            )

        assert_conforms(ours, theirs, 1e-4 if is_single else 1e-6)
