"""The frames around the agents' messages: `python -m flexloop.simulators.bridge.envelopes` prints their JSON Schema."""

import json
from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from flexloop.agents.messages import (
    Exchange,
    Injections,
    Measurement,
    Message,
    Offer,
    PlantSetpoints,
    Setpoint,
    Terminal,
)
from flexloop.simulators.bridge.peer import Peer

_Count = Annotated[int, Field(ge=0, lt=2**63)]
_Asked = Annotated[Offer | Measurement | Setpoint | Terminal | Injections, Field(discriminator="kind")]
_Answered = Annotated[Offer | Measurement | Setpoint | PlantSetpoints | Exchange, Field(discriminator="kind")]


class _Envelope(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    version: Literal[1] = 1


class Request(_Envelope):
    """From flexloop to an external controller, DSO or HV grid."""

    sequence: _Count
    """Grows with each request. One that comes twice is the same request, and is to be answered again."""
    time_ms: _Count
    """Simulated time since the run began."""
    messages: list[_Asked]
    end: bool = False
    """The run is over, whatever the reason. This request needs no answer."""


class Answer(_Envelope):
    """To flexloop: one for each request, even if there is nothing to say."""

    sequence: _Count
    """The request's. flexloop gives each message in the answer this sequence, and the request's time."""
    messages: Annotated[list[_Answered], Field(max_length=10_000)] = []
    wake_ms: _Count | None = None
    """From a DSO: the simulated time at which it wants a request, even if nothing else has happened."""


def read_answer(frame: bytes) -> list[tuple[int | None, Answer]]:
    """A peer's clock and numbering are not trusted: a restart or a slip would block all its later messages."""
    answer = Answer.model_validate_json(frame, strict=True)
    messages = [message.model_copy(update={"sequence": answer.sequence}) for message in answer.messages]
    return [(answer.sequence, answer.model_copy(update={"messages": messages}))]


def request(sequence: int, time_ms: int, messages: Iterable[Message], *, end: bool = False) -> bytes:
    fields = {"sequence": sequence, "time_ms": time_ms, "messages": list(messages), "end": end}
    return Request.model_validate(fields).model_dump_json().encode()


class Partner:
    """A peer that speaks the agents' messages."""

    def __init__(self, peer: Peer[Answer]) -> None:
        self.peer = peer
        self.farewell: list[Message] = []  # goes out with the end of the run
        self._time_ms = 0

    def ask(self, time_ms: int, messages: Iterable[Message]) -> None:
        self._time_ms = time_ms
        self.peer.ask(lambda sequence: request(sequence, time_ms, messages))

    def end(self) -> None:
        self.peer.tell(lambda sequence: request(sequence, self._time_ms, self.farewell, end=True))

    def refuse(self, message: Message, reason: str = "") -> None:
        self.peer.drop(f"a message of kind {message.kind!r}", ascii(reason or "this peer does not send that kind"))


def schema() -> str:
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "A frame of flexloop's messages"}
    body = TypeAdapter(Request | Answer).json_schema()
    for definition in body["$defs"].values():
        if "kind" in definition["properties"]:  # it has a default in Python, but tells messages apart on the wire
            definition["required"].append("kind")
    return json.dumps(head | body, indent=1, sort_keys=True) + "\n"


if __name__ == "__main__":
    print(schema(), end="")
