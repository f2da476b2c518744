"""Collects all simulators' records, and closes each interval in its last millisecond."""

from collections.abc import Awaitable, Callable
from typing import Any, Protocol

from flexloop.simulators.adapter import Adapter, Inputs, values

_EID = "recorder"


class Sink(Protocol):
    def add(self, time_ms: int, table: str, rows: list[dict[str, Any]]) -> None: ...

    def close_interval(self, step: int, states: dict[str, Any]) -> None: ...


class RecorderSimulator(Adapter):
    """Model `Recorder(sink, save)`. It belongs outside the loop's group, so that it steps once the loop has ended.

    All others wait for it before the next interval, so `save` finds them at rest.
    """

    MODEL = "Recorder"
    PARAMS = ("sink", "save")
    OUTPUTS = ()

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        self._sink: Sink = params["sink"]
        self._save: Callable[[], Awaitable[dict[str, Any]]] = params["save"]
        return self._entity(num, _EID)

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        now = self._begin(time)
        for records in values(inputs, _EID, "inbox"):
            for table, rows in records.items():
                self._sink.add(now, table, rows)
        if now + self._tick_ms == self._clock.next_start_ms(now):
            self._sink.close_interval(self._clock.step(now), (yield self._save()))
        return self._tick(self._clock.next_start_ms(now + self._tick_ms) - self._tick_ms)
