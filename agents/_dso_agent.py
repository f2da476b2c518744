"""A DSO through time: taps, offers, delivery, and the care of its own limits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flexloop._arrays import Floats
from flexloop.agents._clock import Clock
from flexloop.agents._messages import Draw, Exchange, Offer, Outline, Setpoint, Terminal
from flexloop.agents._orders import Orders
from flexloop.agents._settings import DsoSettings, Event, Response
from flexloop.agents._site import Site
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import Net
from flexloop.regions.delivery import deliver
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.operator import Point, Ring
from flexloop.regions.region import OperatingPoint
from flexloop.regions.tracing import trace_region

_CURVE_STEP_PU = 0.02  # the draw is a parabola through three voltages this far apart, and is trusted that far
_TRACKING_BAND_PU = 0.002
_NARROWEST_BAND_PU = 0.0002
_MV_PER_HV = 1.3  # the most that an MV voltage moves with the HV voltage, tap ratio and constant-power loads included

Coefficients = tuple[float, float, float]


class DsoAgent:
    """The net must have its limits and flexibility filled in."""

    def __init__(
        self,
        name: str,
        net: Net,
        profiles: Profiles | None,
        clock: Clock,
        settings: DsoSettings,
        response: Response,
        events: Sequence[Event] = (),
    ) -> None:
        self.name, self._clock, self._settings = name, clock, settings
        self._grid = MvGrid(net, settings.taps)
        self._site = Site(self._grid.units, profiles, clock, events)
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
        self._rings: list[Ring] = []
        self._disturbed = self._owes_exchange = self._owes_offer = False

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
            self._point = self._operator.solve(self._point.x, self._vm_pu)

    def override(self, values: Mapping[str, float]) -> None:
        self._disturbed |= self._site.override(values)

    def step(self, time_ms: int) -> Exchange | None:
        """Brings the grid up to now, and tells its draw if that may have changed.

        At the start of an interval profiles move on, standing setpoints stay, and the tap changers react.
        """
        self._disturbed |= self._site.happen(time_ms)
        self._grid.switch(self._site.switched)
        if (step := self._clock.step(time_ms)) != self._step:
            self._step, self._tracking = step, False
            self._site.advance(step)
            self._move_taps()
            self._disturbed = True
        elif self._disturbed:
            self._operator = self._grid.operator(self._taps, self._site.capability)
        if self._disturbed:
            self._rings, self._owes_exchange, self._owes_offer, self._disturbed = [], True, True, False
        vm_pu = self._vm_pu
        if setpoint := self._orders.take(time_ms):
            self._adopt(setpoint)
            vm_pu = setpoint.vm_pu or vm_pu
        elif self._orders.lapse(time_ms):
            self._adopt(None)
        if not self._owes_exchange:
            return None
        self._owes_exchange = False
        self._act(vm_pu)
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
        low, high = self._hv_limits
        span, vm = self._settings.span_pu, self._vm_pu
        voltages = [min(vm, high) - span, max(vm, low) + span]
        region, self._rings = trace_region(self._operator, voltages, vm, all_slices=True)
        self._offers, self._owes_offer = self._offers + 1, False
        self._has_region = not region.is_empty
        return Offer(
            time_ms=time_ms,
            sequence=self._offers,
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
            "setpoint": self._setpoint and self._setpoint.model_dump(mode="json"),
            "taps": list(self._taps),
            "vm_pu": self._vm_pu,
            "sequences": [self._offers, self._exchanges],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._site.restore(state["site"])
        self._orders.restore(state["orders"])
        self._setpoint = state["setpoint"] and Setpoint.model_validate(state["setpoint"])
        self._taps, self._vm_pu, self._starting = tuple(state["taps"]), state["vm_pu"], False
        self._offers, self._exchanges = state["sequences"]

    def warm_up(self, *, all_taps: bool) -> None:
        """Has the kernel compiled or loaded, and the grid factorised for the tap positions to come."""
        if all_taps:
            self._grid.factorise_taps()
        operator = self._grid.operator(self._taps, self._site.capability)
        operator.outline(operator.deliver(None, 0.0, self._vm_pu))

    def _adopt(self, setpoint: Setpoint | None) -> None:
        self._setpoint, self._owes_exchange = setpoint, True
        self._tracking = setpoint is not None and (setpoint.p_mw is not None or setpoint.q_mvar is not None)
        if not self._tracking:
            self._site.release()

    def _move_taps(self) -> None:
        # Starting from the net's own positions each time, the settled ones do not depend on the trial voltages.
        taps = self._grid.initial_taps if self._starting else self._taps
        self._taps, self._operator = self._grid.settle(taps, self._site.capability, self._site.standing(), self._vm_pu)

    def _act(self, vm_pu: float) -> None:
        operator, setpoint = self._operator, self._setpoint
        if setpoint and self._tracking:
            q_mvar = operator.solve(operator.baseline, vm_pu).draw.imag if setpoint.q_mvar is None else setpoint.q_mvar
            self._point = deliver(operator, self._rings, setpoint.p_mw, float(np.nan_to_num(q_mvar)), vm_pu)
            self._site.hold(operator.injection(self._point.x))
        else:
            self._point = operator.mend(operator.variables(self._site.standing()), vm_pu)

    def _exchange(self, time_ms: int) -> Exchange:
        point = self._point
        widest = _TRACKING_BAND_PU if self._tracking or self._starting else _CURVE_STEP_PU
        headroom = -point.excess * VOLTAGE_TOLERANCE_PU / _MV_PER_HV
        p_mw, q_mvar = self._curve(point.x)
        uncontrolled_p_mw, uncontrolled_q_mvar = self._curve(self._operator.baseline)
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
            solved=not np.isnan(point.draw),
            starting=self._starting,
        )

    def _curve(self, x: Floats) -> tuple[Coefficients, Coefficients]:
        step = _CURVE_STEP_PU
        below, at, above = self._operator.draws(x, self._point.vm_pu + np.array([-step, 0, step]))[0]
        if np.isnan(at):
            at = -self._operator.injection(x)[self._operator.grid.network.unit_node >= 0].sum()
        if np.isnan(below + above):
            below = above = at
        slope, bend = (above - below) / (2 * step), (above - 2 * at + below) / (2 * step**2)
        return (at.real, slope.real, bend.real), (at.imag, slope.imag, bend.imag)

    def report(self) -> dict[str, Any]:
        """The present state, as a row of the run's `dsos` table."""
        operator, point, setpoint = self._operator, self._point, self._setpoint
        network, injection = operator.grid.network, operator.injection(point.x)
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
        if not np.isnan(baseline := operator.solve(operator.baseline, point.vm_pu).draw):
            row |= {"baseline_p_mw": baseline.real, "baseline_q_mvar": baseline.imag}
        if not np.isnan(point.draw):
            voltage = operator.voltages(point)
            vm_pu = network.bus_vm_pu(voltage)[network.watched]
            row |= {"p_mw": point.draw.real, "q_mvar": point.draw.imag, "vm_pu": point.vm_pu}
            if len(vm_pu):
                row |= {"mv_min_vm_pu": float(vm_pu.min()), "mv_max_vm_pu": float(vm_pu.max())}
            row |= {"mv_max_loading_percent": float(network.loading_percent(voltage).max(initial=0))}
        return row


def _draw(point: OperatingPoint | None) -> Draw | None:
    return Draw(**point._asdict()) if point else None
