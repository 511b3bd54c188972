"""Reading pandas tables that have a row for each draw of each chain."""

import re
from typing import Any, TypeAlias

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
    CHAIN: ("chain__", ".chain", CHAIN),
    DRAW: ("iter__", ".iteration", "draw__", ".draw", DRAW),
}
_ROLES = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings}
# Stan keeps names that end in "__" for its sampler, but PyMC gives them to transformed parameters. The other is
# what `read_csv` calls the row numbers that pandas and R write.
_BOOKKEEPING = re.compile(r"(?!.+_(log|logodds|interval|simplex|ordered|circular|zerosum)__$).*__|Unnamed: 0")

_Columns: TypeAlias = list[tuple[Any, Any]]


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
    labels, columns = _split(levels, columns)
    chain, draw, superchain, subchain = map(labels.get, (CHAIN, DRAW, SUPERCHAIN, SUBCHAIN))
    if chain is None or draw is None:
        found = [name for name in (*table.index.names, *getattr(table, "columns", ())) if name is not None]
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


def _split(levels: _Columns, columns: _Columns) -> tuple[dict[str, np.ndarray], _Columns]:
    """The labels of each role, and the other columns. A model's variable may be named like a label, and is kept."""
    labels: dict[str, np.ndarray] = {}
    kept = {id(x) for name, x in columns if not _role(name)}
    for role in (CHAIN, DRAW, SUPERCHAIN, SUBCHAIN):
        found = [(name, x) for word in _SPELLINGS[role] for name, x in levels + columns if _spelling(name) == word]
        for name, x in sorted(found, key=lambda pair: _has_fractions(pair[1])):
            if _has_fractions(x) and (role in labels or role not in (CHAIN, DRAW)):
                kept.add(id(x))
            elif role not in labels:
                first, first_labels, labels[role] = name, x, x.to_numpy()
            elif role == DRAW:
                kept.update([] if CHAIN not in labels or _counts_draws(x.to_numpy(), labels) else [id(x)])
            elif not np.array_equal(x.factorize()[0], first_labels.factorize()[0]):
                raise ValueError(
                    f"`chains_states` has the {role} labels {first!r} and {name!r}, which differ. Drop one, or rename "
                    "it if it is a variable."
                )
    return labels, [(name, x) for name, x in columns if id(x) in kept]


def _has_fractions(column: Any) -> bool:
    return column.dtype.kind == "f" and bool(np.any(column.to_numpy(float, na_value=np.nan) % 1 > 0))


def _counts_draws(values: np.ndarray, labels: dict[str, np.ndarray]) -> bool:
    """Whether these `values` rise as the draws of each chain do, or number all the rows."""
    import pandas as pd

    table = pd.DataFrame({"values": values, DRAW: labels[DRAW]})
    ranks = table.groupby(labels[CHAIN]).rank()
    return values.dtype.kind not in "biuf" or ranks["values"].equals(ranks[DRAW]) or _is_a_run(values)


def _is_a_run(values: np.ndarray) -> bool:
    return bool(np.all(np.diff(np.sort(values.astype(float))) == 1))


def _quantities(columns: _Columns) -> dict[str, Any]:
    paths = [(name if isinstance(name, tuple) else (name,), x) for name, x in columns]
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
