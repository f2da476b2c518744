"""A controller outside the run, in mosaik."""

import time as wall
from typing import Any

from flexloop.agents.clock import milliseconds
from flexloop.agents.messages import Measurement, Offer, PlantSetpoints, Setpoint, parse_message
from flexloop.agents.settings import ControllerSettings
from flexloop.simulators.adapter import Adapter, Inputs, inbox
from flexloop.simulators.bridge.envelopes import Answer, Partner
from flexloop.simulators.bridge.peer import answers
from flexloop.simulators.bridge.vetting import is_voltage
from flexloop.simulators.pacer import Pace

_EID = "controller"


class ExternalController(Adapter):
    """Model `Controller(partner, pace, dsos, plants, settings)`, with the names of all that can take a setpoint.

    Each request holds the whole picture, so the peer needs no memory and loses nothing by a restart.
    """

    MODEL = "Controller"
    PARAMS = ("partner", "pace", "dsos", "plants", "settings")
    OUTPUTS = ("setpoints",)

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        self._partner: Partner = params["partner"]
        self._pace: Pace = params["pace"]
        self._settings: ControllerSettings = params["settings"]
        self._dsos, self._plants = set(params["dsos"]), set(params["plants"])
        self._offers: dict[str, Offer] = {}
        self._measurement: Measurement | None = None
        self._due, self._busy_until_ms, self._step = False, 0, -1
        return self._entity(num, _EID)

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        now = self._begin(time)
        if (step := self._clock.step(now)) != self._step:
            self._step = step
            self._row: dict[str, Any] = {"iterations": 0, "decision_ms": 0.0}
        for data in inbox(inputs, _EID):
            self._receive(data)
        free = now >= self._busy_until_ms and self._row["iterations"] < self._settings.max_iterations
        if self._due and self._measurement and free:
            yield self._pace.wait(now)
            self._send(_EID, "setpoints", (yield self._decide(now, self._measurement)))
        self._record(_EID, "controller", [dict(self._row)])
        self._record(_EID, "costs", [self._partner.peer.costs()])
        wake = self._clock.next_start_ms(now)
        return self._tick(min(self._busy_until_ms, wake) if self._busy_until_ms > now else wake)

    def _receive(self, data: Any) -> None:
        """A region calls for a decision only with a measurement as new as it is; otherwise that is still to come."""
        message, known = parse_message(data), self._measurement
        if isinstance(message, Measurement) and (known is None or message.sequence > known.sequence):
            self._measurement, self._due = message, True
        elif isinstance(message, Offer) and (
            message.dso not in self._offers or message.sequence > self._offers[message.dso].sequence
        ):
            self._offers[message.dso] = message
            self._due |= known is not None and known.time_ms >= message.time_ms

    async def _decide(self, now: int, measurement: Measurement) -> list[Setpoint | PlantSetpoints]:
        max_age_ms = self._clock.patience_ms(self._settings.max_region_age_s)
        offers = [offer for _, offer in sorted(self._offers.items()) if now - offer.time_ms <= max_age_ms]
        self._due, started = False, wall.perf_counter()
        self._partner.ask(now, [*offers, measurement])
        await answers([self._partner.peer])
        spent_s, answer = wall.perf_counter() - started, self._partner.peer.take()
        orders = self._orders(answer) if answer else []
        if orders:
            computing_s = self._settings.computing_s
            self._busy_until_ms = now + milliseconds(spent_s if computing_s == "measured" else computing_s)
        self._row |= {
            "iterations": self._row["iterations"] + bool(orders),
            "decision_ms": self._row["decision_ms"] + 1000 * spent_s,
            "measurement_age_s": (now - measurement.time_ms) / 1000,
            "region_age_s": max(((now - offer.time_ms) / 1000 for offer in offers), default=None),
            "dsos_inflexible": len(self._dsos) - sum(bool(offer.halfspaces) for offer in offers),
        }
        return [order.model_copy(update={"time_ms": self._busy_until_ms}) for order in orders]

    def _orders(self, answer: Answer) -> list[Setpoint | PlantSetpoints]:
        """The last one to each DSO, and to the plants."""
        orders: dict[str | None, Setpoint | PlantSetpoints] = {}
        for message in answer.messages:
            if isinstance(message, PlantSetpoints):
                if unknown := sorted(message.setpoints.keys() - self._plants):
                    self._partner.refuse(message, f"the HV grid has no {unknown[0]}")
                else:
                    orders[None] = message
            elif not isinstance(message, Setpoint):
                self._partner.refuse(message)
            elif message.dso not in self._dsos:
                self._partner.refuse(message, f"there is no DSO {message.dso}")
            elif message.vm_pu is not None and not is_voltage(message.vm_pu):
                self._partner.refuse(message, f"vm_pu is {message.vm_pu}")
            else:
                orders[message.dso] = message
        return list(orders.values())

    def save(self) -> Any:
        received = [*self._offers.values(), *filter(None, [self._measurement])]
        return {
            "received": [message.model_dump(mode="json") for message in received],
            "due": self._due,
            "sequence": self._partner.peer.sequence,
            "busy_until_ms": self._busy_until_ms,
        }

    def restore(self, state: Any) -> None:
        for data in state["received"]:
            self._receive(data)
        self._due, self._busy_until_ms = state["due"], state["busy_until_ms"]
        self._partner.peer.sequence = state["sequence"]
