"""The states of charge over time: of each storage in the HV grid, and of all behind each DSO together."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flexloop.arrays import Ints
from flexloop.grid.tables import numbers
from flexloop.results.batches import batches
from flexloop.results.elements import read_elements
from flexloop.results.folder import RunFolder
from flexloop.results.report.page import BLUE, COLOURS, GREEN
from flexloop.results.report.timeline import Timeline
from flexloop.results.wording import amount

_BUCKETS = 400  # no narrower than a pixel
_MAX_ROWS = 30
_TOTALS = (("All in the HV grid", BLUE), ("All behind DSOs", GREEN))


class StatesOfCharge:
    """A group is one HV storage, or all of one DSO. Several storages count by their capacity."""

    def __init__(self, run: RunFolder, interval_s: float) -> None:
        self._timeline = Timeline(run.steps, interval_s, _BUCKETS)
        capacities = _capacities_mwh(read_elements(run, ["storage"])["storage"])
        self._storages, self._capacity_mwh = pa.array(capacities.index, pa.string()), capacities.to_numpy()
        self._rows: dict[str, int] = {}  # by group, in the order in which they turn up
        self._group_mwh = np.zeros(0)
        self._lowest, self._highest, self._sum, self._count = np.zeros((4, 0, self._timeline.length))
        self._stored_mwh, self._room_mwh = np.zeros((2, len(_TOTALS), len(run.steps)))
        for level, (name, keys) in enumerate((("grid", []), ("dsos", ["dso"])) if len(capacities) else ()):
            for table in batches(run, name, [*keys, "storage", "soc_percent"]):
                # A run that is still going may have come further than its steps that were read.
                self._add(table.filter(np.isin(table["step"], self._timeline.step)), level)

    def __len__(self) -> int:
        return len(self._rows)

    def _add(self, table: pa.Table, level: int) -> None:
        names, row = pc.list_flatten(table["storage"]), np.array(pc.list_parent_indices(table["storage"]), np.int64)
        which = pc.index_in(names, self._storages).fill_null(-1).to_numpy()
        room = np.append(self._capacity_mwh, 0.0)[which]
        stored, step = room * pc.list_flatten(table["soc_percent"]).to_numpy() / 100, table["step"].to_numpy()
        if level:
            room, stored = (np.bincount(row, values, len(table)) for values in (room, stored))
            names = pc.binary_join_element_wise("DSO", table["dso"], " ")
        else:
            step = step[row]
        known = room > 0
        room, stored, step = room[known], stored[known], step[known]
        at = np.searchsorted(self._timeline.step, step)
        np.add.at(self._room_mwh[level], at, room)
        np.add.at(self._stored_mwh[level], at, stored)
        group = self._groups(names.filter(known))
        self._group_mwh[group] = room
        cell, percent = (group, self._timeline.bucket(step)), 100 * stored / room
        np.minimum.at(self._lowest, cell, percent)
        np.maximum.at(self._highest, cell, percent)
        np.add.at(self._sum, cell, percent)
        np.add.at(self._count, cell, 1)

    def _groups(self, names: pa.ChunkedArray) -> Ints:
        """Each name's row. Those that are new get one."""
        distinct = names.unique()
        rows = np.array([self._rows.setdefault(name, len(self._rows)) for name in distinct.to_pylist()], np.int64)
        if new := len(self._rows) - len(self._group_mwh):
            self._group_mwh = np.pad(self._group_mwh, (0, new))
            self._lowest, self._highest, self._sum, self._count = (
                np.pad(values, ((0, new), (0, 0)), constant_values=start)
                for values, start in (
                    (self._lowest, np.inf),
                    (self._highest, -np.inf),
                    (self._sum, 0),
                    (self._count, 0),
                )
            )
        return np.asarray(rows[pc.index_in(names, distinct).to_numpy()])

    def chart(self) -> dict[str, Any]:
        """A line for each group if the colours suffice, and otherwise for the HV grid and for the DSOs."""
        timeline = self._timeline
        if len(self) <= len(COLOURS):
            series = list(zip(self._rows, COLOURS.values(), self._group_mwh, self._highest, self._lowest, strict=False))
        else:
            percent = 100 * self._stored_mwh / np.where(self._room_mwh > 0, self._room_mwh, np.nan)
            series = [
                (name, colour, room.max(), timeline.highest(values), timeline.lowest(values))
                for (name, colour), room, values in zip(_TOTALS, self._room_mwh, percent, strict=True)
                if room.any()
            ]
        lines = []
        for name, colour, mwh, highest, lowest in series:
            line = {"name": f"{name}, {amount(mwh, 'MWh')}", "colour": colour, "y": highest.round(2)}
            if timeline.size == 1:
                lines.append(line | {"at_end": True})
            else:
                lines += [line | {"band": True}, line | {"band": True, "lowest": True, "y": lowest.round(2)}]
        return {"unit": "%", "lines": lines, "axis": timeline.axis(), "range": (-3, 103)}

    def carpet(self) -> dict[str, Any] | None:
        """The mean in each bucket, of the groups whose energy varies most. None if the chart shows them all."""
        if len(self) <= len(COLOURS):
            return None
        swing_mwh = self._group_mwh * (self._highest.max(axis=1) - self._lowest.min(axis=1))
        rows, names = np.sort(np.lexsort([-self._group_mwh, -swing_mwh.round(6)])[:_MAX_ROWS]), list(self._rows)
        mean = self._sum[rows] / np.where(self._count[rows] > 0, self._count[rows], np.nan)
        return {"axis": self._timeline.axis(), "names": [names[k] for k in rows], "percent": mean.round(1)}


def _capacities_mwh(rows: pd.DataFrame) -> pd.Series:
    """Of the storages that have one, by element."""
    capacities = pd.Series(numbers(rows, "max_e_mwh"), [f"storage.{index}" for index in rows.index], np.float64)
    return capacities[capacities.gt(0) & np.isfinite(capacities)]
