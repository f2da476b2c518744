"""A run's figures, from its table of steps."""

from typing import Any

import pandas as pd

from flexloop.results.tables import FORMAT

STAGES = ("regions_ms", "decision_ms", "grid_ms", "wall_ms", "lateness_ms")
_NOT_SUMS = (
    "format",
    "complete",
    "steps_planned",
    "max_time_to_clear_s",
    "mean_iterations",
    "max_iterations",
    "timings",
)


def summarise(steps: pd.DataFrame, planned: int, interval_s: float) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "complete": len(steps) == planned,
        "steps": len(steps),
        "steps_planned": planned,
        "steps_violated": int(steps.violated.sum()),
        "steps_violated_uncontrolled": int(steps.violated_uncontrolled.sum()),
        "steps_not_converged": int(steps.converged.eq(False).sum()),
        "steps_mv_violated": int((steps.dsos_violated > 0).sum()),
        "steps_time_limit": int((steps.status == "time limit").sum()),
        "steps_insecure": None if len(steps) and steps.insecure.isna().all() else int(steps.insecure.eq(True).sum()),
        "violation_s": float(steps.violation_s.sum()),
        "max_time_to_clear_s": _number(steps.time_to_clear_s.max()),
        # The first release kept only each interval's final power, and neither of the next two.
        "curtailed_mwh": float(steps.curtailed_mwh.fillna(steps.curtailed_mw * interval_s / 3600).sum()),
        "reactive_mvarh": _number(steps.reactive_mvarh.sum(skipna=False)),
        "unserved_mwh": _number(steps.unserved_mwh.sum(skipna=False)),
        "tap_moves": int(steps.tap_moves.sum()),
        "shunt_moves": int(steps.shunt_moves.sum()),
        "cost": float(steps.cost.sum()),
        "marginal_payment": _number(steps.marginal_payment.sum(skipna=False)),
        "mean_iterations": _number(steps.iterations.mean()),
        "max_iterations": int(steps.iterations.max()) if len(steps) else 0,
        "deadline_misses": int(steps.deadline_missed.eq(True).sum()),
        "timeouts": int(steps.timeouts.sum()),
        "frames_dropped": int(steps.frames_dropped.sum()),
        "timings": {stage: _spread(steps[stage]) for stage in STAGES if steps[stage].notna().any()},
    }


def so_far(earlier: dict[str, Any], latest: dict[str, Any]) -> dict[str, Any]:
    """The summary of a run under way, kept up without reading it again. What is not a sum waits for the end."""
    pairs = {key: (earlier[key], latest[key]) for key in latest if key not in _NOT_SUMS}
    sums = {key: None if None in pair else sum(pair) for key, pair in pairs.items()}
    return latest | dict.fromkeys(_NOT_SUMS[3:]) | sums | {"complete": False, "timings": {}}


def _spread(values: pd.Series) -> dict[str, float]:
    return {"p50": float(values.quantile(0.5)), "p99": float(values.quantile(0.99)), "max": float(values.max())}


def _number(value: float) -> float | None:
    return None if pd.isna(value) else float(value)
