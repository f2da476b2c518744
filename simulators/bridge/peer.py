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

from flexloop.simulators.bridge.faults import Faults
from flexloop.simulators.bridge.numbering import Numbering
from flexloop.simulators.bridge.wire import MAX_FRAME_BYTES, Wire

Content = TypeVar("Content")
Reader = Callable[[bytes], Sequence[tuple[int | None, Content]]]  # a frame's entries by sequence; raises ValueError

_SLICE_MS = 2  # the longest that the event loop is held up
_TEND_S = 0.02
_JOINING_S = 0.1  # for our subscription to reach a peer that has just connected
_STRAGGLERS_S = 1.0  # for unnumbered answers to a question's other frames, some of which may have been lost
_INSIST_S = 1.0  # the longest between repeats of the last frame
_MAX_BURST = 20_000  # frames at a time, so that a flood cannot hold the run

_log = logging.getLogger("flexloop")


@dataclass(frozen=True)
class Patience:
    timeout_s: float
    start_timeout_s: float


class _Question:
    """Its frames by sequence. An answer to any of them counts, but for a 0 that an earlier question may have caused."""

    def __init__(self, write: Callable[[int], bytes], *, first: bool) -> None:
        self._write, self._first = write, first
        self._frames: dict[int, bytes] = {}
        self.unanswered = 0  # frames

    def frame(self, sequence: int) -> bytes:
        if sequence not in self._frames:
            self._frames[sequence] = self._write(sequence)
        self.unanswered += 1
        return self._frames[sequence]

    def is_answered_by(self, sequence: int | None) -> bool:
        return sequence is None or (sequence in self._frames and (sequence > 0 or self._first))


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
        self.numbering, self.faults = Numbering(), Faults(name)
        self.renew_s = math.inf  # after this time the last frame goes out again
        self.sequence = 0  # the highest so far
        self.waiting = False
        self._question: _Question | None = None
        self.newest: Content | None = None  # the answer, until it is taken
        self._heard_at = self._sent_at = 0.0
        self._renewals = 0  # frames that went out after the answer, and have not been answered themselves
        self._deadline = self._grace_s = 0.0
        self._repeat_at = math.inf
        self._spare = (0, 0)  # a sequence, and how many more answers up to it we have caused ourselves
        self._stream = _Stream()

    def allow_start(self, seconds: float) -> None:
        """Gives the first answer that long, since a peer can be connected and still be starting."""
        self._grace_s = seconds

    def ask(self, write: Callable[[int], bytes]) -> None:
        """Sends the frame that `write` makes for a sequence. `answers` waits for the reply."""
        self._send(self._open(write), self.numbering.question(self.sequence), wanted=1)
        now, timeout_s = time.monotonic(), self.patience.timeout_s
        if now - self._heard_at > timeout_s:  # what a free-running peer said long ago is not its present state
            self.newest = None
        self._deadline = now + max(timeout_s, self._grace_s)
        if self._grace_s > timeout_s:
            self._repeat_at = now + timeout_s

    def tell(self, write: Callable[[int], bytes]) -> None:
        """Sends a last frame. From now on `tend` repeats it often, and nothing is logged."""
        self.faults.is_muted = True
        self._send(self._open(write), self.numbering.farewell(self.sequence), wanted=1)
        self.newest, self._repeat_at, self._grace_s = None, math.inf, 0.0
        self.renew_s = min(self.patience.timeout_s, _INSIST_S)

    def _open(self, write: Callable[[int], bytes]) -> _Question:
        self.listen()
        self._question, self.waiting = _Question(write, first=self._question is None), True
        self._question.unanswered, self._renewals = self._renewals, 0
        return self._question

    def take(self) -> Content | None:
        """The answer; None after a timeout."""
        answer, self.newest = self.newest, None
        return answer

    def drop(self, kind: str, detail: str = "") -> None:
        self.faults.count_dropped(kind, f"dropped {kind}{detail and f' ({detail[:200]})'}")

    def costs(self) -> dict[str, int]:
        return self.faults.costs()

    def listen(self, wait_ms: int = 0) -> None:
        """Reads what has come, and stops at the answer."""
        waiting = self.waiting
        for _ in range(_MAX_BURST):
            if (frame := self.wire.receive(wait_ms)) is None:
                return
            self._sort(frame)
            if waiting and not self.waiting:
                return
            wait_ms = 0

    def expire(self) -> None:
        """Stops waiting if the time is up."""
        if self.waiting and time.monotonic() >= self._deadline:
            self.listen()
            if self.waiting and self.newest is None:  # a free-running peer may have spoken just before we asked
                self.faults.count_timeout(f"no answer within {self.patience.timeout_s:g} s")
            self.waiting, self._grace_s = False, 0.0

    def tend(self) -> None:
        """A publisher loses what it sends before the subscriber is there, so a newcomer gets the last frame again."""
        self.listen()
        now = time.monotonic()
        if self.wire.watch() and self._question:
            self._repeat_at, self._stream = now + _JOINING_S, _Stream()
        for _ in range(self.wire.take_refused()):
            self.drop("an oversized frame")
        if self._question and now >= min(self._repeat_at, self._sent_at + self.renew_s):
            sequences = self.numbering.repeat(self.sequence)
            self._send(self._question, sequences, wanted=0)
            self._renewals = 0 if self.waiting or self.free_running else len(sequences)
        if now >= self._repeat_at:
            self._repeat_at = now + self.patience.timeout_s if self._grace_s and self.waiting else math.inf

    def _send(self, question: _Question, sequences: list[int], *, wanted: int) -> None:
        """Answers beyond the `wanted` ones are our own doing, and are not held against the peer."""
        for sequence in sequences:
            self.wire.send(question.frame(sequence))
        self.sequence = max(self.sequence, *sequences)
        self._sent_at = time.monotonic()
        if len(sequences) > wanted:
            self._spare = self.sequence, self._spare[1] + len(sequences) - wanted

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
            if self._stream.is_news(entries[-1][0], frame):
                return self._accept(None, entries[-1][1])
        elif self.waiting and self._question:
            for sequence, content in reversed(entries):
                if self._question.is_answered_by(sequence):
                    self._repeat_at = math.inf
                    return self._accept(sequence, content)
        return self._drop_old(entries[-1][0])

    def _accept(self, sequence: int | None, content: Content) -> None:
        """Without a sequence, answers to this question's other frames would pass for the next one's: we await them."""
        self.newest, self._heard_at = content, time.monotonic()
        if not (self.waiting and self._question):
            return
        self.numbering.confirm()
        self._question.unanswered -= 1
        if sequence is None and self._question.unanswered > 0:
            self._deadline = min(self._deadline, time.monotonic() + _STRAGGLERS_S)
            return
        self.waiting = False
        if self.sequence > self._spare[0]:  # frames keep their order, so no spare answer is still to come
            self._spare = 0, 0

    def _drop_old(self, sequence: int | None) -> None:
        self._renewals = max(self._renewals - 1, 0)
        up_to, count = self._spare
        if count and (sequence or 0) <= up_to:
            self._spare = up_to, count - 1
        else:
            self.drop("a late or duplicate frame", f"sequence {sequence}, when ours was {self.sequence}")


class _Stream:
    """Tells old frames from new in a sender's own numbering, which starts again when the sender does."""

    def __init__(self) -> None:
        self._newest, self._doubted, self._frame = -1, math.inf, b""

    def is_news(self, sequence: int | None, frame: bytes) -> bool:
        if sequence is None:
            return True
        if frame == self._frame:
            return False
        # A restart shows by a 0, as in VILLASnode, or by a second low number that counts on.
        if 0 < sequence < self._newest and sequence <= self._doubted:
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
            peer.listen(0 if len(waiting) > 1 else _SLICE_MS)
            peer.expire()
        if any(peer.waiting for peer in waiting):
            await asyncio.sleep(0)


async def tend(peers: Collection[Peer[Any]]) -> None:
    """Runs beside the simulation: no stream backs up, and a peer that returns gets its setpoint."""
    while peers:
        for peer in peers:
            peer.tend()
        await asyncio.sleep(_TEND_S)


async def arrival(peer: Peer[Any]) -> None:
    """The start-up wait, while `tend` runs. What is left of it goes to the first answer."""
    began = heard = time.monotonic()
    wire, limit_s, announced = peer.wire, peer.patience.start_timeout_s, False
    # A meter only speaks, so a free-running peer gets a second to subscribe, and no more.
    while not (wire.connected and (wire.subscribed or (peer.free_running and time.monotonic() - heard > 1))):
        heard = heard if wire.connected else time.monotonic()
        if (waited_s := time.monotonic() - began) >= limit_s:
            _log.warning("%s: not there after %g s. The run begins without it.", peer.name, limit_s)
            return
        if waited_s > 2 and not announced:
            announced = True
            _log.warning("%s: waiting up to %g s for it to connect to %s.", peer.name, limit_s, wire.address)
        await asyncio.sleep(_TEND_S)
    peer.allow_start(max(limit_s - (time.monotonic() - began), 0.0))
    await asyncio.sleep(_JOINING_S)


def _reason(error: ValueError) -> str:
    if not isinstance(error, ValidationError):
        return str(error)
    fault = error.errors(include_input=False, include_url=False)[0]
    return ascii(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}".removeprefix(": "))
