"""Reading pandas tables that have a row for each draw of each chain."""

import re
from typing import Any

import numpy as np

from tfp_nested_rhat._draws.labels import (
    CHAIN,
    DRAW,
    SUBCHAIN,
    SUPERCHAIN,
    Labelled,
    arrange,
    arrange_pooled,
    is_instance,
)

# As ArviZ, CmdStanPy and R's posterior spell them. Where a table has several, the first is used.
_SPELLINGS = {
    SUPERCHAIN: (SUPERCHAIN, "superchain__", ".superchain"),
    SUBCHAIN: (SUBCHAIN,),
    CHAIN: (CHAIN, "chain__", ".chain"),
    DRAW: ("iter__", ".iteration", DRAW, "draw__", ".draw"),
}
_ROLES = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings}
# Stan keeps names that end in "__" for its sampler, but PyMC gives them to transformed parameters. The other is
# what `read_csv` calls the row numbers that pandas and R write.
_BOOKKEEPING = re.compile(r"(?!.+_(log|logodds|interval|simplex|ordered|circular|zerosum)__$).*__|Unnamed: 0")


def is_table(x: Any) -> bool:
    return is_instance(x, "pandas", "DataFrame") or is_instance(x, "pandas", "Series")


def label_columns(table: Any) -> list[Any]:
    return [name for name in getattr(table, "columns", ()) if _role(name)]


def refuse_other_tables(x: Any) -> None:
    """NumPy would take their rows for draws and their columns for chains."""
    protocols = ("columns", "__dataframe__", "__arrow_c_stream__")
    if any(hasattr(type(x), name) for name in protocols) or getattr(getattr(x, "dtype", None), "names", None):
        raise ValueError(
            f"`chains_states` has a table of type {type(x).__name__}, and only pandas tables are read. Convert it "
            "with `.to_pandas()` or `pandas.DataFrame`, and keep its 'chain' and 'draw' columns."
        )


def read_table(table: Any) -> Labelled | dict[str, Labelled]:
    """A variable for each column of quantities, or one variable for a series or a grid of draws by chains."""
    if table.ndim == 2 and any(map(_role, table.columns.names)):
        table = table.melt(ignore_index=False).set_index(_level_names(table.columns), append=True).iloc[:, -1]
    columns = list(table.items()) if table.ndim == 2 else []
    levels = [(name, table.index.get_level_values(i)) for i, name in enumerate(table.index.names)]
    chain, draw, superchain, subchain = (
        _labels(role, levels + columns) for role in (CHAIN, DRAW, SUPERCHAIN, SUBCHAIN)
    )
    if chain is None or draw is None:
        found = [name for name, _ in levels + columns if name is not None]
        missing = CHAIN if chain is None else DRAW
        raise ValueError(
            f"`chains_states` has a {type(table).__name__} with no column or index level that labels the {missing}, "
            f"only {found[:8]}{' and more' * (len(found) > 8)}. Add one of {_SPELLINGS[missing]}. If each column is "
            "one chain of one quantity, say so with `.rename_axis(index='draw', columns='chain')`."
        )
    # A `subchain` label that changes within a chain makes that chain a superchain.
    if superchain is None and subchain is not None and len(set(zip(chain, subchain, strict=True))) > len(set(chain)):
        grid = arrange_pooled(chain, draw, subchain)
    else:
        grid = arrange(chain, draw, superchain)
    if table.ndim == 1:
        return grid.read(_numbers(table.name, table))
    return {name: grid.read(_numbers(name, column)) for name, column in _quantities(columns).items()}


def _level_names(columns: Any) -> list[Any]:
    if not all(map(_role, columns.names)):
        raise ValueError(
            f"`chains_states` has the column levels {list(columns.names)}. Move those that label chains and draws to "
            "the index with `.stack`, so that each column is one quantity."
        )
    return list(columns.names)


def _spelling(name: Any) -> str:
    # ArviZ repeats the coordinate for each group and each index of a variable, as in ('posterior', 'superchain[0]').
    if re.match(r"(\('posterior', '|\(')?superchain(\[[\d,]+\])?(_[xy])?('|$)", str(name)):
        return SUPERCHAIN
    # With several levels of column names, `reset_index` pads a label's name with empty ones.
    return str(name[0] if isinstance(name, tuple) and not any(name[1:]) else name).strip().lower()


def _role(name: Any) -> str | None:
    return _ROLES.get(_spelling(name))


def _labels(role: str, columns: list[tuple[Any, Any]]) -> np.ndarray | None:
    found = [(name, x) for spelling in _SPELLINGS[role] for name, x in columns if _spelling(name) == spelling]
    if not found:
        return None
    (name, labels), *others = found
    for other_name, other in others if role != DRAW else ():
        if not np.array_equal(labels.factorize()[0], other.factorize()[0]):
            raise ValueError(
                f"`chains_states` has the {role} labels {name!r} and {other_name!r}, which differ. Drop one."
            )
    return labels.to_numpy()


def _quantities(columns: list[tuple[Any, Any]]) -> dict[str, Any]:
    paths = [(name if isinstance(name, tuple) else (name,), x) for name, x in columns if not _role(name)]
    # ArviZ names a column (group, variable, coordinates...), and leaves out the group if there is only one.
    if any(path[0] == "posterior" and len(path) > 1 for path, _ in paths):
        paths = [(path[1:], x) for path, x in paths if path[0] == "posterior"]
    quantities: dict[str, Any] = {}
    for (first, *rest), x in paths:
        name = str(first) if str(first).endswith("]") else ".".join(str(key) for key in (first, *rest) if key != "")
        if name in quantities:
            raise ValueError(f"`chains_states` has two columns named {name!r}. Rename or drop one.")
        if not _BOOKKEEPING.fullmatch(name.strip()):
            quantities[name] = x
    if not quantities:
        raise ValueError("`chains_states` has only labels and the sampler's own columns. Add a column of draws.")
    return quantities


def _numbers(name: Any, column: Any) -> np.ndarray:
    column = column.infer_objects()
    if column.dtype.kind not in "biuf":
        import pandas as pd

        odd = column.iloc[np.argmax(pd.to_numeric(column.astype(object), errors="coerce").isna() & column.notna())]
        raise ValueError(
            f"`chains_states` has the column {name!r} of dtype {column.dtype}, with values such as {odd!r}. Convert "
            "it to numbers, or drop it if it is not a quantity."
        )
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.to_numpy(np.float64, na_value=np.nan)
