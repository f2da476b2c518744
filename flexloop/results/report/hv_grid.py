"""The HV grid's elements and limits, and the worst that each went through."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flexloop.arrays import Bools, Floats
from flexloop.grid import limits
from flexloop.grid.tables import BRANCH_BUSES, flags, numbers
from flexloop.results.batches import batches
from flexloop.results.elements import given_names, read_elements
from flexloop.results.folder import RunFolder, manifest_of

CASES = ("_uncontrolled", "")  # the columns' suffixes, without and with control
STATE_COLUMNS = tuple(column + case for column in ("vm_pu", "loading_percent") for case in CASES)


class HvGrid:
    """Buses, then branches, in the order of the `grid` table's lists. Together they are the elements."""

    def __init__(self, run: RunFolder) -> None:
        tables, buses, branches = read_elements(run), manifest_of(run)["buses"], manifest_of(run)["branches"]
        self.bus = tables["bus"].reindex(buses)
        self.position = {bus: k for k, bus in enumerate(buses)}
        self.size = len(buses)
        self.elements = [*(f"bus.{bus}" for bus in buses), *branches]
        self.names = given_names(tables, self.elements)
        rows = {name: tables[name].to_dict("index") for name in {branch.partition(".")[0] for branch in branches}}
        found = [(name, rows[name][int(index)]) for name, _, index in (one.partition(".") for one in branches)]
        self.ends = [[self.position[row[column]] for column in BRANCH_BUSES[name]] for name, row in found]
        branch = pd.DataFrame([row for _, row in found], columns=["in_service", "max_loading_percent"])
        self.in_service = flags(branch, "in_service", default=True)
        switch = tables["switch"]
        fused = self._pairs(switch[(switch.et == "b") & flags(switch, "closed")], "bus", "element")
        self.ties = fused + self._pairs(tables["impedance"], "from_bus", "to_bus")
        self.slack = self._slack(tables, fused)
        self.low = np.append(numbers(self.bus, "min_vm_pu", limits.MIN_VM_PU), np.full(len(branches), -np.inf))
        self.high = np.append(
            numbers(self.bus, "max_vm_pu", limits.MAX_VM_PU),
            numbers(branch, "max_loading_percent", limits.MAX_LOADING_PERCENT),
        )
        self.low[self.slack], self.high[self.slack] = -np.inf, np.inf
        tolerances = limits.VOLTAGE_TOLERANCE_PU, limits.LOADING_TOLERANCE_PERCENT
        self.tolerance = np.repeat(tolerances, [self.size, len(branches)])

    def _pairs(self, table: pd.DataFrame, *columns: str) -> list[tuple[int, int]]:
        pairs = table[list(columns)].to_numpy().tolist()
        return [(self.position[a], self.position[b]) for a, b in pairs if a in self.position and b in self.position]

    def _slack(self, tables: dict[str, pd.DataFrame], fused: list[tuple[int, int]]) -> list[int]:
        """The buses whose voltage is given from outside, so that their limits do not count."""
        sources = tables["ext_grid"], tables["gen"][flags(tables["gen"], "slack")]
        held = {self.position.get(bus) for table in sources for bus in table.bus[flags(table, "in_service")]}
        graph = nx.empty_graph(self.size)
        graph.add_edges_from(fused)
        return sorted(bus for part in nx.connected_components(graph) if part & held for bus in part)

    def values(self, table: pa.Table, case: str) -> Floats:
        """A row per row of the `grid` table, and a column per element: voltages, then loadings."""
        widths = {"vm_pu": self.size, "loading_percent": len(self.ends)}
        return np.hstack([_matrix(table[column + case], width) for column, width in widths.items()])

    def broken(self, values: Floats) -> Bools:
        return np.asarray((values > self.high + self.tolerance) | (values < self.low - self.tolerance))

    def worst(self, lowest: Floats, highest: Floats) -> Floats:
        """Of each element's two extremes, the one nearer to its limit, or further beyond."""
        return np.where(self.low - lowest > highest - self.high, lowest, highest)


def _matrix(column: pa.ChunkedArray, width: int) -> Floats:
    """NaN in the rows that have no power flow."""
    whole = pc.fill_null(pc.equal(pc.list_value_length(column), width), False)
    matrix = np.full((len(column), width), np.nan)
    rows = np.flatnonzero(whole.to_numpy())
    matrix[rows] = pc.list_flatten(column.filter(whole)).to_numpy().reshape(len(rows), width)
    return matrix


@dataclass(frozen=True)
class Stress:
    """A row per case and a column per element."""

    worst: Floats
    violated: Floats  # intervals


def stress(run: RunFolder, grid: HvGrid) -> Stress:
    shape = len(CASES), len(grid.elements)
    lowest, highest, violated = np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape)
    for table in batches(run, "grid", [*STATE_COLUMNS, *(f"{column}_worst" for column in STATE_COLUMNS)]):
        held = np.isin(table["step"], run.steps.step)  # a run that is still going may have come further
        for k, case in enumerate(CASES):
            last, values = (grid.values(table, case + when)[held] for when in ("", "_worst"))
            values = np.where(np.isnan(values), last, values)
            lowest[k] = np.fmin(lowest[k], np.fmin.reduce(values, initial=np.nan))
            highest[k] = np.fmax(highest[k], np.fmax.reduce(values, initial=np.nan))
            violated[k] += grid.broken(values).sum(axis=0)
    return Stress(grid.worst(lowest, highest), violated)


def critical(grid: HvGrid, found: Stress, steps: pd.DataFrame) -> list[dict[str, Any]]:
    """The elements that were binding or violated, the gravest first."""
    binding = Counter(name for names in steps.binding.dropna() for name in names)
    limit = np.where(grid.low - found.worst > found.worst - grid.high, grid.low, grid.high)
    rows = [
        {
            "element": element,
            "name": grid.names[k],
            "is_bus": k < grid.size,
            "limit": limit[0 if found.violated[0, k] and not found.violated[1, k] else 1, k],
            "binding": binding[element],
            "violated": found.violated[:, k].tolist(),
            "worst": found.worst[:, k].tolist(),
        }
        for k, element in enumerate(grid.elements)
        if binding[element] or found.violated[:, k].any()
    ]
    return sorted(rows, key=lambda row: (-row["violated"][1], -row["binding"], -row["violated"][0]))
