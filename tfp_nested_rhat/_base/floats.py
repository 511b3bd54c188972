"""The float type in which each kind of number is worked on."""

import numpy as np

from tfp_nested_rhat._backends import Array, backend_of
from tfp_nested_rhat._base.nests import dtype_of


def working_dtype(x: Array) -> np.dtype:
    """The float type that holds the values of `x` without loss; int64 is exact up to 2**53."""
    dtype = dtype_of(x)
    if not np.can_cast(dtype, np.float64):
        raise ValueError(
            f"Nested R-hat needs real numbers, but the chains hold {x.dtype.name}. Convert each quantity to "
            "real numbers first."
        )
    is_wide = dtype.itemsize >= (4 if dtype.kind in "iu" else 8)
    return backend_of(x).widest_float() if is_wide else np.dtype(np.float32)


def as_float(x: Array) -> Array:
    return backend_of(x).astype(x, working_dtype(x))
