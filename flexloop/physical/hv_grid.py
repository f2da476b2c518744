"""The simulated HV grid: the plant that the controller measures and moves."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.messages import Exchange, Measurement, PlantSetpoints, Reading, Terminal
from flexloop.agents.orders import Orders
from flexloop.agents.settings import Event, Response
from flexloop.arrays import Complexes, Floats
from flexloop.errors import RunError
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import Net
from flexloop.grid.units import Units
from flexloop.physical.equipment import NOISE_MVA, Commands, Equipment, Pair, pair
from flexloop.physical.hv_flow import Curves, HvFlow, HvState
from flexloop.physical.unit_states import UnitStates

MAX_PASSES = 15  # in which the DSOs may answer a change of their voltage; the state after the last is still exact
_MAX_VM_PU = 2.0  # a solution beyond this is no state of a real grid


class HvGrid:
    """The net must have its limits and flexibility filled in. `terminals` gives each DSO's bus.

    `devices` names the units that are real equipment.
    """

    def __init__(
        self,
        net: Net,
        terminals: Mapping[str, int],
        profiles: Profiles | None,
        clock: Clock,
        response: Response,
        events: Sequence[Event] = (),
        devices: Sequence[str] = (),
    ) -> None:
        self._clock, self._names, self._buses = clock, list(terminals), list(terminals.values())
        self.site = UnitStates(Units.of(net), profiles, clock, events)
        self._equipment = Equipment(self.site.units, devices)
        self._flow = HvFlow(net, terminals)
        self._exchanges: dict[str, Exchange] = {}
        self._orders: Orders[PlantSetpoints] = Orders(clock, response)
        self._step, self._sent = -1, 0
        self._changed = False
        self._injection = self.site.standing()  # of the last settled state
        self._surplus = np.zeros_like(self._injection)  # what units were seen to inject beyond their profiles
        self._commands: Commands | None = None
        self._state: HvState | None = None
        self._uncontrolled: HvState | None = None
        self._relaxation = _Relaxation()

    def receive(self, message: Exchange | PlantSetpoints, time_ms: int) -> None:
        if isinstance(message, PlantSetpoints):
            self._orders.put(message, time_ms)
        elif message.dso in self._names:
            self._exchanges[message.dso], self._changed = message, True

    def override(self, values: Mapping[str, float]) -> None:
        self._changed |= self.site.override(values)

    def measure(self, powers: Mapping[str, Pair]) -> None:
        self._changed |= self._equipment.measure(powers)

    def step(self, time_ms: int) -> tuple[list[Terminal], Measurement | None]:
        """Solves the grid if anything has changed. There is a measurement only once no DSO wants to act any more."""
        if (terminals := self.prepare(time_ms)) is not None:
            return terminals, None
        injection = self._actual()
        return self._conclude(time_ms, injection, _plausible(self._flow.solve(injection, self._curves())))

    def prepare(self, time_ms: int) -> list[Terminal] | None:
        """Brings the grid up to now. Gives the voltages that the DSOs are to try, or None if a state is due."""
        self._advance(time_ms)
        if not self._changed:
            return []
        self._changed, self._sent = False, self._sent + 1
        if self._relaxation.passes < MAX_PASSES and (trial := self._estimate()):
            acted_on = self._curves().centre_pu
            error = np.nan_to_num(trial.terminal_vm_pu - acted_on)
            if (np.abs(error) > [self._exchanges[name].band_pu for name in self._names]).any():
                return self._terminals(time_ms, acted_on + self._relaxation.step(error), settled=False)
        self._relaxation = _Relaxation()
        return None

    def take_commands(self) -> Commands | None:
        """What the devices are to do, once for each settled state."""
        commands, self._commands = self._commands, None
        return commands

    def _advance(self, time_ms: int) -> None:
        if (step := self._clock.step(time_ms)) != self._step:
            self._step, self._changed = step, True
            self.site.advance(step)
            self._flow.restart()
            self._equipment.expect_change()
        if self.site.happen(time_ms):
            self._changed = True
            self._equipment.expect_change()
        if self.site.switched != self._flow.switched:
            self._flow.switch(self.site.switched)
        if plants := self._orders.take(time_ms):
            self._hold(plants.setpoints)
        elif self._orders.lapse(time_ms):
            self._hold({})
        if missing := [name for name in self._names if name not in self._exchanges]:
            raise RunError(f"The HV grid has a terminal for DSO {missing[0]!r}, but nothing is connected to it.")

    def next_ms(self, time_ms: int) -> int:
        """When the grid next changes by itself."""
        times = self._clock.next_start_ms(time_ms), self.site.next_event_ms, self._orders.next_ms
        return min(time for time in times if time is not None)

    def save(self) -> dict[str, Any]:
        parts = {"site": self.site.save(), "orders": self._orders.save(), "equipment": self._equipment.save()}
        surplus = {self.site.units.names[k]: pair(complex(self._surplus[k])) for k in np.flatnonzero(self._surplus)}
        return parts | {"sequence": self._sent, "surplus": surplus}

    def restore(self, state: dict[str, Any]) -> None:
        self.site.restore(state["site"])
        self._orders.restore(state["orders"])
        self._equipment.restore(state.get("equipment", {}))
        self._sent = state["sequence"]
        for name, power in state.get("surplus", {}).items():
            self._surplus[self.site.units.position[name]] = complex(*power)

    def warm_up(self) -> None:
        """pandapower compiles a little in its first power flow."""
        count = len(self._names)
        self._flow.solve(self.site.standing(), Curves(np.ones(count), np.zeros((count, 3), np.complex128)))

    def _hold(self, setpoints: Mapping[str, tuple[float | None, float | None]]) -> None:
        units, self._changed = self.site.units, True
        self.site.release()
        self._equipment.expect_change()
        for name, setpoint in setpoints.items():
            if (k := units.position.get(name)) is not None:
                self.site.held[:, k] = np.array(setpoint, float) * units.sign[k]

    def _actual(self) -> Complexes:
        return self._equipment.actual(self.site.standing())

    def _curves(self, *, uncontrolled: bool = False) -> Curves:
        exchanges = [self._exchanges[name] for name in self._names]
        parabolas = [
            (one.uncontrolled_p_mw or one.p_mw, one.uncontrolled_q_mvar or one.q_mvar)
            if uncontrolled
            else (one.p_mw, one.q_mvar)
            for one in exchanges
        ]
        p_and_q = np.array(parabolas).reshape(-1, 2, 3)
        return Curves(np.array([one.vm_pu for one in exchanges]), p_and_q[:, 0] + 1j * p_and_q[:, 1])

    def _estimate(self) -> HvState | None:
        return _plausible(self._flow.estimate(self._actual(), self._curves()))

    def _conclude(
        self, time_ms: int, injection: Complexes, state: HvState | None
    ) -> tuple[list[Terminal], Measurement | None]:
        """Makes a state the present one, and tells of it."""
        self._injection, self._state, curves = injection, state, self._curves()
        vm_pu = state.terminal_vm_pu if state else np.full(len(self._names), np.nan)
        terminals = self._terminals(time_ms, vm_pu, settled=True)
        if any(one.starting for one in self._exchanges.values()):
            return terminals, None
        if self._equipment.names:
            network = self._flow.network
            buses = [network.bus_position[bus] for bus in self.site.units.bus.tolist()]
            unit_vm_pu = np.nan_to_num(state.vm_pu[buses]) if state else np.zeros(len(buses))
            self._commands = self._equipment.command_units(self._sent, self.site.standing(), unit_vm_pu)
        self._uncontrolled = self._flow.estimate(self.site.capability.baseline, self._curves(uncontrolled=True))
        draw = state.draw if state else curves.at(curves.centre_pu)
        return terminals, self._measurement(time_ms, injection, draw, vm_pu if state else curves.centre_pu)

    def _terminals(self, time_ms: int, vm_pu: Floats, *, settled: bool) -> list[Terminal]:
        values = _or_none(vm_pu)
        return [
            Terminal(time_ms=time_ms, sequence=self._sent, dso=name, vm_pu=vm, settled=settled, supplied=supplied)
            for name, vm, supplied in zip(self._names, values, self._flow.supplied.tolist(), strict=True)
        ]

    def _measurement(self, time_ms: int, injection: Complexes, draw: Complexes, vm_pu: Floats) -> Measurement:
        state, network, units = self._state, self._flow.network, self.site.units
        power = injection * units.sign + 0.0
        readings = {
            name: Reading(p_mw=s.real, q_mvar=s.imag, vm_pu=vm, applied=self._exchanges[name].applied)
            for name, s, vm in zip(self._names, draw.tolist(), np.nan_to_num(vm_pu).tolist(), strict=True)
        }
        available = self._available(injection) * units.sign + 0.0
        return Measurement(
            time_ms=time_ms,
            sequence=self._sent,
            converged=state is not None,
            vm_pu=finite(map(str, network.buses.tolist()), state.vm_pu) if state else {},
            loading_percent=finite(network.branches, state.loading_percent) if state else {},
            units={name: (s.real, s.imag) for name, s in zip(units.names, power.tolist(), strict=True)},
            available={
                units.names[k]: (available[k].real, available[k].imag) for k in np.flatnonzero(available != power)
            },
            capped=[units.names[k] for k in np.flatnonzero(self.site.capped & units.controllable)],
            dsos=readings,
            out_of_service=sorted(branch for branch, on in self.site.switched.items() if not on),
            in_service=sorted(branch for branch, on in self.site.switched.items() if on),
            applied=self._orders.applied,
        )

    def _available(self, injection: Complexes) -> Complexes:
        """What the units would inject without setpoints. Equipment shows that while it has none."""
        gap, (p_held, q_held) = injection - self.site.standing(), np.isfinite(self.site.held)
        gap = np.where(p_held, self._surplus.real, gap.real) + 1j * np.where(q_held, self._surplus.imag, gap.imag)
        self._surplus = np.where(np.abs(gap - self._surplus) > NOISE_MVA, gap, self._surplus)
        return self.site.capability.baseline + self._surplus

    def report(self) -> dict[str, Any]:
        """The present state, as a row of the run's `grid` table."""
        network, injection = self._flow.network, self._injection
        curtailed = self.site.units.curtailed_mw(self.site.capability, injection)[network.unit_node >= 0]
        converged = self._state is not None and all(one.solved for one in self._exchanges.values())
        row = self._figures(self._state, "") | self._figures(self._uncontrolled, "_uncontrolled")
        return row | {
            "converged": converged,
            "violated": row["violated"] or not converged,
            "unsupplied_buses": int((network.bus_node < 0).sum()),
            "curtailed_mw": float(curtailed.sum()),
            **self.site.departures(injection),
        }

    def _figures(self, state: HvState | None, suffix: str) -> dict[str, Any]:
        if state is None:
            return {f"violated{suffix}": True}
        network = self._flow.network
        known = np.isfinite(state.vm_pu)
        watched = state.vm_pu[known & network.watched if (known & network.watched).any() else known]
        figures = {
            "violated": network.excess(state.vm_pu, state.loading_percent) > 1,
            "hv_min_vm_pu": float(watched.min()),
            "hv_max_vm_pu": float(watched.max()),
            "hv_max_loading_percent": float(np.nanmax(state.loading_percent, initial=0)),
            "vm_pu": _or_none(state.vm_pu),
            "loading_percent": _or_none(state.loading_percent),
        }
        return {name + suffix: value for name, value in figures.items()}


class _Relaxation:
    """Aitken's method. DSOs that hold their MV voltage with Q push the HV voltage back, and would overshoot."""

    def __init__(self) -> None:
        self.passes, self._factor = 0, 1.0
        self._last: Floats | None = None

    def step(self, error: Floats) -> Floats:
        if self._last is not None and (change := error - self._last).any():
            self._factor = float(np.clip(-self._factor * (self._last @ change) / (change @ change), 0.05, 1.0))
        self._last, self.passes = error, self.passes + 1
        return self._factor * error


def _plausible(state: HvState | None) -> HvState | None:
    return state if state and np.nanmax(state.vm_pu) < _MAX_VM_PU else None


def _or_none(values: Floats) -> list[float | None]:
    return [value if value == value else None for value in values.tolist()]


def finite(names: Iterable[str], values: Floats) -> dict[str, float]:
    return {name: value for name, value in zip(names, _or_none(values), strict=True) if value is not None}
