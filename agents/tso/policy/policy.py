"""When a controller is asked, whom it may count on, and what becomes of its orders. The same for every controller."""

from collections.abc import Iterable, Sequence
from typing import Any

from pydantic import BaseModel

from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.messages import TSO, Draw, Measurement, Offer, Setpoint, parse_message
from flexloop.agents.settings import DISPATCHES_PER_CAUSE, ControllerSettings, Response
from flexloop.agents.tso.policy.controller import (
    Addressee,
    Cause,
    ControllerInput,
    Decision,
    Order,
    addressee,
    last_to_each,
    releases,
)
from flexloop.agents.tso.policy.forecasts import with_baseline
from flexloop.agents.tso.policy.offer_ages import OfferAges
from flexloop.agents.tso.policy.order_book import OrderBook, Transit
from flexloop.grid.controls import Controls
from flexloop.grid.tables import Net
from flexloop.grid.units import Units


class _Agenda(BaseModel):
    """What has come since the last input."""

    news: bool = False
    cause: int = Cause.NONE.value
    regions_since_ms: int | None = None  # the arrival of the first region that no input has announced


class Policy:
    """A step is `receive` for each message, `input_at`, `conclude` if that gave any, and `follow_up`.

    The controller is asked about each new measurement, and about regions that come after their measurement.
    With forecasts, an interval's first decision counts as a dispatch even if it is empty, and after it the regions are
    brought to the measured baselines. `plants` names the units of the HV grid, and the TSO's own controls.
    """

    def __init__(
        self,
        dsos: Iterable[str],
        plants: Sequence[str],
        clock: Clock,
        settings: ControllerSettings,
        response: Response,
        transit_ms: Transit = lambda _: 0,
        *,
        trips_interrupt: bool = False,
    ) -> None:
        self._trips_interrupt = trips_interrupt  # a cure does not wait for the decision that is being computed
        self._dsos, self._plants, self._clock, self._settings = list(dsos), plants, clock, settings
        self._book = OrderBook(
            self._dsos, clock.patience_ms(response.hold_s), milliseconds(response.delay_s), transit_ms
        )
        self._ages = OfferAges(clock, settings.max_region_age_s)
        self._offers: dict[str, Offer] = {}
        self._early: dict[str, Offer] = {}  # equivalents that have come before the measurement of their state
        self._adjusted: dict[str, tuple[Offer, Draw, Offer]] = {}  # a forecast region, a baseline, and both in one
        self._measurement: Measurement | None = None
        self._agenda = _Agenda()
        self._sequence = self._busy_until_ms = 0
        self._step, self._row = -1, _empty_row()
        self._counted = -1, 0  # when the last cause came, and the dispatches that it gave back

    def receive(self, message: Offer | Measurement, time_ms: int) -> None:
        """Keeps a message unless a newer one from its sender has come already."""
        known = self._measurement
        if isinstance(message, Measurement):
            if known is None or message.sequence > known.sequence:
                self._measurement = self._with_silent(self._book.hear(message, time_ms))
                self._announce(self._changes(known, self._measurement))
                if self._trips_interrupt and known and has_tripped(known, message):
                    self._busy_until_ms = min(self._busy_until_ms, time_ms)
                for name in list(self._early):
                    self._take(self._early.pop(name), time_ms)
        elif message.dso in self._dsos:
            self._ages.note(message, time_ms)
            last = self._early.get(message.dso) or self._offers.get(message.dso)
            if last is None or message.sequence > last.sequence:
                self._early.pop(message.dso, None)
                self._take(message, time_ms)

    def _take(self, offer: Offer, time_ms: int) -> None:
        """With an older measurement, the one that belongs to the offer is still to come. An equivalent waits for it."""
        measured = self._measurement is not None and self._measurement.time_ms >= offer.time_ms
        if offer.equivalent and not measured:
            self._early[offer.dso] = offer
            return
        last, self._offers[offer.dso] = self._offers.get(offer.dso), offer
        self._agenda.news |= measured
        is_update = offer.is_update and last and self._clock.step(last.time_ms) == self._clock.step(offer.time_ms)
        if self._agenda.regions_since_ms is None and not is_update:
            self._agenda.regions_since_ms = time_ms

    def _with_silent(self, measurement: Measurement) -> Measurement:
        if not (silent := self._book.silent):
            return measurement
        names = [*(name for name in self._dsos if name in silent), *(self._plants if None in silent else ())]
        return measurement.model_copy(update={"silent": list(dict.fromkeys([*measurement.silent, *names]))})

    def _changes(self, old: Measurement | None, new: Measurement) -> Cause:
        if old is None:
            return Cause.INTERVAL
        cause = Cause.NONE if new.silent == old.silent else Cause.REACH
        if self._clock.step(new.time_ms) > self._clock.step(old.time_ms):
            return cause | Cause.INTERVAL
        return cause if conditions(new) == conditions(old) else cause | Cause.DISTURBANCE

    def _announce(self, cause: Cause) -> None:
        self._agenda.news, self._agenda.cause = True, self._agenda.cause | cause.value

    def input_at(self, time_ms: int) -> ControllerInput | None:
        """What the controller is to be told now, if anything."""
        self._turn_to(time_ms)
        if (measurement := self._measurement) is None or time_ms < self._busy_until_ms:
            return None
        if (due_ms := self._regions_due_ms()) is not None and due_ms <= time_ms:
            self._announce(Cause.REGIONS)
            self._agenda.regions_since_ms = None
        if not self._agenda.news:
            return None
        cause, self._agenda = Cause(self._agenda.cause), _Agenda(regions_since_ms=self._agenda.regions_since_ms)
        silent: set[Addressee] = {name if name in self._dsos else None for name in measurement.silent}
        confirmed = self._book.confirmed
        offers = {name: one for name, one in sorted(self._offers.items()) if self._is_recent(name, time_ms)}
        is_schedule = Cause.INTERVAL in cause and measurement.forecast is not None
        if (left := self._dispatches_left(cause, time_ms)) and not is_schedule:
            offers = {name: self._as_measured(offer, measurement) for name, offer in offers.items()}
        return ControllerInput(
            time_ms=time_ms,
            sequence=self._sequence + 1,
            measurement=measurement,
            offers={name: offer for name, offer in offers.items() if name not in silent},
            cause=cause,
            standing=self._book.standing,
            confirmed=confirmed,
            settled=len(confirmed | silent) > len(self._dsos) and not is_moving(measurement),
            dispatches_left=left,
            is_schedule=is_schedule,
            equivalents={name: offer for name, offer in self._offers.items() if offer.equivalent},
        )

    def _dispatches_left(self, cause: Cause, time_ms: int) -> int:
        """Each cause renews the count, unless the user has set a cap. Those of one instant share one.

        The interval's first dispatch is never given back, since controllers know a new interval by a full count.
        """
        if cap := self._settings.max_iterations:
            return cap - int(self._row["iterations"])
        if cause and time_ms > self._counted[0]:
            self._counted = time_ms, max(self._row["iterations"] - 1, 0)
        return DISPATCHES_PER_CAUSE - int(self._row["iterations"]) + self._counted[1]

    def _as_measured(self, offer: Offer, measurement: Measurement) -> Offer:
        if not ((reading := measurement.dsos.get(offer.dso)) and (baseline := reading.baseline)):
            return offer
        if not ((known := self._adjusted.get(offer.dso)) and known[0] is offer and known[1] == baseline):
            known = self._adjusted[offer.dso] = offer, baseline, with_baseline(offer, baseline)
        return known[2]

    def _regions_due_ms(self) -> int | None:
        """Regions come one by one. They are announced once all have come, or the others have been waited for."""
        if (since_ms := self._agenda.regions_since_ms) is None or self._measurement is None:
            return None
        times = [offer.time_ms for offer in self._offers.values()]
        if self._measurement.time_ms >= max(times):
            complete = len(times) == len(self._dsos) and self._clock.step(min(times)) == self._clock.step(max(times))
            return since_ms if complete else since_ms + self._book.timeout_ms()
        # An outside DSO may offer anew without changing the grid, and then no measurement follows.
        current = self._clock.step(self._measurement.time_ms) == self._clock.step(max(times))
        return since_ms + self._book.timeout_ms() if current else None

    def _is_recent(self, dso: str, time_ms: int) -> bool:
        return dso in self._offers and self._ages.is_recent(self._offers[dso], time_ms)

    def conclude(self, given: ControllerInput, decision: Decision | None, spent_s: float) -> list[Order]:
        """The decision's orders, ready to go. Their time is when the computing ends."""
        now, row = given.time_ms, self._row
        spent_s = (decision and decision.spent_s) or spent_s
        row["decision_ms"] += 1000 * spent_s
        if decision is None:
            return []
        offers = given.offers.values()
        row["measurement_age_s"] = (now - given.measurement.time_ms) / 1000
        row["region_age_s"] = max(((now - offer.time_ms) / 1000 for offer in offers), default=None)
        row["dsos_inflexible"] = len(self._dsos) - sum(bool(offer.halfspaces or offer.equivalent) for offer in offers)
        row["iterations"] += bool(decision.orders) or given.is_schedule
        if given.is_schedule:  # the truth is news, with the measurement that shows the orders or else at once
            self._agenda.cause |= Cause.DISTURBANCE.value
            self._agenda.news |= not decision.orders
        self._sequence = max(self._sequence + 1, decision.sequence)
        computing_s = spent_s if self._settings.computing_s == "measured" else self._settings.computing_s
        self._busy_until_ms = now + milliseconds(computing_s * decision.computed)
        head = {"time_ms": self._busy_until_ms, "sequence": self._sequence}
        orders = [order.model_copy(update=head) for order in last_to_each(decision.orders)]
        for order in orders:
            self._book.enter(order)
        self._note_schedule(given, orders)
        return orders

    def _note_schedule(self, given: ControllerInput, orders: list[Order]) -> None:
        """Which orders are the schedule and its first correction, so that the grid's states can be told apart."""
        if given.is_schedule:
            parties = [addressee(order) or TSO for order in orders]
            self._row["schedule"] = {"sequence": self._sequence, "parties": parties, "correction": None}
        elif orders and (schedule := self._row["schedule"]):
            schedule["correction"] = schedule["correction"] or self._sequence

    def follow_up(self, time_ms: int, *, alive: bool = True) -> list[Order]:
        """Repeats and renewals, which are no dispatches. A controller that is not `alive` keeps no setpoint up."""
        if time_ms < self._busy_until_ms:
            return []
        copies = self._book.follow_up(time_ms, self._sequence + 1, lambda order: self._is_kept(order, time_ms, alive))
        self._sequence += bool(copies)
        self._row["repeats"] += len(copies)
        return copies

    def _is_kept(self, order: Order, time_ms: int, alive: bool) -> bool:
        """A setpoint from an earlier interval is not kept up for a DSO of which nothing recent is known."""
        if releases(order):
            return True
        if not isinstance(order, Setpoint) or self._clock.step(order.time_ms) == self._clock.step(time_ms):
            return alive
        return alive and self._is_recent(order.dso, time_ms)

    def next_ms(self, time_ms: int, *, alive: bool = True) -> int:
        """When there is next something to do without a message."""
        start_ms = self._clock.next_start_ms(time_ms)
        if time_ms < self._busy_until_ms:
            return min(self._busy_until_ms, start_ms)
        times = self._regions_due_ms(), self._book.next_ms(lambda order: self._is_kept(order, time_ms, alive))
        return max(min(time for time in (start_ms, *times) if time is not None), time_ms + 1)

    def _turn_to(self, time_ms: int) -> None:
        if (step := self._clock.step(time_ms)) != self._step:
            self._step, self._row, self._counted = step, _empty_row(), (-1, 0)

    def report(self) -> dict[str, Any]:
        """This interval so far, as columns of the run's `steps` table."""
        silent = self._book.silent
        return self._row | {
            "silent": [*(name for name in self._dsos if name in silent), *["plants"] * (None in silent)]
        }

    def save(self) -> dict[str, Any]:
        received = [*self._offers.values(), *filter(None, [self._measurement])]
        return {
            "received": received,
            "early": list(self._early.values()),
            "book": self._book.save(),
            "agenda": self._agenda.model_dump(),
            "transits_ms": self._ages.save(),
            "sequence": self._sequence,
            "busy_until_ms": self._busy_until_ms,
        }

    def restore(self, state: dict[str, Any]) -> None:
        for message in map(parse_message, state["received"]):
            if isinstance(message, Offer):
                self._offers[message.dso] = message
            elif isinstance(message, Measurement):
                self._measurement = message
        self._early = {offer.dso: offer for offer in map(Offer.model_validate, state["early"])}
        self._sequence, self._busy_until_ms = state["sequence"], state["busy_until_ms"]
        self._book.restore(state["book"])
        self._ages.restore(state["transits_ms"])
        self._agenda = _Agenda.model_validate(state["agenda"])


def plant_names(net: Net, settings: ControllerSettings) -> list[str]:
    """All that gets its orders in `PlantSetpoints`."""
    return list(dict.fromkeys([*Units.of(net).names, *Controls.of(net, settings.controls).position]))


def is_moving(measurement: Measurement) -> bool:
    return measurement.moving or any(one.moving for one in measurement.dsos.values())


def has_tripped(before: Measurement, now: Measurement) -> bool:
    return bool({*now.out_of_service} - {*before.out_of_service} or {*before.in_service} - {*now.in_service})


def conditions(measurement: Measurement) -> tuple[object, ...]:
    """What changes within an interval only through a disturbance: the powers, and then the switching."""
    return measurement.units | measurement.available, measurement.out_of_service, measurement.in_service


def _empty_row() -> dict[str, Any]:
    return {"iterations": 0, "repeats": 0, "decision_ms": 0.0, "schedule": None}
