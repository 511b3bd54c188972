"""Nested R-hat and the verdict, from stored draws."""

from typing import Any

from tfp_nested_rhat._base.nests import Nest, map_structure
from tfp_nested_rhat._draws.layout import read_draws
from tfp_nested_rhat._statistic import variants
from tfp_nested_rhat._statistic.moments import of_stored
from tfp_nested_rhat._statistic.rhat import rhat_of_moments
from tfp_nested_rhat._verdict.decision import diagnose_moments
from tfp_nested_rhat._verdict.diagnosis import Diagnosis, named, overrule
from tfp_nested_rhat._verdict.status import seen_by_the_sampler

_METHODS = ("identity", *variants.METHODS)


def nested_rhat(
    chains_states: Nest,
    num_superchains: int | None = None,
    *,
    superchain_ids: Any = None,
    method: str = "identity",
    independent_chain_ndims: int = 1,
    draw_axis: int | None = None,
    chain_axis: int | None = None,
) -> Nest:
    """Computes nested R-hat (Definition 2.2) of every quantity.

    Args:
      chains_states: Nest of arrays of shape `[N, K * M, ...]`, as `tfp.mcmc.sample_chain` returns them.
        Either N or M may be 1. It may also be an ArviZ or xarray object or a pandas table, whose `chain` and
        `draw` are found by name, and whose `superchain` dimension, coordinate or column is the grouping.
      num_superchains: K, if chain `c` is in superchain `c // M`, as `init_superchains` arranges.
      superchain_ids: Instead of `num_superchains`, one label per chain, of any type and in any order, or
        what `cluster_superchains` returns.
      method: `"identity"` is the paper's formula. `"split"` first halves each chain. `"z_scale"` also replaces
        draws by normal scores of their ranks, `"folded"` does so for distances from the median, and `"rank"`
        is the larger of those two.
      independent_chain_ndims: How many axes after the first index chains. With 2 the shape is
        `[N, K, M, ...]`, and no other grouping is needed.
      draw_axis: Where the draws are, if not first.
      chain_axis: Where the chains are, if not second. For a plain array in ArviZ's order, pass `chain_axis=0`.

    Returns:
      The same nest with arrays of shape `[...]`. A value is NaN if its quantity is constant or has a draw
      that is not finite, and infinite if the superchains are stuck at different constants.
    """
    if method not in _METHODS:
        raise ValueError(f"`method` must be one of {_METHODS}, but is {method!r}.")
    draws = read_draws(chains_states, num_superchains, superchain_ids, independent_chain_ndims, draw_axis, chain_axis)
    if method == "identity":
        return rhat_of_moments(of_stored(draws), draws.num_superchains)
    return map_structure(lambda x: variants.rhat(x, draws.num_superchains, method), draws.floats())


def diagnose(
    chains_states: Nest,
    num_superchains: int | None = None,
    *,
    superchain_ids: Any = None,
    tolerance: float = 1e-4,
    alpha: float = 0.05,
    independent_chain_ndims: int = 1,
    draw_axis: int | None = None,
    chain_axis: int | None = None,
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
      draw_axis: As for `nested_rhat`.
      chain_axis: As for `nested_rhat`.
    """
    draws = read_draws(chains_states, num_superchains, superchain_ids, independent_chain_ndims, draw_axis, chain_axis)
    diagnosis = diagnose_moments(of_stored(draws), draws.num_superchains, tolerance, alpha)
    return named(overrule(diagnosis, seen_by_the_sampler(draws.run_statuses)), draws.names)
