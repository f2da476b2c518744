"""An interval's accounts, against its whole grid with and without control."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flexloop.audit.compare import Finding, Quantity
from flexloop.audit.curves import on_curves
from flexloop.audit.interval import Interval, solve
from flexloop.grid.controls import with_controls
from flexloop.grid.intertemporal import IntertemporalUnits
from flexloop.grid.tables import RATED_BRANCHES, Net, copied, numbers
from flexloop.results.balance import SIGNS
from flexloop.results.replay import Replay, Row, listed

ACCOUNT = Quantity("Accounts", "MW", 0.02)


@dataclass(frozen=True)
class GridTotals:
    """Of a solved net."""

    losses_mw: float
    sources_mw: float  # what all gens and ext_grids give

    @classmethod
    def of(cls, net: Net) -> "GridTotals":
        losses_mw = sum(numbers(net[f"res_{table}"], "pl_mw", 0.0).sum() for table in RATED_BRANCHES)
        return cls(losses_mw, sum(numbers(net[f"res_{table}"], "p_mw", 0.0).sum() for table in ("gen", "ext_grid")))


def without_control(replay: Replay, interval: Interval) -> GridTotals | None:
    """None if that grid has no solution. Storages count as on their profiles."""
    state = interval.state
    net = copied(state.net)
    replay.units.write(net, baseline := interval.capability.baseline)
    for table, column in (
        ("trafo", "tap_pos"),
        ("trafo3w", "tap_pos"),
        ("shunt", "step"),
        ("gen", "vm_pu"),
        ("ext_grid", "vm_pu"),
    ):
        net[table][column] = replay.net[table][column]
    net = with_controls(
        net, dict(zip(*listed(state.grid, "control_uncontrolled", "control_value_uncontrolled"), strict=True))
    )
    for row in (row for row in state.dsos.values() if row["unit"] is not None):
        net.trafo.loc[row["trafo"], "tap_pos"] = row[
            "tap_pos" if row["tap_pos_uncontrolled"] is None else "tap_pos_uncontrolled"
        ]
    net = on_curves(net, baseline, True) if interval.followers else net
    return GridTotals.of(net) if solve(net, [ward for wards in state.wards.values() for ward in wards])[0] else None


def account_findings(replay: Replay, interval: Interval, row: Row, alone: GridTotals | None) -> Iterator[Finding]:
    """They have to add up. If the interval had one state, each is also that state's power."""
    hours, state = replay.run.scenario["time"]["interval_s"] / 3600, interval.state
    parts = np.array([row[key] for key in (*SIGNS, "balancing_mwh")], float) / hours
    if np.isnan(parts).any():
        return
    yield Finding(ACCOUNT, "balancing_mwh as the sum of its causes", parts[-1], parts[:-1] @ list(SIGNS.values()))
    by_cause = (row["curtailed_for_dsos_mwh"] + row["curtailed_for_tso_mwh"]) / hours
    yield Finding(ACCOUNT, "curtailed_mwh as the sum of its causes", row["curtailed_mwh"] / hours, by_cause)
    if not (alone and interval.solved and state.grid["vm_pu_worst"] is None):
        return
    moved_mw = (state.injection - interval.capability.baseline).real * (interval.unit_node >= 0)
    found = {
        "redispatch_up_mwh": moved_mw.clip(min=0)[replay.units.is_machine].sum(),
        "redispatch_down_mwh": -moved_mw.clip(max=0)[replay.units.is_machine].sum(),
    }
    now = GridTotals.of(state.net)
    # Without control such a unit may stand elsewhere, and that is not on record.
    if not len(IntertemporalUnits(replay.net, replay.units, hours).storages.unit):
        found["balancing_mwh"] = now.sources_mw - alone.sources_mw - moved_mw[replay.units.is_gen].sum()
        if interval.case.has_constant_demand and not interval.followers:
            found["losses_change_mwh"] = now.losses_mw - alone.losses_mw
    yield from (Finding(ACCOUNT, key, row[key] / hours, float(mw)) for key, mw in found.items())
