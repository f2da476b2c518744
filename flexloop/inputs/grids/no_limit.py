"""The numbers that grid files give for "no limit", and what becomes of them in a net."""

from typing import Any

import numpy as np
import pandas as pd

from flexloop.arrays import Bools, Floats
from flexloop.grid.tables import RATED_BRANCHES, Net, numbers
from flexloop.grid.units import BOUNDS, INJECTION_SIGN

UNRATED_MVA = 99999.0  # pandapower's stand-in for no rating
_NINES = 9999, 9999.9, 9999.99, 99999, 999999  # as many as a format's field holds
_HUGE_PU = 999  # a lower figure may be a limit in kV, which is refused
_HUGE_PERCENT = 1e6
_P_BOUNDS, _Q_BOUNDS = BOUNDS[:2], BOUNDS[2:]


def is_no_limit(value: float | Floats) -> Any:
    """Of a power in MW, Mvar or MVA, or a current in A."""
    return _is_nines(value) | (np.abs(value) >= UNRATED_MVA)


def lift_huge_limits(net: Net) -> None:
    """Empties them, which is how a net says that it has none."""
    powers: dict[str, tuple[str, ...]] = dict.fromkeys(INJECTION_SIGN, (*BOUNDS, "sn_mva", "max_s_mva", "max_q_per_p"))
    powers |= {"gen": (*_Q_BOUNDS, "sn_mva"), "ext_grid": BOUNDS}
    for table, columns in powers.items():
        for column in columns:
            _replace(net, table, column, is_no_limit(_values(net, table, column)))
    for table, column in (("line", "max_i_ka"), ("switch", "in_ka")):
        ka = _values(net, table, column)
        _replace(net, table, column, is_no_limit(ka) | _is_nines(ka, per_unit=1000))
    for table in ("bus", "gen"):
        for column in ("min_vm_pu", "max_vm_pu"):
            _replace(net, table, column, np.abs(_values(net, table, column)) >= _HUGE_PU)
    _put_out_of_reach(net)


def _put_out_of_reach(net: Net) -> None:
    """For the columns in which an empty cell would be a limit: a gen's schedule, or a loading of 100 %."""
    for column, far_mw in zip(_P_BOUNDS, (-UNRATED_MVA, UNRATED_MVA), strict=True):
        _replace(net, "gen", column, is_no_limit(_values(net, "gen", column)), far_mw)
    for table in RATED_BRANCHES:
        percent = _values(net, table, "max_loading_percent")
        _replace(net, table, "max_loading_percent", percent > _HUGE_PERCENT, _HUGE_PERCENT)


def _is_nines(value: float | Floats, per_unit: float = 1) -> Any:
    nines = np.divide(_NINES, per_unit)
    return np.isclose(np.abs(value)[..., np.newaxis], nines, rtol=1e-9, atol=0).any(axis=-1)


def _values(net: Net, table: str, column: str) -> Floats:
    """The net has not been checked yet, and may lack a table."""
    rows = net.get(table)
    return numbers(rows, column) if isinstance(rows, pd.DataFrame) else np.zeros(0)


def _replace(net: Net, table: str, column: str, where: Bools, value: float = np.nan) -> None:
    if where.any():
        net[table][column] = net[table][column].mask(where, value)
