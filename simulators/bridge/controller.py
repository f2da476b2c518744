"""Carrying an input to a controller outside the run, and its setpoints back."""

import time as wall
from collections.abc import Iterable, Iterator
from typing import Any

from flexloop.agents.tso.policy.controller import Controller, ControllerInput, Decision, Order, order_fault
from flexloop.grid.controls import Controls
from flexloop.grid.split import Terminals
from flexloop.simulators.bridge.envelopes import Answer, Partner
from flexloop.simulators.bridge.peer import answers
from flexloop.simulators.pacer import Pace


class ExternalController(Controller):
    """Each request holds the whole picture, so the peer needs no memory and loses nothing by a restart."""

    def __init__(
        self, partner: Partner, pace: Pace, dsos: Terminals, plants: Iterable[str], controls: Controls
    ) -> None:
        self._controls = controls
        self._partner, self._pace, self._dsos, self._plants = partner, pace, dsos, set(plants)

    async def decide(self, given: ControllerInput) -> Decision:
        peer = self._partner.peer
        await self._pace.wait(given.time_ms)
        # Its setpoints go out under the request's sequence, which therefore passes those of the repeats.
        peer.sequence, started = max(peer.sequence, given.sequence - 1), wall.perf_counter()
        self._partner.ask(given.time_ms, [*given.offers.values(), given.measurement])
        await answers([peer])
        answer = peer.take()
        self.is_alive, orders = answer is not None, list(self._orders(answer)) if answer else []
        return Decision(orders, bool(orders), peer.sequence, wall.perf_counter() - started)

    def _orders(self, answer: Answer) -> Iterator[Order]:
        for message in answer.messages:
            if not isinstance(message, Order):
                self._partner.refuse(message)
            elif fault := order_fault(message, self._dsos, self._plants, self._controls):
                self._partner.refuse(message, fault)
            else:
                yield message

    def report(self, step: int) -> dict[str, Any]:
        return dict(self._partner.peer.costs())

    def save(self) -> dict[str, Any]:
        return {"sequence": self._partner.peer.sequence, "alive": self.is_alive}

    def restore(self, state: dict[str, Any]) -> None:
        self._partner.peer.sequence, self.is_alive = state["sequence"], state["alive"]
