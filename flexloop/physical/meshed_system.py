"""A DSO with several infeeds, together with its simulated grid.

Its exchange is the whole circuit, so the HV grid's power flow is that of both grids. It offers for a settled state
only, and anew whenever that has moved.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.dso.fleet import Fleet
from flexloop.agents.dso.meshed_operator import MeshedOperator
from flexloop.agents.equivalents import equivalent_of, in_state, phasors_of
from flexloop.agents.messages import Equivalent, Exchange, Offer, Setpoint, Terminal
from flexloop.agents.prices import Prices
from flexloop.agents.settings import DsoSettings, Response
from flexloop.arrays import Complexes, Floats
from flexloop.errors import InputError
from flexloop.grid.circuits import drift
from flexloop.grid.sensitivities import magnitudes
from flexloop.grid.tables import Net, occupied
from flexloop.inputs.grids.inaccuracy import Errors, with_wrong_impedances
from flexloop.physical.deliveries import asked_by
from flexloop.physical.dso_system import DsoSystem
from flexloop.physical.equipment import Commands, Equipment, Pair, connection_point
from flexloop.physical.infeeds import at_infeeds, offered_at_infeeds
from flexloop.physical.lasting import Lasting, over_time
from flexloop.physical.meter import Meter, Rates, Tariff
from flexloop.physical.mv_grid import EXTREMES, figures
from flexloop.physical.probes import probe
from flexloop.physical.unit_states import UnitStates
from flexloop.regions.meshed_grid import FedGrid, MeshedGrid
from flexloop.regions.mv_solver import ACCURACY_MVA
from flexloop.regions.tapped_grid import Taps


class _State(NamedTuple):
    grid: FedGrid
    injection: Complexes
    unserved_mw: float = 0.0


def refusals(name: str, settings: DsoSettings, devices: Sequence[str]) -> Iterator[str]:
    if connection_point(name) in devices:
        yield f"hardware: DSO {name!r} has several infeeds, so no one device can stand for its grid."
    if settings.taps.automatic and settings.taps.mode == "offered":
        yield f'dsos.taps.mode = "offered" does not work with DSO {name!r}, which has several infeeds.'


class MeshedSystem(DsoSystem):
    def __init__(
        self,
        name: str,
        net: Net,
        units: UnitStates,
        clock: Clock,
        settings: DsoSettings,
        response: Response,
        prices: Prices,
        devices: Sequence[str],
        errors: Errors | None,
    ) -> None:
        super().__init__(name, units, clock)
        if problems := list(refusals(name, settings, devices)):
            raise InputError(*problems)
        own = prices.of_units(net, units.units, name)
        self._true = self._model = MeshedGrid(net, settings.taps)
        if errors and errors.dso_impedance:
            self._model = MeshedGrid(with_wrong_impedances(net, errors.dso_impedance, errors.seed), settings.taps)
        fleet = Fleet(units.intertemporal, self._model, own) if clock.horizon > 1 else None
        self.operator = MeshedOperator(name, self._model, own, clock, settings, response, fleet)
        self.meter, self._tariff, self.equipment = (
            Meter(),
            Tariff(net, units.units, own),
            Equipment(units.units, devices),
        )
        self._needed = occupied(net) & (self._grid().network.bus_node >= 0)
        self._states, self._as_message = Lasting(self._judge), lru_cache(4)(equivalent_of)
        self._told, self._band_pu = units.standing(), 0.0
        self._offer: Offer | None = None
        self._offered: _State | None = None  # the state of the last offer, while that holds
        self._is_settled = False

    def _grid(self) -> FedGrid:
        return self._true.fed(self.operator.taps, self.operator.terminals)

    @property
    def _injection(self) -> Complexes:
        return self.equipment.actual(self._told)

    def receive(self, message: Setpoint | Terminal, time_ms: int) -> None:
        operator = self.operator
        if isinstance(message, Setpoint):
            operator.orders.put(message, time_ms)
            self._next_ms = time_ms
            return
        if message.infeeds:
            operator.terminals = phasors_of(message.infeeds)
        if not message.settled:
            self._must_act = True
            if self._starting:  # from the net's own positions, so that the settled ones do not depend on the trials
                operator.move_taps(self._units.capability, self._model.initial_taps)
        elif self._step >= 0:
            self._starting, self._is_settled = False, True
            self._account(time_ms)
            self._remeasured |= not self._offer_holds()
            if operator.relays:
                operator.relays.measure(time_ms, operator.taps, self._busbar_vm_pu())
                self._next_ms = time_ms

    def measure(self, powers: Mapping[str, Pair]) -> None:
        if self.equipment.measure(powers):
            self._remeasured, self._is_settled = True, False

    def step(self, time_ms: int) -> Exchange | None:
        if not self.is_due(time_ms):
            return None
        operator, units, changed = self.operator, self._units, self._advance(time_ms)
        if operator.take_order(time_ms):
            changed = True
            if (held := operator.ordered()) is None:
                self._offered = None
            else:
                units.held[:] = held
                self._move_batteries(operator.fleet, operator.setpoint)
        self._wake_for(time_ms, *operator.due_ms)
        if changed:
            self.equipment.expect_change()
        if changed or self._must_act:
            meters = None if self._model is self._true else self._meters
            self._told, self._is_settled = operator.act(units.capability, units.standing(), meters), False
        elif not self._remeasured:
            return None
        self._must_act = self._remeasured = False
        self._read_meter(time_ms)  # an exchange that goes outside states the curtailment
        return self._exchange(time_ms)

    def _advance(self, time_ms: int) -> bool:
        """Lets events and profiles take their course, and says whether they changed anything."""
        operator, disturbed = self.operator, self._happen(time_ms) | self.operator.step_relays(time_ms)
        self._true.switch(self._units.switched)
        self._model.switch(self._units.switched)
        if begins := self._begins_interval(time_ms):
            self._states.clear()
            operator.begin_interval()
            if self._starting or not operator.relays:
                operator.move_taps(self._units.capability, operator.taps)
        if begins or disturbed:
            operator.notice_disturbance()
            self._offered = None
        return begins or disturbed

    def _meters(self, injection: Complexes) -> Floats | None:
        return magnitudes(flow) if (flow := self._grid().solve(injection)) else None

    def _busbar_vm_pu(self) -> list[float]:
        flow = (grid := self._grid()).solve(self._injection)
        return self._true.busbar_vm_pu(grid.network, flow.voltage if flow else None)

    def _offer_holds(self) -> bool:
        if (then := self._offered) and (
            np.abs(drift(then.grid.terminals, self.operator.terminals)).max() > self._band_pu
            or np.abs(self._injection - then.injection).sum() > ACCURACY_MVA
        ):
            self._offered = None
        return self._offered is not None

    def _exchange(self, time_ms: int) -> Exchange:
        operator, baseline = self.operator, self._units.uncontrolled.baseline
        taps = self._true.settle(operator.taps, baseline, operator.terminals) if operator.relays else operator.taps
        self._exchanges, self._band_pu = self._exchanges + 1, operator.band_pu(self._told)
        return Exchange(
            time_ms=time_ms,
            sequence=self._exchanges,
            dso=self.name,
            vm_pu=abs(operator.terminals[0]),
            p_mw=(0, 0, 0),
            q_mvar=(0, 0, 0),
            band_pu=self._band_pu,
            applied=operator.orders.applied,
            lapsed=operator.orders.lapsed,
            starting=not (self._is_settled or self._offer_holds()),
            equivalent=self._equivalent(operator.taps, self._injection),
            uncontrolled=self._equivalent(taps, baseline),
        )

    def _equivalent(self, taps: Taps, injection: Complexes) -> Equivalent:
        wiring = self._true.wiring(taps)
        total = wiring.network.fixed_injection + wiring.network.gather(wiring.network.unit_node, injection)
        return in_state(self._as_message(wiring.circuit), self.operator.terminals, total[wiring.order])

    def _read_meter(self, time_ms: int) -> Rates:
        self.meter.enter(time_ms, self._tariff.rates(self._units.reference, self._injection, self._grid().network))
        return self.meter.rates

    def _account(self, time_ms: int) -> None:
        units, grid, injection = self._units, self._grid(), self._injection
        rates = self._read_meter(time_ms)
        units.run(time_ms, injection, grid.network.unit_node >= 0)
        self._states.enter(time_ms, _State(grid, injection, rates.unserved_mw))
        delivered = np.nan_to_num((_draws(grid, injection) - _draws(grid, units.reference.baseline)).sum())
        asked = asked_by(self.operator.setpoint, 0j) * bool(grid.terminals.any())
        self._deliveries.enter(time_ms, asked, complex(delivered), rates.cost_per_h)

    def _judge(self, state: _State) -> dict[str, Any]:
        network, flow = state.grid.network, state.grid.solve(state.injection)
        row = {"unsupplied": state.unserved_mw > 0 or bool((network.bus_node[self._needed] < 0).any())}
        if not flow:
            return row | {"violated": True}
        excess = network.excess(network.bus_vm_pu(flow.voltage), network.loading_percent(flow.voltage))
        return row | figures(network, flow.voltage) | {"violated": excess > 1}

    @property
    def owes_offer(self) -> bool:
        return self._is_settled and self._offered is None

    def offer(self, time_ms: int) -> Offer:
        units, self._offered = self._units, _State(self._grid(), self._injection)
        self._offer = self.operator.offer(time_ms, self._injection, units.capability, units.forecast, units.trajectory)
        return self._offer

    def commands(self, state: int) -> Commands | None:
        if not (self.equipment.names or self.equipment.read):
            return None
        node, flow = (grid := self._grid()).network.unit_node, grid.solve(self._injection)
        vm_pu = np.abs(flow.voltage[node] if flow else grid.terminals.max())
        voltage, units = flow.voltage if flow else None, self._units.units
        readings = probe(self.equipment.read, grid.network, voltage, units, self._told, self._injection)
        return self.equipment.command_units(state, self._told, np.where(node >= 0, vm_pu, 0.0), readings)

    def reading(self) -> dict[str, Any]:
        grid = self._grid()
        return at_infeeds(grid.terminals, _draws(grid, self._injection), _draws(grid, self._units.reference.baseline))

    def close(self, end_ms: int) -> dict[str, Any]:
        self._units.run(end_ms)
        taps, row = self._true.tap_positions(self.operator.taps), self.reading()
        return {
            "dso": self.name,
            "deliveries": self._deliveries.take(end_ms),
            "curtailed_mw": self.meter.rates.curtailed_mw,
            "trafo": list(taps),
            "tap_pos": list(taps.values()),
            **row,
            **offered_at_infeeds(row, self._offer, self.operator.setpoint),
            **over_time(self._states.take(end_ms), ("violated", "unsupplied"), *EXTREMES),
            **self.meter.take(end_ms),
            **self._units.departures(self._injection),
        }

    def warm_up(self, *, all_taps: bool) -> None:
        self._grid().solve(self._told)

    def save(self) -> dict[str, Any]:
        own = {"site": self._units.save(), "equipment": self.equipment.save(), "exchanges": self._exchanges}
        return self.operator.save() | own

    def restore(self, state: dict[str, Any]) -> None:
        self.operator.restore(state)
        self._units.restore(state["site"])
        self.equipment.restore(state["equipment"])
        self._exchanges, self._starting = state["exchanges"], False


def _draws(grid: FedGrid, injection: Complexes) -> Complexes:
    """NaN without a steady state."""
    return grid.draws(flow) if (flow := grid.solve(injection)) else np.full(len(grid.terminals), np.nan, np.complex128)
