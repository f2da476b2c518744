"""An interval's outages, each solved by pandapower on the HV grid. The DSOs draw what they drew before.

The grid of one with several infeeds is solved along, as an outage changes its transit.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.topology import unsupplied_buses

from flexloop.arrays import Bools, Floats
from flexloop.audit.curves import on_curves
from flexloop.audit.equations import Equations
from flexloop.audit.interval import Interval, run_pandapower, solve
from flexloop.audit.ownership import Ownership
from flexloop.grid.controls import with_controls
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.outages import Remedy
from flexloop.grid.runpp import loading_percent
from flexloop.grid.security import Security, TemporaryLimits, branch_names
from flexloop.grid.split import all_buses, with_one
from flexloop.grid.tables import BRANCH_BUSES, BUS_ELEMENTS, RATED_BRANCHES, Net, copied, flags, numbers, with_switching
from flexloop.grid.units import Units
from flexloop.results.replay import Replay, Row, listed

_ON_CURVE_MVA = 1e-3


@dataclass(frozen=True)
class Trial:
    """The tables have a row for each outage after which there is a power flow solution."""

    loading_percent: pd.DataFrame  # a column for each branch
    excess: pd.DataFrame  # in tolerances; a column for each bus and each branch
    collapsing: list[str]
    left_out: list[str]
    permanent: Floats  # by branch: the loading that a cure has to reach

    @property
    def lasting(self) -> pd.DataFrame:
        """The loadings' excess over that."""
        return (self.loading_percent - self.permanent) / LOADING_TOLERANCE_PERCENT if len(self.excess) else self.excess

    @property
    def worst_excess(self) -> float:
        return np.inf if self.collapsing else float(np.nanmax(self.excess.to_numpy(float), initial=-np.inf))

    def worst_outages(self, beyond: float) -> list[str]:
        """For each limit that an outage exceeds by more, its worst one."""
        excess = self.excess.loc[:, self.excess.max() > beyond]
        return list(dict.fromkeys(excess.round(3).idxmax())) if excess.size else []


class HvOutages:
    """`whole` is the whole grid in the state's switching, and solved."""

    def __init__(self, replay: Replay, ownership: Ownership, interval: Interval, whole: Net) -> None:
        state = interval.state
        self.security = Security.model_validate(replay.run.scenario["security"])
        self.net, self._tso = copied(replay.solved_together), replay.parts.tso
        net, alone = self.net, with_one(replay.parts.all_terminals)
        for table in (*BUS_ELEMENTS, *BRANCH_BUSES):
            net[table] = whole[table].loc[net[table].index].copy()
        self.draws = {name: ownership.dsos[name].terminals[0].draw(whole) for name in alone if name not in state.wards}
        outside = {name: _recorded(state.dsos[name]) for name in state.wards}
        self._wards = [
            int(pp.create_ward(net, alone[name], draw.real, draw.imag, 0.0, 0.0))
            for name, draw in (self.draws | outside).items()
        ]
        self._terminals = all_buses(replay.parts.terminals)
        self._permanent = {table: numbers(net[table], "max_loading_percent") for table in RATED_BRANCHES}
        self._ward_of = dict(zip(self.draws | outside, self._wards, strict=True))
        self._set_limits(ownership.tso.buses[replay.net.bus.index.get_indexer(net.bus.index)])
        self._curves = None
        if interval.followers:  # a unit that is on its curve has no setpoint
            own = [replay.units.position.get(name, -1) for name in Units.of(net).names]
            is_free = np.abs(state.injection - interval.baseline) < _ON_CURVE_MVA * (whole is state.net)
            self._curves = interval.capability.baseline[own], is_free[own]
        self._has_dependent_loads = any(numbers(net.load, name, 0.0).any() for name in net.load if "const_" in name)

    def _set_limits(self, is_tsos_bus: Bools) -> None:
        """Those after an outage. A DSO's grid has none for its voltages, and never lower ones for its loadings."""
        net, security = self.net, self.security
        net.bus["min_vm_pu"] = np.where(is_tsos_bus, security.min_vm_pu or net.bus.min_vm_pu, -np.inf)
        net.bus["max_vm_pu"] = np.where(is_tsos_bus, security.max_vm_pu or net.bus.max_vm_pu, np.inf)
        names, own = branch_names(net), TemporaryLimits.of(net, security)
        is_tsos = np.isin(names, branch_names(self._tso))
        rating = pd.Series(np.where(is_tsos, own.rating, max(security.rating or 1, 1)), names)
        self.is_temporary = rating.to_numpy() > 1
        self.duration_s = np.where(is_tsos, own.duration_s, security.duration_s or np.inf)
        for table in RATED_BRANCHES:
            share = rating[[f"{table}.{index}" for index in net[table].index]].to_numpy()
            net[table]["max_loading_percent"] = share * self._permanent[table]
            self._permanent[table] = np.minimum(share, 1) * self._permanent[table]

    def case(self, outage: str) -> Equations:
        return solve(self._without(outage), self._wards)[1]

    def for_good(self, outage: str, controls: Mapping[str, float]) -> Net:
        """After an outage, with the limits and the controls of its cure."""
        net = with_controls(copied(self._without(outage)), controls)
        for table in RATED_BRANCHES:
            net[table]["max_loading_percent"] = self._permanent[table]
        return net

    def cured_case(self, outage: str, controls: Mapping[str, float]) -> Equations:
        return solve(self.for_good(outage, controls), self._wards)[1]

    def excess_after(self, outage: str, cure: Remedy) -> float:
        """Of the loadings. A cure counts as recorded if it failed, or moves clusters, whose units are not known."""
        if cure.excess > 1:
            return cure.excess
        net, units = self.for_good(outage, cure.controls), Units.of(self.net)
        injection = units.power * units.sign
        for party, move in cure.moves.items():
            if party in self._ward_of:
                net.ward.loc[self._ward_of[party], ["ps_mw", "qs_mvar"]] -= move.real, move.imag
            elif party in units.position:
                injection[units.position[party]] += move
            else:
                return cure.excess
        units.write(net, injection)
        if not self._solved(net):
            return np.inf
        over = loading_percent(net) - np.concatenate(list(self._permanent.values()))
        return float(np.nanmax(over[np.isfinite(over)], initial=-np.inf)) / LOADING_TOLERANCE_PERCENT

    def _solved(self, net: Net) -> bool:
        return solve(net, self._wards)[0] if self._has_dependent_loads else run_pandapower(net)

    def _without(self, outage: str) -> Net:
        """Of parallel systems, one is lost."""
        table, index = outage.partition(".")[0], int(outage.partition(".")[2])
        net = with_switching(self.net, {outage: False})
        if table in ("line", "trafo") and (systems := net[table].parallel[index]) > 1:
            net[table].loc[index, ["in_service", "parallel"]] = True, systems - 1
        return net

    def _listed(self, intact: Equations) -> Iterator[str]:
        for table in (table for table in RATED_BRANCHES if len(self.net[table])):
            index = self.net[table].index
            live = (intact.end_row[table].reshape(-1, len(index)) >= 0).any(axis=0)
            names = (f"{table}.{k}" for k in index[live & index.isin(self._tso[table].index)])
            yield from (name for name in names if self.security.outages == "all" or name in self.security.outages)
        for name in dict.fromkeys(() if self.security.outages == "all" else self.security.outages):
            table, index = name.split(".")
            if table not in RATED_BRANCHES and (row := self.net[table].loc[int(index)]).in_service:
                yield from [name] * int(intact.bus_node[self.net.bus.index.get_loc(row.bus)] >= 0)

    def trial(self) -> Trial:
        net = self.net
        dead, loading, excess, collapsing, left_out = unsupplied_buses(net), {}, {}, [], []
        limit = np.concatenate([numbers(net[t], "max_loading_percent") for t in RATED_BRANCHES])
        intact = solve(copied(net), self._wards)[1]
        watched = (intact.bus_node >= 0) & ~np.isin(intact.bus_node, intact.slack)
        tables = (net[table] for table in BUS_ELEMENTS if table != "shunt")
        needed = {bus for rows in tables for bus in rows.bus[flags(rows, "in_service")]}.union(self._terminals) - dead
        slacks = [
            f"gen.{k}"
            for k in net.gen.index[np.isin(intact.bus_node[net.bus.index.get_indexer(net.gen.bus)], intact.slack)]
        ]
        for name in self._listed(intact):
            if name in slacks or needed & unsupplied_buses(after := self._without(name)):
                left_out.append(name)
                continue
            after = on_curves(after, *self._curves) if self._curves else after
            if not self._solved(after):
                collapsing.append(name)
            else:
                loading[name] = np.nan_to_num(loading_percent(after), posinf=0)  # infinite where there is no rating
                vm_pu = numbers(after.res_bus.loc[net.bus.index], "vm_pu")
                beyond = np.fmax(vm_pu - numbers(net.bus, "max_vm_pu"), numbers(net.bus, "min_vm_pu") - vm_pu)
                by_bus = np.where(watched, beyond / VOLTAGE_TOLERANCE_PU, -np.inf)
                excess[name] = np.append(by_bus, (loading[name] - limit) / LOADING_TOLERANCE_PERCENT)
        frames = (pd.DataFrame.from_dict(rows, orient="index") for rows in (loading, excess))
        permanent = np.concatenate(list(self._permanent.values()))
        return Trial(next(frames), next(frames), collapsing, left_out, permanent)


def recorded_cures(grid: Row) -> dict[str, Remedy]:
    """From an interval's row of the table `grid`."""
    overs = zip(*listed(grid, "cured", "cured_over_percent"), strict=True)
    cures = {name: Remedy({}, {}, over / LOADING_TOLERANCE_PERCENT) for name, over in overs}
    columns = listed(grid, "cure_outage", "cure_party", "cure_p_mw", "cure_q_mvar", "cure_control_value")
    for outage, party, p_mw, q_mvar, value in zip(*columns, strict=True):
        if pd.isna(value):
            cures[outage].moves[party] = complex(p_mw, q_mvar)
        else:
            cures[outage].controls[party] = value
    return cures


def _recorded(row: Mapping[str, float]) -> complex:
    return complex(*np.nan_to_num(np.array([row["p_mw"], row["q_mvar"]], float)))
