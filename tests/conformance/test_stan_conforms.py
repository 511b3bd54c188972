import numpy as np
import pytest
import stan_models
import stanli
from comparing import assert_conforms, cases

import tfp_nested_rhat as nr

pytestmark = pytest.mark.both_environments
CASES = cases(stan_models)


@pytest.mark.parametrize("name", CASES)
def test_model(name):
    program, data, observed = CASES[name]()
    ours, own = nr.from_stan(program, data), stanli.bridgestan_model(stan_code=program, data=data)
    names = [x.split(".") for x in own.param_names(include_tp=True, include_gq=True)]
    shapes = {variable: tuple(map(int, index)) for variable, *index in names}

    def theirs(point):
        """Stan writes each variable column by column, and the pointwise likelihood is among them."""
        flat = own.param_constrain(point, include_tp=True, include_gq=True, rng=own.new_rng(0))
        named = {x: flat[[own[0] == x for own in names]].reshape(shape, order="F") for x, shape in shapes.items()}
        return *stanli.Model(mir=stanli.stan_to_mir(program), data=data).log_prob_grad(point), named, {}

    assert_conforms(ours, theirs)
    assert list(ours.observed()) == observed
    assert all(np.array_equal(x, data[variable]) for variable, x in ours.observed().items())


def test_each_coordinate_moves_the_element_of_its_name():
    program = stan_models.arrays_of_matrices()
    model = nr.from_stan(*program[:2])
    size = len(model.coordinate_names)
    moved = model.constrain(np.vstack([np.eye(size), np.zeros(size)]))
    found = [
        f"{name}[{','.join(map(str, index))}]"
        for i in range(size)
        for name, x in moved.items()
        for index in np.argwhere(x[i] != x[-1])
    ]
    assert found == model.coordinate_names and size == 30
