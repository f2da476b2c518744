"""Communication links in mosaik."""

from typing import Any

from flexloop.physical.links import Channel, Links, fields
from flexloop.simulators.adapter import Adapter, Inputs, inbox
from flexloop.simulators.params import as_settings

_EID = "link"


class LinkSimulator(Adapter):
    """Model `Link(settings=None)`, for one direction. It queues, as mosaik keeps only one value per time and port.

    `observer` is for flexloop's live page: it is called with the messages sent, and their rows and those of repeats.
    """

    MODEL = "Link"
    PARAMS = ("settings", "observer")
    OUTPUTS = ("arrivals",)

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        self._channel = Channel(as_settings(Links, params.get("settings")))
        self._observer = params.get("observer")
        return self._entity(num, _EID)

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int | None:
        now = self._begin(time)
        messages = inbox(inputs, _EID)
        rows = [*(self._channel.send(one, now) for one in messages), *self._channel.repeat(now)]
        self._record("messages", rows)
        if self._observer and rows:
            self._observer(messages, rows)
        self._record("contents", [_content(one) for one in map(fields, messages) if one["kind"] != "measurement"])
        self._send(_EID, "arrivals", self._channel.arrivals(now))
        return self._tick(self._channel.next_ms)

    def save(self) -> Any:
        return self._channel.save()

    def restore(self, state: Any) -> None:
        self._channel.restore(state)


def _content(message: dict[str, Any]) -> dict[str, Any]:
    return message | {"slices": [fields(one) for one in message["slices"]]} if "slices" in message else message
