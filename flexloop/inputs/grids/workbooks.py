"""pandapower's Excel workbooks, of any age, and edited by hand."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from flexloop.errors import InputError
from flexloop.grid.tables import ELEMENTS, Net
from flexloop.inputs.serialisation import empty_net
from flexloop.inputs.text import folded

_FLAGS = ("in_service", "closed", "controllable")
_TRUTH = dict.fromkeys(("true", "wahr", "yes", "1"), True) | dict.fromkeys(("false", "falsch", "no", "0"), False)


def read_workbook(path: Path) -> Net:
    """As pandapower.from_excel, which however takes a typed "false" for true, and an empty row for an element."""
    sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
    if "bus" not in sheets:
        return None
    if "parameters" in sheets and "parameter" in sheets["parameters"]:  # up to pandapower 2.0, one in each row
        sheets["parameters"] = sheets["parameters"][["parameter"]].T.reset_index(drop=True)
    places = sheets.pop("bus_geodata", None)
    sheets.pop("line_geodata", None)  # not used, and today's pandapower fails on it
    for name in (name for name in ELEMENTS if name in sheets):
        sheets[name] = _typed(f"{path}: {name}", sheets[name], _dtypes(sheets, name))
    # pandapower's conversion would make true of an empty cell.
    flags = {(t, c): sheets[t][c].to_numpy() for t in ELEMENTS for c in _FLAGS if c in sheets.get(t, ())}
    net = from_dict_of_dfs(sheets)
    if places is not None:
        net["bus_geodata"] = places
    net = pp.convert_format(net, drop_invalid_geodata=True)
    for (table, column), values in flags.items():
        if len(values) == len(net[table]):  # converting from pandapower 1 can move rows to other tables
            net[table][column] = values
    for table in ("bus", "line"):
        if "geo" in net[table]:
            net[table]["geo"] = [json.dumps(geo) if isinstance(geo, dict) else geo for geo in net[table].geo]
    return net


def _dtypes(sheets: dict[str, pd.DataFrame], table: str) -> dict[str, str]:
    """The columns that the workbook lists for a table; or, if it lists none, those of today's pandapower."""
    if "dtypes" not in sheets:
        return {column: str(dtype) for column, dtype in empty_net()[table].dtypes.items()}
    listed = sheets["dtypes"][sheets["dtypes"].element == table]
    return dict(zip(listed.column, listed.dtype, strict=True))


def _typed(where: str, sheet: pd.DataFrame, dtypes: dict[str, str]) -> pd.DataFrame:
    """An element table that someone may have edited, with the columns' own names and types."""
    names = {folded(column): column for column in dtypes}
    sheet = sheet[sheet.index.notna() | sheet.notna().any(axis=1)]
    sheet = sheet.rename(columns={label: names.get(folded(str(label)), label) for label in sheet.columns})
    for column in sheet.columns[sheet.dtypes == np.object_]:
        is_flag = column in _FLAGS or dtypes.get(column) == "bool"
        if is_flag or str(dtypes.get(column)).lower().startswith(("float", "int", "uint")):
            sheet[column] = [_value(f"{where} {k}: {column}", cell, is_flag) for k, cell in sheet[column].items()]
    return sheet


def _value(where: str, cell: Any, is_flag: bool) -> Any:
    if not isinstance(cell, str):
        return cell
    try:
        return _TRUTH[folded(cell)] if is_flag else float(cell.strip() or "nan")
    except (KeyError, ValueError):
        raise InputError(f"{where} is {cell!r}, and must be {'true or false' if is_flag else 'a number'}.") from None
