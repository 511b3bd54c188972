"""Superchains for chains that started independently, from where they started."""

import numpy as np

from tfp_nested_rhat._base.blocks import map_columns
from tfp_nested_rhat._base.floats import as_float
from tfp_nested_rhat._base.nests import Nest, flatten, join_columns, map_structure, part_names
from tfp_nested_rhat._draws.parts import map_arrays
from tfp_nested_rhat._draws.per_quantity import PerQuantity
from tfp_nested_rhat._draws.superchains import check_num_superchains, common_shape
from tfp_nested_rhat._statistic.ranks import normal_scores

_MAX_ROUNDS, _NUM_NEIGHBOURS, _NUM_POWER_STEPS = 20, 15, 5


def cluster_superchains(start_points: Nest, num_superchains: int, *, per_quantity: bool = False) -> Nest:
    """Deals chains into equally large superchains whose start points lie close together.

    Only the order of each coordinate's values counts, so its units do not. The more coordinates there are, the less
    the groups differ in any one, and the less a verdict on them can see. Beyond a few, pass `per_quantity=True`.

    Args:
      start_points: Nest of arrays of shape `[chains, ...]`: where each chain was before its first step of warmup.
      num_superchains: K, a divisor of the number of chains.
      per_quantity: Group the chains anew for each quantity, by its own start. The draws must then have the structure
        of `start_points`, and only the diagnostics that test one quantity at a time accept the result.

    Returns:
      A value for `superchain_ids=`: a number from 0 to K - 1 for each chain, or for each chain and quantity.
    """
    k, points = check_num_superchains(num_superchains), _read(start_points)
    columns = join_columns(points, 1)
    if len(columns) % k or len(columns) < k:
        raise ValueError(
            f"`start_points` has {len(columns)} chains, which is not a positive multiple of `num_superchains`, {k}. "
            "Choose a divisor, or drop chains."
        )
    if (columns == columns[0]).all():
        raise ValueError("All `start_points` are the same, so no groups can differ. Pass the start of each chain.")
    if per_quantity:
        return PerQuantity(map_structure(lambda x: _ids(np.argsort(x, axis=0, kind="stable"), k), points))
    (scores,) = map_columns(lambda block: [normal_scores(block.T).T.astype(np.float32)], columns)
    return _ids(_refine(scores, _bisect(scores, np.arange(len(scores)), k)).ravel(), k)


def _read(start_points: Nest) -> Nest:
    points = map_arrays(lambda x: as_float(np.asarray(x)), start_points)
    common_shape(points, "start_points", ["chains"])
    for name, x in zip(part_names(points, "start_points"), flatten(points), strict=True):
        if len(bad := np.argwhere(~np.isfinite(x))):
            raise ValueError(f"`{name}` is {x[tuple(bad[0])]} for chain {bad[0][0]}. Drop that chain, and its draws.")
    return points


def _ids(order: np.ndarray, k: int) -> np.ndarray:
    """Cuts an order of the chains, along the first axis, into `k` equal runs."""
    ids, place = np.empty(order.shape, np.int32), np.arange(len(order)).reshape(-1, *[1] * (order.ndim - 1))
    np.put_along_axis(ids, order, place * k // len(order), axis=0)
    return ids


def _bisect(scores: np.ndarray, chains: np.ndarray, k: int) -> np.ndarray:
    """`[k, M]` chains, from cutting across the widest direction again and again."""
    if k == 1:
        return chains[None]
    x = scores[chains] - scores[chains].mean(axis=0)
    along = x @ x[np.einsum("cd,cd->c", x, x).argmax()]
    for _ in range(_NUM_POWER_STEPS):
        along = x @ (along @ x / max(along @ along, 1e-30))
    low, high = np.split(chains[np.argsort(along, kind="stable")], [k // 2 * len(chains) // k])
    return np.vstack([_bisect(scores, low, k // 2), _bisect(scores, high, k - k // 2)])


def _refine(scores: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """k-means in which neighbouring groups only trade chains, so that their sizes stay equal."""
    for _ in range(_MAX_ROUNDS):
        before, centres = np.sort(groups), scores[groups].mean(axis=1)
        affinity, distances = scores @ centres.T, np.sum(centres**2, axis=1) - 2 * centres @ centres.T
        for a, nearest in enumerate(np.argsort(distances)[:, : _NUM_NEIGHBOURS + 1]):
            for b in nearest[nearest > a]:
                both = groups[[a, b]].ravel()
                groups[[a, b]] = both[np.argsort(affinity[both, b] - affinity[both, a], kind="stable")].reshape(2, -1)
        if np.array_equal(np.sort(groups), before):
            break
    return groups
