"""Reading pandapower's tables, whose optional columns may be absent, None or NaN."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from flexloop.arrays import Bools, Floats

Net: TypeAlias = Any  # a pandapowerNet, whose tables are attributes made at run time

BRANCH_BUSES = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
RATED = ".max_i_ka"  # ends the name of a rating that follows a profile
RATED_BRANCHES = ("line", "trafo", "trafo3w")
RATED_BY_POWER = "rated_by_power"  # their column: the rating is the power at 1 pu, and not the current
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
BUS_ELEMENTS = (
    *("load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen"),
    *("shunt", "ward", "xward", "gen", "ext_grid"),
)
ELEMENTS = ("bus", *BRANCH_BUSES, *BUS_ELEMENTS, "switch")


def numbers(table: pd.DataFrame, column: str, default: float | Floats = np.nan) -> Floats:
    """A column as floats, with `default` where it gives nothing."""
    values = np.full(len(table), np.nan)
    if column in table:
        given = table[column]
        if isinstance(given.dtype, np.dtype) and given.dtype.kind in "fiub":
            values = given.to_numpy(float)
        else:
            values = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str, default: bool = False) -> Bools:
    """A column as booleans, with `default` where it gives nothing."""
    return numbers(table, column, float(default)).astype(np.bool_)


def occupied(net: Net) -> Bools:
    """The buses at which something draws or feeds power. Reactors and capacitors serve the grid alone."""
    tables = (net[table] for table in BUS_ELEMENTS if table != "shunt" and len(net[table]))
    buses = [bus for rows in tables for bus in rows.bus.to_numpy()[flags(rows, "in_service")].tolist()]
    return np.isin(net.bus.index, buses)


def copied(net: Net) -> Net:
    """A copy whose tables can be changed freely. Unlike a deep copy, which is slow, it shares the objects in cells."""
    twin = copy.copy(net)
    for name, value in net.items():
        twin[name] = value.copy() if isinstance(value, pd.DataFrame) else copy.deepcopy(value)
    return twin


def _cell(name: str) -> tuple[str, int, str]:
    table, index, column, *_ = *name.split("."), "in_service"
    return table, int(index), column


def as_given(net: Net, name: str) -> float:
    """What `with_switching` would change."""
    table, index, column = _cell(name)
    return float(net[table].at[index, column])


def switched_of(
    in_service: Iterable[str], out_of_service: Iterable[str], max_i_ka: Mapping[str, float]
) -> dict[str, float]:
    """From a message's fields."""
    ratings = {name + RATED: ka for name, ka in max_i_ka.items() if name.startswith("line.")}
    return ratings | dict.fromkeys(in_service, True) | dict.fromkeys(out_of_service, False)


def in_and_out(switched: Mapping[str, float]) -> dict[str, Any]:
    """As messages name them."""
    states = sorted((name, on) for name, on in switched.items() if not name.endswith(RATED))
    return {
        "out_of_service": [name for name, on in states if not on],
        "in_service": [name for name, on in states if on],
    }


def ratings_in(switched: Mapping[str, float]) -> dict[str, float]:
    return {name.removesuffix(RATED): ka for name, ka in switched.items() if name.endswith(RATED)}


def with_switching(net: Net, switched: Mapping[str, float]) -> Net:
    """A shallow copy of the net with its branches as they are now.

    A name like "line.3" says whether one is in service, and one like "line.3.max_i_ka" gives its rating.
    """
    net, tables = copy.copy(net), {name.partition(".")[0] for name in switched}
    net.update({table: net[table].copy() for table in tables})
    for name, value in switched.items():
        table, index, column = _cell(name)
        net[table].at[index, column] = value
    return net
