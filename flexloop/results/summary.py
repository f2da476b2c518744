"""A run's figures, from its table of steps. None is a figure that is not known."""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from flexloop.arrays import Floats
from flexloop.grid.tables import numbers
from flexloop.results.migrations import completed_steps, worst
from flexloop.results.tables import FORMAT
from flexloop.results.verdict import judge

Summary = dict[str, Any]

STAGES = ("regions_ms", "decision_ms", "grid_ms", "wall_ms", "lateness_ms")
_TIMES = (
    *("violation_s", "mv_violation_s", "insecure_s", "breach_s", "unsupplied_s", "unmeasured_s", "tolerated_s"),
    *("violation_s_uncontrolled", "insecure_s_uncontrolled"),
)
_SUMS = (
    *("shed_mwh", "raised_mwh", "redispatch_mwh", "storage_mwh", "reactive_mvarh", "losses_mwh", "unserved_mwh"),
    *("redispatch_up_mwh", "redispatch_down_mwh", "demand_change_mwh", "losses_change_mwh", "balancing_mwh"),
    *("curtailed_for_dsos_mwh", "curtailed_for_tso_mwh", "marginal_payment"),
)
_LOWER_BOUNDS = (
    *_TIMES,
    "steps_insecure",
    "steps_insecure_uncontrolled",
    "steps_schedule_failed",
    "steps_mv_violated_uncontrolled",
)
_EXTREMES = {"max_time_to_clear_s": max, "max_iterations": max, "outages_tried": min, "outages_left_out": max}
_NOT_SUMMED = {"format", "complete", "steps_planned", "open_violation_s", "mean_iterations", "timings", "verdict"}
_MAX_WAITING = 200  # rows


def summarise(steps: pd.DataFrame, planned: int, interval_s: float) -> Summary:
    completed = completed_steps(steps, interval_s)

    def column(name: str, otherwise: float = np.nan) -> Floats:
        return completed[name] if name in completed else numbers(steps, name, otherwise)

    def count(name: str) -> int:
        return int((column(name) > 0).sum())

    lengths_s = np.append(column("time_to_clear_s"), column("open_violation_s"))
    summary: Summary = {
        "format": FORMAT,
        "complete": len(steps) == planned,
        "steps": len(steps),
        "steps_planned": planned,
        "steps_violated": count("violated"),
        "steps_violated_uncontrolled": count("violated_uncontrolled"),
        "steps_unknown": int(np.isnan(column("violated")).sum()),
        "steps_not_converged": int((column("converged") == 0).sum()),
        "steps_mv_violated": count("dsos_violated"),
        "steps_mv_violated_uncontrolled": _whole(_at_least(column("mv_violated_uncontrolled"))),
        "steps_time_limit": int((steps.status == "time limit").sum()) if "status" in steps else 0,
        "steps_insecure": _whole(_at_least(column("insecure"))),
        "steps_insecure_uncontrolled": _whole(_at_least(column("insecure_uncontrolled"))),
        "steps_schedule_failed": _whole(_at_least(column("schedule_failed"))),
        "outages_tried": _whole(np.fmin.reduce(column("outages_tried_worst"), initial=np.nan)),
        "outages_left_out": _whole(np.fmax.reduce(column("outages_left_out_worst"), initial=np.nan)),
        **{name: _at_least(column(name)) for name in _TIMES},
        "max_time_to_clear_s": _number(np.fmax.reduce(lengths_s[lengths_s > 0], initial=np.nan)),
        "open_violation_s": float(column("open_violation_s")[-1:].sum()),
        "curtailed_mwh": float(np.nansum(column("curtailed_mwh"))),
        **{name: _number(column(name).sum()) for name in _SUMS},
        **{name: int(column(name, 0).sum()) for name in ("tap_moves", "shunt_moves")},
        "cost": float(column("cost", 0).sum()),
        "mean_iterations": float(column("iterations", 0).mean()) if len(steps) else None,
        "max_iterations": int(column("iterations", 0).max(initial=0)),
        "deadline_misses": count("deadline_missed"),
        **{name: int(column(name, 0).sum()) for name in ("timeouts", "frames_dropped")},
        "timings": {stage: _spread(ms) for stage in STAGES if np.isfinite(ms := column(stage)).any()},
    }
    return summary | {"verdict": judge(summary).word}


def so_far(earlier: Summary, latest: Summary) -> Summary:
    """The summary of a run under way, kept up without reading it again. Means and timings wait for the end."""
    summary: Summary = latest | {"complete": False, "mean_iterations": None, "timings": {}}
    for key in latest.keys() - _NOT_SUMMED:
        known = [one[key] for one in (earlier, latest) if one[key] is not None]
        if key in _EXTREMES:
            summary[key] = _EXTREMES[key](known, default=None)
        else:
            summary[key] = sum(known) if len(known) == 2 or (key in _LOWER_BOUNDS and any(known)) else None
    return summary | {"verdict": judge(summary).word}


class Tally:
    """The summary so far, for those who watch a run. Rows are summed only when it is asked for, or many wait."""

    def __init__(self, earlier: Summary, interval_s: float) -> None:
        self._summary, self._interval_s, self._waiting = earlier, interval_s, list[Mapping[str, Any]]()
        self._lock = threading.RLock()  # a terminal is drawn on a thread of its own

    def add(self, row: Mapping[str, Any]) -> None:
        with self._lock:
            self._waiting.append(row)
            if len(self._waiting) >= _MAX_WAITING:
                self.summary()

    def summary(self) -> Summary:
        with self._lock:
            if self._waiting:
                planned = self._summary["steps_planned"]
                summary = so_far(self._summary, summarise(pd.DataFrame(self._waiting), planned, self._interval_s))
                self._summary, self._waiting = summary | {"complete": summary["steps"] == planned}, []
            return self._summary


def extreme(rows: pd.DataFrame, figure: str) -> float:
    """The worst value of all these intervals; NaN if there is none."""
    return float((np.fmin if "_min_" in figure else np.fmax).reduce(worst(rows, figure), initial=np.nan))


def _at_least(values: Floats) -> float | None:
    """What is known of a sum of times or counts. Where a part is not known, 0 would be a guess."""
    return float(np.nansum(values)) or _number(values.sum())


def _spread(values: Floats) -> dict[str, float]:
    return dict(zip(("p50", "p99", "max"), np.nanquantile(values, [0.5, 0.99, 1]).tolist(), strict=True))


def _number(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _whole(value: float | None) -> int | None:
    return None if value is None or np.isnan(value) else int(value)
