"""The accounts that need all grids at once: who caused the curtailment, and how the power was balanced."""

from collections.abc import Sequence
from typing import Any

Row = dict[str, Any]
# With these, the accounts add up to `balancing_mwh`.
SIGNS = {
    "curtailed_mwh": 1,
    "redispatch_down_mwh": 1,
    "redispatch_up_mwh": -1,
    "demand_change_mwh": 1,
    "losses_change_mwh": 1,
}


def book_voltage_effect(grid: Row, dsos: Sequence[Row]) -> None:
    """Adds to the TSO's accounts what its voltages have changed in the DSOs' grids, and what its losses cost.

    That effect is what the slacks gave beyond all that each grid has metered. It is losses, unless a demand depends
    on the voltage: a load that is starved has saved nothing.
    """
    parts = [(sign, row[key]) for row in (grid, *dsos) for key, sign in SIGNS.items()]
    if grid["balancing_mwh"] is not None and all(mwh is not None for _, mwh in parts):
        is_losses = all(row["has_constant_demand"] for row in (grid, *dsos))
        rest_mwh = grid["balancing_mwh"] - sum(sign * mwh for sign, mwh in parts)
        grid["losses_change_mwh" if is_losses else "demand_change_mwh"] += rest_mwh
    grid["cost"] += grid["loss_price"] * (grid["losses_change_mwh"] or 0.0)


def curtailed_for_dsos_mwh(dsos: Sequence[Row], parent: str | None = None) -> float:
    """Below an operator. A DSO's own need is never more than all that was curtailed in and below its grid."""
    found = 0.0
    for dso in (dso for dso in dsos if dso["parent"] == parent):
        total_mwh = _curtailed_mwh(dsos, dso)
        need_mwh = (dso["curtailed_for_dsos_mwh"] or 0.0) + curtailed_for_dsos_mwh(dsos, dso["dso"])
        found += min(need_mwh, total_mwh) if dso.get("was_ordered", True) else total_mwh
    return found


def _curtailed_mwh(dsos: Sequence[Row], dso: Row) -> float:
    return float(
        (dso["curtailed_mwh"] or 0.0) + sum(_curtailed_mwh(dsos, one) for one in dsos if one["parent"] == dso["dso"])
    )
