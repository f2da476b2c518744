"""DSOs outside the run, in mosaik."""

from typing import Any

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.messages import ANY_VOLTAGE_PU, Exchange, Message, Offer, Setpoint, Terminal, parse_message
from flexloop.agents.settings import ControllerSettings
from flexloop.grid.units import Units
from flexloop.physical.unit_states import UnitStates
from flexloop.simulators.adapter import Adapter, Inputs, inbox
from flexloop.simulators.bridge.envelopes import Answer, Partner
from flexloop.simulators.bridge.peer import answers
from flexloop.simulators.bridge.vetting import exchange_fault, in_mva, region_fault
from flexloop.simulators.pacer import Pace

MAX_REVISIONS = 3  # changes of draw in answer to settled voltages, for one cause

_MAX_WAKES = 1000  # in an interval
_SAME_MVA = 1e-3


class ExternalDsoProxy:
    """Stands between one peer and the loop, and keeps the loop's rules whatever the peer does.

    The HV grid needs an exchange at each interval's start and after each trial voltage, and an end to them.
    """

    def __init__(
        self, name: str, partner: Partner, units: UnitStates, clock: Clock, settings: ControllerSettings
    ) -> None:
        self.name, self.partner, self._site, self._clock, self._settings = name, partner, units, clock, settings
        partner.farewell = [Setpoint(time_ms=0, sequence=0, dso=name)]
        self._exchange: Exchange | None = None  # the peer's last
        self._terminal: Terminal | None = None
        self._setpoint: Setpoint | None = None
        self._starting, self._has_region = True, False
        self._step, self._silent_ms, self._wakes, self._revisions = -1, -1, 0, 0
        self._wake_ms: int | None = None
        self._asked = self._owes_exchange = self._has_cause = self.settled = False

    def ask(self, now: int, messages: list[Message]) -> None:
        terminal = next((one for one in reversed(messages) if isinstance(one, Terminal)), None)
        setpoints = [one for one in messages if isinstance(one, Setpoint)]
        newest = max(filter(None, [self._setpoint, *setpoints]), key=lambda one: one.sequence, default=None)
        ordered, self._setpoint = newest is not self._setpoint, newest
        if new_interval := self._clock.step(now) != self._step:
            self._step, self._wakes = self._clock.step(now), 0
        if woken := self._wake_ms is not None and self._wake_ms <= now:
            self._wake_ms, self._wakes = None, self._wakes + 1
        self._has_cause = ordered or new_interval or woken
        self._revisions *= not self._has_cause
        self.settled = bool(terminal and terminal.settled)
        self._owes_exchange = new_interval or bool(terminal and (self._starting or not terminal.settled))
        if terminal and terminal.settled:
            self._terminal, self._starting = terminal, False
        elif not self._exchange or self._exchange.band_pu >= ANY_VOLTAGE_PU:
            terminal = None  # it has not asked for trial voltages
        self._asked = self._has_cause or (terminal is not None and now != self._silent_ms)
        if self._asked:
            told: list[Message | None] = [terminal or self._terminal, newest if ordered else None]
            self.partner.ask(now, filter(None, told))

    def collect(self, now: int) -> tuple[Exchange | None, Offer | None]:
        exchange = offer = None
        if self._asked and (answer := self.partner.peer.take()):
            exchange, offer = self._sift(answer, now)
        elif self._asked:
            self._silent_ms = now
        if exchange and not (self._owes_exchange or self._has_cause):
            self._revisions += 1
            if self._revisions > MAX_REVISIONS or (self._exchange and _agree(exchange, self._exchange)):
                exchange = None
        self._exchange = exchange or self._exchange
        if not (exchange or self._owes_exchange):
            return None, offer
        band_pu = exchange.band_pu if exchange else ANY_VOLTAGE_PU
        return self._held().model_copy(update={"time_ms": now, "starting": self._starting, "band_pu": band_pu}), offer

    def _sift(self, answer: Answer, now: int) -> tuple[Exchange | None, Offer | None]:
        exchange = offer = None
        for message in answer.messages:
            if not isinstance(message, Exchange | Offer):
                self.partner.refuse(message)
            elif message.dso != self.name:
                self.partner.refuse(message, f"it speaks for {message.dso}")
            elif isinstance(message, Exchange):
                if fault := exchange_fault(message):
                    self.partner.refuse(message, fault)
                else:
                    exchange = message
            else:
                offer = message
        if offer and (fault := region_fault(offer, self._settings)):
            self.partner.refuse(offer, fault)
            offer = None
        elif offer:
            offer, self._has_region = in_mva(offer).model_copy(update={"time_ms": now}), bool(offer.halfspaces)
        if answer.wake_ms is not None and answer.wake_ms > now and self._wakes < _MAX_WAKES:
            self._wake_ms = answer.wake_ms
        return exchange, offer

    def _held(self) -> Exchange:
        """The peer's last draw; until it has given one, the sum of its units' profiles."""
        if self._exchange:
            return self._exchange
        self._site.advance(self._step)
        draw = -self._site.standing()[self._site.units.in_service].sum()
        return Exchange(
            time_ms=0, sequence=0, dso=self.name, vm_pu=1.0, p_mw=(draw.real, 0, 0), q_mvar=(draw.imag, 0, 0)
        )

    def next_ms(self, now: int) -> int:
        start = self._clock.next_start_ms(now)
        return start if self._wake_ms is None else min(start, self._wake_ms)

    def report(self) -> dict[str, Any]:
        """A row of the run's `dsos` table."""
        held, terminal, setpoint = self._held(), self._terminal, self._setpoint
        assert terminal
        row: dict[str, Any] = {"dso": self.name, "has_region": self._has_region, "vm_pu": terminal.vm_pu}
        if setpoint:
            row |= {"setpoint_p_mw": setpoint.p_mw, "setpoint_q_mvar": setpoint.q_mvar}
        powers = ((terminal.vm_pu or held.vm_pu) - held.vm_pu) ** np.arange(3) * terminal.supplied
        parabolas = {
            "p_mw": held.p_mw,
            "q_mvar": held.q_mvar,
            "baseline_p_mw": held.uncontrolled_p_mw or held.p_mw,
            "baseline_q_mvar": held.uncontrolled_q_mvar or held.q_mvar,
        }
        row |= {key: float(powers @ parabola) for key, parabola in parabolas.items()}
        missing = max(row["p_mw"] - row["baseline_p_mw"], 0.0)
        return row | {"curtailed_mw": missing if held.curtailed_mw is None else held.curtailed_mw}

    def save(self) -> dict[str, Any]:
        kept = self._exchange, self._terminal, self._setpoint
        return {
            "kept": [message.model_dump(mode="json") for message in kept if message],
            "sequence": self.partner.peer.sequence,
            "has_region": self._has_region,
            "wake_ms": self._wake_ms,
        }

    def restore(self, state: dict[str, Any]) -> None:
        kept: dict[str, Any] = {data["kind"]: parse_message(data) for data in state["kept"]}
        self._exchange, self._terminal, self._setpoint = map(kept.get, ("exchange", "terminal", "setpoint"))
        self.partner.peer.sequence, self._has_region = state["sequence"], state["has_region"]
        self._wake_ms, self._starting = state["wake_ms"], False


def _agree(one: Exchange, other: Exchange) -> bool:
    """Whether `one` draws at its own voltage what `other` said it would."""
    powers = (one.vm_pu - other.vm_pu) ** np.arange(3)
    change = complex(one.p_mw[0] - powers @ other.p_mw, one.q_mvar[0] - powers @ other.q_mvar)
    return abs(change) < _SAME_MVA and one.applied == other.applied


class ExternalDsos(Adapter):
    """Model `Dso(name, partner, pace, net, profiles, settings)`, with the controller's settings."""

    MODEL = "Dso"
    PARAMS = ("name", "partner", "pace", "net", "profiles", "settings")
    OUTPUTS = ("offers", "exchanges")

    def __init__(self) -> None:
        super().__init__()
        self._dsos: list[ExternalDsoProxy] = []

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        self._pace: Pace = params["pace"]
        site = UnitStates(Units.of(params["net"]), params["profiles"], self._clock)
        self._dsos.append(ExternalDsoProxy(params["name"], params["partner"], site, self._clock, params["settings"]))
        return self._entity(num, params["name"])

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        now = self._begin(time)
        yield self._pace.wait(now)
        for dso in self._dsos:
            dso.ask(now, [parse_message(data) for data in inbox(inputs, dso.name)])
        yield answers([dso.partner.peer for dso in self._dsos])
        for dso in self._dsos:
            exchange, offer = dso.collect(now)
            self._send(dso.name, "exchanges", [exchange])
            self._send(dso.name, "offers", [offer])
            self._record(dso.name, "costs", [dso.partner.peer.costs()])
            if dso.settled and not exchange:
                self._record(dso.name, "dsos", [dso.report()])
        return self._tick(min(dso.next_ms(now) for dso in self._dsos))

    def save(self) -> Any:
        return {dso.name: dso.save() for dso in self._dsos}

    def restore(self, state: Any) -> None:
        for dso in self._dsos:
            dso.restore(state[dso.name])
