import inspect

import jax
import numpyro_models
import pytest
from comparing import assert_conforms, cases
from numpyro.infer import util

import tfp_nested_rhat as nr
from tfp_nested_rhat._jax.engine import x64

pytestmark = [pytest.mark.both_environments, pytest.mark.slow]
CASES = cases(numpyro_models)


@pytest.mark.parametrize("name", CASES)
def test_model(name):
    model, is_single = CASES[name], name == "in_single_precision"
    with x64(not is_single):
        data = {key: numpyro_models.DATA[key] for key in inspect.signature(getattr(model, "fn", model)).parameters}
        given = jax.device_put(data) if name == "jax_arguments" else data

        @jax.jit
        def theirs(point):
            info = util.initialize_model(jax.random.key(0), model, model_kwargs=given, validate_grad=False)
            value, gradient = jax.value_and_grad(lambda x: -info.potential_fn(x))(point)
            named = info.postprocess_fn(point)
            if name.startswith("enumeration"):
                return value, gradient, named, {}
            # NumPyro gives a reverse scan's values in the order of its data, but takes them in that of its steps.
            taken = named | ({"level": named["level"][::-1]} if name == "series_in_reverse" else {})
            terms = util.log_likelihood(model, taken, batch_ndims=0, **given)
            # Its terms count factors as data, and leave out the weights of `scale`.
            weights = 1 + data["x"] if name == "weights_and_factors" else 1
            return value, gradient, named, {key: weights * x for key, x in terms.items() if key != "pull"}

        assert_conforms(nr.from_numpyro(model, **given).read(), theirs, 1e-4 if is_single else 1e-6)
