"""What a DSO reads of its grid, and what it commands there."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from flexloop.agents.messages import Reading
from flexloop.arrays import Complexes, Floats
from flexloop.grid.forecasts import IntervalForecast
from flexloop.grid.intertemporal import BaselineTrajectory
from flexloop.grid.taps import Taps
from flexloop.grid.units import Capability


class UnitTelemetry(Protocol):
    capability: Capability
    switched: dict[str, float]
    start_e_mwh: Floats

    @property
    def forecast(self) -> IntervalForecast | None: ...

    def trajectory(
        self, forecast: IntervalForecast | None = None, *, always: bool = False
    ) -> BaselineTrajectory | None: ...


class Meters(NamedTuple):
    draw: complex
    magnitudes: Floats  # as `metered` gives them


class Telemetry(Protocol):
    """It is read on demand, since most readings take a power flow."""

    @property
    def units(self) -> UnitTelemetry: ...

    @property
    def present(self) -> Complexes:
        """What the units do, but for the curves of those that take no orders. A device may not do as it is told."""

    @property
    def reached(self) -> Complexes:
        """How far they have come on their way."""

    @property
    def is_moving(self) -> bool: ...

    @property
    def is_one_device(self) -> bool:
        """Whether a device stands for the whole grid."""

    def device_draw(self) -> complex | None:
        """The grid's draw if it has devices, and a steady state."""

    def free_draw(self, ports: Complexes) -> complex:
        """The draw with the units left alone; NaN without a steady state."""

    def meters(self) -> Meters | None:
        """If the units do as they are told. None without a steady state."""

    def busbar_vm_pu(self) -> list[float]:
        """What each tap changer's relay measures."""

    def below(self) -> Mapping[str, Reading]:
        """At the connection points of the operators below."""


class Operation(NamedTuple):
    """A DSO's commands to its grid."""

    taps: Taps
    injection: Complexes
    ports: Complexes  # the voltages for which they are meant
    regulated: Taps | None  # where the taps would stand without orders; None if that takes a power flow to tell
    is_free: bool = False  # the units that take orders are to follow their curves
