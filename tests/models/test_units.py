import numpy as np
import pytest
import tensorflow_probability as tfp
from units import check_units, regression, waiting_times

import tfp_nested_rhat as nr


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("make", [regression, waiting_times])
def test_a_fit_does_not_depend_on_units(make, dtype):
    check_units(nr, tfp.distributions, make, dtype)
