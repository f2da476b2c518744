"""Asking someone outside, who may be slow, absent, restarted or wrong."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import zmq
from pydantic import ValidationError

from flexloop.simulators.bridge.wire import MAX_FRAME_BYTES, Wire

Content = TypeVar("Content")
Reader = Callable[[bytes], Sequence[tuple[int | None, Content]]]  # a frame's entries by sequence; raises ValueError

_SLICE_MS = 2  # the longest that the event loop is held up
_TEND_S = 0.02
_JOINING_S = 0.1  # for our subscription to reach a peer that has just connected
_MAX_BURST = 20_000  # frames at a time, so that a flood cannot hold the run

_log = logging.getLogger("flexloop")


@dataclass(frozen=True)
class Patience:
    timeout_s: float
    start_timeout_s: float


class Peer(Generic[Content]):
    """One question is open at a time, and only its answer counts. A `free_running` peer's newest frame counts."""

    def __init__(
        self,
        name: str,
        wire: Wire,
        patience: Patience,
        read: Reader[Content],
        *,
        free_running: bool = False,
        max_bytes: int = MAX_FRAME_BYTES,
    ) -> None:
        self.name, self.wire, self.patience, self.free_running = name, wire, patience, free_running
        self._read, self._max_bytes = read, max_bytes
        self.sequence = 0
        self.waiting = False
        self._question: bytes | None = None
        self._answer: Content | None = None
        self._deadline = self._grace_s = 0.0
        self._repeat_at = math.inf
        self._repeated = (0, 0)  # a sequence, and how many more answers to it we have caused ourselves
        self._stream = _Stream()
        self._timeouts = self._dropped = 0
        self._told: set[str] = set()

    def ask(self, write: Callable[[int], bytes]) -> None:
        """Sends the frame that `write` makes for the next sequence. `answers` waits for the reply."""
        self._listen()
        self.sequence += 1
        self._question, self.waiting = write(self.sequence), True
        self.wire.send(self._question)
        now, timeout_s = time.monotonic(), self.patience.timeout_s
        self._deadline = now + max(timeout_s, self._grace_s)
        if self._grace_s > timeout_s:  # a peer can be connected and still be starting
            self._repeat_at = now + timeout_s

    def tell(self, write: Callable[[int], bytes]) -> None:
        """Sends a last frame, which needs no answer."""
        self.wire.send(write(self.sequence + 1))

    def take(self) -> Content | None:
        """The answer; None after a timeout."""
        answer, self._answer = self._answer, None
        return answer

    def drop(self, kind: str, detail: str = "") -> None:
        self._dropped += 1
        self._warn(kind, f"dropped {kind}{detail and f' ({detail[:200]})'}")

    def costs(self) -> dict[str, int]:
        """The counts since the last call."""
        counts = {"timeouts": self._timeouts, "frames_dropped": self._dropped}
        self._timeouts = self._dropped = 0
        return counts

    def _warn(self, kind: str, text: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            _log.warning("%s: %s. Further ones are only counted.", self.name, text)

    def _listen(self, wait_ms: int = 0) -> None:
        """Reads what has come, and stops at the answer."""
        waiting = self.waiting
        for _ in range(_MAX_BURST):
            if (frame := self.wire.receive(wait_ms)) is None:
                return
            self._sort(frame)
            if waiting and not self.waiting:
                return
            wait_ms = 0

    def _sort(self, frame: bytes) -> None:
        if self._grace_s and self.waiting:  # whatever it says, it has started
            self._grace_s, self._deadline = 0.0, min(self._deadline, time.monotonic() + self.patience.timeout_s)
        if len(frame) > self._max_bytes:
            return self.drop("an oversized frame")
        try:
            entries = self._read(frame)
        except ValueError as error:
            return self.drop("a malformed frame", _reason(error))
        if self.free_running:
            if not self._stream.is_news(entries[-1][0], frame):
                return self._drop_old(entries[-1][0])
            self._answer, self.waiting = entries[-1][1], False
            return None
        for sequence, content in reversed(entries):
            if self.waiting and sequence in (self.sequence, None):
                self._answer, self.waiting, self._repeat_at = content, False, math.inf
                return None
        return self._drop_old(entries[-1][0])

    def _drop_old(self, sequence: int | None) -> None:
        repeated, owed = self._repeated
        if owed and sequence in (repeated, None):
            self._repeated = repeated, owed - 1
        else:
            self.drop("a late or duplicate frame", f"sequence {sequence}, when ours was {self.sequence}")

    def _tend(self) -> None:
        """A publisher loses what it sends before the subscriber is there, so a newcomer gets the last frame again."""
        self._listen()
        now = time.monotonic()
        if self.wire.watch() and self._question:
            self._repeat_at, self._stream = now + _JOINING_S, _Stream()
        while self.wire.refused:
            self.wire.refused -= 1
            self.drop("an oversized frame")
        if self._question and now >= self._repeat_at:
            self.wire.send(self._question)
            self._repeat_at = now + self.patience.timeout_s if self._grace_s and self.waiting else math.inf
            self._repeated = self.sequence, self._repeated[1] * (self._repeated[0] == self.sequence) + 1

    def _expire(self) -> None:
        if self.waiting and time.monotonic() >= self._deadline:
            self._listen()
            if self.waiting and self._answer is None:  # a free-running peer may have spoken before we asked
                self._timeouts += 1
                self._warn("timeout", f"no answer within {self.patience.timeout_s:g} s")
            self.waiting, self._grace_s = False, 0.0


class _Stream:
    """Tells old frames from new in a sender's own numbering, which starts again when the sender does."""

    def __init__(self) -> None:
        self._newest, self._doubted, self._frame = -1, math.inf, b""

    def is_news(self, sequence: int | None, frame: bytes) -> bool:
        if sequence is None:
            return True
        if frame == self._frame:
            return False
        if sequence < self._newest and sequence <= self._doubted:  # a second one that counts on shows a restart
            self._doubted = sequence
            return False
        self._newest, self._doubted, self._frame = sequence, math.inf, frame
        return True


async def answers(peers: Collection[Peer[Any]]) -> None:
    """Waits until each peer that was asked has answered or timed out.

    It polls in short slices: that is as quick as a blocking socket, and needs no selector, which Windows' loop lacks.
    """
    while waiting := [peer for peer in peers if peer.waiting]:
        if len(waiting) > 1:
            zmq.zmq_poll([(peer.wire.inbound, zmq.POLLIN) for peer in waiting], _SLICE_MS)
        for peer in waiting:
            peer._listen(0 if len(waiting) > 1 else _SLICE_MS)
            peer._expire()
        if any(peer.waiting for peer in waiting):
            await asyncio.sleep(0)


async def tend(peers: Collection[Peer[Any]]) -> None:
    """Runs beside the simulation: no stream backs up, and a peer that returns gets its setpoint."""
    while peers:
        for peer in peers:
            peer._tend()
        await asyncio.sleep(_TEND_S)


async def arrival(peer: Peer[Any]) -> None:
    """The start-up wait, while `tend` runs. What is left of it goes to the first answer."""
    began = heard = time.monotonic()
    wire, limit_s = peer.wire, peer.patience.start_timeout_s
    # A meter only speaks, so a free-running peer gets a second to subscribe, and no more.
    while not (wire.connected and (wire.subscribed or (peer.free_running and time.monotonic() - heard > 1))):
        heard = heard if wire.connected else time.monotonic()
        if (waited_s := time.monotonic() - began) >= limit_s:
            _log.warning("%s: not there after %g s. The run begins without it.", peer.name, limit_s)
            return
        if waited_s > 2 and "absent" not in peer._told:
            peer._told.add("absent")
            _log.warning("%s: waiting up to %g s for it to connect to %s.", peer.name, limit_s, wire.address)
        await asyncio.sleep(_TEND_S)
    peer._grace_s = max(limit_s - (time.monotonic() - began), 0.0)
    await asyncio.sleep(_JOINING_S)


def _reason(error: ValueError) -> str:
    if not isinstance(error, ValidationError):
        return str(error)
    fault = error.errors(include_input=False, include_url=False)[0]
    return ascii(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}".removeprefix(": "))
