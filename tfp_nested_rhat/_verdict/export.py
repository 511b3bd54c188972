"""A diagnosis as a table or as JSON."""

import json
from typing import Any

import numpy as np

from tfp_nested_rhat._base.extras import import_extra
from tfp_nested_rhat._verdict import report
from tfp_nested_rhat._verdict.findings import Findings
from tfp_nested_rhat._verdict.status import Status


def _table(diagnosis: Findings) -> dict[str, Any]:
    table: dict[str, Any] = {"name": report.names(diagnosis, for_table=True), **report.columns(diagnosis)}
    return table | {"status": [Status(code).name for code in table["status"]]}


def to_pandas(diagnosis: Findings) -> Any:
    return import_extra("pandas", "pandas").DataFrame(_table(diagnosis)).set_index("name")


def to_json(diagnosis: Findings) -> str:
    def plain(x: Any) -> Any:
        x = x if isinstance(x, str) else np.asarray(x).item()
        return None if isinstance(x, float) and not np.isfinite(x) else x

    table = _table(diagnosis)
    document = {name: plain(x) for name, x in diagnosis._asdict().items() if name not in table}
    document |= {"reason": Status(document["reason"]).name, "message": report.headline(diagnosis)}
    rows = [dict(zip(table, map(plain, row), strict=True)) for row in zip(*table.values(), strict=True)]
    return json.dumps(document | {"quantities": rows}, allow_nan=False)
