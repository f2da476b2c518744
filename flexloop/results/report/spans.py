"""When the grid was in violation, to the millisecond, and what began each violation."""

from collections import defaultdict
from typing import Any

import numpy as np

from flexloop.arrays import Bools, Floats
from flexloop.grid.tables import flags, numbers
from flexloop.results.batches import batches
from flexloop.results.folder import RunFolder
from flexloop.results.report.page import BLUE, ORANGE, PURPLE, RED
from flexloop.results.report.timeline import Timeline, stretches
from flexloop.results.summary import extreme
from flexloop.results.why.titles import Titles

_MAX_EPISODES = 200
_SAME_S = 5e-4
# For a folder without spans: the columns of `steps` that mark a whole interval.
_MARKS = {
    "violated": ("violated", "violation_s"),
    "violated_uncontrolled": ("violated_uncontrolled", "violation_s_uncontrolled"),
    "insecure": ("insecure", "insecure_s"),
    "insecure_uncontrolled": ("insecure_uncontrolled", "insecure_s_uncontrolled"),
    "mv_violated": ("dsos_violated", "mv_violation_s"),
    "tolerated": ("tolerated_s",),
    "unsupplied": ("unsupplied_s",),
    "moving": (),
}

Row = dict[str, Any]


class Spans:
    """`of` has rows of a beginning and an end for each kind, in seconds from the start of step 0."""

    def __init__(self, run: RunFolder, timeline: Timeline) -> None:
        self._run, self._timeline = run, timeline
        found = defaultdict[str, list[tuple[int, float, float]]](list)
        for table in batches(run, "spans"):
            for step, kind, *ends in zip(*table.to_pydict().values(), strict=True):
                found[kind] += [(step, *ends)] * (step <= timeline.last)
        self.of = {kind: self._joined(np.reshape(found[kind], (-1, 3)), marks) for kind, marks in _MARKS.items()}

    def _joined(self, rows: Floats, marks: tuple[str, ...]) -> Floats:
        timeline = self._timeline
        is_marked = np.any([np.zeros(len(timeline.step)), *(numbers(timeline.steps, one) > 0 for one in marks)], axis=0)
        whole = timeline.step[is_marked & ~np.isin(timeline.step, rows[:, 0])]
        spans = np.vstack([rows[:, 1:], timeline.interval_s * (whole[:, None] + [0, 1])])
        begin, end = spans[spans[:, 0].argsort()].T
        is_first = np.append(-np.inf, end)[:-1] < begin - _SAME_S
        return np.column_stack([begin[is_first], end[np.roll(is_first, -1)]])

    def strips(self, controlled: bool, mv_known: bool) -> list[Row]:
        steps, has = self._timeline.steps, {kind: bool(len(spans)) for kind, spans in self.of.items()}
        compared, secured = controlled and steps.violated_uncontrolled.notna().any(), steps.insecure.notna().any()
        strips = [
            ("HV, without control", ORANGE, "violated_uncontrolled", compared),
            ("HV, with control" if controlled else "HV grid", RED, "violated", steps.violated.notna().any()),
            ("Tolerated overload", BLUE, "tolerated", has["tolerated"]),
            ("Insecure, without control", ORANGE, "insecure_uncontrolled", compared and secured),
            ("Insecure, with control" if controlled else "Insecure", RED, "insecure", secured),
            ("MV grids", RED, "mv_violated", mv_known),
            ("No supply in a part", PURPLE, "unsupplied", has["unsupplied"]),
        ]
        rows = [{"name": name, "colour": c, "spans": self._drawn(kind)} for name, c, kind, shown in strips if shown]
        if (unsolved := ~flags(steps, "converged", default=True)).any():
            rows.append({"name": "No power flow", "colour": PURPLE, "spans": self._timeline.spans(unsolved)})
        return rows

    def _drawn(self, kind: str) -> list[Any]:
        """In buckets. Those of several intervals are marked whole."""
        timeline = self._timeline
        places = ((self.of[kind] / timeline.interval_s - timeline.first) / timeline.size).round(6)
        if timeline.size == 1:
            return list(places.tolist())
        marked: Bools = np.zeros(timeline.length, np.bool_)
        for begin, end in places:
            marked[int(begin) : int(np.ceil(end))] = True
        return stretches(marked)

    def episodes(self, titles: Titles) -> tuple[list[Row], int]:
        """The longest violations, in their order, and how many there are in all."""
        grids = {"HV": self.of["violated"], "MV": self.of["mv_violated"]}
        found = sorted((begin, end, grid) for grid, spans in grids.items() for begin, end in spans.tolist())
        longest = np.argsort([begin - end for begin, end, _ in found], kind="stable")[:_MAX_EPISODES]
        return [self._episode(titles, *found[k]) for k in sorted(longest.tolist())], len(found)

    def _episode(self, titles: Titles, begin_s: float, end_s: float, grid: str) -> Row:
        timeline = self._timeline
        first, last = ((np.array([begin_s, end_s]) + np.array([_SAME_S, -_SAME_S])) // timeline.interval_s).astype(int)
        part = timeline.steps[timeline.steps.step.between(first, last)]
        events = [one for one in self._run.scenario.get("events", ()) if abs(one["at_s"] - begin_s) < _SAME_S]
        is_at_start = abs(begin_s - first * timeline.interval_s) < _SAME_S
        is_open = last == timeline.last and part.iloc[-1]["violated" if grid == "HV" else "dsos_violated"]
        return {
            "begin_s": begin_s,
            "end_s": end_s,
            "seconds": round(end_s - begin_s, 3),
            "time": timeline.stamp(first, begin_s),
            "step": first,
            "is_open": bool(is_open),
            "cause": ", ".join(_told(one, titles) for one in events) or ("A new interval began" if is_at_start else ""),
            "grids": grid,
            "min_vm_pu": extreme(part, "hv_min_vm_pu"),
            "max_vm_pu": extreme(part, "hv_max_vm_pu"),
            "loading_percent": extreme(part, "hv_max_loading_percent"),
            "status": ", ".join(part.status.mask(part.converged.eq(False), "no power flow").dropna().unique()),
        }


def _told(event: Row, titles: Titles) -> str:
    what = {False: "tripped", True: "was switched on", None: "changed its power"}[event["in_service"]]
    return f"{titles.of(event['element'])} {what}"
