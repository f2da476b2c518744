"""A DSO's dealings with the operators below it. It keeps the same order book as the TSO."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.dso.own_limits import Kept
from flexloop.agents.dso.stakes import Stakes
from flexloop.agents.dso.subordinate import Subordinate
from flexloop.agents.messages import Measurement, Offer, Pace, Reading, Setpoint
from flexloop.agents.orders import Orders
from flexloop.agents.settings import DISPATCHES_PER_CAUSE, Response
from flexloop.agents.tso.planning.setpoints import change_nothing
from flexloop.agents.tso.policy.controller import Order, releases
from flexloop.agents.tso.policy.offer_ages import OfferAges
from flexloop.agents.tso.policy.order_book import OrderBook, Transit
from flexloop.arrays import Complexes
from flexloop.grid.split import Terminals, buses_of
from flexloop.regions.mv_solver import ACCURACY_MVA


class Subordinates:
    """An order from above is passed on when it arrives, since only units take time to respond."""

    def __init__(
        self,
        terminals: Terminals,
        price_of: Callable[[str], complex],
        clock: Clock,
        response: Response,
        ages: OfferAges,
        transit_ms: Transit,
    ) -> None:
        self._each = {name: Subordinate(name, buses_of(buses), price_of(name)) for name, buses in terminals.items()}
        self._clock, self._ages = clock, ages
        self._book = OrderBook(
            terminals, clock.patience_ms(response.hold_s), milliseconds(response.delay_s), transit_ms
        )
        self.from_above: Orders[Setpoint] = Orders(clock, response.model_copy(update={"delay_s": 0.0}))
        self.applied = 0  # the last order from above that all have confirmed
        self._wanted: dict[str, Setpoint] = {}  # by that order
        self._planned: dict[str, Setpoint] = {}  # with what the DSO's own limits need on top
        self._is_new = False  # the wanted orders are yet to go out
        self._now_ms = self._wanted_ms = self._sequence = self._readings = self._dispatches = 0

    def receive(self, offer: Offer, time_ms: int) -> bool:
        """Keeps an offer unless a newer one has come already, and says whether it did."""
        self._ages.note(offer, time_ms)
        known = self._each[offer.dso].offer
        if is_newer := known is None or offer.sequence > known.sequence:
            self._each[offer.dso].take(offer)
            self._dispatches *= offer.is_update
        return is_newer

    def hear(self, readings: Mapping[str, Reading], time_ms: int) -> bool:
        """Notes what the meters show, and what they confirm. Says whether anyone has fallen silent or come back."""
        if self._clock.step(time_ms) != self._clock.step(self._now_ms):
            self.renew()
        self._now_ms, self._readings, silent = time_ms, self._readings + 1, self._book.silent
        meters = Measurement(
            time_ms=time_ms, sequence=self._readings, vm_pu={}, loading_percent={}, units={}, dsos=dict(readings)
        )
        self._book.hear(meters, time_ms)
        confirmed, standing = self._book.confirmed, self._book.standing
        for name, one in self._each.items():
            one.reading = readings[name]
            if one.reading.lapsed:
                one.in_force = Setpoint(dso=name)
            elif name in confirmed and isinstance(order := standing.get(name), Setpoint):
                one.in_force = order
        self._note_applied()
        return silent != self._book.silent

    def _note_applied(self) -> None:
        if not self._is_new and self._each.keys() <= self._book.confirmed | self._book.silent:
            self.applied = self.from_above.applied

    def renew(self) -> None:
        """After a disturbance, or in a new interval."""
        self._dispatches = 0
        for one in self._each.values():
            one.forget_shortfall()

    def want(self, orders: dict[str, Setpoint], time_ms: int, pace: Pace) -> None:
        orders = {name: order.model_copy(update=pace._asdict()) for name, order in orders.items()}
        self._wanted = {name: self._each[name].deliverable(order) for name, order in orders.items()}
        self._wanted_ms, self._is_new, self._dispatches = time_ms, True, 0

    def learn_shortfalls(self) -> bool:
        """Only an order of this interval is tracked. Says whether anyone has fallen short anew."""
        tracking = [
            one for name, one in self._each.items() if self._is_tracked(one.in_force) and name in self._book.confirmed
        ]
        return sum(one.learn_shortfall() for one in tracking) > 0

    def _is_tracked(self, order: Order) -> bool:
        return self._clock.step(order.time_ms) == self._clock.step(self._now_ms)

    def _is_flexible(self, name: str) -> bool:
        offer = self._each[name].offer
        return bool(offer and self._ages.is_recent(offer, self._now_ms)) and name not in self._book.silent

    def stakes(self, *, by_forecast: bool) -> Stakes:
        confirmed, step = self._book.confirmed, self._clock.step(self._now_ms)
        return Stakes(
            [
                one.stake(
                    is_flexible=self._is_flexible(name),
                    is_confirmed=name in confirmed,
                    has_outlook=bool(one.offer and self._clock.step(one.offer.time_ms) == step),
                    by_forecast=by_forecast,
                )
                for name, one in self._each.items()
            ]
        )

    def _wanted_of(self, name: str) -> Setpoint:
        return self._wanted.get(name) or Setpoint(dso=name)

    def _follows(self, name: str) -> bool:
        """Whether it is as the operator above wants it, so that its meter says more than the order does."""
        wanted, standing = self._wanted_of(name), self._book.standing
        is_left_alone = releases(wanted) or self._clock.step(self._wanted_ms) < self._clock.step(self._now_ms)
        is_there = name in self._book.confirmed and not self._each[name].reading.moving
        return is_left_alone and is_there and change_nothing([wanted], standing)

    def wanted_in(self, stakes: Stakes) -> Complexes:
        """Where the order from above puts the stakes' units."""
        each = [
            one.present if self._follows(one.place.dso) else one.at(self._wanted_of(one.place.dso))
            for one in stakes.each
        ]
        return np.concatenate(each)

    @property
    def ordered(self) -> list[str]:
        """Those whose region the order from above draws on."""
        return [name for name, order in self._wanted.items() if (order.p_mw, order.q_mvar) != (None, None)]

    def plan(self, stakes: Stakes, wanted: Complexes, kept: Kept) -> None:
        """Notes the orders that carry out a plan. The stakes' units are the last of the injections."""
        self._planned = {}
        for stake, own in stakes.spans(len(wanted) - len(stakes.present)):
            name, order = stake.place.dso, self._wanted_of(stake.place.dso)
            if np.abs(kept.injection[own] - wanted[own]).sum() < ACCURACY_MVA:
                self._planned |= {} if self._follows(name) else {name: order}
            elif name in kept.orders:
                self._planned[name] = stake.place.on_top(order, kept.orders[name])
            else:
                self._planned[name] = stake.place.order(kept.injection[own], order.batteries_mw)

    def dispatch(self, time_ms: int) -> list[Setpoint]:
        """The planned orders that are news, and the repeats and renewals that are due."""
        standing = self._book.standing
        orders = [one for one in self._planned.values() if self._is_news(one, standing.get(one.dso))]
        orders *= self._dispatches < DISPATCHES_PER_CAUSE
        self._dispatches += bool(orders)
        self._sequence, self._planned, self._is_new = self._sequence + bool(orders), {}, False
        orders = [order.model_copy(update={"time_ms": time_ms, "sequence": self._sequence}) for order in orders]
        for order in orders:
            self._book.enter(order)
        copies = self._book.follow_up(time_ms, self._sequence + 1, self._is_kept)
        self._sequence += bool(copies)
        self._note_applied()
        return [*orders, *(copy for copy in copies if isinstance(copy, Setpoint))]

    def _is_news(self, order: Setpoint, last: Order | None) -> bool:
        if releases(order):
            return not (last is None or releases(last))
        if last is None or not self._is_tracked(last):
            return True
        return _content(order) != _content(last) if self._is_new else not change_nothing([order], {order.dso: last})

    def _is_kept(self, order: Order) -> bool:
        """A setpoint from an earlier interval is not kept up for an operator of which nothing recent is known."""
        if not isinstance(order, Setpoint):
            return False
        offer = self._each[order.dso].offer
        return releases(order) or self._is_tracked(order) or bool(offer and self._ages.is_recent(offer, self._now_ms))

    def next_ms(self, time_ms: int) -> int | None:
        times = self.from_above.next_ms, self._book.next_ms(self._is_kept)
        return min((max(time, time_ms + 1) for time in times if time is not None), default=None)

    def save(self) -> dict[str, Any]:
        return {
            "each": {name: one.save() for name, one in self._each.items()},
            "book": self._book.save(),
            "ages": self._ages.save(),
            "from_above": self.from_above.save(),
            "wanted": dict(self._wanted),
            "counts": [self.applied, self._now_ms, self._wanted_ms, self._sequence, self._readings],
        }

    def restore(self, state: dict[str, Any]) -> None:
        for name, one in self._each.items():
            one.restore(state["each"][name])
        self._book.restore(state["book"])
        self._ages.restore(state["ages"])
        self.from_above.restore(state["from_above"])
        self._wanted = {name: Setpoint.model_validate(order) for name, order in state["wanted"].items()}
        self.applied, self._now_ms, self._wanted_ms, self._sequence, self._readings = state["counts"]


def _content(order: Order) -> dict[str, Any]:
    return order.model_dump(exclude={"time_ms", "sequence"})
