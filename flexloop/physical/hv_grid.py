"""The simulated HV grid, which the controller measures and moves."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.dso.regions import NOISE_MVA
from flexloop.agents.held import Held
from flexloop.agents.messages import TSO, Injections, Measurement, Pace, PlantSetpoints, Terminal
from flexloop.agents.orders import Orders
from flexloop.agents.prices import Prices
from flexloop.agents.settings import Event, Response
from flexloop.arrays import Complexes, Floats
from flexloop.grid.circuits import ties_of, with_ties
from flexloop.grid.controls import Controls, Kind
from flexloop.grid.forecasts import Forecasts
from flexloop.grid.local_control import Followers
from flexloop.grid.network import Network
from flexloop.grid.profiles import Profiles
from flexloop.grid.security import Security, TemporaryLimits
from flexloop.grid.split import Terminals, with_several
from flexloop.grid.tables import Net, in_and_out, occupied, ratings_in
from flexloop.grid.units import Capability
from flexloop.inputs.grids.inaccuracy import Errors
from flexloop.physical import hv_readings
from flexloop.physical.area import Area, Change
from flexloop.physical.curves import Curves
from flexloop.physical.equipment import Commands, pair
from flexloop.physical.hv_controls import ControlStates
from flexloop.physical.hv_flow import HvFlow, PowerFlowSettings
from flexloop.physical.hv_judge import HvJudge, Settled, Uncontrolled
from flexloop.physical.hv_security import Cures
from flexloop.physical.hv_sources import Measured, Observation, Solved
from flexloop.physical.meter import Tariff
from flexloop.physical.noise import Noise
from flexloop.physical.schedules import Stages
from flexloop.physical.unit_states import UnitStates


class HvGrid(Area):
    """The TSO's area, which has no port up. The net must have its limits and flexibility filled in.

    `terminals` gives each DSO's buses. With `outside`, the settled states come from another simulator.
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
        cures: Cures | None = None,
        outside: bool = False,
        errors: Errors | None = None,
        forecasts: Forecasts | None = None,
    ) -> None:
        states = UnitStates(net, profiles, clock, events, forecasts)
        units, several = states.units, with_several(terminals)
        self._plants = np.flatnonzero(units.controllable | np.isin(units.names, list(devices)))
        tariff = Tariff(net, units, *prices.of_hv_units(net, units))
        parties = [units.names[k] for k in self._plants]
        super().__init__(net, states, tariff, clock, terminals, devices, parties, response.time_constant_s)
        self._held = Held(units.names)
        self._noise = Noise(errors, terminals) if errors and errors.is_noisy else None
        self._expected: tuple[Capability, dict[str, Any]] | None = None  # with the capability that it rests on
        self._flow = HvFlow(net, terminals, power_flow, own := Controls.of(net, controls), security)
        self._controls = ControlStates(own, prices.of_controls(own)) if own else None
        given = Network.of(with_ties(net, ties_of(several))) if several else self._flow.network
        temporary = TemporaryLimits.of(net, security) if security else None
        self._judge = HvJudge(given, occupied(net) & (given.bus_node >= 0), tariff, own, temporary, cures)
        self._has_cures = cures is not None
        self.source = Measured(self._flow, units, terminals) if outside else Solved(self._flow)
        self.orders: Orders[PlantSetpoints] = Orders(clock, response)
        self._sent = 0
        self._seen = Observation(self._told.copy(), None)  # the last settled state
        self._surplus = np.zeros_like(self._seen.injection)  # what units were seen to inject beyond their profiles
        self._due_commands: Commands | None = None
        self._followers: Followers | None = None  # in that state, and what they add to it
        self._by_curves: Complexes | float = 0.0
        self._stages = Stages() if forecasts else None

    def prepare(self, time_ms: int) -> list[Terminal] | None:
        """Brings the grid up to now. Gives the voltages that the DSOs are to try, or None if it is to `settle`."""
        change = self.advance(time_ms)
        if not (self._take_orders(time_ms) or change):
            return []
        self._sent += 1
        self._tell(self._held.injection(self.units.capability), np.isnan(self._held.power))
        curves = self.ports.curves()
        self._flow.attach(curves.circuits)
        if self._controls:
            if self._flow.controls.regulators and (Change.INTERVAL in change or self.ports.are_starting):
                self._controls.regulate(self._uncontrolled_vm_pu)
            self._flow.steer(self._controls.ordered)
        if self.ports.may_try and (trial := self.source.trial(self._with_curves(curves), curves)):
            return self.ports.trials(time_ms, self._sent, trial.ports, lambda: self._uncontrolled().ports) or None
        return None

    def _uncontrolled(self, switched: dict[str, float] | None = None, setting: Floats | None = None) -> Uncontrolled:
        curves, switched = self.ports.curves(uncontrolled=True), self.units.switched | (switched or {})
        if setting is None:
            setting = self._controls.regulated if self._controls else self._flow.setting
        model, solved = self._flow.model(switched).under(switched, curves.circuits), self._flow.solved
        near = solved.voltage if solved else None
        return Uncontrolled(model, setting, self.units.uncontrolled.baseline, curves, near)

    def _uncontrolled_vm_pu(self, setting: Floats) -> Floats | None:
        state = replace(self._uncontrolled(setting=setting), near=None).state
        return state.vm_pu if state else None

    def _with_curves(self, curves: Curves) -> Complexes:
        """What the units inject. From here on that is given, also to pandapower and to a simulator outside."""
        injection, self._followers = self.injection, None
        if own := self._flow.network.followers(self._told, self._is_free):
            model = self._flow.model(self._flow.switched)
            if flow := model.solve(self._flow.setting, injection, curves, None, own):
                injection, self._followers = own.added_to(injection, flow.voltage), flow.followers
        self._by_curves = injection - self.injection if self._followers else 0.0
        return injection

    def question(self, time_ms: int) -> Injections:
        """What the simulator outside is to solve, before the grid settles."""
        assert isinstance(self.source, Measured)
        return self.source.question(time_ms, self._sent, self._with_curves(curves := self.ports.curves()), curves)

    def settle(self, time_ms: int) -> tuple[list[Terminal], Measurement | None]:
        """Makes a new state the present one, and tells of it."""
        curves = self.ports.curves()
        before, seen = self._seen, self.source.observe(self._with_curves(curves).copy(), curves)
        self._seen = seen
        if any(not on and before.switched.get(name, True) for name, on in seen.switched.items()):
            self.units.trips_ms.append(time_ms)  # as a grid outside reports it
        is_on_the_way, solved = self.is_gradual and self.is_moving, self._flow.solved
        since_ms = self._enter(time_ms, self._flow.network, solved.voltage if solved else None)
        self._account(since_ms, seen.injection)
        if self._controls and seen.is_fresh:
            self._meter.charge(self._controls.settle(seen.controls))
        settled = self._settled(curves)
        if self._has_cures:
            settled = replace(settled, measurement=self._measurement(time_ms, settled))
        self._judge.states.enter(since_ms, time_ms, settled)
        if self._stages and not self.is_moving:
            applied = {one.dso: one.applied for one in self.ports.exchanges.values()}
            self._stages.enter(time_ms, applied | {TSO: self.orders.applied}, settled.is_violated)
        below = seen.state.ports if seen.state else None
        terminals = self.ports.settled(time_ms, self._sent, below, self._flow.supplied, settled.uncontrolled.ports)
        if self.ports.are_starting:
            self._has_jumped = True  # the measurement is still owed, even if units are on their way by then
            return terminals, None
        if self.has_commands:
            self._due_commands = self._commands_in(seen)
        if is_on_the_way and not (self.has_commands or self._has_cures):
            return terminals, None
        measurement = settled.measurement or self._measurement(time_ms, settled)
        if self._noise:
            measurement = self._noise.on(measurement, self.step)
        # Old voltages beside new injections would make the controller correct twice.
        return terminals, measurement if seen.is_fresh else None

    def _commands_in(self, seen: Observation) -> Commands:
        flow, state = self._flow.solved, seen.state
        network = flow.network if flow else self._flow.network
        if not state:
            return self._commands(self._sent, network, None, seen.injection, np.zeros(len(network.buses)))
        voltage, shown = flow.voltage if flow else None, (state.vm_pu, state.loading_percent)
        return self._commands(self._sent, network, voltage, seen.injection, state.vm_pu, shown)

    def _account(self, time_ms: int, injection: Complexes) -> None:
        network, reference, plants = self._flow.network, self.units.reference, self._plants
        live, (p_held, q_held) = network.unit_node >= 0, self._held.power
        baseline, uncontrolled = self._on_curves(reference), self.units.uncontrolled.baseline
        self._meter.enter(time_ms, self._tariff.rates(reference, uncontrolled, injection, network, True, baseline))
        self.units.run(time_ms, injection, live)
        moved = np.where(live, injection - baseline, 0)
        asked = np.nan_to_num(baseline.real - p_held) + 1j * np.nan_to_num(baseline.imag - q_held)
        self._deliveries.enter(time_ms, asked[plants], -moved[plants], self._tariff.costs(reference, moved)[plants])

    def _settled(self, curves: Curves) -> Settled:
        seen, flow = self._seen, self._flow
        model = flow.model(self.units.switched | seen.switched)
        return Settled(
            model=model,
            setting=self._controls.actual if self._controls else flow.setting,
            injection=seen.injection,
            followers=self._followers,
            curves=curves,
            state=seen.state,
            solved=flow.solved if model.network is flow.network else None,
            converged=seen.state is not None and self.ports.are_solved,
            is_measured=seen.is_measured,
            losses_mw=flow.losses_mw(),
            unserved_mw=self._meter.rates.unserved_mw,
            uncontrolled=self._uncontrolled(seen.switched),
        )

    def take_commands(self) -> Commands | None:
        """What the devices are to do, once for each settled state."""
        commands, self._due_commands = self._due_commands, None
        return commands

    def _begin_interval(self) -> None:
        self._judge.states.clear()
        self._flow.restart(self.step)
        if self._controls:
            self._controls.begin_interval()

    def _take_orders(self, time_ms: int) -> bool:
        """Switches as the events have it, and carries out the orders that are due. Says whether there were any."""
        if self.units.switched != self._flow.switched:
            self._flow.switch(self.units.switched)
        if has_orders := bool((plants := self.orders.take(time_ms)) or self.orders.lapse(time_ms)):
            self.expect_change(plants.pace if plants else Pace())
            self._hold(plants.setpoints if plants else {})
        if self._controls:
            self._controls.order(plants.controls if plants else {})
        return has_orders

    def next_ms(self, time_ms: int) -> int:
        """When the grid next changes by itself."""
        return min(time for time in (*self.due_ms(time_ms), self.orders.next_ms) if time is not None)

    def save(self) -> dict[str, Any]:
        surplus = {self.units.units.names[k]: pair(complex(self._surplus[k])) for k in np.flatnonzero(self._surplus)}
        own = {"orders": self.orders.save(), "held": self._held.save(), "sequence": self._sent, "surplus": surplus}
        return super().save() | own | self.source.save() | (self._controls.save() if self._controls else {})

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.orders.restore(state["orders"])
        self._held.restore(state["held"])
        self.source.restore(state)
        if self._controls:
            self._controls.restore(state)
        self._sent = state["sequence"]
        for name, power in state["surplus"].items():
            self._surplus[self.units.units.position[name]] = complex(*power)

    def warm_up(self) -> None:
        """The first power flow loads and compiles what the others use."""
        solve = self._flow.estimate if with_several(self.ports.terminals) else self._flow.solve
        solve(self._told, Curves.constant(np.zeros(len(self._flow.supplied), np.complex128)))

    def _hold(self, setpoints: Mapping[str, tuple[float | None, float | None]]) -> None:
        units = self.units.units
        self._held.release()
        for name, setpoint in setpoints.items():
            if (k := units.position.get(name)) is not None:
                self._held.power[:, k] = np.array(setpoint, float) * units.sign[k]

    def _measurement(self, time_ms: int, settled: Settled) -> Measurement:
        seen, units = self._seen, self.units.units
        state, switched = seen.state, self.units.switched | seen.switched
        power, available = (
            hv_readings.saturated(one) * units.sign + 0.0 for one in (seen.injection, self._available(seen.injection))
        )
        return Measurement(
            time_ms=time_ms,
            sequence=self._sent,
            **hv_readings.measured(self._flow.network, state),
            units=dict(zip(units.names, map(pair, power.tolist()), strict=True)),
            available={units.names[k]: pair(complex(available[k])) for k in np.flatnonzero(available != power)},
            capped=[units.names[k] for k in np.flatnonzero(self.units.capped & units.controllable)],
            dsos=self.ports.readings(state.ports if state else None),
            **in_and_out(switched),
            max_i_ka=ratings_in(switched),
            applied=self.orders.applied,
            lapsed=self.orders.lapsed,
            moving=self._motion.is_moving,
            soc_percent=self.units.soc_percent(),
            p_limits_mw=self.units.p_limits_mw(),
            controls=self._flow.controls.values(self._controls.actual) if self._controls else {},
            machines=hv_readings.bounded(settled.model.network.machines, settled.machines),
            **self._expectations(),
        )

    def _expectations(self) -> dict[str, Any]:
        states = self.units
        if not self._expected or self._expected[0] is not states.capability:
            fields = {"outlook": hv_readings.outlook(states, self._tariff), "forecast": hv_readings.forecast(states)}
            self._expected = states.capability, fields
        return self._expected[1]

    def _available(self, injection: Complexes) -> Complexes:
        """What the units would inject without setpoints. Equipment shows that while it has none."""
        gap, (p_held, q_held) = injection - self.reached - self._by_curves, np.isfinite(self._held.power)
        gap = np.where(p_held, self._surplus.real, gap.real) + 1j * np.where(q_held, self._surplus.imag, gap.imag)
        self._surplus = np.where(np.abs(gap - self._surplus) > NOISE_MVA, gap, self._surplus)
        return self.units.capability.baseline + self._surplus

    def close(self, end_ms: int) -> dict[str, Any]:
        """The interval's row of the run's `grid` table, and the HV grid's part of `steps`."""
        accounts, judged = self._accounts(end_ms), self._judge.close(end_ms)
        accounts["cost"] += judged.pop("balancing_cost") or 0.0
        accounts["demand_change_mwh"] += judged.pop("lost_to_curves_mwh") or 0.0
        accounts["loss_price"] = self._tariff.prices.losses
        moved = self._flow.moved(self._controls.actual if self._controls else self._flow.setting)
        return {
            **({"control": list(moved), "control_value": list(moved.values())} if moved or self._controls else {}),
            "stages": self._stages.take() if self._stages else [],
            **self.units.departures(self._seen.injection),
            **accounts,
            **judged,
            "trips_ms": self.units.trips_ms,
            **(self._controls.take() if self._controls else {"tap_moves": 0, "shunt_moves": 0}),
        }
