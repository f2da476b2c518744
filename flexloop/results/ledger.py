"""Turns the simulators' records into each interval's rows."""

from collections import Counter
from typing import Any

import pandas as pd

from flexloop.physical.meter import ACCOUNTS
from flexloop.results.settlement import settle

Row = dict[str, Any]
Tables = dict[str, list[Row]]

_COSTS = ("regions_ms", "grid_ms", "timeouts", "frames_dropped")


class Ledger:
    """The grid keeps its last state between events, so time in violation is an exact sum."""

    def __init__(self, start: pd.Timestamp, interval_ms: int, violated_since_ms: int | None = None) -> None:
        self._start, self._interval_ms = start, interval_ms
        self.violated_since_ms = violated_since_ms

    def close(self, step: int, records: Tables) -> Tables:
        (grid,), (controller,) = records["grid"], records["controller"]
        dsos = sorted(records.get("dsos", ()), key=lambda row: row["dso"])
        costs = Counter(dict.fromkeys(_COSTS, 0))
        for counts in (*records.get("costs", ()), {key: controller.get(key, 0) for key in _COSTS}):
            costs.update(counts)
        row = {"linearisations": 0} | grid | controller | dict(costs) | self._violations(step, records["states"])
        row |= {key: sum(one[key] for one in (grid, *dsos)) for key in ("curtailed_mw", *ACCOUNTS)}
        row |= {
            "time": self._start + pd.Timedelta(milliseconds=step * self._interval_ms),
            "dsos_violated": sum(bool(state.get("violated")) for state in dsos),
        }
        # The plan's verdict stands only if the grid agrees with it.
        if row["violated"] and row.get("status") in ("idle", "cleared"):
            row["status"] = "not cleared"
        elif row.get("insecure") and row.get("status") in ("idle", "cleared"):
            row["status"] = "not secured"
        settlement = settle(grid, dsos, controller.get("marginal"))
        if "marginal" in controller:
            row["marginal_payment"] = sum(one["marginal_payment"] for one in settlement)
        contents = records.get("contents", ())
        tables = {
            "steps": [row],
            "grid": [grid],
            "dsos": dsos,
            "settlement": settlement,
            "messages": records.get("messages", []),
            "regions": [_region(one) for one in contents if one["kind"] == "region"],
            "setpoints": [row for one in contents if one["kind"] != "region" for row in _setpoints(one)],
        }
        return {name: [one | {"step": step} for one in rows] for name, rows in tables.items() if rows}

    def _violations(self, step: int, states: list[Row]) -> Row:
        """Of several states at one instant, the last is the one that lasts."""
        begin_ms, total_ms, cleared_ms = step * self._interval_ms, 0, []
        for time_ms, violated in {state["time_ms"]: state["violated"] for state in states}.items():
            if violated and self.violated_since_ms is None:
                self.violated_since_ms = time_ms
            elif not violated and self.violated_since_ms is not None:
                total_ms += time_ms - max(self.violated_since_ms, begin_ms)
                cleared_ms.append(time_ms - self.violated_since_ms)
                self.violated_since_ms = None
        if self.violated_since_ms is not None:
            total_ms += begin_ms + self._interval_ms - max(self.violated_since_ms, begin_ms)
        return {"violation_s": total_ms / 1000, "time_to_clear_s": max(cleared_ms) / 1000 if cleared_ms else None}


def _region(message: Row) -> Row:
    outlines = {key: [one[key] for one in message["slices"]] for key in ("vm_pu", "boundary")}
    return (
        outlines
        | {key: message[key] for key in ("sequence", "dso", "halfspaces")}
        | {"costs": message.get("costs") or None}
    )


def _setpoints(message: Row) -> list[Row]:
    head = {"sequence": message["sequence"], "sent_s": message["time_ms"] / 1000}
    if message["kind"] == "setpoint":
        head["batteries_mw"] = sum(batteries.values()) if (batteries := message.get("batteries_mw")) else None
        return [head | {"target": message["dso"]} | {key: message[key] for key in ("p_mw", "q_mvar", "vm_pu")}]
    rows = [head | {"target": name, "p_mw": p, "q_mvar": q} for name, (p, q) in message["setpoints"].items()]
    return rows + [head | {"target": name, "control_value": one} for name, one in message.get("controls", {}).items()]
