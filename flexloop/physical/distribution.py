"""A DSO with one terminal, together with its simulated grid."""

import cmath
from collections.abc import Mapping, Sequence
from typing import Any

from flexloop.agents.clock import Clock
from flexloop.agents.dso.base import MAX_CORRECTIONS
from flexloop.agents.dso.correction import CorrectedMvGrid
from flexloop.agents.dso.fleet import Fleet
from flexloop.agents.dso.operator import DsoOperator
from flexloop.agents.messages import Draw, Exchange, Offer, Setpoint, Terminal
from flexloop.agents.prices import Prices
from flexloop.agents.settings import DsoSettings, Response
from flexloop.grid.tables import Net
from flexloop.inputs.grids.inaccuracy import Errors, with_wrong_impedances
from flexloop.physical.deliveries import asked_by
from flexloop.physical.dso_system import DsoSystem
from flexloop.physical.equipment import Commands, Pair
from flexloop.physical.meter import Tariff
from flexloop.physical.mv_grid import CURVE_STEP_PU, SimulatedMvGrid
from flexloop.physical.unit_states import UnitStates
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.mv_solver import Point


class DistributionSystem(DsoSystem):
    def __init__(
        self,
        name: str,
        net: Net,
        states: UnitStates,
        clock: Clock,
        settings: DsoSettings,
        response: Response,
        prices: Prices,
        devices: Sequence[str],
        errors: Errors | None,
        risk: float | None,
    ) -> None:
        super().__init__(name, states, clock)
        units = states.units
        own = prices.of_units(net, units, name)
        self._true = self._model = MvGrid(net, settings.taps, own)
        if errors and errors.dso_impedance:
            believed = with_wrong_impedances(net, errors.dso_impedance, errors.seed)
            self._model = CorrectedMvGrid(believed, settings.taps, own)
        tariff, is_model = Tariff(net, units, own), self._model is self._true
        self.grid = SimulatedMvGrid(name, net, self._true, self._units, tariff, devices, is_model=is_model)
        fleet = Fleet(self._units.intertemporal, self._model, own) if clock.horizon > 1 else None
        self.operator = DsoOperator(name, net, self._model, clock, settings, response, fleet, risk)
        self.meter, self.equipment = self.grid.meter, self.grid.equipment
        self._draws = 0j, 0j  # as it is, and at the baseline
        self._baseline: Draw | None = None  # the true one, beside a region on forecasts
        self._point: Point  # on which the operator last acted

    def receive(self, message: Setpoint | Terminal, time_ms: int) -> None:
        operator, grid = self.operator, self.grid
        if isinstance(message, Setpoint):
            operator.orders.put(message, time_ms)
            self._next_ms = time_ms
            return
        operator.vm_pu = message.vm_pu or operator.vm_pu
        # Starting from the net's own positions each time, the settled ones do not depend on the trial voltages.
        if self._starting and not message.settled:
            operator.move_taps(self._units.capability, afresh=True)
        self._must_act |= self._starting or not message.settled
        if message.settled:
            self._starting, grid.vm_pu = False, operator.vm_pu
        if message.supplied != grid.is_supplied:
            grid.is_supplied = message.supplied
            if self._step >= 0:
                self._account(time_ms)
        elif message.settled and self._step >= 0:
            grid.note_state(time_ms)
        if message.settled and operator.relays:
            operator.relays.measure(time_ms, operator.taps, grid.busbar_vm_pu())
            self._next_ms = time_ms

    def measure(self, powers: Mapping[str, Pair]) -> None:
        self._remeasured |= self.grid.measure(powers)

    def step(self, time_ms: int) -> Exchange | None:
        if not self.is_due(time_ms):
            return None
        operator, vm_pu = self.operator, self.operator.vm_pu
        changed = self._advance(time_ms)
        if operator.take_order(time_ms):
            changed = True
            vm_pu = (operator.setpoint and operator.setpoint.vm_pu) or vm_pu
            if not operator.is_tracking:
                self._units.release()
            self._move_batteries(operator.fleet, operator.setpoint)
        self._wake_for(time_ms, *operator.due_ms)
        if changed:
            self.grid.equipment.expect_change()
        if changed or self._must_act:
            self._act(vm_pu)
        elif self._remeasured:
            self._point = operator.solver.solve(self._point.x, self.grid.vm_pu)
        else:
            return None
        self._must_act = self._remeasured = False
        exchange = self._exchange(time_ms)
        self._account(time_ms)
        return exchange

    def _account(self, time_ms: int) -> None:
        self.grid.account(time_ms)
        draw, baseline = self._draws if self.grid.is_supplied else (0j, 0j)
        asked = asked_by(self.operator.setpoint, baseline) * self.grid.is_supplied
        self._deliveries.enter(time_ms, asked, draw - baseline, self.grid.meter.rates.cost_per_h)

    def _advance(self, time_ms: int) -> bool:
        """Lets events and profiles take their course, and says whether they changed anything."""
        disturbed = self._happen(time_ms) | self.operator.step_relays(time_ms)
        self._true.switch(self._units.switched)
        self._model.switch(self._units.switched)
        if self._begins_interval(time_ms):
            self.grid.states.clear()
            self.operator.begin_interval(self._units.capability, afresh=self._starting)
            return True
        if disturbed:
            self.operator.notice_disturbance(self._units.capability)
        return disturbed

    def _act(self, vm_pu: float) -> None:
        """An operator whose model is wrong looks at its meters, and acts again until they agree with it."""
        operator, units = self.operator, self._units
        for _ in range(MAX_CORRECTIONS):
            self._point = operator.act(units.capability, units.standing(), vm_pu)
            self.grid.operate(operator.taps, operator.solver, self._point, hold=operator.is_tracking)
            if self._model is self._true or not (self._point.solved and (meters := self.grid.meters())):
                return
            again = operator.correct(self._point, *meters)
            self._point = operator.solver.solve(self._point.x, vm_pu)
            if not again:
                return

    def _exchange(self, time_ms: int) -> Exchange:
        operator, grid = self.operator, self.grid
        (p_mw, q_mvar), solved = grid.draw()
        if grid.equipment.names and solved and not operator.is_tracking:
            operator.learn_offset(complex(p_mw[0], q_mvar[0]) - self._point.draw, is_one_device=grid.is_one_device)
        uncontrolled_p_mw, uncontrolled_q_mvar = grid.baseline_draw()
        taps = operator.taps_without_orders(self._units.uncontrolled)
        autonomous_p_mw, autonomous_q_mvar = grid.autonomous_draw(taps) or (None, None)
        self._draws = complex(p_mw[0], q_mvar[0]), complex(uncontrolled_p_mw[0], uncontrolled_q_mvar[0])
        self._exchanges += 1
        if operator.owes_offer and self._units.forecast:
            draw = grid.baseline(self._units.capability, operator.vm_pu) + operator.offset
            self._baseline = None if cmath.isnan(draw) else Draw(p_mw=draw.real, q_mvar=draw.imag, vm_pu=operator.vm_pu)
        return Exchange(
            time_ms=time_ms,
            sequence=self._exchanges,
            dso=self.name,
            vm_pu=grid.vm_pu,
            p_mw=p_mw,
            q_mvar=q_mvar,
            uncontrolled_p_mw=uncontrolled_p_mw,
            uncontrolled_q_mvar=uncontrolled_q_mvar,
            autonomous_p_mw=autonomous_p_mw,
            autonomous_q_mvar=autonomous_q_mvar,
            band_pu=operator.band_pu(self._point, CURVE_STEP_PU, starting=self._starting),
            applied=operator.orders.applied,
            lapsed=operator.orders.lapsed,
            solved=solved,
            starting=self._starting,
            baseline=self._baseline,
        )

    @property
    def owes_offer(self) -> bool:
        return self.operator.owes_offer and not self._starting

    def offer(self, time_ms: int) -> Offer:
        forecast = self._units.forecast
        return self.operator.offer(time_ms, self._units.capability, forecast, self._units.trajectory(forecast))

    def commands(self, state: int) -> Commands | None:
        return self.grid.commands(state, self.operator.where_ordered(self.operator.offset, 0j))

    def reading(self) -> dict[str, Any]:
        return self.grid.reading()

    def close(self, end_ms: int) -> dict[str, Any]:
        self._units.run(end_ms)
        setpoint = self.operator.setpoint
        row = {"dso": self.name, "has_region": self.operator.has_region, "deliveries": self._deliveries.take(end_ms)}
        asked = {"setpoint_p_mw": setpoint.p_mw, "setpoint_q_mvar": setpoint.q_mvar} if setpoint else {}
        return row | asked | self.grid.close(end_ms)

    def warm_up(self, *, all_taps: bool) -> None:
        self.operator.warm_up(self._units.capability, all_taps=all_taps)

    def save(self) -> dict[str, Any]:
        operator = self.operator.save()
        sequences = [operator.pop("offers"), self._exchanges]
        own = {"site": self._units.save(), "equipment": self.grid.equipment.save(), "supplied": self.grid.is_supplied}
        return operator | own | {"sequences": sequences}

    def restore(self, state: dict[str, Any]) -> None:
        offers, self._exchanges = state["sequences"]
        self.operator.restore(state | {"offers": offers})
        self._units.restore(state["site"])
        self.grid.equipment.restore(state["equipment"])
        self.grid.is_supplied, self._starting = state["supplied"], False
