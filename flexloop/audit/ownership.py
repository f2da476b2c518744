"""Which buses, branches and units of the whole grid are the TSO's, and which each DSO's."""

from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Bools
from flexloop.errors import InputError
from flexloop.grid.security import branch_names
from flexloop.grid.split import buses_of
from flexloop.grid.tables import BRANCH_BUSES, Net
from flexloop.grid.units import Units
from flexloop.results.folder import terminals_of
from flexloop.results.replay import Replay


@dataclass(frozen=True)
class Area:
    """Masks over the whole grid's buses, rated branches and units."""

    buses: Bools
    branches: Bools
    units: Bools


@dataclass(frozen=True)
class Terminal:
    bus: int
    position: int  # among the buses
    feeds: list[tuple[str, str, list[int]]]  # the branch ends at the terminal, such as ("trafo", "hv", [3, 4])

    def draw(self, solved: Net) -> complex:
        ends = [(solved[f"res_{table}"].loc[rows], side) for table, side, rows in self.feeds]
        return complex(sum(one[f"p_{side}_mw"].sum() + 1j * one[f"q_{side}_mvar"].sum() for one, side in ends))


@dataclass(frozen=True)
class DsoArea(Area):
    terminals: list[Terminal]


@dataclass(frozen=True)
class Ownership:
    tso: Area
    dsos: dict[str, DsoArea]
    controllable: Bools  # by unit; those of an MV grid that no DSO runs are not

    @classmethod
    def of(cls, replay: Replay) -> "Ownership":
        parts, units = replay.parts, replay.units
        if parts.all_terminals != terminals_of(replay.run):
            raise InputError(f"{replay.run.path}: its grid does not have the DSOs that run.json names.")
        dsos, below = {name: _dso_area(replay, name) for name in parts.dsos}, replay.net.bus.index.isin(parts.owner)
        own = Units.of(parts.tso)
        fixed = np.isin(units.names, np.array(own.names, str)[~own.controllable])
        return cls(Area(~below, *_branches_and_units(replay, parts.tso)), dsos, units.controllable & ~fixed)


def _branches_and_units(replay: Replay, part: Net) -> tuple[Bools, Bools]:
    return np.isin(branch_names(replay.net), branch_names(part)), np.isin(replay.units.names, Units.of(part).names)


def _dso_area(replay: Replay, name: str) -> DsoArea:
    parts, buses = replay.parts, replay.net.bus.index
    found = [
        Terminal(bus, buses.get_loc(bus), _feeds(parts.dsos[name], bus)) for bus in buses_of(parts.all_terminals[name])
    ]
    return DsoArea(buses.map(parts.owner) == name, *_branches_and_units(replay, parts.dsos[name]), found)


def _feeds(part: Net, terminal: int) -> list[tuple[str, str, list[int]]]:
    return [
        (table, column.removesuffix("_bus"), indices)
        for table, columns in BRANCH_BUSES.items()
        for column in columns
        if (indices := part[table].index[part[table][column] == terminal].tolist())
    ]
