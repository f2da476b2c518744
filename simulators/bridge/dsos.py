"""Carrying messages between mosaik and the DSOs outside the run."""

from typing import Any

from flexloop.agents.messages import Setpoint
from flexloop.physical.external_dso import ExternalDsoProxy
from flexloop.simulators.adapter import Adapter, Inputs, received_by_dso
from flexloop.simulators.bridge.envelopes import Partner
from flexloop.simulators.bridge.peer import answers
from flexloop.simulators.pacer import Pace


class ExternalDsos(Adapter):
    """Model `Dso(name, partner, pace, net, profiles, settings, price)`, with the controller's settings."""

    MODEL = "Dso"
    PARAMS = ("name", "partner", "pace", "net", "profiles", "settings", "price")
    OUTPUTS = ("offers", "exchanges")

    def __init__(self) -> None:
        super().__init__()
        self._partners: dict[ExternalDsoProxy, Partner] = {}

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        self._pace: Pace = params.pop("pace")
        partner = params.pop("partner")
        partner.farewell = [Setpoint(dso=params["name"])]
        self._partners[ExternalDsoProxy(clock=self._clock, **params)] = partner
        return self._entity(num, params["name"])

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Any:
        now, messages, asked = self._begin(time), received_by_dso(inputs), set()
        yield self._pace.wait(now)
        for dso, partner in self._partners.items():
            if (question := dso.question(now, messages.get(dso.name, []))) is not None:
                partner.ask(now, question)
                asked.add(dso)
        yield answers([partner.peer for partner in self._partners.values()])
        for dso, partner in self._partners.items():
            if answer := partner.peer.take() if dso in asked else None:
                dso.wake_at(now, answer.wake_ms)
            elif dso in asked:
                dso.miss_answer(now)
            exchange, offer = dso.collect(now, answer.messages if answer else (), partner.refuse)
            self._send(dso.name, "exchanges", [exchange])
            self._send(dso.name, "offers", [offer])
        return self._tick(min(dso.next_ms(now) for dso in self._partners))

    def _record_final(self, end_ms: int) -> None:
        self._record("dsos", [dso.close(end_ms) for dso in self._partners])
        self._record("costs", [partner.peer.costs() for partner in self._partners.values()])

    def save(self) -> Any:
        return {dso.name: dso.save() | {"sequence": one.peer.sequence} for dso, one in self._partners.items()}

    def restore(self, state: Any) -> None:
        for dso, partner in self._partners.items():
            dso.restore(state[dso.name])
            partner.peer.sequence = state[dso.name]["sequence"]
