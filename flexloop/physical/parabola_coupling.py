"""A grid with one port and no area below. The kernel solves it, and its draw passes the port as a parabola."""

import cmath
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from flexloop.agents.messages import FULL_SCALE, Terminal
from flexloop.arrays import Bools, Complexes, Floats
from flexloop.grid.local_control import Followers
from flexloop.grid.taps import Taps
from flexloop.physical.coupling import Case, Coupling, State
from flexloop.physical.hv_readings import saturated
from flexloop.regions.mv_grid import MvGrid
from flexloop.regions.mv_solver import MvSolver, Point

_STEP_PU = 0.02  # the parabola goes through three voltages this far apart, and is trusted that far
_CURVED_STEP_PU = 0.002  # likewise where units follow curves, which have corners

Coefficients = tuple[float, float, float]
Parabolas = tuple[Coefficients, Coefficients]  # of P and of Q


class _State(State):
    def __init__(self, solver: MvSolver, x: Floats, vm_pu: float) -> None:
        self.network, self._given = solver.grid.network, (solver, x, vm_pu)

    @cached_property
    def _solved(self) -> tuple[Point, Complexes]:
        return MvSolver.solve_with_voltages(*self._given)

    @property
    def voltage(self) -> Complexes | None:
        return self._solved[1] if self._solved[0].solved else None

    @property
    def followers(self) -> Followers | None:
        return self._given[0].followers

    @property
    def draws(self) -> Complexes:
        return np.array([self._solved[0].draw])

    @property
    def excess(self) -> float:
        return self._solved[0].excess

    @property
    def supplied_below(self) -> Bools:
        return np.empty(0, np.bool_)


class _Baseline:
    """The draw with the units left alone. It is solved again only far from the voltage at its centre."""

    def __init__(self) -> None:
        self._known: tuple[MvSolver, float, Parabolas] | None = None

    def around(self, solver: MvSolver, vm_pu: float, centre_pu: float) -> Parabolas:
        """Exact near `vm_pu`, and stated in the distance from `centre_pu`."""
        known = self._known
        is_known = known and known[0].grid is solver.grid and known[0].capability is solver.capability
        if not (known and is_known and abs(vm_pu - known[1]) < (_CURVED_STEP_PU if solver.followers else _STEP_PU) / 4):
            known = self._known = solver, vm_pu, _parabolas(solver, solver.baseline, vm_pu, _STEP_PU)[0]
        shift = centre_pu - known[1]
        p_mw, q_mvar = ((a + shift * (b + shift * c), b + 2 * shift * c, c) for a, b, c in known[2])
        return p_mw, q_mvar


class ParabolaCoupling(Coupling):
    grid: MvGrid

    def __init__(self, grid: MvGrid) -> None:
        self.grid, self._baseline, self._uncontrolled = grid, _Baseline(), _Baseline()
        self._draws = 0j, 0j
        self._last: tuple[MvSolver, Complexes, Floats] | None = None

    def ports_of(self, terminal: Terminal) -> Complexes | None:
        return np.array([terminal.vm_pu], np.complex128) if terminal.vm_pu else None

    def _solver(self, case: Case) -> MvSolver:
        solver = self.grid.solver(case.taps, case.capability)
        return solver.left_alone if case.is_free else solver

    def _variables(self, case: Case) -> tuple[MvSolver, Floats, float]:
        solver, last = self._solver(case), self._last
        if case.injection is case.capability.baseline:
            return solver, solver.baseline, case.ports.item().real
        if not (last and last[0] is solver and last[1] is case.injection):
            last = self._last = solver, case.injection, solver.variables(case.injection)
        return solver, last[2], case.ports.item().real

    def state(self, case: Case) -> State:
        return _State(*self._variables(case))

    def regulated(self, case: Case) -> Taps:
        return self.grid.settle(case.taps, case.capability, case.ports.item().real)[0]

    def exchange(self, actual: Case, baseline: Case, uncontrolled: Case | None) -> dict[str, Any]:
        solver, x, vm_pu = self._variables(actual)
        (p_mw, q_mvar), solved = _parabolas(solver, x, vm_pu, _CURVED_STEP_PU if solver.followers else _STEP_PU)
        free = self._baseline.around(self._solver(baseline), vm_pu, vm_pu)
        alone: Parabolas | tuple[None, None] = None, None
        if uncontrolled:
            alone = self._uncontrolled.around(self._solver(uncontrolled), uncontrolled.ports.item().real, vm_pu)
        self._draws = complex(p_mw[0], q_mvar[0]), complex(free[0][0], free[1][0])
        return {
            "p_mw": p_mw,
            "q_mvar": q_mvar,
            "solved": solved,
            "uncontrolled_p_mw": free[0],
            "uncontrolled_q_mvar": free[1],
            "autonomous_p_mw": alone[0],
            "autonomous_q_mvar": alone[1],
        }

    def draws(self, actual: State, baseline: Callable[[], State]) -> tuple[complex, complex]:
        """At the voltage on which the DSO has acted, which spares two power flows for each settled state."""
        return self._draws

    def row(self, ports: Complexes, draws: Complexes, baselines: Complexes) -> dict[str, Any]:
        draw, baseline = draws.item(), baselines.item()
        row: dict[str, float] = {}
        if not ports.any():
            return {"p_mw": 0.0, "q_mvar": 0.0}
        if not cmath.isnan(draw):
            row |= {"p_mw": draw.real, "q_mvar": draw.imag, "vm_pu": ports.item().real}
        if not cmath.isnan(baseline):
            row |= {"baseline_p_mw": baseline.real, "baseline_q_mvar": baseline.imag}
        return row

    def is_violated_without_control(self, uncontrolled: State) -> bool | None:
        return uncontrolled.excess > 1


def _parabolas(solver: MvSolver, x: Floats, vm_pu: float, step: float) -> tuple[Parabolas, bool]:
    """Without a steady state the draw is the sum of the units."""
    below, at, above = solver.draws(x, vm_pu + np.array([-step, 0, step]))[0].tolist()
    if not (solved := at == at):
        at = complex(-solver.injection(x)[solver.grid.network.unit_node >= 0].sum())
    if cmath.isnan(below + above):
        below = above = at
    slope, bend = (above - below) / (2 * step), (above - 2 * at + below) / (2 * step**2)
    bend *= step >= _STEP_PU  # that of a corner would be wild further away
    if not max(abs(at), abs(slope), abs(bend)) < FULL_SCALE:  # as with a shunt in the wrong unit
        at, slope, bend, solved = saturated(np.nan_to_num([at])).item(), 0j, 0j, False
    return ((at.real, slope.real, bend.real), (at.imag, slope.imag, bend.imag)), solved
