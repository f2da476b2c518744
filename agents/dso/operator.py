"""A DSO through time: taps, offers, delivery, and the care of its own limits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.messages import Draw, Exchange, Offer, Outline, Setpoint, Terminal
from flexloop.agents.orders import Orders
from flexloop.agents.settings import DsoSettings, Event, Response
from flexloop.arrays import Floats
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import Net
from flexloop.physical.equipment import NOISE_MVA, Commands, Equipment, Pair, connection_point, pair, shifted
from flexloop.physical.unit_states import UnitStates
from flexloop.regions.delivery import deliver
from flexloop.regions.kernel import plane
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.mv_solver import Boundary, MvSolver, Point
from flexloop.regions.region import OperatingPoint
from flexloop.regions.tracing import trace_region

_CURVE_STEP_PU = 0.02  # the draw is a parabola through three voltages this far apart, and is trusted that far
_TRACKING_BAND_PU = 0.002
_NARROWEST_BAND_PU = 0.0002
_MV_PER_HV = 1.3  # the most that an MV voltage moves with the HV voltage, tap ratio and constant-power loads included
_AT_THE_TERMINAL = (
    *("dso", "has_region", "p_mw", "q_mvar", "vm_pu", "curtailed_mw"),
    *("setpoint_p_mw", "setpoint_q_mvar", "baseline_p_mw", "baseline_q_mvar"),
)

Coefficients = tuple[float, float, float]


class DsoAgent:
    """The net must have its limits and flexibility filled in. `devices` names what is real equipment."""

    def __init__(
        self,
        name: str,
        net: Net,
        profiles: Profiles | None,
        clock: Clock,
        settings: DsoSettings,
        response: Response,
        events: Sequence[Event] = (),
        devices: Sequence[str] = (),
    ) -> None:
        self.name, self._clock, self._settings = name, clock, settings
        self._grid = MvGrid(net, settings.taps)
        self._site = UnitStates(self._grid.units, profiles, clock, events)
        self._equipment, self._connection = Equipment(self._grid.units, devices), connection_point(name)
        self._orders: Orders[Setpoint] = Orders(clock, response)
        terminal = net.ext_grid[net.ext_grid.in_service].iloc[0]
        self._hv_limits = float(net.bus.min_vm_pu[terminal.bus]), float(net.bus.max_vm_pu[terminal.bus])
        self._vm_pu = float(terminal.vm_pu)  # the last one measured
        self._taps = self._grid.initial_taps
        self._setpoint: Setpoint | None = None
        self._tracking = False  # a setpoint is tracked in the interval in which it came; later the DERs just hold
        self._supplied = self._has_region = self._starting = True
        self._step, self._offers, self._exchanges = -1, 0, 0
        self._point: Point
        self._boundaries: list[Boundary] = []
        self._traced: Offer | None = None  # the model's region, until something changes
        self._offset = 0j  # what devices make the grid draw beyond its model
        self._disturbed = self._remeasured = self._owes_exchange = self._owes_offer = False

    def receive(self, message: Setpoint | Terminal, time_ms: int) -> None:
        """While the grids are settling the DSO acts on its terminal voltage; after that it takes it as measured."""
        if isinstance(message, Setpoint):
            self._orders.put(message, time_ms)
            return
        self._supplied, self._vm_pu = message.supplied, message.vm_pu or self._vm_pu
        if self._starting and not message.settled:
            self._move_taps()
        self._owes_exchange |= self._starting or not message.settled
        if message.settled:
            self._starting = False
            self._point = self._solver.solve(self._point.x, self._vm_pu)

    def override(self, values: Mapping[str, float]) -> None:
        self._disturbed |= self._site.override(values)

    def measure(self, powers: Mapping[str, Pair]) -> None:
        """What devices have measured changes the draw, but not what the DSO asks of its DERs."""
        self._remeasured |= self._equipment.measure(powers)

    def step(self, time_ms: int) -> Exchange | None:
        """Brings the grid up to now, and tells its draw if that may have changed.

        At the start of an interval profiles move on, standing setpoints stay, and the tap changers react.
        """
        self._disturbed |= self._site.happen(time_ms)
        self._grid.switch(self._site.switched)
        if (step := self._clock.step(time_ms)) != self._step:
            self._step, self._tracking = step, False
            self._site.advance(step)
            self._equipment.expect_change()
            self._move_taps()
            self._disturbed = True
        elif self._disturbed:
            self._equipment.expect_change()
            self._solver = self._grid.solver(self._taps, self._site.capability)
        if self._disturbed:
            self._boundaries, self._owes_exchange, self._owes_offer, self._disturbed = [], True, True, False
            self._traced = None
        vm_pu = self._vm_pu
        if setpoint := self._orders.take(time_ms):
            self._adopt(setpoint)
            vm_pu = setpoint.vm_pu or vm_pu
        elif self._orders.lapse(time_ms):
            self._adopt(None)
        if self._owes_exchange:
            self._act(vm_pu)
        elif not self._remeasured:
            return None
        self._owes_exchange = self._remeasured = False
        return self._exchange(time_ms)

    def next_ms(self, time_ms: int) -> int:
        """When the grid next changes by itself."""
        times = self._clock.next_start_ms(time_ms), self._site.next_event_ms, self._orders.next_ms
        return min(time for time in times if time is not None)

    @property
    def owes_offer(self) -> bool:
        """In every interval, and after every disturbance."""
        return self._owes_offer and not self._starting

    def offer(self, time_ms: int) -> Offer:
        self._traced = self._traced or self._trace()
        self._offers, self._owes_offer = self._offers + 1, False
        return shifted(self._traced, self._offset).model_copy(update={"time_ms": time_ms, "sequence": self._offers})

    def _trace(self) -> Offer:
        low, high = self._hv_limits
        span, vm = self._settings.span_pu, self._vm_pu
        voltages = self._settings.vm_pu or [min(vm, high) - span, max(vm, low) + span]
        region, self._boundaries = trace_region(self._solver, voltages, vm, all_slices=True)
        self._has_region = not region.is_empty
        return Offer(
            time_ms=0,
            sequence=0,
            dso=self.name,
            baseline=_draw(region.baseline),
            halfspaces=np.column_stack(region.halfspaces).tolist() if self._has_region else [],
            slices=[Outline(vm_pu=one.vm_pu, boundary=one.boundary.tolist()) for one in region.slices],
            least_bad=_draw(region.least_bad),
        )

    def save(self) -> dict[str, Any]:
        """All that outlasts an interval. The kernel starts afresh in each, so that a resumed run is the same run."""
        return {
            "site": self._site.save(),
            "orders": self._orders.save(),
            "equipment": self._equipment.save(),
            "offset": pair(self._offset),
            "setpoint": self._setpoint and self._setpoint.model_dump(mode="json"),
            "taps": list(self._taps),
            "vm_pu": self._vm_pu,
            "sequences": [self._offers, self._exchanges],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._site.restore(state["site"])
        self._orders.restore(state["orders"])
        self._equipment.restore(state.get("equipment", {}))
        self._offset = complex(*state.get("offset", ()))
        self._setpoint = state["setpoint"] and Setpoint.model_validate(state["setpoint"])
        self._taps, self._vm_pu, self._starting = tuple(state["taps"]), state["vm_pu"], False
        self._offers, self._exchanges = state["sequences"]

    def warm_up(self, *, all_taps: bool) -> None:
        """Has the kernel compiled or loaded, and the grid factorised for the tap positions to come."""
        if all_taps:
            self._grid.factorise_taps()
        solver = self._grid.solver(self._taps, self._site.capability)
        solver.outline(solver.deliver(None, 0.0, self._vm_pu))
        plane.warm_up()

    def _adopt(self, setpoint: Setpoint | None) -> None:
        self._setpoint, self._owes_exchange = setpoint, True
        self._equipment.expect_change()
        self._tracking = setpoint is not None and (setpoint.p_mw is not None or setpoint.q_mvar is not None)
        if not self._tracking:
            self._site.release()

    def _move_taps(self) -> None:
        # Starting from the net's own positions each time, the settled ones do not depend on the trial voltages.
        taps = self._grid.initial_taps if self._starting else self._taps
        self._taps, self._solver = self._grid.settle(taps, self._site.capability, self._vm_pu)

    def _act(self, vm_pu: float) -> None:
        solver, setpoint = self._solver, self._setpoint
        if setpoint and self._tracking:
            p_mw = None if setpoint.p_mw is None else setpoint.p_mw - self._offset.real
            if setpoint.q_mvar is None:
                q_mvar = float(np.nan_to_num(solver.solve(solver.baseline, vm_pu).draw.imag))
            else:
                q_mvar = setpoint.q_mvar - self._offset.imag
            self._point = deliver(solver, self._boundaries, p_mw, q_mvar, vm_pu)
            self._site.hold(solver.injection(self._point.x))
        else:
            self._point = solver.restore_feasibility(solver.variables(self._site.standing()), vm_pu)

    def _plant(self) -> tuple[MvSolver, Point]:
        """The grid as it is. A device may be where the model's unit cannot go, so it is fixed there."""
        if not self._equipment.names:
            return self._solver, self._point
        wanted = self._solver.injection(self._point.x)
        actual = self._equipment.actual(wanted)
        if not (astray := actual != wanted).any():
            return self._solver, self._point
        capability = self._site.capability
        fixed = {key: np.where(astray, actual, getattr(capability, key)) for key in ("baseline", "low", "high")}
        plant = self._grid.solver(self._taps, replace(capability, **fixed))
        return plant, plant.solve(plant.variables(actual), self._point.vm_pu)

    def _exchange(self, time_ms: int) -> Exchange:
        point, (plant, actual) = self._point, self._plant()
        widest = _TRACKING_BAND_PU if self._tracking or self._starting else _CURVE_STEP_PU
        headroom = -point.excess * VOLTAGE_TOLERANCE_PU / _MV_PER_HV
        if (draw := self._equipment.measured(self._connection)) is None:
            p_mw, q_mvar = _curve(plant, actual.x, point.vm_pu)
        else:
            p_mw, q_mvar = (draw.real, 0.0, 0.0), (draw.imag, 0.0, 0.0)
        if self._equipment.names and not self._tracking:
            self._learn_offset((actual.draw if draw is None else draw) - point.draw)
        uncontrolled_p_mw, uncontrolled_q_mvar = _curve(self._solver, self._solver.baseline, point.vm_pu)
        self._exchanges += 1
        return Exchange(
            time_ms=time_ms,
            sequence=self._exchanges,
            dso=self.name,
            vm_pu=point.vm_pu,
            p_mw=p_mw,
            q_mvar=q_mvar,
            uncontrolled_p_mw=uncontrolled_p_mw,
            uncontrolled_q_mvar=uncontrolled_q_mvar,
            band_pu=min(max(headroom, _NARROWEST_BAND_PU), widest),
            applied=self._orders.applied,
            solved=draw is not None or not np.isnan(actual.draw),
            starting=self._starting,
        )

    def _learn_offset(self, gap: complex) -> None:
        """The controller is offered the grid as its devices show it. What a setpoint dictates teaches nothing."""
        if self._connection in self._equipment.names:
            gap = self._where_ordered(self._offset, gap)
        if abs(gap - self._offset) > NOISE_MVA:
            self._offset, self._owes_offer = gap, True

    def _where_ordered(self, ordered: complex, free: complex) -> complex:
        """P and Q each from the first if the setpoint gives it, or else from the second."""
        p_mw, q_mvar = (self._setpoint.p_mw, self._setpoint.q_mvar) if self._setpoint else (None, None)
        return complex((free if p_mw is None else ordered).real, (free if q_mvar is None else ordered).imag)

    def commands(self, state: int) -> Commands | None:
        """What the devices are to do in a settled state; None if the grid has none."""
        if not self._equipment.names:
            return None
        solver, point = self._solver, self._point
        if self._connection in self._equipment.names:
            p_mw, q_mvar = _curve(solver, point.x, point.vm_pu)
            wanted = point.vm_pu * self._supplied, complex(p_mw[0], q_mvar[0]) + self._where_ordered(self._offset, 0j)
            return self._equipment.command(state, {self._connection: wanted})
        plant, actual = self._plant()
        node = plant.grid.network.unit_node
        vm_pu = point.vm_pu if np.isnan(actual.draw) else np.abs(plant.voltages(actual))[node]
        live = (node >= 0) & self._supplied
        return self._equipment.command_units(state, solver.injection(point.x), np.where(live, vm_pu, 0.0))

    def report(self) -> dict[str, Any]:
        """The present state, as a row of the run's `dsos` table."""
        row = self._modelled()
        if self._connection not in self._equipment.names:
            return row
        # Behind a measured connection point nothing is known; export that is missing counts as curtailed.
        seen = {key: row.get(key) for key in _AT_THE_TERMINAL}
        if (draw := self._equipment.measured(self._connection)) is None or not self._supplied:
            return seen
        available = self._site.units.curtailed_mw(self._site.capability, 0 * self._site.standing()).sum()
        curtailed = np.clip(row["curtailed_mw"] + draw.real - row.get("p_mw", draw.real), 0, available)
        return seen | {"p_mw": draw.real, "q_mvar": draw.imag, "vm_pu": self._vm_pu, "curtailed_mw": float(curtailed)}

    def _modelled(self) -> dict[str, Any]:
        (solver, point), setpoint = self._plant(), self._setpoint
        network, injection = solver.grid.network, solver.injection(point.x)
        live = (network.unit_node >= 0) & self._supplied
        taps = self._grid.tap_positions(self._taps)
        row: dict[str, Any] = {
            "dso": self.name,
            "has_region": self._has_region,
            "violated": self._supplied and point.excess > 1,
            "setpoint_p_mw": setpoint.p_mw if setpoint else None,
            "setpoint_q_mvar": setpoint.q_mvar if setpoint else None,
            "curtailed_mw": float(self._site.units.curtailed_mw(self._site.capability, injection)[live].sum()),
            "trafo": list(taps),
            "tap_pos": list(taps.values()),
            **self._site.departures(injection),
        }
        if not self._supplied:
            return row | {"p_mw": 0.0, "q_mvar": 0.0}
        if not np.isnan(baseline := self._solver.solve(self._solver.baseline, point.vm_pu).draw):
            row |= {"baseline_p_mw": baseline.real, "baseline_q_mvar": baseline.imag}
        if not np.isnan(point.draw):
            voltage = solver.voltages(point)
            vm_pu = network.bus_vm_pu(voltage)[network.watched]
            row |= {"p_mw": point.draw.real, "q_mvar": point.draw.imag, "vm_pu": point.vm_pu}
            if len(vm_pu):
                row |= {"mv_min_vm_pu": float(vm_pu.min()), "mv_max_vm_pu": float(vm_pu.max())}
            row |= {"mv_max_loading_percent": float(network.loading_percent(voltage).max(initial=0))}
        return row


def _curve(solver: MvSolver, x: Floats, vm_pu: float) -> tuple[Coefficients, Coefficients]:
    step = _CURVE_STEP_PU
    below, at, above = solver.draws(x, vm_pu + np.array([-step, 0, step]))[0]
    if np.isnan(at):
        at = -solver.injection(x)[solver.grid.network.unit_node >= 0].sum()
    if np.isnan(below + above):
        below = above = at
    slope, bend = (above - below) / (2 * step), (above - 2 * at + below) / (2 * step**2)
    return (at.real, slope.real, bend.real), (at.imag, slope.imag, bend.imag)


def _draw(point: OperatingPoint | None) -> Draw | None:
    return Draw(**point._asdict()) if point else None
