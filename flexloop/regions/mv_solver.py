"""An MV grid at one moment, in the hands of the kernel: power flow, delivery and outlines in plain terms."""

from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.grid.units import Capability
from flexloop.regions.circuit import Factorised
from flexloop.regions.kernel import entry, plane, walk, work
from flexloop.regions.kernel.fleet import Fleet
from flexloop.regions.kernel.work import Goal

ACCURACY_MVA = 1e-3
SLACK = 0.02  # excess, in tolerances, with which a delivered point counts as within the limits
_FIRM = 100.0  # price of missing a setpoint, in MW of curtailment per MVA
MAX_MW_PER_MVAR = 1.0  # the same for Q when P is left free


@dataclass(frozen=True)
class Point:
    """A solved state of the grid."""

    vm_pu: float
    draw: complex  # NaN without a power flow solution
    excess: float  # over the worst limit, in tolerances
    x: Floats  # the kernel's variables

    @property
    def feasible(self) -> bool:
        return self.excess <= SLACK


@dataclass(frozen=True)
class Boundary:
    """One slice's outline, anticlockwise, with the kernel's variables at each point."""

    vm_pu: float
    points: Complexes
    x: Floats

    def towards(self, through: Complexes, normal: Complexes) -> Floats:
        """The variables where each line through a point along a normal leaves the outline, or comes nearest to it."""
        found = np.empty((len(through), self.x.shape[1]))
        plane.cross(self.points, self.x, through, normal, found)
        return found


class MvSolver:
    """Not for use from two threads at once: it owns the kernel's memory."""

    def __init__(self, grid: Factorised, capability: Capability) -> None:
        self.grid, self.capability = grid, capability
        network = grid.network
        live = network.unit_node >= 0
        self._movable = np.flatnonzero(live & (capability.high != capability.low))
        self._units = units = capability.take(self._movable)
        still = capability.baseline.copy()
        still[self._movable] = 0
        background = np.empty(network.size, np.complex128)
        background[grid.place] = network.gather(network.unit_node, still) + network.fixed_injection
        self._fleet = Fleet(
            node=grid.place[network.unit_node[self._movable]],
            low=np.concatenate([units.low.real, np.zeros(len(self._movable))]),
            high=np.concatenate([units.high.real, units.high.imag > units.low.imag]),
            min_q=units.low.imag.copy(),
            max_q=units.high.imag.copy(),
            max_q_per_p=units.max_q_per_p,
            max_s=units.max_s_mva,
            shaped=np.flatnonzero(np.isfinite(units.max_q_per_p) | np.isfinite(units.max_s_mva)),
            background=background,
        )
        self._work = work.allocate(grid.circuit, self._fleet)
        self.baseline = self.variables(capability.baseline)
        self.idle = self.variables(capability.clip(capability.baseline - capability.baseline.real))
        self.span_mva = max(abs((units.high - units.low).sum()), 1e-3)

    def variables(self, injection: Complexes) -> Floats:
        """The kernel's variables for the injections of all units."""
        own = injection[self._movable]
        low, high = self._q_range(own.real)
        u = np.divide(own.imag - low, high - low, out=np.full(len(own), 0.5), where=high > low)
        return np.asarray(np.clip(np.concatenate([own.real, u]), self._fleet.low, self._fleet.high))

    def injection(self, x: Floats) -> Complexes:
        """The injections of all units for the kernel's variables."""
        p, u = x.reshape(2, -1)
        low, high = self._q_range(p)
        injection = self.capability.baseline.copy()
        injection[self._movable] = p + 1j * (low + u * (high - low))
        return injection

    def _q_range(self, p: Floats) -> tuple[Floats, Floats]:
        low, high = self._fleet.min_q, self._fleet.max_q
        if len(self._fleet.shaped):
            return self._units.clip(p + 1j * low).imag, self._units.clip(p + 1j * high).imag
        return low, high

    def draws(self, x: Floats, vm_pu: Floats) -> tuple[Complexes, float]:
        """The draw at each terminal voltage with the units held at x, and the excess at the last one."""
        self._work.x[:] = x
        draws = np.empty(len(vm_pu), np.complex128)
        return draws, entry.sweep(self.grid.circuit, self._fleet, self._work, vm_pu, draws)

    def solve(self, x: Floats, vm_pu: float) -> Point:
        draws, excess = self.draws(x, np.array([vm_pu], np.float64))
        return Point(vm_pu, complex(draws[0]), excess, x)

    def voltages(self, point: Point) -> Complexes:
        """The network's node voltages in a state, with the terminal at angle 0."""
        self.solve(point.x, point.vm_pu)
        return self._work.state.voltage[self.grid.place]

    def restore_feasibility(self, x: Floats, vm_pu: float, margin: float = 0.0) -> Point:
        """x if it keeps the limits; or else the nearest point that does; or else the least bad one."""
        point = self.solve(x, vm_pu)
        if point.excess <= SLACK - margin:
            return point
        return self._reach(Goal(float(vm_pu), 1 + 0j, 0j, 0j, False, margin, SLACK, ACCURACY_MVA), x, x)

    def deliver(self, p_mw: float | None, q_mvar: float, vm_pu: float, start: Floats | None = None) -> Point:
        """Draws P and Q, or comes nearest to them, with least curtailment. The grid's own limits come first.

        With P left free, Q is worth MAX_MW_PER_MVAR of curtailment and no more.
        """
        price = complex(0, MAX_MW_PER_MVAR) if p_mw is None else complex(_FIRM, _FIRM)
        goal = Goal(float(vm_pu), 1 + 0j, complex(p_mw or 0.0, q_mvar), price, False, 0.0, SLACK, ACCURACY_MVA)
        point = self._reach(goal, self.baseline, self.baseline if start is None else start)
        return point if point.feasible else self.restore_feasibility(point.x, vm_pu)

    def probe(self, through: Complexes, normal: Complexes, vm_pu: float, start: Floats, accuracy: float) -> Floats:
        """How far short of each point the outline ends, on the line along its normal. NaN where none was found."""
        goal = Goal(vm_pu, 0j, 0j, 1j * _FIRM, True, walk.MARGIN, 0.0, accuracy, enough=-accuracy)
        batch = entry.Batch.of(normal, through * normal.conj(), start)
        entry.reach(self.grid.circuit, self._fleet, self._work, goal, batch)
        return np.where(batch.excess <= SLACK, (batch.target - batch.draw * normal.conj()).real, np.nan)

    def _reach(self, goal: Goal, reference: Floats, start: Floats) -> Point:
        self._work.reference[:], self._work.filled[work.KEPT] = reference, 0
        batch = entry.Batch.of(np.array([goal.axis]), np.array([goal.target]), start)
        entry.reach(self.grid.circuit, self._fleet, self._work, goal, batch)
        return self.solve(batch.x[0], goal.vm)

    def outline(self, inside: Point) -> Boundary:
        """The slice through a point that keeps the limits."""
        self._work.x[:] = inside.x
        ring = walk.allocate(len(inside.x))
        first = entry.trace(self.grid.circuit, self._fleet, self._work, ring, float(inside.vm_pu), self.span_mva)
        order, following = [first], ring.following.tolist()
        while following[order[-1]] != first:
            order.append(following[order[-1]])
        return Boundary(inside.vm_pu, ring.point[order], ring.x[order])
