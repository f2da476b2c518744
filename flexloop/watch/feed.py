"""What the loop hands to the live page, and when the page may show it.

Within an interval the loop runs ahead of the wall clock. So what it hands over is held back until it is due.
"""

import heapq
import itertools
import math
import time as wall
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from flexloop.agents.clock import milliseconds
from flexloop.physical.links import Packet
from flexloop.results.ledger import Row

_MAX_WAITING = 100_000  # far more than comes between two looks; it only bounds the memory if nobody looks any more


class Sent(NamedTuple):
    row: Row  # of the run's `messages` table
    packet: Packet | None  # None for a repeat


class Arrived(NamedTuple):
    row: Row


class Closed(NamedTuple):
    row: Row  # of the run's `steps` table


Event = Sent | Arrived | Closed


class _Traffic(NamedTuple):
    packets: Sequence[Packet]
    rows: Sequence[Row]


class Feed:
    """`on_traffic` and `on_interval` are for the loop, and take no lock. All else is for one other thread.

    `behind_s` is the pacer's, and `speed` is None for a run that is not paced.
    """

    def __init__(self, steps: range, interval_ms: int, speed: float | None, behind_s: Callable[[int], float]) -> None:
        self._interval_ms, self._speed, self._behind_s = interval_ms, speed, behind_s
        self._origin: float | None = None  # the wall time of simulated time 0
        self._waiting: deque[_Traffic | Closed] = deque(maxlen=_MAX_WAITING)
        self._held: list[tuple[int, int, Event]] = []
        self._order = itertools.count()
        self._closed_ms, self._end_ms = steps.start * interval_ms, steps.stop * interval_ms
        self._idle_until_ms = 0
        self.now_ms, self.overdue_s = self._closed_ms, 0.0

    def on_traffic(self, packets: Sequence[Packet], rows: Sequence[Row]) -> None:
        """A link's messages with their rows. Further rows are those of repeats."""
        if self._origin is None:  # asking the pacer earlier would start its clock
            self._origin = wall.perf_counter() - self._behind_s(0)
        self._waiting.append(_Traffic(packets, rows))

    def on_interval(self, row: Row) -> None:
        self._idle_until_ms = (row["step"] + 1) * self._interval_ms
        self._waiting.append(Closed(row))

    @property
    def is_loop_idle(self) -> bool:
        """Whether the loop has closed an interval, and is waiting for the next one's time."""
        return self._wall_ms() < self._idle_until_ms

    def due(self) -> Iterator[tuple[int, Event]]:
        """Moves `now_ms` on, and gives what has happened up to then, with its time."""
        for _ in range(len(self._waiting)):
            self._hold(self._waiting.popleft())
        self._read_clock()
        # Without a pace the open interval's first instant is still being worked on.
        last = (self.now_ms, math.inf if self._speed else 0)
        while self._held and self._held[0][:2] <= last:
            time_ms, _, event = heapq.heappop(self._held)
            yield time_ms, event

    def _hold(self, item: _Traffic | Closed) -> None:
        if isinstance(item, Closed):
            self._closed_ms = (item.row["step"] + 1) * self._interval_ms
            heapq.heappush(self._held, (self._closed_ms, -1, item))  # ahead of the next interval's first messages
            return
        for row, packet in itertools.zip_longest(item.rows, item.packets):
            self._push(row["sent_s"], Sent(row, packet))
            if not row["lost"]:
                self._push(row["arrived_s"], Arrived(row))

    def _push(self, time_s: float, event: Event) -> None:
        heapq.heappush(self._held, (milliseconds(time_s), 1 + next(self._order), event))

    def _wall_ms(self) -> float:
        """The simulated time that is due."""
        if not self._speed or self._origin is None:
            return math.inf
        return 1000 * self._speed * (wall.perf_counter() - self._origin)

    def _read_clock(self) -> None:
        """The page's clock waits at the end of an interval whose work is not done, and `overdue_s` runs instead."""
        if not self._speed or self._origin is None:
            self.now_ms = self._closed_ms
            return
        wall_ms, deadline_ms = self._wall_ms(), min(self._closed_ms + self._interval_ms, self._end_ms)
        self.now_ms = min(math.ceil(wall_ms), deadline_ms)
        self.overdue_s = max(wall_ms - deadline_ms, 0) / 1000 / self._speed if self._closed_ms < self._end_ms else 0.0
