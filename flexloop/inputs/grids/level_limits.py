"""`[grid.limits]`: the scenario's limits for the HV and the MV level, written into the net."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from flexloop.arrays import Bools
from flexloop.errors import InputError
from flexloop.grid.limits import MAX_VM_PU, MIN_VM_PU, PADDING
from flexloop.grid.split import is_mv
from flexloop.grid.tables import BRANCH_BUSES, RATED_BRANCHES, Net, numbers
from flexloop.inputs.grids.converted import OWN_KV
from flexloop.inputs.grids.no_limit import UNRATED_MVA
from flexloop.inputs.grids.settings import GridSettings, LevelLimits

_TABLES = {"min_vm_pu": ("bus",), "max_vm_pu": ("bus",), "max_loading_percent": RATED_BRANCHES}


def set_limits(net: Net, grid: GridSettings) -> None:
    below = pd.Series(is_mv(net, grid.boundaries_kv[-1]), net.bus.index)
    in_mv = {table: np.any([below[net[table][end]] for end in BRANCH_BUSES[table]], axis=0) for table in RATED_BRANCHES}
    in_mv["bus"] = below.to_numpy()
    if problems := list(_idle_limits(net, grid, in_mv)):
        raise InputError(*problems)
    for column, tables in _TABLES.items():
        for table in tables:
            values = numbers(net[table], column, PADDING[column])
            free = (values == PADDING[column]) | (not grid.limits.only_missing)
            for level, within in ((grid.limits.hv, ~in_mv[table]), (grid.limits.mv, in_mv[table])):
                if (limit := getattr(level, column)) is not None:
                    values[free & within] = limit
            net[table][column] = values
    _keep_defaults_in_kv(net)


def _keep_defaults_in_kv(net: Net) -> None:
    """Of the buses that have taken their neighbours' base voltage."""
    scale = numbers(net.bus, OWN_KV) / numbers(net.bus, "vn_kv")
    for column, default in (("min_vm_pu", MIN_VM_PU), ("max_vm_pu", MAX_VM_PU)):
        missing = (net.bus[column] == PADDING[column]) & np.isfinite(scale)
        net.bus[column] = net.bus[column].mask(missing, default * scale)


def _idle_limits(net: Net, grid: GridSettings, in_mv: dict[str, Bools]) -> Iterator[str]:
    limits = grid.limits
    if limits.only_missing and limits.hv == limits.mv == LevelLimits():
        yield "grid.limits.only_missing: there are no limits to fill in. Give some under grid.limits.hv or .mv."
    for name, level in (("hv", limits.hv), ("mv", limits.mv)):
        within = {table: mv == (name == "mv") for table, mv in in_mv.items()}
        if level != LevelLimits() and not within["bus"].any():
            yield f"grid.limits.{name}: the grid has no {name.upper()} bus. Check grid.boundary_kv, or leave these out."
        elif level.max_loading_percent and not any((within[t] & _is_rated(net, t)).any() for t in RATED_BRANCHES):
            yield (
                f"grid.limits.{name}.max_loading_percent: no {name.upper()} line or transformer has a rating. "
                "Give ratings in the grid file, or leave the key out."
            )


def _is_rated(net: Net, table: str) -> Bools:
    rows = net[table]
    if table == "line":
        return np.isfinite(numbers(rows, "max_i_ka"))
    if table == "trafo":
        return (numbers(rows, "sn_mva") * numbers(rows, "df")).round() < UNRATED_MVA
    return np.asarray(np.min([numbers(rows, f"sn_{side}_mva") for side in ("hv", "mv", "lv")], axis=0) < UNRATED_MVA)
