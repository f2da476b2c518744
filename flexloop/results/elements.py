"""The tables of a run's grid, read without building a pandapower net, which takes longer than a small run's report."""

import json
from collections.abc import Iterable

import pandas as pd

from flexloop.errors import InputError
from flexloop.results.folder import GRID, RunFolder

_TABLES = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "ext_grid", "gen")


def read_elements(run: RunFolder, names: Iterable[str] = _TABLES) -> dict[str, pd.DataFrame]:
    try:
        net = json.loads((run.path / GRID).read_text(encoding="utf-8"))["_object"]
        tables = {name: json.loads(net[name]["_object"]) for name in names}
        return {name: pd.DataFrame(one["data"], one["index"], one["columns"], object) for name, one in tables.items()}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{run.path}: {GRID} is missing or damaged ({error}).") from error


def given_names(tables: dict[str, pd.DataFrame], elements: list[str]) -> list[str]:
    """What the user's net calls elements such as "line.3"; empty where it has no name."""
    names = {table: frame["name"].dropna().to_dict() for table, frame in tables.items() if "name" in frame}
    parts = (element.partition(".") for element in elements)
    return [str(names.get(table, {}).get(int(index), "")) for table, _, index in parts]
