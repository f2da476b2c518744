"""Turns the simulators' records into each interval's rows."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from flexloop.physical.meter import ACCOUNTS
from flexloop.physical.schedules import has_failed
from flexloop.results.allowance import tolerate
from flexloop.results.balance import book_voltage_effect, curtailed_for_dsos_mwh
from flexloop.results.settlement import settle

Row = dict[str, Any]
Tables = dict[str, list[Row]]
_Spans = Sequence[Sequence[int]]  # each from a time to a time

_COSTS = ("regions_ms", "grid_ms", "timeouts", "frames_dropped")
_DOUBTS = ("unmeasured", "unsettled")  # about what is outside the run


class Ledger:
    """The grid keeps its last state between events, so each time is an exact sum."""

    def __init__(
        self, start: pd.Timestamp, interval_ms: int, parent: Mapping[str, str], state: Mapping[str, Any]
    ) -> None:
        self._start, self._interval_ms, self._parent = start, interval_ms, parent
        self._violated_since_ms: int | None = state.get("violated_since_ms")
        self._overloaded_since_ms: dict[str, int | None] = dict(state.get("overloaded_since_ms", {}))

    def save(self) -> dict[str, Any]:
        return {"violated_since_ms": self._violated_since_ms, "overloaded_since_ms": dict(self._overloaded_since_ms)}

    def close(self, step: int, records: Tables) -> Tables:
        (grid,), (controller,) = records["grid"], records["controller"]
        dsos: list[Row] = [row | {"parent": self._parent.get(row["dso"])} for row in records.get("dsos", ())]
        dsos.sort(key=lambda row: row["dso"])
        book_voltage_effect(grid, dsos)
        begin_ms, end_ms = step * self._interval_ms, (step + 1) * self._interval_ms
        tolerate({"": grid} | {one["dso"]: one for one in dsos}, self._overloaded_since_ms, begin_ms, end_ms)
        costs = Counter(dict.fromkeys(_COSTS, 0))
        for counts in (*records.get("costs", ()), {key: controller.get(key, 0) for key in _COSTS}):
            costs.update(counts)
        outside = [one["spans"] for one in (grid, *dsos, *records.get("gate", ()))]
        unmeasured, unsettled = ([span for one in outside for span in one.get(flag, ())] for flag in _DOUBTS)
        # An exchange that has not settled gives no steady state, like a power flow without a solution.
        violated = [*grid["spans"]["violated"], *unsettled]
        row = {"linearisations": 0} | grid | controller | dict(costs) | _times(grid, dsos, violated)
        row |= _with_dsos_outages(grid, dsos, end_ms - begin_ms) if "insecure" in grid else {}
        if any(end == end_ms for _, end in unsettled):
            row |= {"converged": False, "violated": True}
        row |= {key: _total(one[key] for one in (grid, *dsos)) for key in ("curtailed_mw", "losses_mwh", *ACCOUNTS)}
        row["curtailed_for_dsos_mwh"] = for_dsos_mwh = curtailed_for_dsos_mwh(dsos)
        row["curtailed_for_tso_mwh"] = row["curtailed_mwh"] and max(row["curtailed_mwh"] - for_dsos_mwh, 0.0)
        row |= {
            "time": self._start + pd.Timedelta(milliseconds=begin_ms),
            **self._clearing(violated, begin_ms, end_ms),
            "unmeasured_s": _seconds(unmeasured),
            "unsettled_s": _seconds(unsettled),
            "schedule_failed": has_failed(controller["schedule"], grid["stages"]),
            "dsos_violated": sum(bool(state.get("violated")) for state in dsos),
            "mv_violated_uncontrolled": any(
                [grid["mv_violated_uncontrolled"], *(one.get("violated_uncontrolled") for one in dsos)]
            ),
        }
        # The plan's verdict stands only if the grid agrees with it.
        if row["violated"] and row.get("status") in ("idle", "cleared"):
            row["status"] = "not cleared"
        elif row.get("insecure") and row.get("status") in ("idle", "cleared"):
            row["status"] = "not secured"
        settlement = settle(grid, dsos, controller.get("prices"), end_ms)
        if "prices" in controller:
            row["marginal_payment"] = _total(one["marginal_payment"] for one in settlement if not one.get("parent"))
        contents = records.get("contents", ())
        tables = {
            "steps": [row],
            "grid": [grid],
            "dsos": [one | {"violation_s": _seconds(one["spans"].get("violated"))} for one in dsos],
            "settlement": settlement,
            "limits": _limits(controller.get("limits", ()), records.get("limits", ())),
            "states": grid.get("states", []),
            "spans": _spans(grid, dsos, violated),
            "coupled": records.get("coupled", []),
            "messages": records.get("messages", []),
            "regions": [_region(one) for one in contents if one["kind"] == "region" and not one.get("equivalent")],
            "setpoints": [row for one in contents if one["kind"] != "region" for row in _setpoints(one)],
        }
        return {name: [one | {"step": step} for one in rows] for name, rows in tables.items() if rows}

    def _clearing(self, spans: _Spans, begin_ms: int, end_ms: int) -> Row:
        """The longest violation that has ended, and the one that has not. Both may be from an earlier interval."""
        earlier = [] if self._violated_since_ms is None else [(self._violated_since_ms, begin_ms)]
        whole = _merged([*earlier, *spans])
        self._violated_since_ms = whole.pop()[0] if whole and whole[-1][1] == end_ms else None
        return {
            "time_to_clear_s": max(((end - begin) / 1000 for begin, end in whole), default=None),
            "open_violation_s": 0.0 if self._violated_since_ms is None else (end_ms - self._violated_since_ms) / 1000,
        }


def _times(grid: Row, dsos: Sequence[Row], violated: _Spans) -> Row:
    hv, mv = grid["spans"], [one["spans"].get("violated") for one in dsos]
    insecure = [one["spans"].get("insecure", []) for one in dsos]
    return {
        "violation_s": _seconds(violated),
        "violation_s_uncontrolled": _seconds(hv["violated_uncontrolled"]),
        "tolerated_s": _seconds(*(one["spans"].get("tolerated", []) for one in (grid, *dsos))),
        "insecure_s": _seconds(hv.get("insecure"), *insecure),
        "insecure_s_uncontrolled": _seconds(hv.get("insecure_uncontrolled")),
        "mv_violation_s": _seconds(*mv),
        "breach_s": _seconds(violated, hv.get("insecure", []), *insecure, *mv),
        "unsupplied_s": _seconds(*(one["spans"]["unsupplied"] for one in (grid, *dsos))),
    }


def _spans(grid: Row, dsos: Sequence[Row], violated: _Spans) -> list[Row]:
    def of(flag: str, *owners: Row) -> list[Sequence[int]]:
        return [span for one in owners for span in one["spans"].get(flag) or ()]

    kinds = {"violated": violated, "mv_violated": of("violated", *dsos)}
    kinds |= {flag: of(flag, grid) for flag in ("violated_uncontrolled", "insecure_uncontrolled")}
    kinds |= {flag: of(flag, grid, *dsos) for flag in ("insecure", "tolerated", "unsupplied", "moving")}
    return [
        {"kind": kind, "from_s": begin / 1000, "to_s": end / 1000}
        for kind, spans in kinds.items()
        for begin, end in _merged(spans)
    ]


def _limits(of_tso: Sequence[Row], of_dsos: Sequence[Row]) -> list[Row]:
    """The TSO knows a limit in a DSO's grid only by the DSO's name. A DSO that keeps it by itself knows better."""
    told = {f"dso.{row['dso']}" for row in of_dsos}
    return [*(row for row in of_tso if row["element"] not in told), *sorted(of_dsos, key=lambda row: row["dso"])]


def _with_dsos_outages(grid: Row, dsos: Sequence[Row], interval_ms: int) -> Row:
    """A DSO's grid without control is judged in its last state alone."""
    tried, alone = (
        sum(one.get("outages_tried", 0) for one in dsos),
        any(one.get("insecure_uncontrolled") for one in dsos),
    )
    row = {key: grid[key] + tried for key in ("outages_tried", "outages_tried_worst")}
    for key, own in (("outages_left_out_worst", "outages_left_out"), ("outages_insecure", "outages_failed")):
        row |= {key: grid[key] + sum(len(one.get(own, ())) for one in dsos)} if key in grid else {}
    row["insecure"] = any(one.get("insecure") for one in (grid, *dsos))
    return row | ({"insecure_uncontrolled": True, "insecure_s_uncontrolled": interval_ms / 1000} if alone else {})


def _seconds(*parts: _Spans | None) -> float | None:
    """For which any span lasted. Where a part is not known, that is a lower bound, and 0 would be a guess."""
    total_ms = sum(end - begin for begin, end in _merged(span for part in parts for span in part or ()))
    return total_ms / 1000 if total_ms or None not in parts else None


def _merged(spans: Iterable[Sequence[int]]) -> list[list[int]]:
    merged: list[list[int]] = []
    for begin, end in sorted(map(tuple, spans)):
        if merged and begin <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([begin, end])
    return merged


def _total(values: Iterable[float | None]) -> float | None:
    parts = list(values)
    return None if None in parts else sum(filter(None, parts), 0.0)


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
        if clusters := message.get("clusters"):
            head["clusters_mw"], head["clusters_mvar"] = map(sum, zip(*clusters, strict=True))
        return [head | {"target": message["dso"]} | {key: message[key] for key in ("p_mw", "q_mvar", "vm_pu")}]
    rows = [head | {"target": name, "p_mw": p, "q_mvar": q} for name, (p, q) in message["setpoints"].items()]
    return rows + [head | {"target": name, "control_value": one} for name, one in message.get("controls", {}).items()]
