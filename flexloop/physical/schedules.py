"""Whether a schedule on forecasts held. A correction can replace its state in the same instant, unjudged."""

from collections.abc import Mapping, Sequence
from typing import Any

Applied = Mapping[str, int | None]  # the sequence of the order in force at each party; None if it does not say


class Stages:
    """An interval's states of the HV grid, by the orders in force. Of equal ones at one instant, the last counts."""

    def __init__(self) -> None:
        self._stages: list[dict[str, Any]] = []

    def enter(self, time_ms: int, applied: Applied, is_violated: bool) -> None:
        if self._stages and (self._stages[-1]["time_ms"], self._stages[-1]["applied"]) == (time_ms, applied):
            self._stages.pop()
        self._stages.append({"time_ms": time_ms, "applied": applied, "violated": is_violated})

    def take(self) -> list[dict[str, Any]]:
        stages, self._stages = self._stages, []
        return stages


def has_failed(schedule: Mapping[str, Any] | None, stages: Sequence[Mapping[str, Any]]) -> bool:
    """By the first state that shows all of the schedule, or else by the last one before a correction."""
    if not schedule:
        return False
    is_violated = False
    for stage in stages:
        applied = {party: sequence for party, sequence in stage["applied"].items() if sequence is not None}
        if schedule["correction"] and max(applied.values()) >= schedule["correction"]:
            break
        is_violated = stage["violated"]
        if all(applied[party] >= schedule["sequence"] for party in applied.keys() & schedule["parties"]):
            break
    return is_violated
