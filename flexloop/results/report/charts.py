"""The charts over time, for charts.js. Where intervals share a point, it shows their extreme."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from flexloop.arrays import Floats
from flexloop.grid.tables import numbers
from flexloop.results.batches import batches
from flexloop.results.folder import RunFolder
from flexloop.results.migrations import worst
from flexloop.results.report.hv_grid import HvGrid
from flexloop.results.report.page import BLUE, GREEN, GREY, ORANGE, PURPLE, RED
from flexloop.results.report.timeline import Timeline

Chart = dict[str, Any]

STAGES = {
    "regions_ms": ("Regions", BLUE),
    "decision_ms": ("Controller", GREEN),
    "grid_ms": ("HV power flow", PURPLE),
    "wall_ms": ("Whole interval", GREY),
    "lateness_ms": ("Late start", RED),
}
_MOVES = (("Taps", BLUE, "tap_moves"), ("Shunts", GREEN, "shunt_moves"))
_MAX_BINDING = 12
_MAX_STATES = 5000
_NEAR_PU = 0.03


def line_charts(
    timeline: Timeline, grid: HvGrid, states: pd.DataFrame, mv_curtailed_mw: Floats, controlled: bool, rating: float
) -> dict[str, Chart]:
    """By the id of their element. A chart without any values is left out. `states` is that table, or empty."""
    whole = ~np.isin(timeline.step, states.step)
    places = np.append(timeline.step[whole], states.from_s / timeline.interval_s) - timeline.first
    order = places.argsort(kind="stable")

    def line(name: str, colour: str, column: str | Floats, decimals: int = 3, **style: Any) -> Chart:
        values = worst(timeline.steps, column) if isinstance(column, str) else column
        if len(states) and isinstance(column, str) and column in states:
            values, style["at"] = np.append(values[whole], numbers(states, column))[order], places[order].round(6)
            return {"name": name, "colour": colour, "y": values.round(decimals), **style}
        thinned = timeline.lowest(values) if style.get("lowest") else timeline.highest(values)
        return {"name": name, "colour": colour, "y": thinned.round(decimals), **style}

    cases = [("Without control", ORANGE, "_uncontrolled"), ("With control", BLUE, "")]
    cases = cases if controlled else [("Without control", ORANGE, "")]
    voltages = [
        line(name, colour, f"hv_{end}_vm_pu{suffix}", 5, lowest=end == "min", band=True)
        for name, colour, suffix in cases
        for end in ("max", "min")
    ]
    lines = {
        "voltage": ("pu", voltages),
        "loading": ("%", [line(name, c, f"hv_max_loading_percent{suffix}", 2) for name, c, suffix in cases]),
        "outage-loading": ("%", [line(name, c, f"outage_max_loading_percent{suffix}", 2) for name, c, suffix in cases]),
        "curtailment": (
            "MW",
            [line("In all", BLUE, "curtailed_mw", area=True), line("In MV grids", GREEN, mv_curtailed_mw)],
        ),
        "cost": ("per interval", [line("Cost", BLUE, "cost", area=True)]),
        "moves": (
            "per interval",
            [
                line(name, c, column, area=True)
                for name, c, column in _MOVES
                if numbers(timeline.steps, column, 0.0).any()
            ],
        ),
        "iterations": (
            "per interval",
            [line("Dispatches", BLUE, "iterations", area=True), line("Linearisations", GREY, "linearisations")],
        ),
        "vm-error": ("pu", [line("Voltage error", BLUE, "vm_error_pu", 7)]),
        "loading-error": ("percentage points", [line("Loading error", BLUE, "loading_error_percent", 4)]),
        "timings": ("ms", [line(name, colour, column) for column, (name, colour) in STAGES.items()]),
        "clearing": (
            "s",
            [line("In violation", RED, "violation_s", area=True), line("Time to clear", BLUE, "time_to_clear_s")],
        ),
        "ages": ("s", [line("Oldest region", GREEN, "region_age_s"), line("Measurement", BLUE, "measurement_age_s")]),
    }
    charts: dict[str, Chart] = {
        name: {"unit": unit, "lines": filled}
        for name, (unit, series) in lines.items()
        if (filled := [one for one in series if np.isfinite(one["y"]).any()])
    }
    if chart := charts.get("timings"):
        chart["log"] = True  # the first interval holds the start-up
    if chart := charts.get("voltage"):
        chart["limits"] = _voltage_limits(grid, np.concatenate([one["y"] for one in chart["lines"]]))
    if chart := charts.get("loading"):
        chart["limits"] = _tightest(grid.high[grid.size :], upper=True)
    if chart := charts.get("outage-loading"):
        chart["limits"] = _tightest((rating * grid.high[grid.size :]).round(6), upper=True)
    return charts


def states_within(run: RunFolder, timeline: Timeline) -> pd.DataFrame:
    """The states within the intervals, if they are few enough to be drawn."""
    parts, count = [], 0
    for table in batches(run, "states") if timeline.size == 1 else ():
        parts.append(table.to_pandas().query(f"step <= {timeline.last}"))
        if (count := count + len(table)) > _MAX_STATES:
            return run.table("states", [])
    return pd.concat(parts) if parts else run.table("states", [])


def _voltage_limits(grid: HvGrid, values: Floats) -> list[Chart]:
    """A limit far from all voltages would only squash the chart, unless it is the nearer one."""
    limits = [*_tightest(grid.low[: grid.size], upper=False), *_tightest(grid.high[: grid.size], upper=True)]
    gaps = [max(one["y"] - np.nanmax(values), np.nanmin(values) - one["y"]) for one in limits]
    return [one for one, gap in zip(limits, gaps, strict=True) if gap <= max(min(gaps), _NEAR_PU)]


def _tightest(limits: Floats, *, upper: bool) -> list[Chart]:
    distinct = np.unique(limits[np.isfinite(limits)])
    return [{"y": distinct[0 if upper else -1], "varies": len(distinct) > 1}] if len(distinct) else []


def binding_strips(timeline: Timeline, critical: Sequence[Chart]) -> list[Chart]:
    """The limits that were binding most often."""
    binding = timeline.steps.binding.reset_index(drop=True).explode()
    strips = []
    for row in sorted((row for row in critical if row["binding"]), key=lambda row: -row["binding"])[:_MAX_BINDING]:
        marked = np.full(len(timeline.step), False)
        marked[binding.index[binding == row["element"]]] = True
        colour = PURPLE if row["is_bus"] else BLUE
        strips.append({"name": row["element"], "colour": colour, "spans": timeline.spans(marked)})
    return strips
