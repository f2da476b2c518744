"""A DSO's simulated grid: an area with ports up. It takes commands and port voltages, and gives port powers."""

import cmath
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.dso.correction import metered
from flexloop.agents.dso.telemetry import Meters, Operation
from flexloop.agents.messages import Reading, Setpoint, Terminal
from flexloop.arrays import Complexes
from flexloop.grid.dso_transformers import DsoTransformers
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network
from flexloop.grid.security import Security, TemporaryLimits
from flexloop.grid.sensitivities import losses_mw
from flexloop.grid.split import Terminals, all_buses
from flexloop.grid.tables import Net, occupied
from flexloop.grid.taps import Taps
from flexloop.grid.units import Capability
from flexloop.physical.area import Area, Change
from flexloop.physical.coupling import Case, Coupling, State
from flexloop.physical.curves import PortStates
from flexloop.physical.deliveries import asked_by
from flexloop.physical.equipment import Commands, connection_point
from flexloop.physical.lasting import Lasting, Row, over_time
from flexloop.physical.meter import UNKNOWN_MOVES, Rates, Tariff
from flexloop.physical.unit_states import UnitStates

_LOWEST, _HIGHEST = ["mv_min_vm_pu"], ["mv_max_vm_pu", "mv_max_loading_percent"]
_SAME_MVA = 1e-9
_REMEMBERED = 16  # networks


class _Settled(NamedTuple):
    state: State
    is_supplied: bool
    unserved_mw: float


class DsoArea(Area):
    """If one of its `devices` is the connection point, that stands for the whole grid."""

    def __init__(
        self,
        name: str,
        net: Net,
        coupling: Coupling,
        units: UnitStates,
        tariff: Tariff,
        clock: Clock,
        below: Terminals,
        devices: Sequence[str] = (),
        time_constant_s: float = 0.0,
        security: Security | None = None,
    ) -> None:
        self._net, self._security, self._below = net, security, all_buses(below)
        self._temporary = TemporaryLimits.of(net, security) if security else None
        self._transformers: dict[int, tuple[Network, DsoTransformers]] = {}  # by the network's identity
        super().__init__(net, units, tariff, clock, below, devices, [name], time_constant_s)
        self._coupling, self._connection = coupling, connection_point(name)
        self._needed = occupied(net) & (coupling.grid.network.bus_node >= 0)
        self._states = Lasting(self._judge)
        self._operation: Operation  # with the port voltages as they have last settled
        self._state: State | None = None
        self._rates: tuple[tuple[object, ...], Rates] = (), Rates()  # with what they rest on
        self._is_supplied, self._is_settled, self._was_ordered = True, False, False
        self._uncontrolled_pu: float | None = None  # at its ports, if control has taken them elsewhere
        self._uncontrolled_taps = coupling.grid.initial_taps  # in the last settled state
        self._is_apart = False  # they go their own way, since control has acted on the true ones
        self._regulated: Taps | None = None  # where they have gone in this interval

    def _begin_interval(self) -> None:
        self._states.clear()
        self._was_ordered, self._regulated = False, None

    def advance(self, time_ms: int) -> Change:
        if change := super().advance(time_ms):
            self._coupling.grid.switch(self.units.switched)
            self._state, self._is_settled = None, False
        return change

    def operate(self, operation: Operation) -> None:
        self._operation = operation
        self._tell(operation.injection, operation.is_free)
        self._state, self._is_settled = None, False

    def ports_of(self, terminal: Terminal) -> Complexes | None:
        return self._coupling.ports_of(terminal)

    def hear_uncontrolled(self, terminal: Terminal) -> None:
        now, alone = terminal.vm_pu, terminal.uncontrolled_vm_pu
        self._uncontrolled_pu = alone if now and alone and abs(alone - now) > VOLTAGE_TOLERANCE_PU else None

    def feed(self, ports: Complexes, *, is_supplied: bool) -> None:
        """Takes the voltages at which the grid above has settled."""
        self._operation, self._is_supplied = self._operation._replace(ports=ports), is_supplied
        self._state, self._is_settled = None, True

    def _case(self, capability: Capability, injection: Complexes, *, uncontrolled: bool = False) -> Case:
        below = self.ports.curves(uncontrolled=uncontrolled) if self.ports else None
        return Case(
            self._operation.taps,
            capability,
            injection,
            self._operation.ports,
            below,
            uncontrolled or self._operation.is_free,
        )

    def _actual(self) -> Case:
        """A device may be where the model's unit cannot go, so it is fixed there."""
        capability, injection = self.units.reference, self.injection
        if self.equipment.names and (astray := injection != self.reached).any():
            fixed = {key: np.where(astray, injection, getattr(capability, key)) for key in ("baseline", "low", "high")}
            capability = replace(capability, **fixed)
        return self._case(capability, injection)

    def _baseline(self) -> Case:
        return self._case(self.units.reference, self.units.reference.baseline, uncontrolled=True)

    def _uncontrolled(self) -> Case | None:
        """Had no order ever moved a storage, a tap or a port's voltage; None if that is the baseline."""
        units, operation = self.units, self._operation
        own, ports = units.uncontrolled, operation.ports
        is_same = own is units.reference or np.abs(own.baseline - units.reference.baseline).max(initial=0) < _SAME_MVA
        if self._uncontrolled_pu:
            is_same, ports = False, ports * (self._uncontrolled_pu / np.abs(ports[ports != 0]).mean())
        if not self._is_apart:
            self._regulated = operation.taps if operation.regulated is None else operation.regulated
        elif operation.regulated is None:  # a relay acts at any time, and all else once in an interval
            self._regulated = None
        if is_same and self._regulated == operation.taps:
            return None
        case = self._case(own, own.baseline, uncontrolled=True)._replace(taps=self._uncontrolled_taps, ports=ports)
        if self._regulated is None:
            self._regulated = self._coupling.regulated(case)
        return None if is_same and self._regulated == operation.taps else case._replace(taps=self._regulated)

    def uncontrolled_below(self) -> PortStates | None:
        return self._coupling.state(self._uncontrolled() or self._baseline()).below

    @property
    def state(self) -> State:
        self._state = self._state or self._coupling.state(self._actual())
        return self._state

    @property
    def present(self) -> Complexes:
        if not (self._local and self._operation.is_free):
            return self.injection
        return np.where(self.units.units.controllable, self.state.on_curves(self.injection), self.injection)

    def exchange(self) -> dict[str, Any]:
        """The physics of an `Exchange`."""
        fields = self._coupling.exchange(self._actual(), self._baseline(), self._uncontrolled())
        fields |= {"vm_pu": abs(self._operation.ports.item(0)), "moving": self.is_moving}
        fields["gradual"] = not self._has_jumped
        if (draw := self.equipment.measured(self._connection)) is not None:
            fields |= {"p_mw": (draw.real, 0.0, 0.0), "q_mvar": (draw.imag, 0.0, 0.0), "solved": True}
        return fields | ({} if self.ports.are_solved else {"solved": False})

    @property
    def is_one_device(self) -> bool:
        return self._connection in self.equipment.names

    def _draws(self) -> Complexes:
        draw = self.equipment.measured(self._connection)
        return self.state.draws if draw is None else np.array([draw])

    def _as_told(self) -> State:
        return self._coupling.state(self._case(self.units.reference, self._told))

    def device_draw(self) -> complex | None:
        return None if not self.equipment.names or cmath.isnan(draw := complex(self._draws().sum())) else draw

    def free_draw(self, ports: Complexes) -> complex:
        case = self._case(self.units.reference, self.units.capability.baseline, uncontrolled=True)
        return complex(self._coupling.state(case._replace(ports=ports)).draws.sum())

    def meters(self) -> Meters | None:
        if (voltage := (state := self._as_told()).voltage) is None:
            return None
        return Meters(complex(state.draws.sum()), metered(state.network, voltage))

    def busbar_vm_pu(self) -> list[float]:
        return self._coupling.grid.busbar_vm_pu(self.state.network, self.state.voltage if self._is_supplied else None)

    def below(self) -> Mapping[str, Reading]:
        return self.ports.readings(self.state.below if self._is_settled else None)

    def rates(self) -> Rates:
        """Of the present state's moves."""
        units, state = self.units, self.state
        uncontrolled, injection = units.uncontrolled.baseline, state.on_curves(self.injection)
        if self._local:
            uncontrolled = self._coupling.state(self._uncontrolled() or self._baseline()).on_curves(uncontrolled)
        basis = (
            units.reference,
            uncontrolled,
            injection,
            state.network,
            self._is_supplied,
            self._on_curves(units.reference),
        )
        if len(basis) != len(self._rates[0]) or any(
            new is not old for new, old in zip(basis, self._rates[0], strict=True)
        ):
            self._rates = basis, self._tariff.rates(*basis)
        return self._behind_connection(self._rates[1])

    def _behind_connection(self, rates: Rates) -> Rates:
        """Behind a measured connection point nothing is known; export that is missing counts as curtailed."""
        if (draw := self.equipment.measured(self._connection)) is None or not self._is_supplied:
            return rates
        available_mw = self.units.units.curtailed_mw(self.units.capability, 0 * self._told).sum()
        gap_mw = np.nan_to_num(draw.real - self.state.draws.sum().real)
        curtailed_mw = float(np.clip(rates.curtailed_mw + gap_mw, 0, available_mw))
        extra_cost = (curtailed_mw - rates.curtailed_mw) * self._tariff.prices.fall.max(initial=0)
        return rates._replace(curtailed_mw=curtailed_mw, cost_per_h=rates.cost_per_h + extra_cost)

    def account(self, time_ms: int, setpoint: Setpoint | None, own_need_mw: float | None) -> None:
        """The settled state counts from now on. Under an order, the DSO's own limits would take `own_need_mw`."""
        state, is_supplied = self.state, self._is_supplied
        since_ms, rates = self._enter(time_ms, state.network, state.voltage if self._local else None), self.rates()
        self._uncontrolled_taps = case.taps if (case := self._uncontrolled()) else self._operation.taps
        if (regulated := self._operation.regulated) is None:  # a relay also answers what the units are made to do
            self._is_apart = bool(case) or own_need_mw is not None or not self._is_unmoved
        else:
            self._is_apart = bool(self._uncontrolled_pu) or self._uncontrolled_taps != regulated
        lost_mw, self._was_ordered = self._losses_change_mw(case), self._was_ordered or own_need_mw is not None
        if own_need_mw is None or not self.ports:  # what is curtailed further down is not seen here
            own_need_mw = min(rates.curtailed_mw, np.inf if own_need_mw is None else own_need_mw)
        cost_per_h = rates.cost_per_h + self._tariff.prices.losses * lost_mw
        rates = rates._replace(cost_per_h=cost_per_h, losses_change_mw=lost_mw, curtailed_for_dsos_mw=own_need_mw)
        self._meter.enter(since_ms, rates)
        was_violated, self._is_violated = self._is_violated, bool(state.excess > 1)
        self._moves_in_step = self._motion.has_ramps and not self._is_violated  # that is ended as fast as may be
        if self._is_violated and not was_violated and self._motion.is_moving and not self._is_even:
            self.change |= Change.LIMIT
        self.units.run(since_ms, state.on_curves(self.injection), (state.network.unit_node >= 0) & is_supplied)
        self._states.enter(since_ms, time_ms, _Settled(state, is_supplied, rates.unserved_mw))
        draw, baseline = self._coupling.draws(state, lambda: self._coupling.state(self._baseline()))
        if (measured := self.equipment.measured(self._connection)) is not None:
            draw = measured
        asked, delivered = asked_by(setpoint, baseline) * is_supplied, (draw - baseline) * is_supplied
        self._deliveries.enter(since_ms, asked, delivered, rates.cost_per_h)

    @property
    def _is_unmoved(self) -> bool:
        is_on_curves = self._operation.is_free or not (self._local and self._local.takes_orders.any())
        return is_on_curves and np.array_equal(self.injection, self.units.reference.baseline)

    def _losses_change_mw(self, case: Case | None) -> float:
        """Against its grid without control."""
        if (not (case or self.ports) and self._is_unmoved) or self.is_one_device or not self._is_supplied:
            return 0.0
        now, alone = self.state, self._coupling.state(case or self._baseline())
        if now.voltage is None or alone.voltage is None:
            return 0.0
        return losses_mw(now.network, now.voltage) - losses_mw(alone.network, alone.voltage)

    def commands(self, sequence: int, offset: complex) -> Commands:
        """What the devices are to do in a settled state. A connection point is asked for `offset` more."""
        state, port_vm_pu = self.state, float(np.abs(self._operation.ports).max())
        if self.is_one_device:
            draw = complex(state.draws.sum())
            draw = complex(-self._told[state.network.unit_node >= 0].sum()) if cmath.isnan(draw) else draw
            return self.equipment.command(sequence, {self._connection: (port_vm_pu * self._is_supplied, draw + offset)})
        network, voltage = state.network, state.voltage if self._is_supplied else np.zeros(state.network.size, complex)
        bus_vm_pu = network.bus_vm_pu(np.full(network.size, port_vm_pu + 0j) if voltage is None else voltage)
        return self._commands(sequence, network, voltage, state.on_curves(self.injection), bus_vm_pu)

    def reading(self) -> Row:
        """What the meters at the connection point show, by the columns of the run's `dsos` table."""
        baselines = self._coupling.state(self._baseline()).draws
        return self._coupling.row(self._operation.ports * self._is_supplied, self._draws(), baselines)

    def close(self, end_ms: int) -> Row:
        """The interval, as columns of the run's `dsos` table."""
        row = over_time(self._states.take(end_ms), ("violated", "unsupplied", "insecure"), _LOWEST, _HIGHEST)
        row["trips_ms"] = self.units.trips_ms
        baseline = self._coupling.state(self._baseline())
        row |= self._coupling.row(self._operation.ports * self._is_supplied, self._draws(), baseline.draws)
        row |= self._accounts(end_ms) | {"was_ordered": self._was_ordered}
        row["has_constant_demand"] = self._coupling.grid.network.has_constant_demand
        if self.is_one_device:
            return row | UNKNOWN_MOVES
        uncontrolled = self._coupling.state(case) if (case := self._uncontrolled()) else baseline
        row["violated_uncontrolled"] = self._is_supplied and self._coupling.is_violated_without_control(uncontrolled)
        if self._security and self._is_supplied:
            row["insecure_uncontrolled"] = self._secure(uncontrolled, self._security)["insecure"]
        taps = self._coupling.grid.tap_positions(self._operation.taps)
        row["tap_pos_uncontrolled"] = list(self._coupling.grid.tap_positions(case.taps).values()) if case else None
        return (
            row
            | {"trafo": list(taps), "tap_pos": list(taps.values())}
            | self.units.departures(self.state.on_curves(self.injection))
        )

    def _judge(self, now: _Settled) -> Row:
        network = now.state.network
        cut_off = not now.is_supplied or now.unserved_mw > 0 or bool((network.bus_node[self._needed] < 0).any())
        row: Row = {"unsupplied": cut_off}
        if self.is_one_device:
            return row
        if not now.is_supplied:
            return row | {"violated": False, "losses_mw": 0.0}
        if (voltage := now.state.voltage) is not None:
            row |= _figures(network, voltage)
        row |= {"violated": now.state.excess > 1, "excess": {"violated": now.state.excess}}
        if self._security and self._temporary:
            figures = None if voltage is None else (network.bus_vm_pu(voltage), network.loading_percent(voltage))
            row["allowed_ms"] = self._temporary.allowed_ms(network, *figures) if figures else 0
            row |= self._secure(now.state, self._security)
            row["excess"]["insecure"] = row.pop("outage_excess")
        return row

    def _secure(self, state: State, security: Security) -> Row:
        if id(network := state.network) not in self._transformers:
            if len(self._transformers) >= _REMEMBERED:
                self._transformers.clear()
            self._transformers[id(network)] = network, DsoTransformers(self._net, network, security, self._below)
        own = self._transformers[id(network)][1]
        excess = np.full(len(own.each), np.inf) if state.voltage is None else own.excess(state.voltage)
        return {
            "insecure": bool((excess > 1).any()),
            "outage_excess": excess.max(initial=-np.inf),
            "outages_tried": len(own.each),
            "outages_failed": [one.name for one, over in zip(own.each, excess, strict=True) if over > 1],
            "outages_left_out": own.left_out,
        }

    def save(self) -> dict[str, Any]:
        return super().save() | {
            "supplied": self._is_supplied,
            "uncontrolled": [self._uncontrolled_pu, self._uncontrolled_taps, self._is_apart],
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._is_supplied, (self._uncontrolled_pu, taps, self._is_apart) = state["supplied"], state["uncontrolled"]
        self._uncontrolled_taps = tuple(taps)


def _figures(network: Network, voltage: Complexes) -> Row:
    loading_percent = float(network.end_loading_percent(voltage).max(initial=0))
    row = {"mv_max_loading_percent": loading_percent, "losses_mw": losses_mw(network, voltage)}
    if len(vm_pu := np.abs(voltage[network.monitored.nodes])):
        row |= {"mv_min_vm_pu": float(vm_pu.min()), "mv_max_vm_pu": float(vm_pu.max())}
    return row
