"""One operator's simulated grid. It switches and meters, and knows no agent."""

from collections.abc import Mapping, Sequence
from enum import Flag, auto
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.messages import Exchange, Pace
from flexloop.arrays import Bools, Complexes, Floats
from flexloop.grid.local_control import LocalControl
from flexloop.grid.network import Network
from flexloop.grid.split import Terminals
from flexloop.grid.steps import PowerSteps
from flexloop.grid.tables import Net
from flexloop.grid.units import Capability, unit_ratings_mva
from flexloop.physical.deliveries import Deliveries
from flexloop.physical.equipment import Commands, Equipment, Pair, Request
from flexloop.physical.meter import Meter, Tariff
from flexloop.physical.motion import Motion
from flexloop.physical.ports import Ports
from flexloop.physical.probes import probe
from flexloop.physical.unit_states import UnitStates

_RECORDING_MS = 2


class Change(Flag):
    """What has happened to an area since it was last asked."""

    NONE = 0
    INTERVAL = auto()
    DISTURBANCE = auto()  # an event, or a profile from another simulator
    DEVICES = auto()  # they have measured other powers
    BELOW = auto()  # an area below draws otherwise
    MOTION = auto()  # units have come further on their way
    LIMIT = auto()  # one of its own has been broken meanwhile


class Area:
    """`below` has the terminals of the areas that hang on it, and `devices` names what is real equipment."""

    def __init__(
        self,
        net: Net,
        units: UnitStates,
        tariff: Tariff,
        clock: Clock,
        below: Terminals,
        devices: Sequence[str],
        parties: Sequence[str],
        time_constant_s: float,
    ) -> None:
        self.units, self.ports, self.equipment = units, Ports(below), Equipment(units.units, devices)
        self._tariff, self._clock, self._meter, self._deliveries = tariff, clock, Meter(), Deliveries(parties)
        self.step, self.change = -1, Change.NONE
        self._told = units.capability.baseline
        self._steps, self._local = PowerSteps.of(net), LocalControl.of(net)
        self._is_free: Bools | bool = True  # which units may follow their curves
        self._unit_vm_pu = np.ones(len(self._told))
        rated_mw = unit_ratings_mva(net)
        self._motion = Motion(units.units.ramp_mw_per_s, time_constant_s, self._told, rated_mw)
        self._motion.leave_out(self.equipment.units)
        self._moves_in_step = self._goes_evenly = False  # of its own accord, and by the last order
        self._is_violated = False  # a DSO's grid, in the last settled state
        self._now_ms = self._settled_ms = self._until_ms = 0
        self._was_moving, self._has_jumped = False, True  # in the last settled state, and since

    def receive(self, exchange: Exchange) -> None:
        if self.ports.take(exchange):
            self.change |= Change.BELOW
            self._has_jumped |= not exchange.gradual

    def override(self, values: Mapping[str, float]) -> None:
        if self.units.override(values):
            self.change |= Change.DISTURBANCE

    def take_up(self, request: Request) -> None:
        self.override(request.overrides)
        if self.equipment.take_up(request):
            self._motion.leave_out(self.equipment.units)
            self.change |= Change.DEVICES

    def measure(self, powers: Mapping[str, Pair]) -> None:
        if self.equipment.measure(powers):
            self.change |= Change.DEVICES

    def advance(self, time_ms: int) -> Change:
        """Lets profiles and events take their course. Gives all that has changed since the last call."""
        self._now_ms = time_ms
        if (due_ms := self._motion_due_ms()) is not None and due_ms <= time_ms:
            self._motion.advance(time_ms)
            self.change |= Change.MOTION
        if (step := self._clock.step(time_ms)) != self.step:
            self.step, self.change = step, self.change | Change.INTERVAL
            self.units.advance(step)
            self._meter.take(time_ms)
            self._deliveries.take(time_ms)
            self._begin_interval()
        if self.units.happen(time_ms):
            self.change |= Change.DISTURBANCE
        if self.change & (Change.INTERVAL | Change.DISTURBANCE):
            self.expect_change()
            self._motion.advance(time_ms)
            self._motion.follow_profiles(self.units.reference)
        self.ports.require_all()
        change, self.change = self.change, Change.NONE
        return change

    def expect_change(self, pace: Pace | None = None) -> None:
        """Call it whenever the setpoints may jump, and for a new order with its pace."""
        self.equipment.expect_change()
        self._has_jumped = True
        if pace is not None:
            self._until_ms, self._goes_evenly = self._now_ms + milliseconds(pace.within_s), pace.evenly

    def _tell(self, told: Complexes, is_free: Bools | bool) -> None:
        """`is_free` marks the P and the Q that have no setpoint."""
        before, self._is_free = self._from_curves(), is_free
        self._told = self._steps.taken(self.units.capability, told) if self._steps else told
        self._motion.advance(self._now_ms)
        shift = before - self._from_curves() if self._local else None
        in_step, is_urgent = self._moves_in_step or self._is_even, self._is_violated and not self._is_even
        self._motion.aim(self._told, self._until_ms, shift, in_step=in_step, is_urgent=is_urgent)

    @property
    def _is_even(self) -> bool:
        return self._goes_evenly and self._now_ms < self._until_ms

    def _from_curves(self) -> Complexes | float:
        """What they add for the units that take orders, at the last voltages."""
        baseline = self.units.reference.baseline
        if not (self._local and (own := self._local.followers(np.arange(len(baseline)), baseline, self._is_free))):
            return 0.0
        return own.added_to(0 * baseline, self._unit_vm_pu)

    @property
    def is_moving(self) -> bool:
        """Its own units, or any below."""
        return self._motion.is_moving or self.ports.are_moving

    @property
    def is_gradual(self) -> bool:
        """Since the last settled state, nothing has happened but that units have moved on."""
        return self._was_moving and not self._has_jumped

    def _enter(self, time_ms: int, network: Network, voltage: Complexes | None) -> int:
        """Notes a settled state, and gives the time from which it counts.

        One that was reached gradually counts from halfway, so that the accounts follow the trapezoidal rule.
        """
        since_ms = (self._settled_ms + time_ms + 1) // 2 if self.is_gradual else time_ms  # so the last state lasts
        self._settled_ms, self._was_moving, self._has_jumped = time_ms, self.is_moving, False
        if self._local and voltage is not None:
            self._unit_vm_pu = np.abs(voltage[network.unit_node])
        return since_ms

    def _on_curves(self, capability: Capability) -> Complexes:
        """The baseline from which costs count: on its curves, at the last voltages."""
        baseline = capability.baseline
        own = self._local and self._local.followers(np.arange(len(baseline)), baseline, is_free=True)
        return own.added_to(baseline, self._unit_vm_pu) if own else baseline

    def _motion_due_ms(self) -> int | None:
        """An interval's final state is that of its very end, but for the time that recording takes."""
        if (next_ms := self._motion.next_ms) is None:
            return None
        last_ms = self._clock.next_start_ms(self._motion.since_ms) - _RECORDING_MS
        return min(next_ms, last_ms) if self._motion.since_ms < last_ms else next_ms

    def _begin_interval(self) -> None:
        """Forgets the states of the last one."""

    def due_ms(self, time_ms: int) -> list[int | None]:
        """When it next changes by itself."""
        return [self._clock.next_start_ms(time_ms), self.units.next_event_ms, self._motion_due_ms()]

    @property
    def injection(self) -> Complexes:
        """What the units do but for their curves: as far as they have come, or else as their devices measure."""
        return self.equipment.actual(self.reached) if self.equipment.names else self.reached

    @property
    def reached(self) -> Complexes:
        return self.units.reference.clip(self._motion.position) if self._motion.is_moving else self._told

    @property
    def has_curves(self) -> bool:
        return bool(self._local)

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
        return (
            {"units": self.units.save(), "equipment": self.equipment.save()}
            | {"motion": self._motion.save(), "until_ms": self._until_ms, "in_step": self._moves_in_step}
            | {"evenly": self._goes_evenly, "violated": self._is_violated}
            | self._saved_curves()
        )

    def _saved_curves(self) -> dict[str, Any]:
        return (
            {"is_free": np.asarray(self._is_free).tolist(), "unit_vm_pu": self._unit_vm_pu.tolist()}
            if self._local
            else {}
        )

    def restore(self, state: dict[str, Any]) -> None:
        self.units.restore(state["units"])
        self.equipment.restore(state["equipment"])
        self._moves_in_step, self._is_violated = state["in_step"], state["violated"]
        self._motion.restore(state["motion"])
        self._until_ms, self._goes_evenly = state["until_ms"], state["evenly"]
        if self._local:
            self._is_free, self._unit_vm_pu = np.array(state["is_free"]), np.array(state["unit_vm_pu"])
