"""The TSO's controller in mosaik."""

from typing import Any

from flexloop.agents.messages import Measurement, Offer, parse_message
from flexloop.agents.settings import ControllerSettings, Prices
from flexloop.agents.tso.optimiser import Tso
from flexloop.simulators.adapter import Adapter, Inputs, inbox
from flexloop.simulators.params import as_net, as_settings, as_terminals

_EID = "controller"


class ControllerSimulator(Adapter):
    """Model `Controller(net, terminals, settings=None, prices=None)`. Its net need not be the simulated one."""

    MODEL = "Controller"
    PARAMS = ("net", "terminals", "settings", "prices")
    OUTPUTS = ("setpoints",)

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        entity, net = self._entity(num, _EID), as_net(params["net"])
        settings = as_settings(ControllerSettings, params.get("settings"))
        prices = as_settings(Prices, params.get("prices"))
        self._tso = Tso(net, as_terminals(params["terminals"], net), self._clock, settings, prices)
        return entity

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int | None:
        now = self._begin(time)
        for message in (parse_message(data) for data in inbox(inputs, _EID)):
            if isinstance(message, Offer | Measurement):
                self._tso.receive(message)
        self._send(_EID, "setpoints", self._tso.decide(now))
        self._record(_EID, "controller", [self._tso.report()])
        wake = self._clock.next_start_ms(now)
        return self._tick(min(self._tso.busy_until_ms, wake) if self._tso.busy_until_ms > now else wake)

    def save(self) -> Any:
        return self._tso.save()

    def restore(self, state: Any) -> None:
        self._tso.restore(state)
