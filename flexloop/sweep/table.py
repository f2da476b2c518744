"""sweep.parquet: a row for each combination."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cache
from typing import Any

import pandas as pd

from flexloop.results.summary import summarise
from flexloop.sweep.combinations import as_text

DONE, FAILED, PENDING = "done", "failed", "pending"
_TEXTS = ("status", "error", "folder", "verdict")


def tabulate(values: Sequence[Mapping[str, Any]], results: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Each result has a `status`, and as far as they are known an `error`, a `folder` and the summary's entries."""
    rows = [_flat(result) for result in results]
    columns = {key: _varied([one[key] for one in values]) for key in values[0]}
    columns |= {name: pd.Series([row.get(name) for row in rows], dtype=object) for name in _TEXTS}
    columns["complete"] = pd.Series([row["status"] == DONE for row in rows])
    for name in dict.fromkeys([*_figures(), *(name for row in rows for name in row)]):
        if name not in (*columns, "format"):
            column = pd.Series([row.get(name) for row in rows])
            columns[name] = column.astype(float) if column.isna().all() else column
    return pd.DataFrame(columns)


@cache
def _figures() -> list[str]:
    """Those of an empty run, so that the columns are there before any run has finished."""
    return list(_flat(summarise(pd.DataFrame(), 1, 1.0)))


def _flat(result: Mapping[str, Any]) -> dict[str, Any]:
    timings = result.get("timings", {})
    spreads = {f"{stage}_{name}": value for stage, spread in timings.items() for name, value in spread.items()}
    return {key: value for key, value in result.items() if key != "timings"} | spreads


def _varied(values: list[Any]) -> pd.Series:
    """Numbers, truth values and times stay what they are. Lists, tables and mixtures become text."""
    kinds, column = set(map(type, values)), pd.Series(values)
    if column.dtype != object and (kinds <= {int, float} or kinds in ({bool}, {datetime})):
        return column
    return pd.Series([as_text(value) for value in values], dtype=object)
