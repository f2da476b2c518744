"""Where the time to clear a violation went."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from flexloop.arrays import Floats
from flexloop.results.folder import RunFolder, manifest_of

PARTS = "Measurement", "Computing", "Setpoint", "Response", "Repeats"
_MAX_VIOLATIONS = 12

Row = dict[str, Any]


def clearings(run: RunFolder, episodes: Sequence[Row], moving: Floats) -> list[Row]:
    """The longest HV violations in their order, each with the seconds of its `PARTS`. `moving` has spans."""
    longest = sorted((one for one in episodes if one["grids"] == "HV"), key=lambda one: -one["seconds"])
    interval_s, rows = run.scenario["time"]["interval_s"], []
    for one in sorted(longest[:_MAX_VIOLATIONS], key=lambda one: one["begin_s"]):
        messages = run.table("messages", list(range(one["step"], int(one["end_s"] // interval_s) + 1)))
        if len(messages):
            rows.append(one | {"parts": _parts(run, messages, one["begin_s"], one["end_s"], moving)})
    return rows


def _parts(run: RunFolder, messages: pd.DataFrame, begin_s: float, end_s: float, moving: Floats) -> list[float]:
    """Up to the first setpoints' arrival, each part waits for the one before. Then units respond, or nothing moves."""
    delay_s = run.scenario["response"]["delay_s"]
    measured_s = messages.arrived_s[(messages.kind == "measurement") & (messages.sent_s >= begin_s)].min()
    orders = messages[messages.kind.isin(["setpoint", "plants"])]
    is_passed_on = orders.dso.isin([name for own in manifest_of(run)["below"].values() for name in own])
    sent_s = orders.sent_s[~is_passed_on & (orders.sent_s >= measured_s)].min()
    arrived_s = np.fmax(sent_s, orders.arrived_s[orders.sent_s == sent_s].max())
    for _ in manifest_of(run)["below"]:
        arrived_s = np.fmax(arrived_s, orders.arrived_s[is_passed_on & orders.sent_s.between(sent_s, arrived_s)].max())
    # It may end before a new order has left, by those that are under way.
    later = [sent_s, arrived_s, arrived_s + delay_s] if sent_s < end_s else [measured_s] * 3
    edges = np.fmin([begin_s, measured_s, *later], end_s)
    *waits, response_s = np.diff(edges).tolist()
    moved_s = float(np.diff(moving.clip(edges[-1], end_s)).sum())
    return [*waits, response_s + moved_s, float(end_s - edges[-1] - moved_s)]
