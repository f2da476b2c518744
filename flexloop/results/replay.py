"""The whole grid in the final state of any number of intervals, from one reading of a run's inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from flexloop.arrays import Bools, Complexes, Floats
from flexloop.errors import InputError
from flexloop.grid.controls import with_controls
from flexloop.grid.profiles import Schedule
from flexloop.grid.split import IS_MV, Split, buses_of, split, with_one, with_several
from flexloop.grid.tables import BRANCH_BUSES, BUS_ELEMENTS, Net, copied, with_switching
from flexloop.grid.units import Units
from flexloop.inputs.serialisation import read_net, read_profiles
from flexloop.results.folder import GRID, PROFILES, RunFolder

_BATCH = 50  # intervals whose rows are in memory at a time

Row = dict[str, Any]


@dataclass(frozen=True)
class FinalState:
    """An interval's rows of the tables `grid` and `dsos`, and the net that they describe."""

    step: int
    grid: Row
    dsos: dict[str, Row]
    net: Net
    injection: Complexes  # of the units
    wards: dict[str, list[int]]  # by DSO: those that draw in the place of a grid that the run did not simulate
    profile: Complexes  # the units' powers, from profiles and from other simulators
    profiled: Bools  # those whose P is given so
    devices: list[str]  # the units that equipment or another simulator stands for


class Replay:
    def __init__(self, run: RunFolder) -> None:
        self.run = run
        try:
            self.net = read_net(run.path / GRID)
            self.units = Units.of(self.net)
            profiles = read_profiles(run.path / PROFILES) if (run.path / PROFILES).exists() else None
        except Exception as error:  # pandapower's reader raises all sorts
            raise InputError(f"{run.path}: its folder inputs is missing or damaged ({error}).") from error
        time = run.scenario["time"]
        self.schedule = Schedule(self.units, profiles, pd.Timestamp(time["start"]), time["interval_s"])
        self.closing = [event["element"] for event in run.scenario["events"] if event["in_service"]]

    @cached_property
    def parts(self) -> Split:
        scenario = self.run.scenario
        grid, outside = scenario["grid"], [*scenario["external"]["dso"], *(one["dso"] for one in scenario["hardware"])]
        is_flexible = grid["several_infeeds"] == "flexible"
        return split(self.net, grid["boundary_kv"], self.closing, several_infeeds=is_flexible, undivided=outside)

    @cached_property
    def solved_together(self) -> Net:
        """The TSO's net, with the grids of the DSOs that offer clusters."""
        parts, net = self.parts, copied(self.net)
        if not with_several(parts.terminals):
            return parts.tso
        net.bus[IS_MV] = net.bus.index.map(parts.owner).isin(with_one(parts.all_terminals)).astype(float)
        return split(net, closing=self.closing).tso

    def states(self, steps: Sequence[int]) -> Iterator[FinalState]:
        for first in range(0, len(steps), _BATCH):
            batch = list(steps[first : first + _BATCH])
            tables = [self.run.table(name, batch) for name in ("grid", "dsos", "coupled")]
            for step in batch:
                try:
                    (grid,), dsos, coupled = (one[one.step == step].to_dict("records") for one in tables)
                    state = self._state(step, grid, dsos, coupled)
                except (KeyError, TypeError, ValueError) as error:
                    raise InputError(f"{self.run.path}: the rows of step {step} are damaged ({error!r}).") from error
                yield state

    def _state(self, step: int, grid: Row, dsos: list[Row], coupled: list[Row]) -> FinalState:
        """The profiles' values, and over them setpoints, taps and switching."""
        profile, profiled = self._profile(step, coupled)
        net, power = with_switching(copied(self.net), self.schedule.ratings(step)), profile.copy()
        for row in (grid, *dsos):
            if row["unit"] is None:  # simulated outside
                continue
            moved = np.array([self.units.position[name] for name in row["unit"]], np.int64)
            power[moved] = row["unit_p_mw"] + 1j * row["unit_q_mvar"]
            net = with_switching(net, dict(zip(row["switched"], row["switched_on"].tolist(), strict=True)))
            for name, soc_percent in zip(*listed(row, "storage", "soc_percent"), strict=True):
                net.storage.at[int(name.partition(".")[2]), "soc_percent"] = soc_percent
            if "trafo" in row:
                net.trafo.loc[row["trafo"], "tap_pos"] = row["tap_pos"]
        net = with_controls(net, dict(zip(*listed(grid, "control", "control_value"), strict=True)))
        injection = power * self.units.sign
        self.units.write(net, injection)
        wards = {row["dso"]: self._replace_by_wards(net, row) for row in dsos if row["unit"] is None}
        devices = [device["element"] for device in self.run.scenario["hardware"] if device["element"]]
        devices += [row["unit"] for row in coupled if row["answers"]]
        by_name = {row["dso"]: row for row in dsos}
        return FinalState(step, grid, by_name, net, injection, wards, profile, profiled, devices)

    def _profile(self, step: int, coupled: list[Row]) -> tuple[Complexes, Bools]:
        given = np.full((len(self.units.names), 2), np.nan)
        for row in coupled:
            given[self.units.position[row["unit"]]] = row["p_mw"], row["q_mvar"]
        power = np.where(np.isnan(given), self.schedule.at(step).view(np.float64).reshape(-1, 2), given)
        return power.view(np.complex128).ravel(), self.schedule.profiled | np.isfinite(given[:, 0])

    def _replace_by_wards(self, net: Net, dso: Row) -> list[int]:
        own = self.parts.dsos[name := dso["dso"]]
        for table in {*BUS_ELEMENTS, *BRANCH_BUSES} - {"ext_grid"}:
            net[table].loc[own[table].index, "in_service"] = False
        buses = buses_of(self.parts.all_terminals[name])
        each = zip(
            buses,
            np.nan_to_num(at_terminals(dso, "p_mw", len(buses))),
            np.nan_to_num(at_terminals(dso, "q_mvar", len(buses))),
            strict=True,
        )
        return [int(pp.create_ward(net, *ward, 0.0, 0.0, name=name)) for ward in each]


def at_terminals(dso: Row, column: str, terminals: int) -> Floats:
    """A column of a DSO's row, at each of its terminals; NaN where the run has no figure."""
    return np.broadcast_to(np.array(dso[f"infeed_{column}" if terminals > 1 else column], float), terminals)


def listed(row: Row, *columns: str) -> list[Any]:
    """A column that is newer than the folder is empty."""
    return [() if row[column] is None else row[column] for column in columns]
