"""Carrying injections to an HV grid that is simulated outside the run, and its measurement back."""

from collections.abc import Callable

from flexloop.agents.messages import Injections, Measurement
from flexloop.simulators.bridge.envelopes import Partner
from flexloop.simulators.bridge.peer import answers
from flexloop.simulators.pacer import Pace


class ExternalGrid:
    def __init__(self, partner: Partner, pace: Pace) -> None:
        self._partner, self.peer, self.pace = partner, partner.peer, pace

    async def ask(self, question: Injections, hear: Callable[[Measurement], str | None]) -> None:
        """`hear` takes a measurement, or says why not."""
        self._partner.ask(question.time_ms, [question])
        await answers([self.peer])
        for message in answer.messages if (answer := self.peer.take()) else ():
            if not isinstance(message, Measurement):
                self._partner.refuse(message)
            elif fault := hear(message):
                self._partner.refuse(message, fault)
