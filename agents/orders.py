"""Setpoints between their arrival and their end."""

from typing import Any, Generic, TypeVar, cast

from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.messages import PlantSetpoints, Setpoint, parse_message
from flexloop.agents.settings import Response

Order = TypeVar("Order", Setpoint, PlantSetpoints)


class Orders(Generic[Order]):
    """An order takes effect after the response delay and stands for the hold time. Only a newer one displaces it."""

    def __init__(self, clock: Clock, response: Response) -> None:
        self._delay_ms, self._hold_ms = milliseconds(response.delay_s), clock.patience_ms(response.hold_s)
        self._pending: list[tuple[int, Order]] = []
        self._heard = -1
        self._ends_ms: int | None = None
        self.applied = 0

    def put(self, order: Order, time_ms: int) -> None:
        if order.sequence > self._heard:
            self._heard = order.sequence
            self._pending.append((time_ms + self._delay_ms, order))

    def take(self, time_ms: int) -> Order | None:
        """The newest order that has become due."""
        order = None
        while self._pending and self._pending[0][0] <= time_ms:
            order = self._pending.pop(0)[1]
            self.applied, self._ends_ms = order.sequence, time_ms + max(self._hold_ms, 1)
        return order

    def lapse(self, time_ms: int) -> bool:
        """Whether the standing order has just run out."""
        if lapsed := self._ends_ms is not None and self._ends_ms <= time_ms:
            self._ends_ms = None
        return lapsed

    @property
    def lapsed(self) -> bool:
        """Whether the last order that took effect has run out."""
        return self.applied > 0 and self._ends_ms is None

    @property
    def next_ms(self) -> int | None:
        times = [due for due, _ in self._pending[:1]] + ([] if self._ends_ms is None else [self._ends_ms])
        return min(times, default=None)

    def save(self) -> dict[str, Any]:
        pending = [[due, order.model_dump(mode="json")] for due, order in self._pending]
        return {"pending": pending, "heard": self._heard, "ends_ms": self._ends_ms, "applied": self.applied}

    def restore(self, state: dict[str, Any]) -> None:
        self._pending = [(due, cast(Order, parse_message(order))) for due, order in state["pending"]]
        self._heard, self._ends_ms, self.applied = state["heard"], state["ends_ms"], state["applied"]
