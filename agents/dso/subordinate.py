"""One operator below a DSO, as that DSO knows it: from its offers, and from the meter at its connection point."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexloop.agents.dso.stakes import Place, Stake, filled
from flexloop.agents.dso.steps import P, Q, Section
from flexloop.agents.equivalents import CircuitCache, complexes, draws_of, injection_of
from flexloop.agents.messages import Battery, Equivalent, Offer, Outlook, Prospect, Reading, Setpoint, Spread
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.planning.bids import bid_of
from flexloop.agents.tso.planning.setpoints import shortfall
from flexloop.agents.tso.policy.forecasts import with_baseline
from flexloop.dispatch.resources import Bid

_INNER_FORM = ControllerSettings()


class Subordinate:
    """`price` is that of its MWh and Mvarh if its offer has no cost function."""

    def __init__(self, name: str, buses: list[int], price: complex) -> None:
        self.name, self._buses, self._price = name, buses, price
        self.offer: Offer | None = None
        self.reading: Reading
        self.in_force = Setpoint(dso=name)  # the last order that it has confirmed
        self._base: complex | None = None  # its injection when it is released, for the present offer
        self._shortfalls: dict[int, tuple[complex, complex]] = {}  # by order: what it asked for, and what came
        self._circuits = CircuitCache()
        self._bids: dict[bool, tuple[Offer, object, Bid | None]] = {}  # by forecast or not, with what it rests on

    def take(self, offer: Offer) -> None:
        self.offer, self._base = offer, None
        self.forget_shortfall()

    def forget_shortfall(self) -> None:
        self._shortfalls.clear()

    def learn_shortfall(self) -> bool:
        """Cuts off what the order in force asks for, and the meter does not show. Says whether there was any."""
        order, drawn = self.in_force, (self.reading.p_mw, self.reading.q_mvar)
        bid = self.offer and self._bid(self.offer, False)
        gap = shortfall((order.p_mw, order.q_mvar), drawn, 0.0, abs(bid.high - bid.low)) if bid else 0j
        if not gap or order.sequence in self._shortfalls:
            return False
        delivered = -complex(*drawn) - sum(self._by_batteries(self.offer.outlook if self.offer else None), 0j)
        self._shortfalls[order.sequence] = delivered - gap, delivered
        return True

    def _by_batteries(self, outlook: Outlook | None) -> list[complex]:
        """What the order in force has each of them inject."""
        batteries = outlook.batteries if outlook else []
        return [-self.in_force.batteries_mw.get(one.name, 0) * complex(*one.gain) for one in batteries]

    def stake(self, *, is_flexible: bool, is_confirmed: bool, has_outlook: bool, by_forecast: bool) -> Stake:
        offer = self.offer and ((by_forecast and self.offer.expected) or self.offer)
        outlook = offer.outlook if offer and is_flexible and has_outlook else None
        if offer and offer.equivalent:
            stake = self._of_clusters(offer.equivalent, outlook, offer.spreads)
            return stake if is_flexible else replace(stake, sizes=0 * stake.sizes, baseline=stake.present)
        bid = self._bid(offer, by_forecast) if offer and is_flexible else None
        if not (offer and bid and self.reading.vm_pu):
            return self._as_measured()
        if (section := Section(bid, self.reading.vm_pu)).is_empty:
            stake = self._as_measured()
        else:
            stake = self._of_region(section, outlook, offer.spreads, is_confirmed=is_confirmed, by_forecast=by_forecast)
        seconds = max((seconds for _, seconds in offer.ramps), default=0.0)
        return replace(stake, vm_pu=_voltages(offer, self.reading.vm_pu), bid=bid, seconds=seconds)

    def deliverable(self, order: Setpoint) -> Setpoint:
        """Steps along P and along Q may add up to a corner that the region lacks. There Q gives way."""
        if order.p_mw is None or order.batteries_mw or not (self.offer and (bid := self._bid(self.offer, False))):
            return order
        if (section := Section(bid, self.reading.vm_pu or 1.0)).is_empty:
            return order
        wanted = bid.baseline.imag if order.q_mvar is None else -order.q_mvar
        q_mvar = section.across(P, np.clip([-order.p_mw], *section.extents[P]), wanted).item()
        return order if q_mvar == wanted else order.model_copy(update={"q_mvar": -q_mvar})

    def _bid(self, offer: Offer, by_forecast: bool) -> Bid | None:
        baseline, known = None if by_forecast else self.reading.baseline, self._bids.get(by_forecast)
        if not (known and known[0] is offer and known[1] == baseline):
            true = with_baseline(offer, baseline) if baseline else offer
            known = self._bids[by_forecast] = offer, baseline, bid_of(true, _INNER_FORM, self._price, 1.0)
        bid = known[2]
        for asked, delivered in self._shortfalls.values():
            bid = bid and bid.without(asked, delivered)
        return bid

    def _as_measured(self) -> Stake:
        """Without a reading for each port, they draw equal shares."""
        reading, count = self.reading, len(self._buses)
        draws = (
            draws_of(reading.infeeds)
            if reading.infeeds
            else np.full(count, complex(reading.p_mw, reading.q_mvar) / count)
        )
        nothing, place = np.zeros(count, np.complex128), Place(dso=self.name, units=count, steps=0)
        return Stake(place, self._buses, np.arange(count), nothing, nothing, -draws, -draws)

    def _of_region(
        self, section: Section, outlook: Outlook | None, spreads: list[Spread], *, is_confirmed: bool, by_forecast: bool
    ) -> Stake:
        batteries = outlook.batteries if outlook else []
        gains = {one.name: one.gain for one in batteries}
        by_batteries = self._by_batteries(outlook)
        present = -complex(self.reading.p_mw, self.reading.q_mvar) - sum(by_batteries)
        base = section.released() if by_forecast else self._released(section, present, is_confirmed)
        here = base if by_forecast else present
        extents = section.reach(here)
        base = complex(base.real, np.clip(base.imag, *extents[Q]))
        steps = section.steps(base, here, extents)
        taken, rest = filled(steps.sizes, present - base), (0, len(batteries) + 1)
        last, base_pair = len(taken) + len(batteries), (base.real, base.imag)
        return Stake(
            place=Place(dso=self.name, units=last + 1, steps=len(taken), base=base_pair, gains=gains),
            buses=self._buses,
            node=np.zeros(last + 1, np.int64),
            sizes=np.pad(steps.sizes, rest),
            price=np.pad(steps.price, rest),
            baseline=np.append(np.zeros(last), base),
            present=np.concatenate([taken, by_batteries, [present - taken.sum()]]),
            batteries={unit: [one] for unit, one in enumerate(batteries, len(taken))},
            prospects={last: _from_the_first(outlook)} if outlook and outlook.prospects else {},
            spreads={last: spreads} if spreads else {},
        )

    def _released(self, section: Section, present: complex, is_confirmed: bool) -> complex:
        """What no order sets is as it is measured. The rest is as it last was, or else as the region has it."""
        base, order = section.released() if self._base is None else self._base, self.in_force
        if is_confirmed and not self.reading.moving:
            base = complex(
                (present if order.p_mw is None else base).real, (present if order.q_mvar is None else base).imag
            )
        self._base = base
        return base

    def _of_clusters(self, equivalent: Equivalent, outlook: Outlook | None, spreads: list[Spread]) -> Stake:
        clusters, fixed = equivalent.clusters, injection_of(equivalent)
        count, rest = len(clusters), (0, len(fixed))
        batteries: dict[int, list[Battery]] = {}
        for battery in outlook.batteries if outlook else ():
            batteries.setdefault(battery.cluster or 0, []).append(battery)
        by_node: dict[int, list[Spread]] = {}
        for spread in spreads:
            by_node.setdefault(count + (spread.node or 0), []).append(spread)
        gains = {one.name: one.gain for some in batteries.values() for one in some}
        return Stake(
            place=Place(
                dso=self.name, units=count + len(fixed), steps=count, gains=gains, equivalent=equivalent.number
            ),
            buses=self._buses,
            node=np.array([*(one.node for one in clusters), *range(len(fixed))], np.int64),
            sizes=np.pad(-complexes([one.size for one in clusters]), rest),
            price=np.pad(complexes([one.price for one in clusters]), rest),
            baseline=np.append(np.zeros(count), fixed),
            present=np.append(-complexes([one.taken for one in clusters]), fixed),
            circuit=self._circuits.of(equivalent),
            batteries=batteries,
            prospects={count + node: some for node, some in outlook.by_node.items()} if outlook else {},
            spreads=by_node,
            seconds=np.pad([one.seconds for one in clusters], rest),
        )

    def save(self) -> dict[str, Any]:
        base = None if self._base is None else (self._base.real, self._base.imag)
        return {"offer": self.offer, "in_force": self.in_force, "base": base}

    def restore(self, state: dict[str, Any]) -> None:
        self.offer = state["offer"] and Offer.model_validate(state["offer"])
        self.in_force = Setpoint.model_validate(state["in_force"])
        self._base = None if state["base"] is None else complex(*state["base"])


def _voltages(offer: Offer, present_pu: float) -> tuple[float, float] | None:
    """Those of a region. If the voltage has left it since, it says nothing of there, and is no reason to go back."""
    if not (levels := [one.vm_pu for one in offer.slices if one.boundary]):
        return None
    if offer.baseline and min(levels) <= offer.baseline.vm_pu <= max(levels):
        levels.append(present_pu)
    return min(levels), max(levels)


def _from_the_first(outlook: Outlook) -> list[Prospect]:
    first = outlook.prospects[0]
    return [
        one.model_copy(update={"p_mw": one.p_mw - first.p_mw, "q_mvar": one.q_mvar - first.q_mvar, "curtailed": (0, 0)})
        for one in outlook.prospects
    ]
