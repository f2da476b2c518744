"""Which gens and slacks the TSO may move, and which plants burn fuel."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from flexloop.arrays import Bools
from flexloop.grid.remote_control import REGULATED_BUS
from flexloop.grid.tables import Net, flags
from flexloop.grid.units import GEN_IS_CONTROLLED, GEN_IS_UNIT, Units

_FUEL = re.compile("coal|lignite|kohle|gas|oil|diesel|nuclear|kern|chp|kwk|fuel|thermal", re.IGNORECASE)
_RENEWABLE = re.compile(r"wind|\bwp\b|\bpv|solar|hydro(?!gen)|wasser|river|bio|geo|renewable", re.IGNORECASE)


def mark_controlled_gens(net: Net, controls: Collection[str]) -> None:
    """Makes units of the gens whose P can be ordered. Of a slack, only the voltage can.

    With "gens" among the controls, those that regulate another bus hold their own instead.
    """
    if {"automatic", "gens"} & set(controls):
        _mark(net)
    if "gens" in controls and REGULATED_BUS in net.gen:
        net.gen.loc[flags(net.gen, GEN_IS_CONTROLLED), REGULATED_BUS] = np.nan


def _mark(net: Net) -> None:
    gen, grid = net.gen, net.ext_grid
    if GEN_IS_CONTROLLED in gen or GEN_IS_CONTROLLED in grid:
        return
    if len(gen):
        gen[GEN_IS_CONTROLLED] = flags(gen, "controllable", default=True) & flags(gen, "in_service")
        gen[GEN_IS_UNIT] = flags(gen, GEN_IS_UNIT) | (gen[GEN_IS_CONTROLLED] & ~flags(gen, "slack"))
    if (steered := flags(grid, "controllable") & flags(grid, "in_service")).any():
        grid[GEN_IS_CONTROLLED] = 1.0 * steered  # in a column of truth values, pandapower would mark any new row


def burn_fuel(net: Net, units: Units) -> Bools:
    """By a unit's `type`. Where that does not tell, a gen does and an sgen does not."""
    found = units.is_machine.copy()
    for table in ("sgen", "gen"):
        own = np.flatnonzero(np.array(units.table, str) == table)
        kind = net[table].get("type", pd.Series("", net[table].index)).loc[units.index[own]].map(str)
        fuel, renewable = (
            np.array([bool(words.search(one)) for one in kind], np.bool_) for words in (_FUEL, _RENEWABLE)
        )
        found[own] = (found[own] | fuel) & ~renewable
    return found
