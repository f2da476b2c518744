"""Simulated time: whole milliseconds since the run began."""

from dataclasses import dataclass

import pandas as pd

from flexloop.grid.profiles import Profiles, Schedule
from flexloop.grid.units import Units


def milliseconds(seconds: float) -> int:
    return round(seconds * 1000)


@dataclass(frozen=True)
class Clock:
    interval_ms: int
    start: pd.Timestamp | None = None  # on the profiles' clock; None is their first row
    horizon: int = 1
    steps: int | None = None  # of the run; nobody looks beyond its end

    def in_view(self, step: int) -> int:
        """How many intervals the horizon spans from this one on."""
        return self.horizon if self.steps is None else max(min(self.horizon, self.steps - step), 1)

    def step(self, time_ms: int) -> int:
        return time_ms // self.interval_ms

    def next_start_ms(self, time_ms: int) -> int:
        return (self.step(time_ms) + 1) * self.interval_ms

    def patience_ms(self, seconds: float | None) -> int:
        """How long old data counts: as set, or else four intervals and at least a minute."""
        return max(4 * self.interval_ms, 60_000) if seconds is None else milliseconds(seconds)

    def schedule(self, units: Units, profiles: Profiles | None) -> Schedule:
        return Schedule(units, profiles, self.start, self.interval_ms / 1000)
