"""What every DSO has as an operator, however many terminals its grid has."""

from typing import Any

from flexloop.agents.clock import Clock
from flexloop.agents.dso.fleet import Fleet
from flexloop.agents.dso.relay import Relays
from flexloop.agents.messages import Setpoint
from flexloop.agents.orders import Orders
from flexloop.agents.settings import DsoSettings, Response
from flexloop.grid.units import Capability
from flexloop.regions.tapped_grid import TappedGrid

MAX_CORRECTIONS = 8  # of a wrong model, for one decision


class Operator:
    """With a `fleet`, its intertemporal units move only as virtual storages."""

    def __init__(
        self, name: str, model: TappedGrid, clock: Clock, settings: DsoSettings, response: Response, fleet: Fleet | None
    ) -> None:
        self.name, self.fleet, self.taps = name, fleet, model.initial_taps
        self.orders: Orders[Setpoint] = Orders(clock, response)
        self.setpoint: Setpoint | None = None
        has_relays = model.tap_changers and settings.taps.mode == "relay"
        self.relays = Relays(model.tap_changers, settings.taps) if has_relays else None
        self._offers = 0

    def take_order(self, time_ms: int) -> bool:
        """Adopts a setpoint that has become due, or drops one that has lapsed. Says whether it did either."""
        if not ((setpoint := self.orders.take(time_ms)) or self.orders.lapse(time_ms)):
            return False
        self.setpoint = setpoint
        return True

    def step_relays(self, time_ms: int) -> bool:
        """Says whether a tap has moved."""
        before, self.taps = self.taps, self.relays.act(time_ms, self.taps) if self.relays else self.taps
        return self.taps != before

    @property
    def due_ms(self) -> tuple[int | None, int | None]:
        """When an order next takes effect or lapses, and when a relay next acts."""
        return self.orders.next_ms, self.relays.next_ms if self.relays else None

    def _scheduled(self, capability: Capability) -> Capability:
        return self.fleet.scheduled(capability) if self.fleet else capability

    def save(self) -> dict[str, Any]:
        return {
            "orders": self.orders.save(),
            "setpoint": self.setpoint,
            "taps": list(self.taps),
            "offers": self._offers,
            "relays": self.relays and self.relays.save(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.orders.restore(state["orders"])
        self.setpoint = state["setpoint"] and Setpoint.model_validate(state["setpoint"])
        self.taps, self._offers = tuple(state["taps"]), state["offers"]
        if self.relays:
            self.relays.restore(state["relays"])
