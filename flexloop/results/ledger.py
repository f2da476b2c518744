"""Turns the simulators' records into each interval's rows."""

from collections import Counter, defaultdict
from typing import Any

import pandas as pd

Row = dict[str, Any]
Tables = dict[str, list[Row]]


class Ledger:
    """The plant keeps its last state between events, so time in violation is an exact sum."""

    def __init__(self, start: pd.Timestamp, interval_ms: int, first_step: int = 0) -> None:
        self._start, self._interval_ms = start, interval_ms
        self._grid: Row = {}
        self._dsos: dict[str, Row] = {}
        self._counted_ms = first_step * interval_ms
        self.violated_since_ms: int | None = None
        self._open()

    def _open(self) -> None:
        self._logs: Tables = defaultdict(list)
        self._controller: Row = {"iterations": 0, "linearisations": 0, "decision_ms": 0.0}
        self._costs = Counter({"regions_ms": 0, "grid_ms": 0, "timeouts": 0, "frames_dropped": 0})
        self._violation_ms = 0
        self._cleared_after_ms: list[int] = []

    def add(self, time_ms: int, table: str, rows: list[Row]) -> None:
        """Takes all that one simulator recorded at one instant. Of several states, the last is the one that lasts."""
        if table == "grid":
            self._enter_state(time_ms, rows[-1])
        elif table == "dsos":
            self._dsos[rows[-1]["dso"]] = rows[-1]
        elif table == "controller":
            self._controller |= rows[-1]
        elif table == "costs":
            for row in rows:
                self._costs.update(row)
        elif table == "contents":
            for message in rows:
                self._logs["regions" if message["kind"] == "region" else "setpoints"] += _content(message)
        else:
            self._logs[table] += rows

    def _enter_state(self, time_ms: int, state: Row) -> None:
        self._count_until(time_ms)
        if state["violated"] and self.violated_since_ms is None:
            self.violated_since_ms = time_ms
        elif not state["violated"] and self.violated_since_ms is not None:
            self._cleared_after_ms.append(time_ms - self.violated_since_ms)
            self.violated_since_ms = None
        self._grid = state

    def _count_until(self, time_ms: int) -> None:
        if self.violated_since_ms is not None:
            self._violation_ms += time_ms - max(self._counted_ms, self.violated_since_ms)
        self._counted_ms = time_ms

    def close(self, step: int) -> Tables:
        self._count_until((step + 1) * self._interval_ms)
        dsos = [self._dsos[name] for name in sorted(self._dsos)]
        row = self._grid | self._controller | dict(self._costs)
        row |= {
            "time": self._start + pd.Timedelta(milliseconds=step * self._interval_ms),
            "violation_s": self._violation_ms / 1000,
            "time_to_clear_s": max(self._cleared_after_ms) / 1000 if self._cleared_after_ms else None,
            "curtailed_mw": sum(state.get("curtailed_mw") or 0.0 for state in (self._grid, *dsos)),
            "dsos_violated": sum(bool(state.get("violated")) for state in dsos),
        }
        # The plan's verdict stands only if the plant agrees with it.
        if row["violated"] and row.get("status") in ("idle", "cleared"):
            row["status"] = "not cleared"
        tables = {**self._logs, "steps": [row], "grid": [self._grid], "dsos": dsos}
        self._open()
        return {name: [one | {"step": step} for one in rows] for name, rows in tables.items()}


def _content(message: Row) -> list[Row]:
    head = {"sequence": message["sequence"], "sent_s": message["time_ms"] / 1000}
    if message["kind"] == "region":
        outlines = {key: [one[key] for one in message["slices"]] for key in ("vm_pu", "boundary")}
        return [head | outlines | {"dso": message["dso"], "halfspaces": message["halfspaces"]}]
    if message["kind"] == "setpoint":
        return [head | {"target": message["dso"]} | {key: message[key] for key in ("p_mw", "q_mvar", "vm_pu")}]
    return [head | {"target": name, "p_mw": p, "q_mvar": q} for name, (p, q) in message["setpoints"].items()]
