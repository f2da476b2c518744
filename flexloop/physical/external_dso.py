"""A DSO outside the run, as the rest of the loop sees it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.equivalents import circuit_of, injection_of, pairs, phasors_of, voltage_of
from flexloop.agents.messages import (
    ANY_VOLTAGE_PU,
    Equivalent,
    Exchange,
    Message,
    Offer,
    Setpoint,
    Terminal,
    parse_message,
)
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.vetting import exchange_fault, in_mva, region_fault
from flexloop.grid.prices import UnitPrices
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import Net
from flexloop.physical.deliveries import Deliveries, asked_by
from flexloop.physical.infeeds import at_infeeds, offered_at_infeeds
from flexloop.physical.lasting import Lasting, Row, over_time
from flexloop.physical.meter import UNKNOWN_MOVES, Meter, Rates, Tariff
from flexloop.physical.unit_states import UnitStates
from flexloop.regions.meshed_grid import terminal_buses

MAX_REVISIONS = 3  # changes of draw in answer to settled voltages, for one cause

_MAX_WAKES = 1000  # in an interval
_SAME_MVA = 1e-3

Refuse = Callable[[Message, str], None]


class ExternalDsoProxy:
    """Stands between one peer and the loop, and keeps the loop's rules whatever the peer does.

    The HV grid needs an exchange at each interval's start and after each trial voltage, and an end to them.
    """

    def __init__(
        self, name: str, net: Net, profiles: Profiles | None, clock: Clock, settings: ControllerSettings, price: complex
    ) -> None:
        self.name, self._clock, self._settings, self._price = name, clock, settings, price
        self._units, self._meter = UnitStates(net, profiles, clock), Meter()
        self._tariff = Tariff(net, self._units.units, UnitPrices.flat(price, len(self._units.units.names)))
        self._deliveries = Deliveries([name])
        self._buses = buses if len(buses := terminal_buses(net)) > 1 else []  # its terminals, if it has several
        self._offer: Offer | None = None
        self._states = Lasting[Row](dict)
        self._is_silent = self._is_unsettled = False
        self._exchange: Exchange | None = None  # the peer's last
        self._terminal: Terminal | None = None
        self._setpoint: Setpoint | None = None
        self._starting, self._has_region = True, False
        self._step, self._silent_ms, self._wakes, self._revisions = -1, -1, 0, 0
        self._wake_ms: int | None = None
        self._owes_exchange = self._has_cause = self._is_settled = self._holds_back = False

    def question(self, now: int, messages: Sequence[Message]) -> list[Message] | None:
        """What the peer is to be told; None if it need not be asked."""
        terminal = next((one for one in reversed(messages) if isinstance(one, Terminal)), None)
        setpoints = [one for one in messages if isinstance(one, Setpoint)]
        newest = max(filter(None, [self._setpoint, *setpoints]), key=lambda one: one.sequence, default=None)
        ordered, self._setpoint = newest is not self._setpoint, newest
        if new_interval := self._clock.step(now) != self._step:
            self._step, self._wakes = self._clock.step(now), 0
            self._units.advance(self._step)
            self._meter.take(now)
            self._deliveries.take(now)
        if woken := self._wake_ms is not None and self._wake_ms <= now:
            self._wake_ms, self._wakes = None, self._wakes + 1
        self._has_cause = ordered or new_interval or woken
        self._revisions *= not self._has_cause
        self._is_settled = bool(terminal and terminal.settled)
        owes_answer = self._starting or self._holds_back or not self._is_settled
        self._owes_exchange = new_interval or bool(terminal and owes_answer)
        if terminal and terminal.settled:
            self._terminal, self._starting = terminal, False
        elif not self._exchange or self._exchange.band_pu >= ANY_VOLTAGE_PU:
            terminal = None  # it has not asked for trial voltages
        if not (self._has_cause or (terminal is not None and now != self._silent_ms)):
            return None
        told: list[Message | None] = [terminal or self._terminal, newest if ordered else None]
        return [message for message in told if message]

    def miss_answer(self, now: int) -> None:
        self._silent_ms, self._is_silent = now, True

    def wake_at(self, now: int, wake_ms: int | None) -> None:
        """Each answer says when it is next to be asked."""
        self._is_silent = False
        if wake_ms is not None and wake_ms > now and self._wakes < _MAX_WAKES:
            self._wake_ms = wake_ms

    def collect(self, now: int, answer: Sequence[Message], refuse: Refuse) -> tuple[Exchange | None, Offer | None]:
        """What goes on to the HV grid and to the controller."""
        exchange, offer = self._sift(answer, now, refuse)
        self._is_unsettled &= not self._has_cause
        if exchange and not (self._owes_exchange or self._has_cause):
            self._revisions += 1
            agrees = bool(self._exchange and _agree(exchange, self._exchange))
            self._is_unsettled = self._revisions > MAX_REVISIONS and not agrees
            if agrees or self._is_unsettled:
                exchange = None
        self._exchange = exchange or self._exchange
        if self._terminal:
            self._account(now)
            flags = {"unmeasured": self._is_silent or not self._exchange, "unsettled": self._is_unsettled}
            self._states.enter(now, now, flags | {"unsupplied": not self._terminal.supplied})
        if not (exchange or self._owes_exchange or (offer and offer.equivalent and self._has_cause)):
            return None, offer
        # With several infeeds it may hold the measurement back for its offer, but only until a voltage has settled.
        self._holds_back = bool(
            self._buses and exchange and exchange.starting and (self._has_cause or not self._is_settled)
        )
        band_pu = exchange.band_pu if exchange else ANY_VOLTAGE_PU
        return self._held().model_copy(
            update={"time_ms": now, "starting": self._starting or self._holds_back, "band_pu": band_pu}
        ), offer

    def _sift(self, answer: Sequence[Message], now: int, refuse: Refuse) -> tuple[Exchange | None, Offer | None]:
        exchange = offer = None
        for message in answer:
            if not isinstance(message, Exchange | Offer):
                refuse(message, "")
            elif message.dso != self.name:
                refuse(message, f"it speaks for {message.dso}")
            elif isinstance(message, Exchange):
                if fault := exchange_fault(message, self._buses):
                    refuse(message, fault)
                else:
                    exchange = message
            else:
                offer = message
        if offer and (fault := region_fault(offer, self._settings, self._buses)):
            refuse(offer, fault)
            offer = None
        elif offer:
            offer, self._has_region = in_mva(offer).model_copy(update={"time_ms": now}), bool(offer.halfspaces)
            self._offer = offer
        return exchange, offer

    def _held(self) -> Exchange:
        """The peer's last draw; until it has given one, the sum of its units' profiles."""
        if self._exchange:
            return self._exchange
        draw = -self._units.capability.baseline[self._units.units.in_service].sum()
        held = Exchange(
            time_ms=0, sequence=0, dso=self.name, vm_pu=1.0, p_mw=(draw.real, 0, 0), q_mvar=(draw.imag, 0, 0)
        )
        if count := len(self._buses):
            shared = pairs(np.full(count, draw / count))
            equivalent = Equivalent(buses=self._buses, admittance=[], draws=shared, voltages=[(1, 0)] * count)
            return held.model_copy(update={"equivalent": equivalent})
        return held

    def next_ms(self, now: int) -> int:
        start = self._clock.next_start_ms(now)
        return start if self._wake_ms is None else min(start, self._wake_ms)

    def close(self, end_ms: int) -> dict[str, Any]:
        """The interval's row of the run's `dsos` table."""
        assert self._terminal
        row: dict[str, Any] = {"dso": self.name, "has_region": self._has_region, "vm_pu": self._terminal.vm_pu}
        if self._setpoint:
            row |= {"setpoint_p_mw": self._setpoint.p_mw, "setpoint_q_mvar": self._setpoint.q_mvar}
        row["deliveries"] = self._deliveries.take(end_ms)
        row |= over_time(self._states.take(end_ms), ["unsupplied", "unmeasured", "unsettled"], [], []) | self._draws()
        row |= offered_at_infeeds(row, self._offer, self._setpoint) if self._buses else {}
        return row | {"curtailed_mw": self._meter.rates.curtailed_mw} | self._meter.take(end_ms) | UNKNOWN_MOVES

    def _account(self, now: int) -> None:
        rates, draws, setpoint = self._rates(), self._draws(), None if self._held().lapsed else self._setpoint
        is_ordered = setpoint and (setpoint.p_mw is not None or setpoint.clusters)
        self._meter.enter(now, rates._replace(curtailed_for_dsos_mw=0.0 if is_ordered else rates.curtailed_mw))
        draw, baseline = (complex(draws[f"{kind}p_mw"], draws[f"{kind}q_mvar"]) for kind in ("", "baseline_"))
        self._deliveries.enter(now, asked_by(setpoint, baseline), draw - baseline, rates.cost_per_h)

    def _rates(self) -> Rates:
        """Its units are not known, so what it draws beyond its baseline counts."""
        if self._terminal and not self._terminal.supplied:
            return Rates(unserved_mw=self._tariff.demand_mw(self._units.capability))
        draws, stated_mw = self._draws(), self._held().curtailed_mw
        p_mw, q_mvar = (draws[key] - draws[f"baseline_{key}"] for key in ("p_mw", "q_mvar"))
        moved_mw = abs(p_mw) if stated_mw is None else stated_mw + max(-p_mw, 0.0)
        cost_per_h = self._price.real * moved_mw + self._price.imag * abs(q_mvar)
        return Rates(max(p_mw, 0.0) if stated_mw is None else stated_mw, abs(q_mvar), cost_per_h)

    def _draws(self) -> dict[str, Any]:
        held, terminal = self._held(), self._terminal
        assert terminal
        if held.equivalent:
            return _at_infeeds(held.equivalent, held.uncontrolled or held.equivalent, terminal)
        powers = ((terminal.vm_pu or held.vm_pu) - held.vm_pu) ** np.arange(3) * terminal.supplied
        parabolas = {
            "p_mw": held.p_mw,
            "q_mvar": held.q_mvar,
            "baseline_p_mw": held.uncontrolled_p_mw or held.p_mw,
            "baseline_q_mvar": held.uncontrolled_q_mvar or held.q_mvar,
        }
        return {key: float(powers @ parabola) for key, parabola in parabolas.items()}

    def save(self) -> dict[str, Any]:
        kept = self._exchange, self._terminal, self._setpoint
        return {
            "kept": [message.model_dump(mode="json") for message in kept if message],
            "has_region": self._has_region,
            "wake_ms": self._wake_ms,
        }

    def restore(self, state: dict[str, Any]) -> None:
        kept: dict[str, Any] = {data["kind"]: parse_message(data) for data in state["kept"]}
        self._exchange, self._terminal, self._setpoint = map(kept.get, ("exchange", "terminal", "setpoint"))
        self._has_region = state["has_region"]
        self._wake_ms, self._starting = state["wake_ms"], False


def _at_infeeds(equivalent: Equivalent, uncontrolled: Equivalent, terminal: Terminal) -> dict[str, Any]:
    """Without a steady state, each terminal is taken to draw an equal share of what all nodes do."""
    count, found = len(equivalent.buses), []
    voltage = phasors_of(terminal.infeeds) if terminal.infeeds else voltage_of(equivalent)[:count]
    for one in (equivalent, uncontrolled):
        circuit, injection = circuit_of(one), injection_of(one)
        draws = circuit.draws(circuit.solve(voltage, injection), injection) * (voltage != 0)
        found.append(np.where(np.isnan(draws), -injection.sum() / count, draws))
    return at_infeeds(voltage, *found)


def _agree(one: Exchange, other: Exchange) -> bool:
    """Whether `one` draws at its own voltage what `other` said it would."""
    if (new := one.equivalent) and (old := other.equivalent):
        return (new.draws, new.admittance, one.applied) == (old.draws, old.admittance, other.applied)
    powers = (one.vm_pu - other.vm_pu) ** np.arange(3)
    change = complex(one.p_mw[0] - powers @ other.p_mw, one.q_mvar[0] - powers @ other.q_mvar)
    return abs(change) < _SAME_MVA and one.applied == other.applied
