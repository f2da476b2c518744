"""Closes each interval in its last millisecond."""

from collections.abc import Awaitable, Callable
from typing import Any

from flexloop.simulators.adapter import Adapter, Inputs

_EID = "recorder"


class RecorderSimulator(Adapter):
    """Model `Recorder(close)`. It belongs outside the loop's group, so that it steps once the loop has ended.

    Those that are connected to it wait for it before the next interval, so `close(step)` finds them at rest.
    """

    MODEL = "Recorder"
    PARAMS = ("close",)
    OUTPUTS = ()

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        self._close: Callable[[int], Awaitable[None]] = params["close"]
        return self._entity(num, _EID)

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        now = self._begin(time)
        if now + self._tick_ms == self._clock.next_start_ms(now):
            yield self._close(self._clock.step(now))
        return self._tick(self._clock.next_start_ms(now + self._tick_ms) - self._tick_ms)
