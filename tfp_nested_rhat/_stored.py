"""Nested R-hat and the verdict, from stored draws."""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_nested_rhat import _moments, _statistic, _superchains, _variants, _verdict
from tfp_nested_rhat._arguments import check_count, require
from tfp_nested_rhat._diagnosis import Diagnosis
from tfp_nested_rhat._graphs import plain_python
from tfp_nested_rhat._nests import Array, Nest, map_arrays

_METHODS = ("identity", *_variants.METHODS)


@plain_python
def nested_rhat(
    chains_states: Nest,
    num_superchains: int | None = None,
    *,
    superchain_ids: Any = None,
    method: str = "identity",
    independent_chain_ndims: int = 1,
) -> Nest:
    """Computes nested R-hat (Definition 2.2) of every quantity.

    Args:
      chains_states: Nest of arrays of shape `[N, K * M, ...]`, as `tfp.mcmc.sample_chain` returns them.
        Either N or M may be 1.
      num_superchains: K, if chain `c` is in superchain `c // M`, as `init_superchains` arranges.
      superchain_ids: Instead of `num_superchains`, one label per chain, of any type and in any order.
      method: `"identity"` is the paper's formula. `"split"` first halves each chain. `"z_scale"` also replaces
        draws by normal scores of their ranks, `"folded"` does so for distances from the median, and `"rank"`
        is the larger of those two.
      independent_chain_ndims: How many axes after the first index chains. With 2 the shape is
        `[N, K, M, ...]`, and no other grouping is needed.

    Returns:
      The same nest with tensors of shape `[...]`. A value is NaN if its quantity is constant or has a draw
      that is not finite, and infinite if the superchains are stuck at different constants.
    """
    if method not in _METHODS:
        raise ValueError(f"`method` must be one of {_METHODS}, but is {method!r}.")
    draws = read_draws(chains_states, num_superchains, superchain_ids, independent_chain_ndims)
    if method == "identity":
        return _statistic.rhat_of_moments(draws.moments(), draws.num_superchains)
    return tf.nest.map_structure(lambda x: _variants.rhat(x, draws.num_superchains, method), draws.tensors())


@plain_python
def diagnose(
    chains_states: Nest,
    num_superchains: int | None = None,
    *,
    superchain_ids: Any = None,
    tolerance: float = 1e-4,
    alpha: float = 0.05,
    independent_chain_ndims: int = 1,
) -> Diagnosis:
    """Tests whether the superchains have forgotten their start points, and summarizes every quantity.

    Args:
      chains_states: Nest of arrays of shape `[N, K * M, ...]`.
      num_superchains: As for `nested_rhat`.
      superchain_ids: As for `nested_rhat`.
      tolerance: The nonstationary variance to allow, as a share of the variance between the means of chains
        with one start.
      alpha: The chance that converged chains fail, over all quantities together.
      independent_chain_ndims: As for `nested_rhat`.
    """
    draws = read_draws(chains_states, num_superchains, superchain_ids, independent_chain_ndims)
    return _verdict.diagnose_moments(draws.moments(), draws.num_superchains, tolerance, alpha)


class Draws(NamedTuple):
    """Stored draws whose shapes and grouping have been checked."""

    values: Nest
    """Arrays of shape `[N, chain axes..., ...]`, not copied."""
    chain_ndims: int
    order: tf.Tensor | None
    """The order of chains that makes each superchain contiguous, if they are not so already."""
    num_superchains: Any

    def group(self, x: tf.Tensor, axis: int) -> tf.Tensor:
        """Makes the chain axes of `x`, which start at `axis`, one axis in superchain order."""
        x = _superchains.merge_axes(x, axis, self.chain_ndims)
        return x if self.order is None else tf.gather(x, self.order, axis=axis)

    def tensors(self) -> Nest:
        """Float tensors of shape `[N, K * M, ...]`."""

        def convert(x: Array) -> tf.Tensor:
            dtype = _moments.working_dtype(x.dtype)
            x = x.astype(dtype.as_numpy_dtype, copy=False) if isinstance(x, np.ndarray) else tf.cast(x, dtype)
            return self.group(tf.convert_to_tensor(x), 1)

        return tf.nest.map_structure(convert, self.values)

    def moments(self) -> _moments.Moments:
        count, *fields = _moments.of_draws(self.values)
        return _moments.Moments(count, *tf.nest.map_structure(lambda x: self.group(x, 0), fields))


def read_draws(
    chains_states: Nest, num_superchains: Any, superchain_ids: Any = None, independent_chain_ndims: int = 1
) -> Draws:
    chain_ndims = check_count(independent_chain_ndims, "independent_chain_ndims", 1)
    values = map_arrays(_as_array, chains_states)
    num_draws, *chain_shape = _superchains.common_shape(values, "chains_states", ["draws"] + ["chains"] * chain_ndims)
    require(num_draws > 0, "`chains_states` has {} draws per chain. Pass at least one.", num_draws)

    order = None
    if superchain_ids is not None:
        if num_superchains is not None:
            raise ValueError(
                f"Both `superchain_ids` and `num_superchains={num_superchains}` were given. Pass only one."
            )
        chain_shape = [math.prod(chain_shape)]
        order, num_superchains = _superchains.order_by_superchain(superchain_ids, chain_shape[0])
    elif num_superchains is None and chain_ndims == 1:
        raise ValueError(
            "Neither `num_superchains` nor `superchain_ids` was given. Pass one of them to say which chains "
            "share a start point, or `independent_chain_ndims=2` for draws of shape [N, K, M, ...]."
        )
    num_superchains = _superchains.check_num_superchains(chain_shape[0] if num_superchains is None else num_superchains)
    num_subchains = _superchains.count_subchains(chain_shape, num_superchains)
    require(
        num_draws + num_subchains > 2,
        "`chains_states` has one draw per chain and one chain in each of its {} superchains, so no variance "
        "within a superchain can be measured. Use more draws, or more subchains.",
        num_superchains,
    )
    return Draws(values, chain_ndims, order, num_superchains)


def _as_array(x: Any) -> Array:
    """A NumPy view of whatever is in host memory already, and otherwise a tensor."""
    if tf.is_tensor(x):
        x = tf.convert_to_tensor(x)
        if tf.is_symbolic_tensor(x) or "CPU" not in x.device:
            return x
    if np.ma.is_masked(x):
        return x.astype(np.result_type(x.dtype, np.float32)).filled(np.nan)
    array = np.asarray(x)
    if array.dtype.kind in "OSUMm":
        raise ValueError(
            f"`chains_states` must hold real numbers, but has a {type(x).__name__} of dtype {array.dtype}. "
            "Convert it to a numeric array."
        )
    return array
