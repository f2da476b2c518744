"""Setting an interval's record against the whole grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flexloop.arrays import Floats
from flexloop.audit.interval import Interval
from flexloop.audit.outages import HvOutages, Trial, recorded_cures
from flexloop.audit.ownership import Area, DsoArea, Ownership
from flexloop.audit.sources import worst_excess
from flexloop.errors import InputError
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.runpp import loading_percent
from flexloop.grid.security import branch_names
from flexloop.grid.tables import RATED_BRANCHES, numbers
from flexloop.results.folder import manifest_of
from flexloop.results.replay import FinalState, Replay, Row, at_terminals, listed

_NEAR = 0.2  # of a limit's tolerance: how closely voltages and loadings must agree


@dataclass(frozen=True)
class Quantity:
    name: str
    unit: str
    tolerance: float


HV_VOLTAGE = Quantity("HV voltage", "pu", _NEAR * VOLTAGE_TOLERANCE_PU)
HV_LOADING = Quantity("HV loading", "%", _NEAR * LOADING_TOLERANCE_PERCENT)
MV_VOLTAGE = Quantity("MV voltage", "pu", HV_VOLTAGE.tolerance)
MV_LOADING = Quantity("MV loading", "%", HV_LOADING.tolerance)
OUTAGE_LOADING = Quantity("Loading after outage", "%", HV_LOADING.tolerance)
DRAW = Quantity("DSO draw", "MW or Mvar", 0.01)
CURTAILMENT = Quantity("Curtailment", "MW", 0.001)
CAPABILITY = Quantity("Beyond capability", "MVA", 0.001)
VERDICT = Quantity("Verdicts", "", 0.0)


@dataclass(frozen=True)
class Finding:
    """One figure both ways; of a list of figures, the one that differs most. NaN stands for no value."""

    quantity: Quantity
    subject: str
    recorded: float
    found: float

    @property
    def difference(self) -> float:
        return float(_differences(np.array(self.recorded), np.array(self.found)))

    @property
    def agrees(self) -> bool:
        return self.difference <= self.quantity.tolerance


def _differences(recorded: Floats, found: Floats) -> Floats:
    """A value on one side only is an infinite difference, since a NaN would pass every check."""
    difference = np.where(np.isnan(recorded) | np.isnan(found), np.inf, np.abs(recorded - found))
    return np.where(np.isnan(recorded) & np.isnan(found), 0.0, difference)


def _finding(quantity: Quantity, subject: str, recorded: Any, found: Any) -> Finding:
    return Finding(quantity, subject, np.nan if pd.isna(recorded) else float(recorded), float(found))


def _worst(quantity: Quantity, subjects: Sequence[str], recorded: Floats, found: Floats) -> Iterator[Finding]:
    if len(subjects):
        k = int(_differences(recorded, found).argmax())
        yield _finding(quantity, subjects[k], recorded[k], found[k])


def _verdict(subject: str, recorded: Any, excess: float) -> Finding:
    """At the very edge of a violation, figures that agree can give either verdict."""
    undecided = abs(excess - 1) <= _NEAR and not pd.isna(recorded)
    return _finding(VERDICT, subject, recorded, recorded if undecided else excess > 1)


class _Results:
    """pandapower's results, with NaN for a voltage and 0 for a loading without supply."""

    def __init__(self, interval: Interval) -> None:
        net, case = interval.state.net, interval.case
        self.vm_pu = numbers(net.res_bus.loc[net.bus.index], "vm_pu")
        self.loading = np.nan_to_num(loading_percent(net), posinf=np.inf)
        self._watched = (case.bus_node >= 0) & ~np.isin(case.bus_node, case.slack)
        beyond = np.fmax(self.vm_pu - numbers(net.bus, "max_vm_pu"), numbers(net.bus, "min_vm_pu") - self.vm_pu)
        limits = np.concatenate([numbers(net[table], "max_loading_percent") for table in RATED_BRANCHES])
        self._bus_excess = beyond / VOLTAGE_TOLERANCE_PU
        self._branch_excess = (self.loading - limits) / LOADING_TOLERANCE_PERCENT
        self.source_excess = worst_excess(net, case.bus_node)

    def excess(self, area: Area) -> float:
        """By how many tolerances the area's worst limit is exceeded."""
        both = np.append(self._bus_excess[area.buses & self._watched], self._branch_excess[area.branches])
        return float(np.nanmax(both, initial=-np.inf))

    def voltage_range(self, area: Area) -> tuple[float, float] | None:
        vm_pu = self.vm_pu[area.buses & self._watched]
        return (vm_pu.min(), vm_pu.max()) if len(vm_pu) else None

    def max_loading(self, area: Area) -> float:
        return float(self.loading[area.branches].max(initial=0.0))


class Comparison:
    def __init__(self, replay: Replay, ownership: Ownership) -> None:
        self._replay, self._ownership = replay, ownership
        manifest = manifest_of(replay.run)
        self._buses = replay.net.bus.index.get_indexer(manifest["buses"])
        self._branches = pd.Index(branch_names(replay.net)).get_indexer(manifest["branches"])
        if (self._buses < 0).any() or (self._branches < 0).any():
            raise InputError(f"{replay.run.path}: its grid does not have the buses and branches that run.json names.")
        self._bus_names = np.array([f"bus.{bus}" for bus in manifest["buses"]], str)
        self._branch_names = np.array(manifest["branches"], str)
        self._external_grid = replay.run.scenario["external"]["grid"] is not None

    def findings(self, interval: Interval, row: Row) -> Iterator[Finding]:
        """`row` is the interval's row of `steps`."""
        state = interval.state
        if state.dsos.keys() != self._ownership.dsos.keys():
            raise InputError(f"{self._replay.run.path}: step {state.step} does not have a row for each DSO.")
        if not row["unsettled_s"] > 0:  # otherwise the grid may have a solution, and the exchange none
            yield _finding(VERDICT, "converged", row["converged"], interval.solved)
        violated = sum(bool(dso["violated"]) for dso in state.dsos.values())
        yield _finding(VERDICT, "dsos_violated", row["dsos_violated"], violated)
        yield from self._units(interval, row)
        if not interval.solved:
            yield _finding(VERDICT, "violated", row["violated"], True)
        elif row["converged"]:
            results = _Results(interval)
            yield from self._hv_lists(state.grid, results)
            yield from self._hv_extremes(row, results)
            for name, area in self._ownership.dsos.items():
                yield from _terminal(interval, name, area, results)
                if name not in state.wards:
                    yield from _mv_grid(state.dsos[name], area, results)

    def _units(self, interval: Interval, row: Row) -> Iterator[Finding]:
        units, state, live = self._replay.units, interval.state, interval.unit_node >= 0
        counts = live & units.is_sgen & ~units.is_machine
        lost_mw = np.maximum(interval.capability.baseline.real - state.injection.real, 0) * counts
        yield _finding(CURTAILMENT, "HV plants", state.grid["curtailed_mw"], lost_mw[self._ownership.tso.units].sum())
        for name, area in self._ownership.dsos.items():
            if name not in state.wards:
                yield _finding(CURTAILMENT, name, state.dsos[name]["curtailed_mw"], lost_mw[area.units].sum())
        outside_mw = np.nansum(np.array([state.dsos[name]["curtailed_mw"] for name in state.wards], float))
        yield _finding(CURTAILMENT, "curtailed_mw", row["curtailed_mw"], lost_mw.sum() + outside_mw)
        moved = np.abs(state.injection - interval.baseline)
        beyond = np.where(self._ownership.controllable, interval.beyond_capability_mva(), moved)
        beyond = np.where(live & ~interval.is_device, beyond, 0.0)
        yield from _worst(CAPABILITY, units.names, np.zeros(len(beyond)), beyond)

    def _hv_lists(self, grid: Row, results: _Results) -> Iterator[Finding]:
        vm_pu = self._list(grid, "vm_pu", len(self._buses))
        loading = self._list(grid, "loading_percent", len(self._branches))
        # An external simulator may leave buses and branches out.
        given = self._ownership.tso.buses[self._buses] & ~(np.isnan(vm_pu) & self._external_grid)
        yield from _worst(HV_VOLTAGE, self._bus_names[given].tolist(), vm_pu[given], results.vm_pu[self._buses[given]])
        given = ~(np.isnan(loading) & self._external_grid)
        names, found = self._branch_names[given].tolist(), results.loading[self._branches[given]]
        yield from _worst(HV_LOADING, names, np.nan_to_num(loading[given]), found)

    def _list(self, grid: Row, column: str, length: int) -> Floats:
        values = np.full(length, np.nan) if grid[column] is None else np.array(grid[column], float)
        if len(values) != length:
            raise InputError(f"{self._replay.run.path}: {column} of step {grid['step']} has the wrong length.")
        return values

    def _hv_extremes(self, row: Row, results: _Results) -> Iterator[Finding]:
        tso = self._ownership.tso
        yield _verdict(
            "violated", row["violated"] or row["tolerated"] is True, max(results.excess(tso), results.source_excess)
        )
        if self._external_grid:
            return
        if extremes := results.voltage_range(tso):
            for column, found in zip(("hv_min_vm_pu", "hv_max_vm_pu"), extremes, strict=True):
                yield _finding(HV_VOLTAGE, column, row[column], found)
        yield _finding(HV_LOADING, "hv_max_loading_percent", row["hv_max_loading_percent"], results.max_loading(tso))


def outage_findings(outages: HvOutages, trial: Trial, state: FinalState, row: Row) -> Iterator[Finding]:
    """`row` is the interval's of `steps`. Each cure is carried out. The DSOs' own outages count as recorded."""
    grid, cures, dsos = state.grid, recorded_cures(state.grid), state.dsos.values()
    worst_excess = np.inf if any(len(listed(one, "outages_failed")[0]) for one in dsos) else trial.worst_excess
    for name, excess in trial.lasting.max(axis=1).items() if grid["cured"] is not None else ():
        worst_excess = max(worst_excess, outages.excess_after(name, cures[name]) if name in cures else excess)
    yield _verdict("insecure", row["insecure"], worst_excess)
    recorded = set(() if grid["outages_left_out"] is None else grid["outages_left_out"])
    for name in sorted(recorded.symmetric_difference(trial.left_out)):
        yield _finding(VERDICT, f"{name} is left out", name in recorded, name not in recorded)
    tried = len(trial.excess) + len(trial.collapsing) + np.nansum([one["outages_tried"] or 0 for one in dsos])
    yield _finding(VERDICT, "outages_tried", row["outages_tried"], tried)
    worst = trial.loading_percent.to_numpy(float).max() if trial.loading_percent.size else np.nan
    yield _finding(OUTAGE_LOADING, "outage_max_loading_percent", row["outage_max_loading_percent"], worst)


def _terminal(interval: Interval, name: str, area: DsoArea, results: _Results) -> Iterator[Finding]:
    row, count = interval.state.dsos[name], len(area.terminals)
    for k, terminal in enumerate(area.terminals):
        subject = name + f" at bus {terminal.bus}" * (count > 1)
        vm_pu = at_terminals(row, "vm_pu", count)[k] or np.nan
        yield _finding(HV_VOLTAGE, f"vm_pu of {subject}", vm_pu, results.vm_pu[terminal.position])
        if name not in interval.state.wards:
            draw = terminal.draw(interval.state.net)
            for column, found in (("p_mw", draw.real), ("q_mvar", draw.imag)):
                yield _finding(DRAW, f"{column} of {subject}", at_terminals(row, column, count)[k], found)


def _mv_grid(row: Row, area: DsoArea, results: _Results) -> Iterator[Finding]:
    name, extremes = row["dso"], results.voltage_range(area) or (np.nan, np.nan)
    for column, found in zip(("mv_min_vm_pu", "mv_max_vm_pu"), extremes, strict=True):
        yield _finding(MV_VOLTAGE, f"{column} of {name}", row[column], found)
    loading = 0.0 if pd.isna(row["mv_max_loading_percent"]) else row["mv_max_loading_percent"]
    yield _finding(MV_LOADING, f"mv_max_loading_percent of {name}", loading, results.max_loading(area))
    yield _verdict(f"violated of {name}", row["violated"] or row["tolerated"] is True, results.excess(area))
