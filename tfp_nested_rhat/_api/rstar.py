"""Nested R*, after Lambert and Vehtari (2022): can a classifier tell which superchain a draw came from?"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._backends import Array
from tfp_nested_rhat._base.arguments import read_seed
from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat._base.nests import Nest, join_columns, split_columns
from tfp_nested_rhat._draws.layout import read_joint_draws

# Long chains are thinned to about this many draws in all. It is the number of chains that sets the power.
_MAX_DRAWS = 8192
_NUM_PERMUTATIONS = 9999
# Every round grows one tree for each superchain. Sixteen leaves are enough to find a pair that matters only together.
_TREES = {"max_iter": 30, "max_leaf_nodes": 16, "max_bins": 16, "l2_regularization": 10.0, "early_stopping": False}


class NestedRstar(NamedTuple):
    rstar: Array
    """K times the share of held-out draws that were given to the right superchain: about 1 by chance, and at most K."""
    p_value: Array
    """How often the held-out chains score as well when they are dealt to superchains at random."""
    importance: Nest
    """For each quantity, the share of the classifier's belief in the right superchain that shuffling it destroys."""


def nested_rstar(
    chains_states: Nest, num_superchains: int | None = None, *, seed: Any = None, **layout: Any
) -> NestedRstar:
    """Looks for any difference between the superchains in the joint distribution of all quantities.

    Gradient-boosted trees learn from half of the chains of each superchain, and are scored on the other half. Whole
    chains are held out, so autocorrelation cannot pass for a signal. It needs the `rstar` extra, and every field is NaN
    if a draw is not finite.

    Args:
      chains_states: Nest of arrays of shape `[N, K * M, ...]`, with M of at least 2.
      num_superchains: K.
      seed: An integer or a pair of them, for the choice of chains and for the permutations.
      **layout: `superchain_ids` and the other arguments with which `nested_rhat` finds the chains.
    """
    ensemble = import_extra("sklearn.ensemble", "rstar")
    draws = read_joint_draws(chains_states, num_superchains, **layout)
    values, k = draws.floats(), int(draws.num_superchains)
    columns, rng = np.asarray(join_columns(values, 2)), np.random.default_rng(read_seed(seed).view(np.uint32))
    if (m := columns.shape[1] // k) < 2:
        raise ValueError(
            f"`chains_states` has one chain in each of its {k} superchains, which leaves none to hold out. Run several "
            "chains from each start, or group independent starts with `cluster_superchains`."
        )
    if not np.isfinite(columns).all():
        nans = np.full(columns.shape[2], np.nan)
        return NestedRstar(np.float64(np.nan), np.float64(np.nan), split_columns(nans, values, 2))

    thinned = columns[:: -math.ceil(columns.shape[0] * k * m / _MAX_DRAWS)]
    chains = rng.permuted(np.arange(k * m).reshape(k, m), axis=1)
    held_out, seen = chains[:, : m // 2].ravel(), chains[:, m // 2 :].ravel()
    leaf_size = int(np.clip(len(thinned) * len(seen) // (2 * k), 1, 20))
    trees = ensemble.HistGradientBoostingClassifier(min_samples_leaf=leaf_size, random_state=0, **_TREES)
    trees.fit(np.concatenate(thinned[:, seen]), np.tile(seen // m, len(thinned)))

    def beliefs(x: np.ndarray) -> np.ndarray:
        return trees.predict_proba(np.concatenate(x)).reshape(*x.shape[:2], k)

    tested, superchain = thinned[:, held_out], held_out // m
    found = beliefs(tested)
    return NestedRstar(
        k * np.mean(found.argmax(axis=2) == superchain),
        _p_value(found.mean(axis=0), superchain, rng),
        split_columns(_importance(beliefs, tested, superchain, rng), values, 2),
    )


def _p_value(beliefs: np.ndarray, superchain: np.ndarray, rng: np.random.Generator) -> np.float64:
    """It is exact, since converged chains that the trees never saw are exchangeable, whatever their length."""
    chain = np.arange(len(superchain))
    batches = (rng.permuted(np.tile(superchain, [_NUM_PERMUTATIONS // 99, 1]), axis=1) for _ in range(99))
    chance = np.concatenate([beliefs[chain, dealt].sum(axis=1) for dealt in batches])
    # The margin counts ties, which rounding would otherwise break.
    return (1 + np.sum(chance >= beliefs[chain, superchain].sum() * (1 - 1e-9))) / (1 + _NUM_PERMUTATIONS)


def _importance(
    beliefs: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, superchain: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    def score(x: np.ndarray) -> float:
        return beliefs(x)[:, np.arange(len(superchain)), superchain].mean()

    def with_shuffled(quantity: int) -> float:
        shuffled = draws.copy()
        shuffled[..., quantity] = draws[:, rng.permutation(len(superchain)), quantity]
        return score(shuffled)

    return 1 - np.array([with_shuffled(i) for i in range(draws.shape[2])]) / score(draws)
