"""Real equipment in a modelled grid. The model decides what each device is told; the power flow uses what it measures.

Powers keep the device's own sign: pandapower's for an element, and the draw for a connection point.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import BaseModel

from flexloop.arrays import Complexes, Floats
from flexloop.grid.units import Units
from flexloop.physical.probes import Readings

_FOLLOWS_MVA = 1e-3

Pair = tuple[float, float]


def connection_point(dso: str) -> str:
    """The name of a device that stands for all of a DSO's grid."""
    return f"dso.{dso}"


class Command(BaseModel):
    vm_pu: float
    setpoint: Pair
    assumed: Pair  # what the power flow has taken the device to do


class Commands(BaseModel):
    """What one grid asks of its devices in a settled state, and what is read in it. Trial states give none."""

    state: int  # the sequence of that state's terminals and measurement
    devices: dict[str, Command]
    readings: Readings = {}


class Request(BaseModel):
    """What other simulators newly want of one grid."""

    overrides: dict[str, float] = {}  # in the place of profiles, by names such as "sgen.3.p_mw"
    devices: list[str] = []  # units for which they answer
    read: list[str] = []


class Equipment:
    """The devices of one grid.

    Until a new setpoint has been answered, a device that met its last one is taken to meet this one too, and any other
    to stay where it is. So a faithful device costs one frame and no further power flow.
    """

    def __init__(self, units: Units, names: Iterable[str]) -> None:
        self.names, self._units = list(names), units
        self._positions = {name: units.position[name] for name in self.names if name in units.position}
        self._setpoints: dict[str, complex] = {}
        self._measured: dict[str, complex] = {}
        self._faithful: set[str] = set()
        self.read: list[str] = []  # the elements whose readings go with the commands

    @property
    def units(self) -> list[int]:
        """The places of those that are devices. Behind a connection point that is one, that is all."""
        is_one = len(self._positions) < len(self.names)
        return list(range(len(self._units.names)) if is_one else self._positions.values())

    def take_up(self, request: Request) -> bool:
        """Says whether there are new devices."""
        self.read += request.read
        self.names += request.devices
        self._positions |= {name: self._units.position[name] for name in request.devices}
        return bool(request.devices)

    def measure(self, powers: Mapping[str, Pair]) -> bool:
        """Takes what its own devices have measured, and says whether there were any."""
        own = {name: complex(*powers[name]) for name in self.names if name in powers}
        self._measured |= own
        self._faithful -= own.keys()
        self._faithful |= {name for name, power in own.items() if abs(power - self._setpoints[name]) < _FOLLOWS_MVA}
        return bool(own)

    def expect_change(self) -> None:
        """Call it whenever the setpoints may move."""
        self._measured, self._faithful = self._astray(), set()

    def measured(self, name: str) -> complex | None:
        return self._measured.get(name)

    def actual(self, injection: Complexes) -> Complexes:
        """The model's injections, with the measured ones in their place."""
        actual = injection.copy()
        for name in self._measured.keys() & self._positions.keys():
            actual[self._positions[name]] = self._measured[name] * self._units.sign[self._positions[name]]
        return actual

    def command_units(self, state: int, injection: Complexes, unit_vm_pu: Floats, readings: Readings) -> Commands:
        power = injection * self._units.sign + 0.0
        wanted = {name: (unit_vm_pu[k], complex(power[k])) for name, k in self._positions.items()}
        return self.command(state, wanted).model_copy(update={"readings": readings})

    def command(self, state: int, wanted: Mapping[str, tuple[float, complex]]) -> Commands:
        """`wanted` has each device's voltage and setpoint."""
        self._setpoints = {name: setpoint for name, (_, setpoint) in wanted.items()}
        devices = {
            name: Command(vm_pu=vm_pu, setpoint=pair(setpoint), assumed=pair(self._measured.get(name, setpoint)))
            for name, (vm_pu, setpoint) in wanted.items()
        }
        return Commands(state=state, devices=devices)

    def save(self) -> dict[str, Any]:
        return {name: pair(power) for name, power in self._astray().items()}

    def restore(self, state: dict[str, Any]) -> None:
        self._measured = {name: complex(*power) for name, power in state.items()}

    def _astray(self) -> dict[str, complex]:
        return {name: power for name, power in self._measured.items() if name not in self._faithful}


def pair(power: complex) -> Pair:
    return power.real, power.imag
