"""Starting each interval, in real time on the wall clock.

mosaik's own real-time mode fails together with groups, so the recorder, outside the loop, awaits absolute deadlines.
"""

import asyncio
import time as wall
from typing import Literal

from pydantic import Field

from flexloop.settings import Settings


class Realtime(Settings):
    """Paces the run to the wall clock. Without this table it runs as fast as it can."""

    speed: float = Field(default=1.0, gt=0, le=1e9)
    """Simulated seconds per wall second."""
    on_miss: Literal["continue", "stop"] = "continue"
    """After an interval whose work outlasts it: go on and catch up, or end the run."""


class Pace:
    """Maps simulated time to the wall clock, from the first wait on. Without a speed nothing ever waits."""

    def __init__(self, speed: float | None) -> None:
        self._speed = speed
        self._origin: float | None = None
        self._began = self._woken = wall.perf_counter()
        self._waited = 0.0
        self.lateness_ms: float | None = None

    @property
    def is_real_time(self) -> bool:
        return self._speed is not None

    def behind_s(self, time_ms: int) -> float:
        """How long ago a simulated time was due; negative if it is still to come."""
        if self._speed is None:
            return 0.0
        if self._origin is None:
            self._origin = wall.perf_counter() - time_ms / 1000 / self._speed
        return wall.perf_counter() - self._origin - time_ms / 1000 / self._speed

    async def wait(self, time_ms: int) -> None:
        """Several may wait at once, and that time counts once."""
        started = wall.perf_counter()
        while (early := -self.behind_s(time_ms)) > 0:
            await asyncio.sleep(early)
        started, self._woken = max(started, self._woken), wall.perf_counter()
        self._waited += self._woken - started

    async def begin_interval(self, time_ms: int) -> None:
        await self.wait(time_ms)
        self.lateness_ms = None if self._speed is None else 1000 * self.behind_s(time_ms)
        self._began, self._waited = wall.perf_counter(), 0.0

    @property
    def worked_ms(self) -> float:
        """Wall time since the interval began, less that spent waiting for the clock."""
        return 1000 * (wall.perf_counter() - self._began - self._waited)
