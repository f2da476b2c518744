"""The data of the HV grid's map, for map.js."""

from typing import Any

import numpy as np

from flexloop.arrays import Floats
from flexloop.grid.split import buses_of
from flexloop.grid.tables import numbers
from flexloop.results.batches import batches
from flexloop.results.folder import RunFolder, manifest_of
from flexloop.results.report.hv_grid import CASES, STATE_COLUMNS, HvGrid, Stress
from flexloop.results.report.layout import place
from flexloop.results.report.timeline import Timeline

_MAX_FRAMES = 192
_MAX_VALUES = 300_000  # about 2 MB


def grid_map(run: RunFolder, grid: HvGrid, found: Stress, timeline: Timeline) -> dict[str, Any]:
    steps = timeline.frames(int(np.clip(_MAX_VALUES // (2 * len(grid.elements)), 2, _MAX_FRAMES)))
    place_of = {element: k for k, element in enumerate(grid.elements)}
    frames = []
    for table in batches(run, "grid", [*STATE_COLUMNS, "switched", "switched_on"], steps):
        values = np.stack([grid.values(table, case) for case in CASES], axis=1)
        for row, state in zip(table.select(["step", "switched", "switched_on"]).to_pylist(), values, strict=True):
            live = np.append(np.full(grid.size, True), grid.in_service)
            for element, on in zip(row["switched"] or (), row["switched_on"] or (), strict=False):
                if element in place_of:
                    live[place_of[element]] = on
            shown = rounded(grid, np.where(live, state, np.nan))
            frames.append({"step": row["step"], "time": timeline.stamp(row["step"]), "values": shown})
    return map_layout(run, grid) | {"worst": rounded(grid, found.worst), "frames": frames}


def map_layout(run: RunFolder, grid: HvGrid) -> dict[str, Any]:
    """All of the map but the voltages and loadings."""
    edges = [*grid.ties, *((ends[0], other) for ends in grid.ends for other in ends[1:])]
    points, given = place(grid.bus.reindex(columns=["geo"]).geo, edges)
    return {
        "given": given,
        "points": points.round(5),
        "vn_kv": numbers(grid.bus, "vn_kv"),
        "elements": grid.elements,
        "names": grid.names,
        "ends": grid.ends,
        "ties": grid.ties,
        "slack": grid.slack,
        "terminals": [
            (name, *(grid.position[bus] for bus in buses_of(one)))
            for name, one in manifest_of(run)["terminals"].items()
        ],
        "low": grid.low,
        "high": grid.high,
        "tolerance": grid.tolerance,
    }


def rounded(grid: HvGrid, values: Floats) -> Floats:
    return np.hstack([values[:, : grid.size].round(5), values[:, grid.size :].round(2)])
