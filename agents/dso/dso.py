"""A DSO as operator. It keeps its own limits, offers, and delivers, from readings and orders alone."""

from typing import Any

import numpy as np

from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.dso.aggregator import Aggregator
from flexloop.agents.dso.relay import Relays
from flexloop.agents.dso.subordinates import Subordinates
from flexloop.agents.dso.telemetry import Operation, Telemetry
from flexloop.agents.held import MOVED_MVA, Held
from flexloop.agents.messages import Offer, Pace, Setpoint
from flexloop.agents.orders import Orders
from flexloop.agents.settings import DsoSettings, Response
from flexloop.arrays import Complexes, Floats
from flexloop.grid.prices import UnitPrices
from flexloop.grid.steps import PowerSteps
from flexloop.grid.storages import with_p_limits
from flexloop.grid.units import Capability


class Dso:
    """Its resources are its units, and the offers of the operators `below` it."""

    def __init__(
        self,
        aggregator: Aggregator,
        below: Subordinates | None,
        clock: Clock,
        settings: DsoSettings,
        response: Response,
        steps: PowerSteps | None,
        prices: UnitPrices,
    ) -> None:
        self.aggregator, self.below, self._steps, self._prices = aggregator, below, steps, prices
        self._window_mw: Floats | None = None  # that the units can reach in the time which the order allows
        self._arrival_ms: int | None = None  # when that time ends
        self._course: Operation | None = None  # to which it keeps until then, if the order is to be followed evenly
        self._orders: Orders[Setpoint] = Orders(clock, response)
        self._held, changers = Held(aggregator.model.units.names), aggregator.model.tap_changers
        self._relays = Relays(changers, settings.taps) if changers and settings.taps.mode == "relay" else None

    def receive(self, setpoint: Setpoint, time_ms: int) -> None:
        self._orders.put(setpoint, time_ms)
        if self.below:
            self.below.from_above.put(setpoint, time_ms)

    def begin_interval(self, seen: Telemetry, *, afresh: bool) -> None:
        """Standing setpoints stay, and the tap changers react. `afresh` starts them from the net's own positions."""
        aggregator = self.aggregator
        aggregator.model.switch(seen.units.switched)
        aggregator.renew(seen, is_new_interval=True)
        self._window_mw = self._arrival_ms = self._course = None
        if afresh:
            self.regulate_afresh(seen)
        elif not self._relays:
            aggregator.regulate(seen, aggregator.taps)

    def regulate_afresh(self, seen: Telemetry) -> None:
        self.aggregator.regulate(seen, self.aggregator.model.initial_taps)

    def notice_disturbance(self, seen: Telemetry) -> None:
        self.aggregator.model.switch(seen.units.switched)
        self.aggregator.renew(seen, is_new_interval=False)
        self._course = None
        if self.below:
            self.below.renew()

    def step_relays(self, time_ms: int) -> bool:
        """Says whether a tap has moved."""
        before = self.aggregator.taps
        if self._relays:
            self.aggregator.taps = self._relays.act(time_ms, before)
        return self.aggregator.taps != before

    def arrives(self, time_ms: int) -> bool:
        """Whether an order's time has just ended. What the units could not reach within it is then made up."""
        if has_ended := self._arrival_ms is not None and self._arrival_ms <= time_ms:
            self._arrival_ms = self._course = self._window_mw = None
        return has_ended

    def watch_settled(self, time_ms: int, seen: Telemetry) -> None:
        if self._relays:
            self._relays.measure(time_ms, self.aggregator.taps, seen.busbar_vm_pu())
        if self.aggregator.OFFERS_A_STATE:
            self.aggregator.observe(seen)

    def take_offer(self, offer: Offer, time_ms: int) -> bool:
        """From below. Says whether it is news."""
        if is_news := bool(self.below and self.below.receive(offer, time_ms)):
            self.aggregator.notice_offer(offer)
        return is_news

    def watch_below(self, time_ms: int, seen: Telemetry, *, has_moved: bool, has_settled: bool) -> bool:
        """Reads the meters of the operators below, and passes an order on to them. Says whether to act."""
        if not (below := self.below):
            return False
        has_news = below.hear(seen.below(), time_ms) or has_moved
        has_news |= has_settled and not seen.is_moving and below.learn_shortfalls()
        if (setpoint := below.from_above.take(time_ms)) or below.from_above.lapse(time_ms):
            below.want(self.aggregator.pass_on(setpoint), time_ms, setpoint.pace if setpoint else Pace())
            has_news = True
        self.aggregator.owes_offer |= has_news
        return has_news

    def take_order(self, time_ms: int, seen: Telemetry) -> bool:
        """Adopts a setpoint that has become due, or drops one that has lapsed. Says whether it did either."""
        if not ((setpoint := self._orders.take(time_ms)) or self._orders.lapse(time_ms)):
            return False
        self.aggregator.adopt(setpoint, self._held)
        reach_mw = self.aggregator.model.units.ramp_mw_per_s * (setpoint.within_s or np.nan if setpoint else np.nan)
        self._window_mw = seen.reached.real + np.outer([-1, 1], reach_mw) if np.isfinite(reach_mw).any() else None
        self._arrival_ms = self._course = None
        if setpoint and self._window_mw is not None and not self.aggregator.OFFERS_A_STATE:
            self._arrival_ms = time_ms + max(milliseconds(setpoint.within_s), 1)
        if setpoint and (fleet := self.aggregator.fleet):
            p_mw = fleet.setpoints_mw(setpoint.batteries_mw, seen.units.capability, seen.units.start_e_mwh)
            if fleet.looks_ahead or setpoint.batteries_mw:
                self._held.power[0, fleet.intertemporal.unit] = p_mw
        return True

    def act(self, seen: Telemetry) -> Operation:
        """On an even way the units keep to the order's voltage. Those in passing would send them to and fro."""
        if self._course and (self._course.ports != self.aggregator.acted_on).any():
            return self._course._replace(taps=self.aggregator.taps, ports=self.aggregator.acted_on)
        operation = self._operation(seen)
        self._course = operation if self._goes_evenly else None
        return operation

    @property
    def _goes_evenly(self) -> bool:
        return bool(self._arrival_ms is not None and (setpoint := self.aggregator.setpoint) and setpoint.evenly)

    def _operation(self, seen: Telemetry) -> Operation:
        """The DSO's own limits go before any plan for its storages."""
        aggregator, own = self.aggregator, seen.units.capability
        capability = aggregator.on_curves(own)
        standing = self._held.injection(capability)
        choices, are_ordered = [capability], bool(aggregator.setpoint and aggregator.setpoint.batteries_mw)
        if aggregator.fleet:
            choices = aggregator.fleet.choices(capability, standing, are_ordered=are_ordered)
        if self._window_mw is not None and not aggregator.OFFERS_A_STATE:
            choices = self._in_time(choices, standing, seen.reached, self._window_mw)
        injection = aggregator.deliver(choices, standing)
        if self._steps:
            injection = self._in_steps(self._steps, own, choices, injection)
        if aggregator.is_tracking:
            self._held.hold(injection, capability)
        is_free = capability is not own and bool((np.abs(injection - capability.baseline) < MOVED_MVA).all())
        regulated = None if self._relays else aggregator.regulated  # a relay has answered the Q that was asked for
        return Operation(
            aggregator.taps, own.baseline if is_free else injection, aggregator.acted_on, regulated, is_free
        )

    def _in_time(
        self, choices: list[Capability], standing: Complexes, reached: Complexes, window_mw: Floats
    ) -> list[Capability]:
        """The way back to a baseline may take longer, or dear units would be left to make up for cheap ones.

        On an even way out, one slow unit would hold up all. So what the DSO's own limits still need follows on arrival.
        """
        own = choices[0]
        ends_mw = np.vstack([window_mw, own.baseline.real])
        lenient = [_within(own, np.array([ends_mw.min(axis=0), ends_mw.max(axis=0)])), *choices]
        if not self._goes_evenly:
            return lenient
        ends = np.array([reached, self.aggregator.deliver(lenient, standing)])
        now_mw, then_mw = np.abs((ends - own.baseline).real).sum(axis=1)
        return [_within(own, window_mw)] if then_mw > now_mw else lenient

    def _in_steps(self, steps: PowerSteps, own: Capability, choices: list[Capability], wanted: Complexes) -> Complexes:
        """As near as the steps allow, on the side of less. If that breaks a limit, each takes its next lower step."""
        below, above = steps.around(own, wanted)
        if (below == above).all():
            return wanted
        for p_mw in (steps.rounded(own, wanted, self._prices.fall, self.aggregator.alike()), below):
            pinned = [steps.pinned(choice, p_mw) for choice in choices]
            injection = self.aggregator.deliver(pinned, pinned[-1].clip(wanted))
            if self.aggregator.keeps_limits:
                break
        return injection

    @property
    def applied(self) -> int:
        """The last setpoint that has taken effect, here and below."""
        return min(self._orders.applied, self.below.applied) if self.below else self._orders.applied

    @property
    def lapsed(self) -> bool:
        return self._orders.lapsed

    def due_ms(self, time_ms: int) -> list[int | None]:
        """When it next has something to do without a message."""
        relays_ms = self._relays.next_ms if self._relays else None
        return [self._orders.next_ms, self._arrival_ms, relays_ms, self.below.next_ms(time_ms) if self.below else None]

    def save(self) -> dict[str, Any]:
        return {
            "aggregator": self.aggregator.save(),
            "orders": self._orders.save(),
            "held": self._held.save(),
            "relays": self._relays and self._relays.save(),
            "below": self.below and self.below.save(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.aggregator.restore(state["aggregator"])
        self._orders.restore(state["orders"])
        self._held.restore(state["held"])
        if self._relays:
            self._relays.restore(state["relays"])
        if self.below:
            self.below.restore(state["below"])


def _within(capability: Capability, window_mw: Floats) -> Capability:
    least, most = np.clip(window_mw, capability.low.real, capability.high.real)
    return with_p_limits(capability, np.arange(len(least)), least, most)
