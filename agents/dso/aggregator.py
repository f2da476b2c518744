"""The one thing in which DSOs differ: how they sum up their resources, and share an order out among them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from flexloop.agents.dso.fleet import Fleet
from flexloop.agents.dso.telemetry import Meters, Telemetry
from flexloop.agents.equivalents import complexes
from flexloop.agents.held import Held
from flexloop.agents.messages import Draw, Offer, Setpoint
from flexloop.arrays import Complexes, Ints
from flexloop.grid.taps import Taps
from flexloop.grid.units import Capability
from flexloop.regions.tapped_grid import TappedGrid


class Aggregator(ABC):
    """It works on its own `model` of the grid. With a `fleet`, storages move only as virtual ones."""

    OFFERS_A_STATE: ClassVar[bool]  # its offer describes a settled state, and so has to wait for one

    def __init__(self, name: str, model: TappedGrid, fleet: Fleet | None, ports: Complexes) -> None:
        self.name, self.model, self.fleet = name, model, fleet
        self.taps, self.ports = model.initial_taps, ports  # the voltages that it was last told
        self.setpoint: Setpoint | None = None
        self.owes_offer = False
        self.is_tracking = False  # where it puts the units is to stand as their setpoints
        self.baseline: Draw | None = None  # the true one, beside an offer that rests on forecasts
        self.keeps_limits = True  # by its last delivery
        self._offers = 0
        self._curved: tuple[Capability, object, Capability] | None = None

    def scheduled(self, capability: Capability) -> Capability:
        return self.fleet.scheduled(capability) if self.fleet else capability

    def on_curves(self, capability: Capability) -> Capability:
        """With the baselines that the units which take orders have on their curves, in the grid left alone."""
        if not self.model.network.curves_take_orders:
            return capability
        basis = self.taps, self.ports.tolist(), self.model.switched
        if not (self._curved and self._curved[0] is capability and self._curved[1] == basis):
            baseline = np.where(self.model.units.controllable, self._left_alone(capability), capability.baseline)
            self._curved = capability, basis, capability.widened(baseline)
        return self._curved[2]

    @abstractmethod
    def _left_alone(self, capability: Capability) -> Complexes:
        """The injections with all units on their curves."""

    def alike(self) -> Ints:
        """A number for each unit. Those with the same may make up for each other in the standing order."""
        return np.zeros(len(self.model.units.names), np.int64)

    def hear(self, ports: Complexes) -> None:
        self.ports = ports

    @property
    def acted_on(self) -> Complexes:
        """The port voltages for which it has placed the units."""
        return self.ports

    @property
    def regulated(self) -> Taps:
        """Where the taps would stand without orders."""
        return self.taps

    def device_offset(self) -> complex:
        """How much more than its model a device for the whole grid is to draw."""
        return 0j

    def notice_offer(self, offer: Offer) -> None:
        """From an operator below."""
        self.owes_offer = True

    def pass_on(self, setpoint: Setpoint | None) -> dict[str, Setpoint]:
        """What an order asks of the operators below. Those that it does not name are released."""
        return {}

    @abstractmethod
    def renew(self, seen: Telemetry, *, is_new_interval: bool) -> None:
        """Forgets what held only before a disturbance, or only in the last interval."""

    @abstractmethod
    def regulate(self, seen: Telemetry, start: Taps) -> None:
        """Moves the taps to where they regulate the baseline."""

    @abstractmethod
    def adopt(self, setpoint: Setpoint | None, held: Held) -> None:
        """Takes a new order, or the end of the last one."""

    @abstractmethod
    def deliver(self, choices: Sequence[Capability], standing: Complexes) -> Complexes:
        """Where the units are to go, within the first of the capabilities with which the grid keeps its limits."""

    @abstractmethod
    def own_need_mw(self, seen: Telemetry) -> float | None:
        """What it would curtail for its own limits alone, here and below. None if it has no order."""

    @abstractmethod
    def limit_rows(self, seen: Telemetry) -> list[dict[str, Any]]:
        """For the run's table `limits`: its own, if it moves units for them and no order says how much it draws."""

    @abstractmethod
    def correct(self, meters: Meters) -> bool:
        """Puts a wrong model right by what was measured after `deliver`. Says whether to deliver again."""

    @abstractmethod
    def observe(self, seen: Telemetry) -> None:
        """Looks at the grid's state, for which it may owe a new offer."""

    @abstractmethod
    def band_pu(self, *, starting: bool) -> float:
        """How far a port's voltage may move before the DSO wants to act again."""

    @abstractmethod
    def offer(self, time_ms: int, seen: Telemetry) -> Offer: ...

    def warm_up(self, capability: Capability, *, all_taps: bool) -> None:  # noqa: B027
        """Has compiled or prepared what the first interval would wait for."""

    def save(self) -> dict[str, Any]:
        """All that outlasts an interval. The solvers start afresh in each, so that a resumed run is the same run."""
        own = {"setpoint": self.setpoint, "taps": list(self.taps), "offers": self._offers}
        return own | {"ports": [(one.real, one.imag) for one in self.ports.tolist()]}

    def restore(self, state: dict[str, Any]) -> None:
        self.setpoint = state["setpoint"] and Setpoint.model_validate(state["setpoint"])
        self.taps, self._offers = tuple(state["taps"]), state["offers"]
        self.hear(complexes(state["ports"]))
