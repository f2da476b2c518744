"""A simulated MV grid: what its units and devices really do, and what it then draws."""

import cmath
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flexloop.agents.dso.correction import metered
from flexloop.agents.messages import FULL_SCALE
from flexloop.arrays import Complexes, Floats
from flexloop.grid.network import Network
from flexloop.grid.sensitivities import losses_mw
from flexloop.grid.tables import Net, occupied
from flexloop.grid.units import Capability
from flexloop.physical.equipment import Commands, Equipment, Pair, connection_point
from flexloop.physical.hv_readings import saturated
from flexloop.physical.lasting import Lasting, over_time
from flexloop.physical.meter import UNKNOWN_MOVES, Meter, Rates, Tariff
from flexloop.physical.probes import probe
from flexloop.physical.unit_states import UnitStates
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.mv_solver import MvSolver, Point
from flexloop.regions.tapped_grid import Taps

CURVE_STEP_PU = 0.02  # the draw is a parabola through three voltages this far apart, and is trusted that far

Coefficients = tuple[float, float, float]
Parabolas = tuple[Coefficients, Coefficients]  # of P and of Q

EXTREMES = ["mv_min_vm_pu"], ["mv_max_vm_pu", "mv_max_loading_percent"]  # the lowest, and the highest
_SAME_MVA = 1e-9


class _State(NamedTuple):
    solver: MvSolver
    x: Floats
    vm_pu: float
    is_supplied: bool
    unserved_mw: float


class _Curve:
    """The draw with the units held. It is solved again only far from the voltage at its centre."""

    def __init__(self, solver: MvSolver, x: Floats) -> None:
        self.solver, self._x = solver, x
        self._known: tuple[float, Parabolas] | None = None

    def around(self, vm_pu: float) -> Parabolas:
        if not (self._known and abs(vm_pu - self._known[0]) < CURVE_STEP_PU / 4):
            self._known = vm_pu, _parabolas(self.solver, self._x, vm_pu)[0]
        shift = vm_pu - self._known[0]
        p_mw, q_mvar = ((a + shift * (b + shift * c), b + 2 * shift * c, c) for a, b, c in self._known[1])
        return p_mw, q_mvar


class SimulatedMvGrid:
    """`devices` names what is real equipment. If that is the connection point, it stands for the whole grid.

    `is_model` says that the operator works on this very `grid`.
    """

    def __init__(
        self,
        name: str,
        net: Net,
        grid: MvGrid,
        units: UnitStates,
        tariff: Tariff,
        devices: Sequence[str],
        *,
        is_model: bool,
    ) -> None:
        self._is_model = is_model
        self.units, self.equipment, self.meter = units, Equipment(grid.units, devices), Meter()
        self._grid, self._tariff, self._connection = grid, tariff, connection_point(name)
        self.is_supplied = True
        self.vm_pu: float
        self._taps: Taps
        self._asked: tuple[MvSolver, Floats]  # the model's solver and variables for what the units are told
        self._actual: tuple[MvSolver, Floats]
        self._solver: tuple[Taps, MvSolver] | None = None
        self._told: Complexes
        self._injection: Complexes
        self._baseline: _Curve | None = None
        self._autonomous: tuple[Taps, Capability, _Curve] | None = None
        self._needed = occupied(net) & (grid.solver(grid.initial_taps, units.capability).grid.network.bus_node >= 0)
        self.states = Lasting(self._judge)

    @property
    def is_one_device(self) -> bool:
        return self._connection in self.equipment.names

    def operate(self, taps: Taps, solver: MvSolver, point: Point, *, hold: bool) -> None:
        """Gives the tap changers and the units their commands. With `hold`, the units keep them as setpoints."""
        self._taps, self._told, self.vm_pu = taps, solver.injection(point.x), point.vm_pu
        own = self._own_solver(solver)
        self._asked = own, point.x if own is solver else own.variables(self._told)
        if hold:
            self.units.hold(self._told)
        self._follow()

    def _own_solver(self, operators: MvSolver) -> MvSolver:
        """The operator's serves, unless its model is wrong or it holds some units to less than they can do."""
        reference, known = self.units.reference, self._solver
        if self._is_model and operators.capability is reference:
            return operators
        if not (known and known[0] == self._taps and known[1].capability is reference):
            known = self._solver = self._taps, self._grid.solver(self._taps, reference)
        return known[1]

    def meters(self) -> tuple[complex, Floats] | None:
        """The draw, and all voltages and loadings, if the units do as they are told. None without a steady state."""
        solver, x = self._asked
        point, voltage = solver.solve_with_voltages(x, self.vm_pu)
        return (point.draw, metered(solver.grid.network, voltage)) if point.solved else None

    def baseline(self, capability: Capability, vm_pu: float) -> complex:
        """The draw with the units left alone; NaN without a steady state."""
        solver = self._asked[0]
        return solver.solve(solver.variables(capability.baseline), vm_pu).draw

    def measure(self, powers: Mapping[str, Pair]) -> bool:
        """Takes what its own devices have measured, and says whether there were any."""
        if any_own := self.equipment.measure(powers):
            self._follow()
        return any_own

    def _follow(self) -> None:
        """A device may be where the model's unit cannot go, so it is fixed there."""
        self._actual = self._asked
        self._injection = wanted = self._told
        if self.equipment.names and (astray := (actual := self.equipment.actual(wanted)) != wanted).any():
            capability = self.units.capability
            fixed = {key: np.where(astray, actual, getattr(capability, key)) for key in ("baseline", "low", "high")}
            solver = self._grid.solver(self._taps, replace(capability, **fixed))
            self._actual, self._injection = (solver, solver.variables(actual)), actual

    def account(self, time_ms: int) -> None:
        """The present state counts from now on."""
        network = self._actual[0].grid.network
        rates = self._tariff.rates(self.units.reference, self._injection, network, self.is_supplied)
        self.meter.enter(time_ms, self._behind_connection(rates))
        self.units.run(time_ms, self._injection, (network.unit_node >= 0) & self.is_supplied)
        self.note_state(time_ms)

    def note_state(self, time_ms: int) -> None:
        self.states.enter(time_ms, _State(*self._actual, self.vm_pu, self.is_supplied, self.meter.rates.unserved_mw))

    def _behind_connection(self, rates: Rates) -> Rates:
        """Behind a measured connection point nothing is known; export that is missing counts as curtailed."""
        if (draw := self.equipment.measured(self._connection)) is None or not self.is_supplied:
            return rates
        units, capability = self.units.units, self.units.capability
        available_mw = units.curtailed_mw(capability, 0 * self._injection).sum()
        solver, x = self._asked
        gap_mw = np.nan_to_num(draw.real - solver.solve(x, self.vm_pu).draw.real)
        curtailed_mw = float(np.clip(rates.curtailed_mw + gap_mw, 0, available_mw))
        extra_cost = (curtailed_mw - rates.curtailed_mw) * self._tariff.prices.fall.max(initial=0)
        return rates._replace(curtailed_mw=curtailed_mw, cost_per_h=rates.cost_per_h + extra_cost)

    def draw(self) -> tuple[Parabolas, bool]:
        """The draw around the present voltage, and whether the grid has a steady state."""
        if (draw := self.equipment.measured(self._connection)) is not None:
            return ((draw.real, 0.0, 0.0), (draw.imag, 0.0, 0.0)), True
        return _parabolas(*self._actual, self.vm_pu)

    def baseline_draw(self) -> Parabolas:
        """No setpoint changes it."""
        solver = self._asked[0]
        if not (self._baseline and self._baseline.solver is solver):
            self._baseline = _Curve(solver, solver.baseline)
        return self._baseline.around(self.vm_pu)

    def autonomous_draw(self, taps: Taps) -> Parabolas | None:
        """At these taps, and at the baseline of units that were never moved; None if that is `baseline_draw`."""
        capability, known = self.units.uncontrolled, self._autonomous
        if (
            taps == self._taps
            and np.abs(capability.baseline - self.units.reference.baseline).max(initial=0) < _SAME_MVA
        ):
            return None
        if not (known and known[0] == taps and known[1] is capability):
            solver = self._grid.solver(taps, capability)
            known = self._autonomous = taps, capability, _Curve(solver, solver.baseline)
        return known[2].around(self.vm_pu)

    def commands(self, state: int, offset: complex) -> Commands | None:
        """What the devices are to do in a settled state. A connection point is asked for `offset` more."""
        if not (self.equipment.names or self.equipment.read):
            return None
        if self.is_one_device:
            p_mw, q_mvar = _parabolas(*self._asked, self.vm_pu)[0]
            wanted = self.vm_pu * self.is_supplied, complex(p_mw[0], q_mvar[0]) + offset
            return self.equipment.command(state, {self._connection: wanted})
        solver, x = self._actual
        network, (point, voltage) = solver.grid.network, solver.solve_with_voltages(x, self.vm_pu)
        vm_pu = np.abs(voltage)[network.unit_node] if point.solved else self.vm_pu
        vm_pu = np.where((network.unit_node >= 0) & self.is_supplied, vm_pu, 0.0)
        seen = (voltage if point.solved else None) if self.is_supplied else np.zeros_like(voltage)
        readings = probe(self.equipment.read, network, seen, self.units.units, self._told, self._injection)
        return self.equipment.command_units(state, self._told, vm_pu, readings)

    def reading(self) -> dict[str, Any]:
        """What a meter at the connection point shows, by the columns of the run's `dsos` table."""
        return self._at_terminal(self._actual[0].solve(self._actual[1], self.vm_pu).draw)

    def busbar_vm_pu(self) -> list[float]:
        solver, x = self._actual
        point, voltage = solver.solve_with_voltages(x, self.vm_pu)
        return self._grid.busbar_vm_pu(solver.grid.network, voltage if self.is_supplied and point.solved else None)

    def _at_terminal(self, modelled: complex) -> dict[str, Any]:
        if not self.is_supplied:
            return {"p_mw": 0.0, "q_mvar": 0.0}
        if (draw := self.equipment.measured(self._connection)) is None:
            draw = modelled
        return {} if cmath.isnan(draw) else {"p_mw": draw.real, "q_mvar": draw.imag, "vm_pu": self.vm_pu}

    def close(self, end_ms: int) -> dict[str, Any]:
        """The interval, as columns of the run's `dsos` table."""
        row, solver = over_time(self.states.take(end_ms), ("violated", "unsupplied"), *EXTREMES), self._asked[0]
        row |= self._at_terminal(row.pop("draw")) | {"curtailed_mw": self.meter.rates.curtailed_mw}
        row |= self.meter.take(end_ms)
        if self.is_supplied and (baseline := solver.solve(solver.baseline, self.vm_pu)).solved:
            row |= {"baseline_p_mw": baseline.draw.real, "baseline_q_mvar": baseline.draw.imag}
        if self.is_one_device:
            return row | UNKNOWN_MOVES
        taps = self._grid.tap_positions(self._taps)
        return row | {"trafo": list(taps), "tap_pos": list(taps.values())} | self.units.departures(self._injection)

    def _judge(self, state: _State) -> dict[str, Any]:
        network, (point, voltage) = state.solver.grid.network, state.solver.solve_with_voltages(state.x, state.vm_pu)
        cut_off = not state.is_supplied or state.unserved_mw > 0 or bool((network.bus_node[self._needed] < 0).any())
        row: dict[str, Any] = {"draw": point.draw, "unsupplied": cut_off}
        if self.is_one_device:
            return row
        if not state.is_supplied:
            return row | {"violated": False, "losses_mw": 0.0}
        return row | (figures(network, voltage) if point.solved else {}) | {"violated": point.excess > 1}


def figures(network: Network, voltage: Complexes) -> dict[str, Any]:
    loading_percent = float(np.abs(network.end_loading @ voltage).max(initial=0))
    row = {"mv_max_loading_percent": loading_percent, "losses_mw": losses_mw(network, voltage)}
    if len(vm_pu := np.abs(voltage[network.monitored.nodes])):
        row |= {"mv_min_vm_pu": float(vm_pu.min()), "mv_max_vm_pu": float(vm_pu.max())}
    return row


def _parabolas(solver: MvSolver, x: Floats, vm_pu: float) -> tuple[Parabolas, bool]:
    """Without a steady state the draw is the sum of the units."""
    step = CURVE_STEP_PU
    below, at, above = solver.draws(x, vm_pu + np.array([-step, 0, step]))[0].tolist()
    if not (solved := at == at):
        at = complex(-solver.injection(x)[solver.grid.network.unit_node >= 0].sum())
    if cmath.isnan(below + above):
        below = above = at
    slope, bend = (above - below) / (2 * step), (above - 2 * at + below) / (2 * step**2)
    if not max(abs(at), abs(slope), abs(bend)) < FULL_SCALE:  # as with a shunt in the wrong unit
        at, slope, bend, solved = saturated(np.nan_to_num([at])).item(), 0j, 0j, False
    return ((at.real, slope.real, bend.real), (at.imag, slope.imag, bend.imag)), solved
