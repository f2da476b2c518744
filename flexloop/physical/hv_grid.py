"""The simulated HV grid, which the controller measures and moves."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.dso.operator import NOISE_MVA
from flexloop.agents.messages import TSO, Exchange, Injections, Measurement, PlantSetpoints, Reading, Terminal
from flexloop.agents.orders import Orders
from flexloop.agents.prices import Prices
from flexloop.agents.settings import Event, Response
from flexloop.arrays import Bools, Complexes, Floats
from flexloop.errors import InputError, RunError
from flexloop.grid.circuits import ties_of, with_ties
from flexloop.grid.controls import Controls, Kind
from flexloop.grid.forecasts import Forecasts
from flexloop.grid.network import Network
from flexloop.grid.outages import Security
from flexloop.grid.profiles import Profiles
from flexloop.grid.split import Terminals, with_one, with_several
from flexloop.grid.tables import Net, occupied
from flexloop.grid.units import Capability
from flexloop.inputs.grids.inaccuracy import Errors
from flexloop.physical import hv_readings
from flexloop.physical.deliveries import Deliveries
from flexloop.physical.equipment import Commands, Equipment, Pair, Request, pair
from flexloop.physical.hv_controls import ControlStates
from flexloop.physical.hv_flow import HvFlow, PowerFlowSettings
from flexloop.physical.hv_infeeds import NO_GRID_OUTSIDE, Infeeds
from flexloop.physical.hv_judge import HvJudge, Settled
from flexloop.physical.hv_model import Curves
from flexloop.physical.hv_sources import Measured, Observation, Solved
from flexloop.physical.meter import Meter, Tariff
from flexloop.physical.noise import Noise
from flexloop.physical.probes import probe
from flexloop.physical.relaxation import Relaxation
from flexloop.physical.schedules import Stages
from flexloop.physical.unit_states import UnitStates

MAX_PASSES = 15  # in which the DSOs may answer a change of their voltage; the state after the last is still exact


class HvGrid:
    """The net must have its limits and flexibility filled in. `terminals` gives each DSO's buses.

    `devices` names the units that are real equipment. With `outside`, the settled states come from another simulator.
    """

    def __init__(
        self,
        net: Net,
        terminals: Terminals,
        profiles: Profiles | None,
        clock: Clock,
        response: Response,
        prices: Prices,
        events: Sequence[Event] = (),
        devices: Sequence[str] = (),
        power_flow: PowerFlowSettings | None = None,
        controls: Sequence[Kind] = (),
        security: Security | None = None,
        *,
        outside: bool = False,
        errors: Errors | None = None,
        forecasts: Forecasts | None = None,
    ) -> None:
        self._clock, self._names, self._infeeds = clock, list(with_one(terminals)), Infeeds(with_several(terminals))
        self._units = UnitStates(net, profiles, clock, events, forecasts)
        self._noise = Noise(errors, terminals) if errors and errors.is_noisy else None
        units = self._units.units
        self._equipment, self._meter = Equipment(units, devices), Meter()
        self._tariff = Tariff(net, units, *prices.of_hv_units(net, units))
        self._loss_price = prices.losses_per_mwh
        self._plants = np.flatnonzero(units.controllable | np.isin(units.names, list(devices)))
        self._deliveries = Deliveries([units.names[k] for k in self._plants])
        self._expected: tuple[Capability, dict[str, Any]] | None = None  # with the capability that it rests on
        self._flow = HvFlow(net, terminals, power_flow, own := Controls.of(net, controls), security)
        self._controls = ControlStates(own, prices.of_controls(own)) if own else None
        given = Network.of(with_ties(net, ties_of(self._infeeds.buses))) if self._infeeds.buses else self._flow.network
        if outside and self._infeeds.buses:
            raise InputError(NO_GRID_OUTSIDE)
        self._judge = HvJudge(given, own.initial, occupied(net) & (given.bus_node >= 0))
        self.source = Measured(self._flow, units, with_one(terminals)) if outside else Solved(self._flow)
        self._exchanges: dict[str, Exchange] = {}
        self._orders: Orders[PlantSetpoints] = Orders(clock, response)
        self._step, self._sent = -1, 0
        self._changed = False
        self._seen = Observation(self._units.standing(), None)  # the last settled state
        self._surplus = np.zeros_like(self._seen.injection)  # what units were seen to inject beyond their profiles
        self._commands: Commands | None = None
        self._relaxation = Relaxation()  # DSOs that hold their MV voltage with Q push the HV voltage back
        self._asked: Bools | bool = False  # the DSOs that have left their band; the others' parabolas still hold
        self._stages = Stages() if forecasts else None

    def receive(self, message: Exchange | PlantSetpoints, time_ms: int) -> None:
        if isinstance(message, PlantSetpoints):
            self._orders.put(message, time_ms)
        elif message.dso in self._names:
            self._exchanges[message.dso], self._changed = message, True
        elif message.dso in self._infeeds.buses:
            self._exchanges[message.dso], self._changed = self._infeeds.take(message), True

    def override(self, values: Mapping[str, float]) -> None:
        if self._units.override(values):
            self._changed = True
            self._equipment.expect_change()

    def take_up(self, request: Request) -> None:
        self.override(request.overrides)
        self._changed |= self._equipment.take_up(request)

    def measure(self, powers: Mapping[str, Pair]) -> None:
        self._changed |= self._equipment.measure(powers)

    def prepare(self, time_ms: int) -> list[Terminal] | None:
        """Brings the grid up to now. Gives the voltages that the DSOs are to try, or None if it is to `settle`."""
        self._advance(time_ms)
        if not self._changed:
            return []
        self._changed, self._sent, curves = False, self._sent + 1, self._curves()
        self._flow.attach(curves.circuits)
        if self._relaxation.passes < MAX_PASSES and (trial := self.source.trial(self._actual(), curves)):
            error = np.nan_to_num(trial.terminal_vm_pu - curves.centre_pu)
            drifts, beyond = self._infeeds.drifts(trial)
            outside = np.abs(error) > [self._exchanges[name].band_pu for name in self._names]
            if beyond or outside.any():
                asked = self._asked = outside | self._asked
                share = self._relaxation.share(np.append(error * asked, drifts.view(np.float64)))
                terminals = compress(self._terminals(time_ms, curves.centre_pu + share * error, settled=False), asked)
                return [*terminals, *self._infeeds.terminals(time_ms, self._sent, trial, share)]
        self._relaxation, self._asked = Relaxation(), False
        return None

    def question(self, time_ms: int) -> Injections:
        """What the simulator outside is to solve, before the grid settles."""
        assert isinstance(self.source, Measured)
        return self.source.question(time_ms, self._sent, self._actual(), self._curves())

    def settle(self, time_ms: int) -> tuple[list[Terminal], Measurement | None]:
        """Makes a new state the present one, and tells of it."""
        curves = self._curves()
        seen = self._seen = self.source.observe(self._actual(), curves)
        self._account(time_ms, seen.injection, (losses_mw := self._flow.losses_mw()) or 0.0)
        if self._controls and seen.is_fresh:
            self._meter.charge(self._controls.settle(seen.controls))
        self._judge.states.enter(time_ms, settled := self._settled(curves, losses_mw))
        if self._stages:
            applied = {one.dso: one.applied for one in self._exchanges.values()}
            self._stages.enter(time_ms, applied | {TSO: self._orders.applied}, settled.is_violated)
        vm_pu = seen.state.terminal_vm_pu if seen.state else np.full(len(self._names), np.nan)
        terminals = self._terminals(time_ms, vm_pu, settled=True) + self._infeeds.terminals(
            time_ms, self._sent, seen.state
        )
        if any(one.starting for one in self._exchanges.values()):
            return terminals, None
        if self._equipment.names or self._equipment.read:
            self._commands = self._commands_in(seen)
        measurement = self._measurement(time_ms, curves)
        if self._noise:
            measurement = self._noise.on(measurement, self._step)
        # Old voltages beside new injections would make the controller correct twice.
        return terminals, measurement if seen.is_fresh else None

    def _commands_in(self, seen: Observation) -> Commands:
        flow, state, units, told = self._flow.solved, seen.state, self._units.units, self._units.standing()
        network = flow.network if flow else self._flow.network
        buses = [network.bus_position[bus] for bus in units.bus.tolist()]
        unit_vm_pu = np.nan_to_num(state.vm_pu[buses]) if state else np.zeros(len(buses))
        voltage = flow.voltage if flow and state else None
        shown = (state.vm_pu, state.loading_percent) if state else None
        readings = probe(self._equipment.read, network, voltage, units, told, seen.injection, shown)
        return self._equipment.command_units(self._sent, told, unit_vm_pu, readings)

    def _account(self, time_ms: int, injection: Complexes, losses_mw: float) -> None:
        network, reference, plants = self._flow.network, self._units.reference, self._plants
        live, (p_held, q_held) = network.unit_node >= 0, self._units.held
        rates = self._tariff.rates(reference, injection, network)
        self._meter.enter(time_ms, rates._replace(cost_per_h=rates.cost_per_h + self._loss_price * losses_mw))
        self._units.run(time_ms, injection, live)
        moved, baseline = np.where(live, injection - reference.baseline, 0), reference.baseline
        asked = np.nan_to_num(baseline.real - p_held) + 1j * np.nan_to_num(baseline.imag - q_held)
        self._deliveries.enter(time_ms, asked[plants], -moved[plants], self._tariff.costs(reference, moved)[plants])

    def _settled(self, curves: Curves, losses_mw: float | None) -> Settled:
        seen, flow = self._seen, self._flow
        model = flow.model(self._units.switched | seen.switched)
        return Settled(
            model=model,
            setting=self._controls.actual if self._controls else flow.setting,
            injection=seen.injection,
            curves=curves,
            state=seen.state,
            near=flow.solved.voltage if flow.solved and model.network is flow.network else None,
            converged=seen.state is not None and all(one.solved for one in self._exchanges.values()),
            is_measured=seen.is_measured,
            losses_mw=losses_mw,
            unserved_mw=self._meter.rates.unserved_mw,
            uncontrolled_injection=self._units.uncontrolled.baseline,
            uncontrolled_curves=self._curves(uncontrolled=True),
        )

    def take_commands(self) -> Commands | None:
        """What the devices are to do, once for each settled state."""
        commands, self._commands = self._commands, None
        return commands

    def _advance(self, time_ms: int) -> None:
        if (step := self._clock.step(time_ms)) != self._step:
            self._step, self._changed = step, True
            self._units.advance(step)
            self._meter.take(time_ms)
            self._deliveries.take(time_ms)
            self._judge.states.clear()
            self._flow.restart(step)
            self._equipment.expect_change()
        if self._units.happen(time_ms):
            self._changed = True
            self._equipment.expect_change()
        if self._units.switched != self._flow.switched:
            self._flow.switch(self._units.switched)
        if plants := self._orders.take(time_ms):
            self._hold(plants.setpoints)
        elif self._orders.lapse(time_ms):
            self._hold({})
        if self._controls:
            self._controls.order(plants.controls if plants else {})
            self._flow.steer(self._controls.ordered)
        if missing := [name for name in (*self._names, *self._infeeds.buses) if name not in self._exchanges]:
            raise RunError(f"The HV grid has a terminal for DSO {missing[0]!r}, but nothing is connected to it.")

    def next_ms(self, time_ms: int) -> int:
        """When the grid next changes by itself."""
        times = self._clock.next_start_ms(time_ms), self._units.next_event_ms, self._orders.next_ms
        return min(time for time in times if time is not None)

    def save(self) -> dict[str, Any]:
        parts = {"site": self._units.save(), "orders": self._orders.save(), "equipment": self._equipment.save()}
        surplus = {self._units.units.names[k]: pair(complex(self._surplus[k])) for k in np.flatnonzero(self._surplus)}
        parts |= self._controls.save() if self._controls else {}
        return parts | self.source.save() | {"sequence": self._sent, "surplus": surplus}

    def restore(self, state: dict[str, Any]) -> None:
        self._units.restore(state["site"])
        self._orders.restore(state["orders"])
        self._equipment.restore(state["equipment"])
        self.source.restore(state)
        if self._controls:
            self._controls.restore(state)
        self._sent = state["sequence"]
        for name, power in state["surplus"].items():
            self._surplus[self._units.units.position[name]] = complex(*power)

    def warm_up(self) -> None:
        """The first power flow loads and compiles what the others use."""
        solve = self._flow.estimate if self._infeeds.buses else self._flow.solve
        solve(self._units.standing(), Curves.constant(np.zeros(len(self._names), np.complex128)))

    def _hold(self, setpoints: Mapping[str, tuple[float | None, float | None]]) -> None:
        units, self._changed = self._units.units, True
        self._units.release()
        self._equipment.expect_change()
        for name, setpoint in setpoints.items():
            if (k := units.position.get(name)) is not None:
                self._units.held[:, k] = np.array(setpoint, float) * units.sign[k]

    def _actual(self) -> Complexes:
        return self._equipment.actual(self._units.standing())

    def _curves(self, *, uncontrolled: bool = False) -> Curves:
        exchanges = [self._exchanges[name] for name in self._names]
        parabolas = [_without_control(one) if uncontrolled else (one.p_mw, one.q_mvar) for one in exchanges]
        p_and_q = np.array(parabolas).reshape(-1, 2, 3)
        centres_pu, circuits = np.array([one.vm_pu for one in exchanges]), self._infeeds.circuits(uncontrolled)
        return Curves(centres_pu, p_and_q[:, 0] + 1j * p_and_q[:, 1], *circuits)

    def _terminals(self, time_ms: int, vm_pu: Floats, *, settled: bool) -> list[Terminal]:
        values = hv_readings.or_none(vm_pu)
        return [
            Terminal(time_ms=time_ms, sequence=self._sent, dso=name, vm_pu=vm, settled=settled, supplied=supplied)
            for name, vm, supplied in zip(self._names, values, self._flow.supplied.tolist(), strict=True)
        ]

    def _measurement(self, time_ms: int, curves: Curves) -> Measurement:
        seen, units = self._seen, self._units.units
        state, switched = seen.state, self._units.switched | seen.switched
        draws, vm_pu = (state.draw, state.terminal_vm_pu) if state else (curves.at(curves.centre_pu), curves.centre_pu)
        exchanges = (self._exchanges[name] for name in self._names)
        readings = {
            one.dso: Reading(
                p_mw=draw.real,
                q_mvar=draw.imag,
                vm_pu=vm,
                applied=one.applied,
                lapsed=one.lapsed,
                baseline=one.baseline,
            )
            for one, draw, vm in zip(
                exchanges, hv_readings.saturated(draws).tolist(), np.nan_to_num(vm_pu).tolist(), strict=True
            )
        }
        power, available = (
            hv_readings.saturated(one) * units.sign + 0.0 for one in (seen.injection, self._available(seen.injection))
        )
        return Measurement(
            time_ms=time_ms,
            sequence=self._sent,
            **hv_readings.measured(self._flow.network, state),
            units=dict(zip(units.names, map(pair, power.tolist()), strict=True)),
            available={units.names[k]: pair(complex(available[k])) for k in np.flatnonzero(available != power)},
            capped=[units.names[k] for k in np.flatnonzero(self._units.capped & units.controllable)],
            dsos=readings | self._infeeds.readings(state),
            out_of_service=sorted(branch for branch, on in switched.items() if not on),
            in_service=sorted(branch for branch, on in switched.items() if on),
            applied=self._orders.applied,
            lapsed=self._orders.lapsed,
            soc_percent=self._units.soc_percent(),
            p_limits_mw=self._units.p_limits_mw(),
            controls=self._flow.controls.values(self._controls.actual) if self._controls else {},
            **self._expectations(),
        )

    def _expectations(self) -> dict[str, Any]:
        states = self._units
        if not self._expected or self._expected[0] is not states.capability:
            fields = {"outlook": hv_readings.outlook(states, self._tariff), "forecast": hv_readings.forecast(states)}
            self._expected = states.capability, fields
        return self._expected[1]

    def _available(self, injection: Complexes) -> Complexes:
        """What the units would inject without setpoints. Equipment shows that while it has none."""
        gap, (p_held, q_held) = injection - self._units.standing(), np.isfinite(self._units.held)
        gap = np.where(p_held, self._surplus.real, gap.real) + 1j * np.where(q_held, self._surplus.imag, gap.imag)
        self._surplus = np.where(np.abs(gap - self._surplus) > NOISE_MVA, gap, self._surplus)
        return self._units.capability.baseline + self._surplus

    def close(self, end_ms: int) -> dict[str, Any]:
        """The interval's row of the run's `grid` table, and the HV grid's part of `steps`."""
        self._units.run(end_ms)
        moved = self._flow.moved(self._controls.actual if self._controls else self._flow.setting)
        return {
            **({"control": list(moved), "control_value": list(moved.values())} if moved or self._controls else {}),
            **self._judge.close(end_ms),
            "stages": self._stages.take() if self._stages else [],
            "curtailed_mw": self._meter.rates.curtailed_mw,
            **self._units.departures(self._seen.injection),
            **self._meter.take(end_ms),
            "deliveries": self._deliveries.take(end_ms),
            **(self._controls.take() if self._controls else {"tap_moves": 0, "shunt_moves": 0}),
        }


def _without_control(one: Exchange) -> tuple[Sequence[float], Sequence[float]]:
    p_mw = one.autonomous_p_mw or one.uncontrolled_p_mw or one.p_mw
    return p_mw, one.autonomous_q_mvar or one.uncontrolled_q_mvar or one.q_mvar
