"""What keeps a net from being used, by element and column."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from flexloop.arrays import Bools, Floats
from flexloop.grid.network import unmodelled
from flexloop.grid.remote_control import REGULATED_BUS, REGULATED_VM_PU
from flexloop.grid.tables import BRANCH_BUSES, BUS_ELEMENTS, ELEMENTS, RATED_BRANCHES, SWITCHED, Net, flags, numbers
from flexloop.grid.units import BOUNDS, INJECTION_SIGN

MAX_BUSES = 100_000
MAX_ROWS = 1_000_000
MAX_BUS_INDEX = 50_000_000  # pandapower makes arrays as long as the highest one
_SHOWN = 5

_Demand = tuple[str, Callable[[Floats], Bools]]
_NUMBER: _Demand = "a number", np.isfinite
_POSITIVE: _Demand = "above 0", lambda x: np.isfinite(x) & (x > 0)
_NONZERO: _Demand = "a number other than 0", lambda x: np.isfinite(x) & (x != 0)
_VOLTAGE: _Demand = "in per unit, between 0.5 and 1.5", lambda x: (x >= 0.5) & (x <= 1.5)
_FLAG: _Demand = "true or false", lambda x: (x == 0) | (x == 1)
_RATING: _Demand = "above 0", lambda x: x > 0
_NOT_NEGATIVE: _Demand = "0 or more", lambda x: x >= 0
_SHARE: _Demand = "between 0 and 1", lambda x: (x >= 0) & (x <= 1)
_LIMIT: _Demand = "in per unit, between 0 and 2", lambda x: (x >= 0) & (x <= 2)

_SIDES = ("hv", "mv", "lv")
_POWER = dict.fromkeys(("p_mw", "q_mvar", "scaling"), _NUMBER)
_WARD = dict.fromkeys(("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"), _NUMBER)
_REQUIRED: dict[str, dict[str, _Demand]] = {
    "bus": {"vn_kv": _POSITIVE},
    "line": dict.fromkeys(("length_km", "parallel", "df"), _POSITIVE)
    | dict.fromkeys(("r_ohm_per_km", "c_nf_per_km", "g_us_per_km"), _NUMBER)
    | {"x_ohm_per_km": _NONZERO},
    "trafo": dict.fromkeys(("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"), _POSITIVE)
    | dict.fromkeys(("vkr_percent", "pfe_kw", "i0_percent", "shift_degree"), _NUMBER)
    | {"vk_percent": _NONZERO},
    "trafo3w": {name.format(side): _POSITIVE for name in ("sn_{}_mva", "vn_{}_kv", "vk_{}_percent") for side in _SIDES}
    | dict.fromkeys(("pfe_kw", "i0_percent", *(f"vkr_{side}_percent" for side in _SIDES)), _NUMBER),
    "impedance": {"rft_pu": _NUMBER, "rtf_pu": _NUMBER, "xft_pu": _NONZERO, "xtf_pu": _NONZERO, "sn_mva": _POSITIVE},
    **dict.fromkeys(INJECTION_SIGN, _POWER),
    "gen": {"p_mw": _NUMBER, "scaling": _NUMBER, "vm_pu": _VOLTAGE},
    "ext_grid": {"vm_pu": _VOLTAGE, "va_degree": _NUMBER},
    "shunt": dict.fromkeys(("p_mw", "q_mvar", "step"), _NUMBER),
    "ward": _WARD,
    "xward": _WARD | {"r_ohm": _NUMBER, "x_ohm": _NONZERO, "vm_pu": _VOLTAGE},
}
_UNIT = dict.fromkeys(BOUNDS, _NUMBER) | dict.fromkeys(("sn_mva", "max_q_per_p", "max_s_mva"), _NOT_NEGATIVE)
_OPTIONAL: dict[str, dict[str, _Demand]] = {
    "bus": {"min_vm_pu": _LIMIT, "max_vm_pu": _LIMIT},
    "line": {"max_i_ka": _RATING, "max_loading_percent": _NOT_NEGATIVE},
    "trafo": dict.fromkeys(("tap_pos", "tap_min", "tap_max", "tap_neutral", "tap_step_percent"), _NUMBER)
    | {"max_loading_percent": _NOT_NEGATIVE, "tap_setpoint_pu": _VOLTAGE},
    "trafo3w": {"max_loading_percent": _NOT_NEGATIVE},
    "gen": {REGULATED_VM_PU: _VOLTAGE},
    **dict.fromkeys(INJECTION_SIGN, _UNIT | {"controllable": _FLAG, "min_p_share": _SHARE}),
}
_ORDERED = {
    "bus": [("min_vm_pu", "max_vm_pu")],
    "trafo": [("tap_min", "tap_max")],
    **{table: [("min_p_mw", "max_p_mw"), ("min_q_mvar", "max_q_mvar")] for table in INJECTION_SIGN},
}


def known_columns(table: str) -> dict[str, type]:
    """Those that count, though a net need not have them, with the kind of their values."""
    own = _OPTIONAL.get(table, {}) | (dict.fromkeys(BOUNDS, _NUMBER) if table in ("gen", "ext_grid") else {})
    return {column: bool if demand is _FLAG else float for column, demand in own.items()}


def faults(net: Net) -> list[str]:
    """All of them; but where the tables' size or index is at fault, nothing else can be told."""
    if problems := list(_structure(net)):
        return problems
    problems = [*_references(net), *_values(net), *_switches(net), *unmodelled(net)]
    live = net.bus.index[flags(net.bus, "in_service")]
    sources = (net.ext_grid, net.gen[flags(net.gen, "slack")])
    if not any((flags(rows, "in_service") & np.isin(numbers(rows, "bus"), live)).any() for rows in sources):
        problems.append("The grid has no slack: it needs an ext_grid, or a gen with slack=True, in service.")
    return problems


def tidy(net: Net) -> None:
    """Gives a faultless net's columns the types that pandapower computes with, which edits and merges lose."""
    for table in ELEMENTS:
        rows = net[table]
        if table not in (*BRANCH_BUSES, "switch") and not flags(rows, "in_service").all():
            _neutralise(rows, table)
        for column in (*_REQUIRED.get(table, ()), *_OPTIONAL.get(table, ())):
            if column in rows and column != "controllable" and rows[column].dtype == object:
                rows[column] = numbers(rows, column)
        for column in (*_bus_columns(table), *["element"] * (table == "switch")):
            if column in rows and rows[column].dtype.kind not in "iu":
                rows[column] = numbers(rows, column).astype(np.int64)
        for column in ("in_service", "closed", "slack", "tap_dependency_table", "step_dependency_table"):
            if column in rows and rows[column].dtype != bool:
                rows[column] = flags(rows, column)


def _neutralise(rows: pd.DataFrame, table: str) -> None:
    """Replaces the unfit values of what is out of service, which would spoil pandapower's sums all the same.

    A branch keeps them: they do no harm, and are checked if an event puts it in service.
    """
    off = ~flags(rows, "in_service")
    for column, (_, holds) in _REQUIRED.get(table, {}).items():
        if (wrong := off & ~holds(values := numbers(rows, column))).any():
            rows[column] = np.where(wrong, 0.0 if holds(np.zeros(1))[0] else 1.0, values)
    unfit = [(name, ~holds(numbers(rows, name))) for name, (_, holds) in _OPTIONAL.get(table, {}).items()]
    unfit += [
        (name, numbers(rows, low) > numbers(rows, high))
        for low, high in _ORDERED.get(table, ())
        for name in (low, high)
    ]
    for column, wrong in unfit:
        if column in rows and (wrong := off & wrong & rows[column].notna().to_numpy()).any():
            rows[column] = np.where(wrong, np.nan, numbers(rows, column))


def _bus_columns(table: str) -> tuple[str, ...]:
    return BRANCH_BUSES.get(table, ("bus",) if table in (*BUS_ELEMENTS, "switch") else ())


def _structure(net: Net) -> Iterator[str]:
    for name in ("f_hz", "sn_mva"):
        if not isinstance(value := net.get(name), int | float | np.number) or not 0 < value < np.inf:
            yield f"The net's {name} is {_shown(value)}, and must be a number above 0."
    for table in ELEMENTS:
        rows, limit = net.get(table), MAX_BUSES if table == "bus" else MAX_ROWS
        if not isinstance(rows, pd.DataFrame):
            yield f"The net has no table {table!r}."
        elif len(rows) > limit:
            yield f"The {table} table has {len(rows):,} rows, and the limit is {limit:,}."
        elif rows.empty:
            continue
        elif rows.index.dtype.kind not in "iu":
            yield f"The {table} table's first column is its index, and must hold a whole number in each row."
        elif rows.index.has_duplicates:
            yield f"{table} {rows.index[rows.index.duplicated()][0]} occurs twice. Give each row its own index."
        elif table == "bus" and len(odd := rows.index[(rows.index < 0) | (rows.index > MAX_BUS_INDEX)]):
            yield (
                f"bus {odd[0]}: a bus index must lie between 0 and {MAX_BUS_INDEX:,}. "
                "pandapower.toolbox.create_continuous_bus_index renumbers them."
            )
        else:
            state = ("closed", "et", "element") if table == "switch" else ("in_service",)
            needed = (*_bus_columns(table), *_REQUIRED.get(table, ()), *state)
            yield from (f"The {table} table has no column {column!r}." for column in needed if column not in rows)


def _references(net: Net) -> Iterator[str]:
    for table in ELEMENTS:
        for column in _bus_columns(table):
            dangling = ~np.isin(numbers(net[table], column), net.bus.index)
            yield from _report(net, table, dangling, column, "but the grid has no such bus")
    if REGULATED_BUS in net.gen:
        given = flags(net.gen, "in_service") & net.gen[REGULATED_BUS].notna().to_numpy()
        dangling = given & ~np.isin(numbers(net.gen, REGULATED_BUS), net.bus.index)
        yield from _report(net, "gen", dangling, REGULATED_BUS, "but the grid has no such bus")


def _values(net: Net) -> Iterator[str]:
    for table in (table for table in ELEMENTS if len(net[table])):
        rows, state = net[table], "closed" if table == "switch" else "in_service"
        counts = flags(rows, state) | (table == "switch")
        yield from _report(net, table, ~_FLAG[1](numbers(rows, state)), state, f"and must be {_FLAG[0]}")
        for column, (demand, holds) in _REQUIRED.get(table, {}).items():
            yield from _report(net, table, counts & ~holds(numbers(rows, column)), column, f"and must be {demand}")
        for column, (demand, holds) in _OPTIONAL.get(table, {}).items():
            if column in rows:
                wrong = counts & rows[column].notna().to_numpy() & ~holds(numbers(rows, column))
                yield from _report(net, table, wrong, column, f"and must be {demand}, or empty")
        for low, high in _ORDERED.get(table, ()):
            yield from _report(net, table, counts & (numbers(rows, low) > numbers(rows, high)), low, f"above {high}")
    for table, side in (("trafo", ""), *(("trafo3w", f"_{side}") for side in _SIDES)):
        real, whole = (np.abs(numbers(net[table], f"{name}{side}_percent")) for name in ("vkr", "vk"))
        wrong = flags(net[table], "in_service") & (real >= whole) & (whole > 0)
        yield from _report(net, table, wrong, f"vkr{side}_percent", f"and must be below vk{side}_percent")


def _switches(net: Net) -> Iterator[str]:
    if not len(net.switch):
        return
    kind, bus, element = net.switch.et.to_numpy(), numbers(net.switch, "bus"), numbers(net.switch, "element")
    yield from _report(net, "switch", ~net.switch.et.isin(["b", *SWITCHED]), "et", "and must be b, l, t or t3")
    for letter, table in {"b": "bus", **SWITCHED}.items():
        known = np.isin(element, net[table].index)
        yield from _report(net, "switch", (kind == letter) & ~known, "element", f"but the grid has no such {table}")
        if table in RATED_BRANCHES and len(net[table]):
            position = net[table].index.get_indexer(element)
            ends = np.array([numbers(net[table], column)[position] for column in BRANCH_BUSES[table]])
            astray = (kind == letter) & known & ~(ends == bus).any(axis=0) & ~flags(net.switch, "closed")
            yield from _report(net, "switch", astray, "bus", f"which is no end of its {table}")


def _report(net: Net, table: str, wrong: Bools, column: str, complaint: str) -> Iterator[str]:
    found = np.flatnonzero(wrong)
    for k in found[:_SHOWN]:
        yield f"{table} {net[table].index[k]}: {column} is {_shown(net[table][column].iloc[k])}, {complaint}."
    if len(found) > _SHOWN:
        yield f"{table}.{column}: the same holds for {len(found) - _SHOWN} more."


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return repr(value[:40])
    return "empty" if pd.isna(value) is True else f"{value:.10g}" if isinstance(value, float) else str(value)
