"""One operator's simulated grid. It switches and meters, and knows no agent."""

from collections.abc import Mapping, Sequence
from enum import Flag, auto
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.messages import Exchange
from flexloop.arrays import Complexes, Floats
from flexloop.grid.network import Network
from flexloop.grid.split import Terminals
from flexloop.physical.deliveries import Deliveries
from flexloop.physical.equipment import Commands, Equipment, Pair, Request
from flexloop.physical.meter import Meter, Tariff
from flexloop.physical.ports import Ports
from flexloop.physical.probes import probe
from flexloop.physical.unit_states import UnitStates


class Change(Flag):
    """What has happened to an area since it was last asked."""

    NONE = 0
    INTERVAL = auto()
    DISTURBANCE = auto()  # an event, or a profile from another simulator
    DEVICES = auto()  # they have measured other powers
    BELOW = auto()  # an area below draws otherwise


class Area:
    """`below` has the terminals of the areas that hang on it, and `devices` names what is real equipment."""

    def __init__(
        self,
        units: UnitStates,
        tariff: Tariff,
        clock: Clock,
        below: Terminals,
        devices: Sequence[str],
        parties: Sequence[str],
    ) -> None:
        self.units, self.ports, self.equipment = units, Ports(below), Equipment(units.units, devices)
        self._tariff, self._clock, self._meter, self._deliveries = tariff, clock, Meter(), Deliveries(parties)
        self.step, self.change = -1, Change.NONE
        self._told = units.capability.baseline

    def receive(self, exchange: Exchange) -> None:
        if self.ports.take(exchange):
            self.change |= Change.BELOW

    def override(self, values: Mapping[str, float]) -> None:
        if self.units.override(values):
            self.change |= Change.DISTURBANCE

    def take_up(self, request: Request) -> None:
        self.override(request.overrides)
        if self.equipment.take_up(request):
            self.change |= Change.DEVICES

    def measure(self, powers: Mapping[str, Pair]) -> None:
        if self.equipment.measure(powers):
            self.change |= Change.DEVICES

    def advance(self, time_ms: int) -> Change:
        """Lets profiles and events take their course. Gives all that has changed since the last call."""
        if (step := self._clock.step(time_ms)) != self.step:
            self.step, self.change = step, self.change | Change.INTERVAL
            self.units.advance(step)
            self._meter.take(time_ms)
            self._deliveries.take(time_ms)
            self._begin_interval()
        if self.units.happen(time_ms):
            self.change |= Change.DISTURBANCE
        if self.change & (Change.INTERVAL | Change.DISTURBANCE):
            self.equipment.expect_change()
        self.ports.require_all()
        change, self.change = self.change, Change.NONE
        return change

    def _begin_interval(self) -> None:
        """Forgets the states of the last one."""

    def due_ms(self, time_ms: int) -> list[int | None]:
        """When it next changes by itself."""
        return [self._clock.next_start_ms(time_ms), self.units.next_event_ms]

    @property
    def injection(self) -> Complexes:
        """What the units do: as they are told, or else as their devices measure."""
        return self.equipment.actual(self._told) if self.equipment.names else self._told

    @property
    def has_commands(self) -> bool:
        return bool(self.equipment.names or self.equipment.read)

    def _commands(
        self,
        sequence: int,
        network: Network,
        voltage: Complexes | None,
        injection: Complexes,
        bus_vm_pu: Floats,
        shown: tuple[Floats, Floats] | None = None,
    ) -> Commands:
        """What the units' devices are to do in a settled state, and what other simulators read in it."""
        units = self.units.units
        unit_vm_pu = np.nan_to_num(bus_vm_pu[[network.bus_position[bus] for bus in units.bus.tolist()]])
        readings = probe(self.equipment.read, network, voltage, units, self._told, injection, shown)
        return self.equipment.command_units(sequence, self._told, unit_vm_pu, readings)

    def _accounts(self, end_ms: int) -> dict[str, Any]:
        """The interval's, as columns of the run's tables."""
        self.units.run(end_ms)
        own = {"curtailed_mw": self._meter.rates.curtailed_mw, "deliveries": self._deliveries.take(end_ms)}
        return own | self._meter.take(end_ms)

    def save(self) -> dict[str, Any]:
        return {"units": self.units.save(), "equipment": self.equipment.save()}

    def restore(self, state: dict[str, Any]) -> None:
        self.units.restore(state["units"])
        self.equipment.restore(state["equipment"])
