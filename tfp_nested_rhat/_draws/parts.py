"""Finding the arrays in what users pass for a state or for draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tfp_nested_rhat._backends import nest_backend_of
from tfp_nested_rhat._base.nests import Nest
from tfp_nested_rhat._draws import labelled


def map_arrays(fn: Callable[[Any], Any], structure: Nest) -> Nest:
    """Like `map_structure`, but a plain list of numbers, of any depth, is one array.

    Arrays are read by position, so one whose labels say otherwise is refused.
    """
    return map_parts(lambda x: fn(labelled.check_positions(x)), structure)


def map_parts(fn: Callable[[Any], Any], structure: Nest) -> Nest:
    """Applies `fn` to each array, list of numbers, table and dataset."""
    return nest_backend_of(structure).map_up_to(
        lambda x: _is_list_of_numbers(x) or labelled.is_collection(x), fn, structure
    )


def _is_list_of_numbers(x: Any) -> bool:
    if type(x) not in (list, tuple, range) or not x:
        return False
    return all(np.isscalar(item) or _is_list_of_numbers(item) for item in x)
