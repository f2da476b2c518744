"""What all of flexloop's mosaik simulators share: time, inputs, outputs and records."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, ClassVar

import mosaik_api_v3
import pandas as pd
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.messages import Message, Setpoint, Terminal, parse_message
from flexloop.errors import InputError
from flexloop.physical.area import Area
from flexloop.physical.equipment import Request
from flexloop.simulators.mosaik_360 import mend_scheduler

Inputs = dict[str, dict[str, dict[str, Any]]]


class Adapter(mosaik_api_v3.Simulator):
    """A hybrid simulator with one model. Every input triggers it, and outputs that are not `READINGS` are events.

    An attribute for messages carries a list of them. Rows for the run folder wait for `close_interval`. The output
    `records` carries nothing: a connection from it makes the recorder wait for this simulator.
    """

    MODEL: ClassVar[str]
    PARAMS: ClassVar[tuple[str, ...]]
    INPUTS: ClassVar[tuple[str, ...]] = ("inbox",)
    OUTPUTS: ClassVar[tuple[str, ...]]
    READINGS: ClassVar[tuple[str, ...]] = ()

    def __init__(self) -> None:
        mend_scheduler()
        inputs, events = [*self.INPUTS, "tick"], [*self.OUTPUTS, "records"]
        model = {
            "public": True,
            "params": list(self.PARAMS),
            "attrs": [*inputs, *events, *self.READINGS],
            "trigger": inputs,
            "non-persistent": events,
        }
        meta: Any = {"type": "hybrid", "models": {self.MODEL: model}, "extra_methods": ["close_interval", "restore"]}
        super().__init__(meta)  # type: ignore[no-untyped-call]
        self._readings: dict[str, dict[str, Any]] = defaultdict(lambda: dict.fromkeys(self.READINGS))
        self._events: dict[str, dict[str, Any]] = defaultdict(dict)
        self._records: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._interval = -1

    def init(  # type: ignore[override]
        self,
        sid: str,
        time_resolution: float = 1.0,
        interval_s: float = 900.0,
        start: str | None = None,
        first_step: int = 0,
        realtime: bool = False,
        in_process: bool = False,
        horizon: int = 1,
        steps: int | None = None,
    ) -> Any:
        """`start` is the time of step 0 on the profiles' clock, in ISO format; without it, their first row.

        mosaik's time 0 is the start of `first_step`. With `realtime`, what can be prepared is, however long it takes.
        `in_process` is for flexloop's own worlds: messages, which are immutable, then stay objects in place of JSON.
        With a `horizon`, grids and DSOs give an outlook over so many intervals, up to the last of the run's `steps`.
        """
        self._realtime, self._origin_ms = realtime, first_step * milliseconds(interval_s)
        self._in_process = in_process
        self._sid, self._tick_ms = sid, milliseconds(time_resolution)
        self._clock = Clock(milliseconds(interval_s), None if start is None else pd.Timestamp(start), horizon, steps)
        if self._tick_ms < 1 or self._clock.interval_ms < 1 or self._clock.interval_ms % self._tick_ms:
            raise InputError(
                f"{sid}: interval_s ({interval_s}) must be a multiple of the world's time_resolution "
                f"({time_resolution}), and that at least 0.001."
            )
        return self.meta

    def _entity(self, num: int, eid: str) -> list[Any]:
        if num != 1 or eid in self._readings:
            raise InputError(f"{self._sid}: there can be only one {self.MODEL} called {eid!r}.")
        self._readings[eid] = dict.fromkeys(self.READINGS)
        return [{"eid": eid, "type": self.MODEL}]

    def _begin(self, time: int) -> int:
        """Starts a step, and returns its time in milliseconds."""
        self._events.clear()
        time_ms = self._origin_ms + time * self._tick_ms
        if (step := self._clock.step(time_ms)) != self._interval:  # in a world without a recorder, nobody took them
            self._interval = step
            self._records.clear()
        return time_ms

    def _tick(self, time_ms: int | None) -> int | None:
        """The first step at or after a time."""
        return None if time_ms is None else -((self._origin_ms - time_ms) // self._tick_ms)

    def _send(self, eid: str, attr: str, messages: Iterable[BaseModel | dict[str, Any] | None]) -> None:
        """With nothing to send the attribute is left out, which is what ends a same-time loop."""
        if data := [one for one in messages if one]:
            self._events[eid][attr] = data if self._in_process else to_jsonable_python(data)

    def _record(self, table: str, rows: Iterable[dict[str, Any]]) -> None:
        self._records[table] += rows

    def _record_final(self, end_ms: int) -> None:
        """Records what is known only at an interval's end."""

    def close_interval(self, end_ms: int) -> dict[str, Any]:
        """The interval's records by table, and the state to resume from."""
        self._record_final(end_ms)
        records, self._records = dict(self._records), defaultdict(list)
        closed = {"records": records, "state": self.save()}
        return closed if self._in_process else dict(to_jsonable_python(closed, inf_nan_mode="constants"))

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        """Gives the time of the next step. One that has to wait is a generator, and yields what it awaits."""
        raise NotImplementedError

    def finalize(self) -> None:
        """Frees what the simulator holds."""

    def save(self) -> Any:
        """The state between two intervals, as JSON in which messages may stand for themselves."""

    def restore(self, state: Any) -> None:
        """Takes up a saved state, before the first step."""

    def get_data(self, outputs: dict[str, list[str]]) -> Any:
        data = {}
        for eid, attrs in outputs.items():
            known = self._readings[eid] | self._events.get(eid, {})
            data[eid] = {attr: known[attr] for attr in attrs if attr in known}
        return data


def values(inputs: Inputs, eid: str, attr: str) -> list[Any]:
    """What has come in on an attribute, in an order that does not depend on who finished first."""
    if not (sources := eid in inputs and inputs[eid].get(attr)):
        return []
    return [value for _, value in sorted(sources.items()) if value]


def feed(area: Area, inputs: Inputs, eid: str) -> None:
    """Hands a grid what devices and other simulators have for it."""
    for overrides in values(inputs, eid, "overrides"):
        area.override(overrides)
    for request in values(inputs, eid, "requests"):
        area.take_up(Request.model_validate(request))
    for powers in values(inputs, eid, "measured"):
        area.measure(powers)


def inbox(inputs: Inputs, eid: str) -> list[Any]:
    """Messages as they came: objects, or their JSON form."""
    return [message for messages in values(inputs, eid, "inbox") for message in messages]


def received(inputs: Inputs, eid: str) -> list[Message]:
    return [parse_message(one) if isinstance(one, dict) else one for one in inbox(inputs, eid)]


def received_by_dso(inputs: Inputs) -> dict[str, list[Setpoint | Terminal]]:
    """What has come for DSOs, by the name in each message, whichever entity's input brought it."""
    messages = defaultdict(list)
    for message in (message for eid in inputs for message in received(inputs, eid)):
        if isinstance(message, Setpoint | Terminal):
            messages[message.dso].append(message)
    return messages
