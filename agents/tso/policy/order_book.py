"""Setpoints after they have left the controller: confirmation, repeats, renewals, and who has fallen silent.

Each copy of an order goes out under a new sequence, since receivers ignore one that they have heard before.
"""

from collections.abc import Callable, Iterable
from statistics import median_low
from typing import Any, NamedTuple

from pydantic import BaseModel, Field

from flexloop.agents.messages import Measurement, Reading
from flexloop.agents.tso.policy.controller import Addressee, Order, addressee, release, releases

GRACE_MS = 5_000  # on top of the round trip, before a setpoint counts as lost
RETRY_MS = 20_000  # between the tries to reach someone who is overdue
_SLACK = 1.5  # on the usual round trip, for jitter
_SHORTEST_RENEWAL_MS = 500
_SAMPLES = 5
_MAX_UNCONFIRMED = 1000

Transit = Callable[[Addressee], int]


class _Copy(NamedTuple):
    sequence: int
    sent_ms: int
    original: int  # the sequence of the dispatch that it is a copy of


class _Entry(BaseModel):
    """The dealings with one addressee."""

    order: Order = Field(discriminator="kind")
    sent_ms: int = 0  # of its last copy
    basis: int = 0  # the sequence of the newest measurement at that time
    unconfirmed: list[_Copy] = []
    waiting_since_ms: int | None = None
    in_force: int = 0  # the dispatch that the measurement shows
    lapsed: bool = False
    silent: bool = False
    polled_ms: int = -1  # when the others were last asked to show that measurements get through
    round_trips_ms: list[int] = []

    @property
    def is_confirmed(self) -> bool:
        return self.in_force == self.order.sequence and (releases(self.order) or not self.lapsed)


class OrderBook:
    """`hold_ms` is how long a setpoint stands at its receiver, and `response_ms` how long it takes to act there.

    `transit_ms` gives the time for which each addressee's link is built, or 0.
    """

    def __init__(self, dsos: Iterable[str], hold_ms: int, response_ms: int, transit_ms: Transit) -> None:
        self._transit_ms = transit_ms
        self._entries = {to: _Entry(order=release(to)) for to in (None, *dsos)}
        self._renewal_ms, self._response_ms = max(hold_ms // 2, _SHORTEST_RENEWAL_MS), response_ms
        self._transits_ms: list[int] = []  # of the last measurements
        self._measured_ms, self._basis = -1, 0

    @property
    def standing(self) -> dict[Addressee, Order]:
        return {to: entry.order for to, entry in self._entries.items() if entry.order.sequence}

    @property
    def confirmed(self) -> set[Addressee]:
        return {to for to, entry in self._entries.items() if entry.is_confirmed}

    @property
    def silent(self) -> set[Addressee]:
        return {to for to, entry in self._entries.items() if entry.silent}

    def enter(self, order: Order) -> None:
        """A new order, with its time and sequence filled in."""
        entry = self._entries[addressee(order)]
        entry.order = order
        self._note_sent(entry, order.sequence, order.time_ms)

    def hear(self, measurement: Measurement, time_ms: int) -> Measurement:
        """Notes what a new measurement confirms. Gives it back with `applied` naming dispatches, not their copies."""
        self._transits_ms = [*self._transits_ms, time_ms - measurement.time_ms][-_SAMPLES:]
        self._measured_ms, self._basis = measurement.time_ms, measurement.sequence
        shown = {}
        for to, entry in self._entries.items():
            seen = measurement if to is None else measurement.dsos.get(to)
            self._confirm(entry, seen, time_ms)
            if seen and seen.applied and seen.applied > entry.in_force and (entry.order.sequence or entry.sent_ms):
                shown[to] = entry.in_force
        if not shown:
            return measurement
        dsos = {
            name: one.model_copy(update={"applied": shown[name]}) if name in shown else one
            for name, one in measurement.dsos.items()
        }
        return measurement.model_copy(update={"dsos": dsos, "applied": shown.get(None, measurement.applied)})

    def _confirm(self, entry: _Entry, seen: Measurement | Reading | None, time_ms: int) -> None:
        entry.lapsed = bool(seen and seen.lapsed)
        if not entry.unconfirmed:
            return
        if seen and seen.applied is not None:
            done = [copy for copy in entry.unconfirmed if copy.sequence <= seen.applied]
            if done and done[-1].sequence == seen.applied:
                entry.round_trips_ms = [*entry.round_trips_ms, time_ms - done[-1].sent_ms][-_SAMPLES:]
        else:  # it does not say, so any later measurement has to do
            done = entry.unconfirmed * (self._basis > entry.basis and self._measured_ms >= entry.sent_ms)
        if done:
            entry.unconfirmed = entry.unconfirmed[len(done) :]
            entry.in_force, entry.silent = done[-1].original, False
            entry.waiting_since_ms = entry.unconfirmed[0].sent_ms if entry.unconfirmed else None
        # Only a measurement can tell a dead addressee from a dead way back, which nobody could make up for.
        entry.silent |= entry.waiting_since_ms is not None and self._measured_ms >= self._overdue_ms(entry)

    def timeout_ms(self, to: Addressee = None) -> int:
        """How long an answer may take. It follows the round trips seen, so a slow link is not taken for a dead one."""
        return self._timeout_ms(self._entries[to])

    def _timeout_ms(self, entry: _Entry) -> int:
        if len(entry.round_trips_ms) > 1:  # a single one may have spanned an outage
            usual_ms = median_low(entry.round_trips_ms)
        else:
            back_ms = median_low(self._transits_ms or [0])
            usual_ms = max(self._transit_ms(addressee(entry.order)), back_ms) + self._response_ms + back_ms
        return GRACE_MS + round(_SLACK * usual_ms)

    def _overdue_ms(self, entry: _Entry) -> int:
        """When an order and its repeat have both gone unanswered."""
        assert entry.waiting_since_ms is not None
        return entry.waiting_since_ms + 2 * self._timeout_ms(entry)

    def follow_up(self, time_ms: int, sequence: int, is_kept: Callable[[Order], bool]) -> list[Order]:
        """The copies that are due, under a new sequence. Orders for which `is_kept` is false are left to lapse."""
        polling = False
        for entry in self._entries.values():
            if entry.lapsed and not is_kept(entry.order):
                entry.order = release(addressee(entry.order)).model_copy(update={"sequence": entry.order.sequence})
            if (poll_ms := self._poll_ms(entry)) is not None and poll_ms <= time_ms:
                entry.polled_ms, polling = time_ms, True
        due = [
            entry
            for entry in self._entries.values()
            if ((polling and not entry.silent) or _is_due(self._copy_ms(entry), time_ms)) and is_kept(entry.order)
        ]
        for entry in due:
            self._note_sent(entry, sequence, time_ms)
        return [entry.order.model_copy(update={"time_ms": time_ms, "sequence": sequence}) for entry in due]

    def next_ms(self, is_kept: Callable[[Order], bool]) -> int | None:
        times = [self._poll_ms(entry) for entry in self._entries.values()]
        times += [self._copy_ms(entry) for entry in self._entries.values() if is_kept(entry.order)]
        return min((time for time in times if time is not None), default=None)

    def _poll_ms(self, entry: _Entry) -> int | None:
        """When all others get their orders again. That brings a measurement, and finds further dead links at once."""
        if entry.waiting_since_ms is None or entry.silent or entry.is_confirmed:
            return None
        return overdue_ms if entry.polled_ms < (overdue_ms := self._overdue_ms(entry)) else None

    def _copy_ms(self, entry: _Entry) -> int | None:
        waits_ms = []
        if entry.waiting_since_ms is not None:
            timeout_ms = self._timeout_ms(entry)
            waits_ms.append(max(timeout_ms, RETRY_MS) if entry.sent_ms >= self._overdue_ms(entry) else timeout_ms)
        if not (releases(entry.order) or entry.silent):
            waits_ms.append(_SHORTEST_RENEWAL_MS if entry.lapsed and not entry.unconfirmed else self._renewal_ms)
        return entry.sent_ms + min(waits_ms) if waits_ms else None

    def _note_sent(self, entry: _Entry, sequence: int, time_ms: int) -> None:
        entry.unconfirmed = [*entry.unconfirmed, _Copy(sequence, time_ms, entry.order.sequence)][-_MAX_UNCONFIRMED:]
        entry.sent_ms, entry.basis = time_ms, self._basis
        if entry.waiting_since_ms is None:
            entry.waiting_since_ms = time_ms

    def save(self) -> dict[str, Any]:
        entries = [entry.model_dump(mode="json") for entry in self._entries.values()]
        return {"entries": entries, "transits_ms": self._transits_ms, "heard": [self._measured_ms, self._basis]}

    def restore(self, state: dict[str, Any]) -> None:
        self._entries |= {addressee(one.order): one for one in map(_Entry.model_validate, state["entries"])}
        self._transits_ms, (self._measured_ms, self._basis) = state["transits_ms"], state["heard"]


def _is_due(due_ms: int | None, time_ms: int) -> bool:
    return due_ms is not None and due_ms <= time_ms
