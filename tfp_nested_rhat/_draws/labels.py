"""Labels that say which chain and draw a value belongs to, and arranging values by them."""

import dataclasses
import re
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tfp_nested_rhat._base.nests import AxisLabels

SUPERCHAIN, SUBCHAIN, CHAIN, DRAW = "superchain", "subchain", "chain", "draw"


@dataclasses.dataclass(frozen=True)
class Labelled:
    """One variable, with its axes put in order by their labels."""

    values: np.ndarray
    """`[N, chain axes..., ...]`."""
    chains: np.ndarray
    """A label for each chain, in flat order."""
    superchains: np.ndarray | None
    """The superchain of each chain, if the labels say."""
    chain_ndims: int = 1
    can_regroup: bool = False
    """Whether the superchains are a mere annotation, which arguments may overrule."""
    run_status: str = ""
    axis_labels: AxisLabels = dataclasses.field(default_factory=dict)
    is_named_export: bool = False
    """Whether `to_arviz` wrote those labels."""


class Names(NamedTuple):
    """What the elements of the variables are called."""

    labels: tuple[AxisLabels, ...] = ()
    in_tables: bool = False
    """Programs look rows up by number, as in `theta[0]`, unless they asked `to_arviz` for names."""

    @classmethod
    def of(cls, parts: Sequence[Any]) -> "Names":
        labels = tuple(x.axis_labels if isinstance(x, Labelled) else {} for x in parts)
        return cls(labels, any(isinstance(x, Labelled) and x.is_named_export for x in parts))


@dataclasses.dataclass(frozen=True)
class Grid:
    """Where each draw of each chain is, among rows in any order."""

    rows: np.ndarray
    """`[N, K * M]` row numbers."""
    chains: np.ndarray
    superchains: np.ndarray | None

    def read(self, column: np.ndarray) -> Labelled:
        return Labelled(column[self.rows], self.chains, self.superchains)


def is_instance(x: Any, module: str, name: str) -> bool:
    """`isinstance` without importing `module`: whoever holds such an object has done that."""
    # `vars` skips the lazy attributes with which ArviZ 1.x warns of removed classes.
    return sys.modules.get(module) is not None and isinstance(x, vars(sys.modules[module]).get(name, ()))


def arrange(chain: np.ndarray, draw: np.ndarray, superchain: np.ndarray | None) -> Grid:
    """Sorts rows by their labels. Chains may be numbered within each superchain, and draws across all chains."""
    if not len(chain):
        raise ValueError("`chains_states` has no rows. Pass at least one draw of each chain.")
    index, step = _ranks(chain, CHAIN), _draw_numbers(draw)
    if superchain is not None:
        within_superchain = _ranks(superchain, SUPERCHAIN) * (index.max() + 1) + index
        pairs, pair_index = np.unique(within_superchain, return_inverse=True)
        index = pair_index if len(pairs) > index.max() + 1 else index
    order = np.lexsort([step, index])

    def chain_of(row: Any) -> str:
        return f"chain {chain[row]}" + ("" if superchain is None else f" of superchain {superchain[row]}")

    if len(repeats := order[1:][(np.diff(index[order]) == 0) & (np.diff(step[order]) == 0)]):
        raise ValueError(
            f"`chains_states` has more than one row for draw {draw[repeats[0]]} of {chain_of(repeats[0])}. Give each "
            "draw one row: pivot a long table so that each quantity is a column, drop warmup and repeated rows, and "
            "give the chains of separate runs their own labels."
        )
    lengths = np.bincount(index)
    if lengths.min() != lengths.max():
        short, long = (chain_of(np.argmax(index == i)) for i in (lengths.argmin(), lengths.argmax()))
        raise ValueError(
            f"`chains_states` has {lengths.min()} draws of {short}, but {lengths.max()} of {long}. Keep the same "
            "draws of every chain."
        )
    rows = order.reshape(len(lengths), -1).T
    steps = step[rows]
    if len(np.unique(step)) == len(step):
        steps = steps - steps[0]
    if len(odd := rows[0, np.any(steps != steps[:, :1], axis=0)]):
        raise ValueError(
            f"`chains_states` has other draws of {chain_of(odd[0])} than of {chain_of(rows[0, 0])}, so rows are "
            "missing. Keep the same draws of every chain."
        )
    return Grid(rows, chain[rows[0]], None if superchain is None else superchain[rows[0]])


def arrange_pooled(chain: np.ndarray, draw: np.ndarray, subchain: np.ndarray) -> Grid:
    """For what `to_arviz(chains="superchains")` writes: each chain is a superchain, with its subchains end to end."""
    import pandas as pd

    return arrange(subchain, pd.Series(draw).groupby([chain, subchain]).rank(method="dense").to_numpy(), chain)


def _ranks(labels: np.ndarray, name: str) -> np.ndarray:
    """Numbers the labels from 0 in ascending order, in which "chain 2" comes before "chain 10"."""
    import pandas as pd  # Both kinds of labelled object have loaded it.

    codes, distinct = pd.factorize(labels)
    if codes.min() < 0:
        raise ValueError(f"`chains_states` has no {name} label in row {codes.argmin()}. Label that row, or drop it.")

    def natural(label: Any) -> Sequence[Any]:
        return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"(\d+)", str(label)))]

    keys: Any = list(map(natural, distinct)) if any(isinstance(label, str) for label in distinct) else distinct
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))[codes]


def _draw_numbers(draw: np.ndarray) -> np.ndarray:
    ranks = _ranks(draw, DRAW)
    return draw.astype(np.float64) if draw.dtype.kind in "iuf" else ranks
