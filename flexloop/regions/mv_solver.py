"""An MV grid at one moment, in the hands of the kernel: power flow, delivery and boundaries in plain terms."""

import cmath
import copy
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.local_control import NOBODY, Followers
from flexloop.grid.prices import UnitPrices
from flexloop.grid.sensitivities import losses_mw
from flexloop.grid.units import Capability
from flexloop.regions import weights
from flexloop.regions.circuit import Factorised
from flexloop.regions.kernel import boundary, entry, plane, simplex, workspace
from flexloop.regions.kernel.powerflow import State
from flexloop.regions.kernel.units import FlexibleUnits
from flexloop.regions.kernel.workspace import Model, Objective, Workspace

ACCURACY_MVA = 1e-3
ALLOWANCE = 0.02  # excess, in tolerances, with which a delivered point counts as within the limits
_FIRM = 100.0  # price of missing a setpoint, in MW of the dearest unit per MVA
MAX_MW_PER_MVAR = 1.0  # the same for Q when P is left free
_LITTLE_Q = 0.02  # Mvar per MW
_OUT_OF_REACH_MVA = 1e5
_INTERIOR = Objective(0.0, 0j, 0j, 0j, False, boundary.MARGIN, ALLOWANCE, ACCURACY_MVA)


@dataclass(frozen=True)
class Point:
    """A solved state of the grid."""

    vm_pu: float
    draw: complex  # NaN without a power flow solution
    excess: float  # over the worst limit, in tolerances
    x: Floats  # the kernel's variables

    @property
    def feasible(self) -> bool:
        return self.excess <= ALLOWANCE

    @property
    def solved(self) -> bool:
        return not cmath.isnan(self.draw)


@dataclass(frozen=True)
class Boundary:
    """One slice's boundary, anticlockwise, with the kernel's variables at each point."""

    vm_pu: float
    points: Complexes
    x: Floats

    def towards(self, through: complex, direction: complex) -> Floats:
        """The variables where the line through a point leaves the boundary, or comes nearest to it."""
        a, b, share = plane.crossing(self.points, through, direction)
        return np.asarray((1 - share) * self.x[a] + share * self.x[b])


@lru_cache(maxsize=64)
def _memory(thread: int, sizes: tuple[int, ...]) -> tuple[Workspace, boundary.Polygon]:
    """Grids of one size share the kernel's memory on a thread, as allocating it would cost more than a delivery."""
    nodes, _, variables, *_ = sizes
    return workspace.allocate(*sizes), boundary.allocate(nodes, variables)


class MvSolver:
    """Every result depends on the grid, the capability and the arguments alone, and not on earlier calls."""

    def __init__(self, grid: Factorised, capability: Capability, prices: UnitPrices | None = None) -> None:
        self.grid, self.capability, self.all_prices = grid, capability, prices
        topology = grid.topology
        moves = (capability.high != capability.low)[topology.units]
        self._flexible, node = topology.units[moves], topology.unit_place[moves]
        self._own = own = capability.take(self._flexible)
        self.prices = prices and prices.take(self._flexible)
        self.weights = weights.Weights.of(self.prices) if self.prices else weights.flat(len(node))
        fixed_injection = grid.fixed_injection.copy()
        np.add.at(fixed_injection, topology.unit_place[~moves], capability.baseline[topology.units[~moves]])
        low, high = own.low.copy(), own.high.copy()
        low.imag, high.imag = 0.0, (own.high.imag > own.low.imag) & np.isnan(own.q_per_p)
        self._units = FlexibleUnits(
            node=node,
            first=node.searchsorted(topology.first_node),
            low=low.view(np.float64),
            high=high.view(np.float64),
            min_q=own.low.imag.copy(),
            max_q=own.high.imag.copy(),
            max_q_per_p=own.max_q_per_p,
            max_s=own.max_s_mva,
            is_tied=np.isfinite(own.q_per_p),
            q_per_p=own.q_per_p,
            q_curve=own.q_curve,
            shaped=own.is_shaped.nonzero()[0],
            fixed_injection=fixed_injection,
            rise=self.weights.rise,
            fall=self.weights.fall,
        )
        self.follow(grid.network.followers(capability.baseline))
        self.baseline = self.variables(capability.baseline)

    def follow(self, followers: Followers | None) -> None:
        grid, topology, self.followers = self.grid, self.grid.topology, followers
        own = followers._replace(node=topology.place[followers.node]) if followers else NOBODY
        self._model, sizes = (
            Model(grid.circuit, grid.monitored, self._units, own),
            (grid.network.size, len(topology.ceiling)),
        )
        self._sizes = *sizes, len(self._units.low), topology.partition.busbars, grid.feeders.zones, len(own.node)

    @cached_property
    def left_alone(self) -> "MvSolver":
        """For power flows in which the units that take orders follow their curves too."""
        if not self.grid.network.curves_take_orders:
            return self
        twin = copy.copy(self)
        twin.follow(self.grid.network.followers(self.capability.baseline, is_free=True))
        return twin

    def on_curves(self, x: Floats, vm_pu: float) -> Complexes:
        """The injections of all units, with what their curves add."""
        if not self.followers:
            return self.injection(x)
        point, voltage = self.solve_with_voltages(x, vm_pu)
        return self.followers.added_to(self.injection(x), voltage) if point.solved else self.injection(x)

    @property
    def idle(self) -> Floats:
        """The variables with every unit's P as near to 0 as it can be."""
        return self.variables(self.capability.baseline - self.capability.baseline.real)

    @property
    def reach_mw(self) -> tuple[Floats, Floats]:
        """How far each flexible unit's injection can rise from its baseline, and how far it can fall."""
        own = self._own
        return (own.high - own.baseline).real, (own.baseline - own.low).real

    @property
    def _state(self) -> State:
        return _memory(threading.get_ident(), self._sizes)[0].state

    def variables(self, injection: Complexes) -> Floats:
        """The kernel's variables for the injections of all units, or for the nearest that they can have."""
        x = injection[self._flexible].astype(np.complex128, copy=False)
        x.real = p = np.minimum(np.maximum(x.real, self._own.low.real), self._own.high.real)
        low, high = self._q_range(p)
        u = np.divide(x.imag - low, high - low, out=0.5 * self._units.high[1::2], where=high > low)
        x.imag = np.minimum(np.maximum(u, 0.0), 1.0)
        return np.asarray(x.view(np.float64))

    def injection(self, x: Floats) -> Complexes:
        """The injections of all units for the kernel's variables."""
        p, u = x[::2], x[1::2]
        low, high = self._q_range(p)
        injection = self.capability.baseline.copy()
        injection[self._flexible] = p + 1j * (low + u * (high - low))
        return injection

    def moves(self, x: Floats) -> Complexes:
        """Of the flexible units from their baseline, for the kernel's variables or for rows of them."""
        p, u = x[..., ::2], x[..., 1::2]
        low, high = self._q_range(p)
        return np.asarray(p + 1j * (low + u * (high - low)) - self._own.baseline)

    def _q_range(self, p: Floats) -> tuple[Floats, Floats]:
        return self._own.q_range(p) if len(self._units.shaped) else (self._units.min_q, self._units.max_q)

    def draws(self, x: Floats, vm_pu: Floats) -> tuple[Complexes, float]:
        """The draw at each terminal voltage with the units held at x, and the excess at the last one."""
        draws = np.empty(len(vm_pu), np.complex128)
        return draws, entry.power_flows(self._model, self._state, self._checked(x), vm_pu, draws)

    def solve(self, x: Floats, vm_pu: float) -> Point:
        draws, excess = self.draws(x, np.array([vm_pu], np.float64))
        return Point(vm_pu, draws.item(), excess, x)

    def voltages(self, point: Point) -> Complexes:
        """The network's node voltages in a state, with the terminal at angle 0."""
        return self.solve_with_voltages(point.x, point.vm_pu)[1]

    def solve_with_voltages(self, x: Floats, vm_pu: float) -> tuple[Point, Complexes]:
        state, draws = self._state, np.empty(1, np.complex128)
        excess = entry.power_flows(self._model, state, self._checked(x), np.array([vm_pu], np.float64), draws)
        return Point(vm_pu, draws.item(), excess, x), state.voltage[self.grid.topology.place]

    def solve_with_excesses(self, x: Floats, vm_pu: float) -> tuple[Point, Floats]:
        """The excess over each limit is in the topology's order."""
        return self.solve(x, vm_pu), self._state.excess.copy()

    @property
    def unit_place(self) -> Ints:
        """Of the flexible units, in the order of the variables."""
        return self._units.node

    def restore_feasibility(self, x: Floats, vm_pu: float) -> Point:
        """x if it keeps the limits; or else the nearest point that does; or else the least bad one.

        Losses count only from the baseline. Any other x has been ordered, and is not to be left for their sake.
        """
        if (point := self.solve(x, vm_pu)).feasible:
            return point
        return self._nearest(x, x, 0j, 0j, vm_pu, self.weights.losses * np.array_equal(x, self.baseline))

    def own_optimum(self, vm_pu: float) -> tuple[Point, Ints, Floats]:
        """The cheapest point within the limits, with those that bind: their places, and prices per tolerance."""
        point, work = self.restore_feasibility(self.baseline, vm_pu), _memory(threading.get_ident(), self._sizes)[0]
        rows, columns = work.lp.size[[simplex.ROWS, simplex.COLUMNS]]
        prices = -work.lp.nonbasic.cost[columns : columns + rows]
        count = int(work.limits.size[0]) * (point.x is not self.baseline)  # the kernel has kept those with a price
        return point, work.limits.quantity[:count].astype(np.int64), self.weights.unit * prices[prices != 0][:count]

    def losses_mw(self, x: Floats, vm_pu: Floats, draw: Complexes) -> Floats:
        """For rows of variables, at their voltages and draws."""
        network = self.grid.network
        if network.has_constant_demand:
            fixed_mw = self._units.fixed_injection.real.sum()
            return np.asarray(draw.real + x[:, ::2].sum(axis=1) + fixed_mw)
        return np.array([losses_mw(network, self.solve_with_voltages(*one)[1]) for one in zip(x, vm_pu, strict=True)])

    def interior(self, vm_pu: Sequence[float]) -> list[Point]:
        """Any point of each slice, or else its least bad one. It starts with idle units, where few limits bind."""
        batch = entry.Batch.of(idle := self.idle, np.array(vm_pu, np.float64), idle)
        self._optimise(_INTERIOR, batch)
        return list(map(Point, vm_pu, batch.draw.tolist(), batch.excess.tolist(), batch.x))

    def deliver(self, p_mw: float | None, q_mvar: float, vm_pu: float, start: Floats | None = None) -> Point:
        """Draws P and Q, or comes nearest to them, at the least cost. The grid's own limits come first.

        With P left free, Q is worth MAX_MW_PER_MVAR of the dearest curtailment and no more. So it is where Q
        follows P.
        """
        start = self.baseline if start is None else start.clip(self._units.low, self._units.high)
        return self._meet(self.baseline, start, p_mw, q_mvar, vm_pu, self.weights.losses)

    def adjust(self, x: Floats, p_mw: float | None, q_mvar: float, vm_pu: float) -> Point:
        """Likewise, but with the least moves from x."""
        return self._meet(x, x, p_mw, q_mvar, vm_pu, 0.0)

    def _meet(
        self, reference: Floats, start: Floats, p_mw: float | None, q_mvar: float, vm_pu: float, losses: float
    ) -> Point:
        price = (
            complex(0, self._q_worth) if p_mw is None else complex(_FIRM, self._q_worth if self.q_follows_p else _FIRM)
        )
        point = self._nearest(reference, start, complex(p_mw or 0.0, q_mvar), price, vm_pu, losses)
        return point if point.feasible else self.restore_feasibility(point.x, vm_pu)

    def given_up_mw(self, point: Point, p_mw: float | None, q_mvar: float) -> float:
        """What `deliver` minimises, in MW of the cheapest unit: the moves in P, and the miss of the setpoint."""
        if p_mw is None:
            missed = self._q_worth * abs(point.draw.imag - q_mvar)
        else:
            q_share = self._q_worth / _FIRM if self.q_follows_p else 1.0
            miss = abs(point.draw.real - p_mw) + q_share * abs(point.draw.imag - q_mvar)
            missed = _FIRM * max(miss - 2 * ACCURACY_MVA, 0.0)
        return self.moved_mw(point.x, self.baseline) + self.weights.spread * missed

    def moved_mw(self, x: Floats, reference: Floats) -> float:
        """The cost of the moves in P, in MW of the cheapest unit."""
        own, moved = self.weights, (x - reference)[::2]
        return own.spread * float(np.maximum(own.rise[::2] * moved, -own.fall[::2] * moved).sum())

    @property
    def q_follows_p(self) -> bool:
        """Whether priced units have next to no Q. They could steer it only by the losses, with dear units for cheap."""
        reach = complex((self._own.high - self._own.low).sum()) if self.prices else 0j
        return reach.imag < _LITTLE_Q * reach.real

    @property
    def _q_worth(self) -> float:
        """Beyond what the units ask for Q itself, which may be the highest price of all."""
        return MAX_MW_PER_MVAR + (2 * float(self.weights.rise[1::2].max(initial=0)) if self.prices else 0.0)

    def respond(self, worth: Complexes, vm_pu: Floats, start: Floats, accuracy: float) -> entry.Batch:
        """Where the grid would go for its own profit, if each MW and Mvar that it draws were paid `worth` an hour."""
        price = (np.abs(worth.real) + 1j * np.abs(worth.imag)) / self.weights.unit
        beyond = _OUT_OF_REACH_MVA * (np.sign(worth.real) + 1j * np.sign(worth.imag))
        batch = entry.Batch.of(self.baseline, vm_pu, start, target=beyond, price=price)
        self._optimise(
            Objective(0.0, 0j, 0j, 0j, False, boundary.MARGIN, ALLOWANCE, accuracy, losses=self.weights.losses), batch
        )
        return batch

    def probe(self, through: Complexes, normal: Complexes, vm_pu: Floats, start: Floats, accuracy: float) -> Floats:
        """How far short of each point the region ends, on the line along its normal. NaN where no end was found."""
        batch = self.push(through, normal, vm_pu, start, accuracy, -accuracy)
        return np.where(batch.excess <= ALLOWANCE, (batch.target - batch.draw * normal.conj()).real, np.nan)

    def push(
        self, through: Complexes, normal: Complexes, vm_pu: Floats, start: Floats, accuracy: float, enough: float
    ) -> entry.Batch:
        """Goes along each normal, on the line through its point, until the region ends or it is `enough` beyond."""
        batch = entry.Batch.of(self.baseline, vm_pu, start, normal, through * normal.conj(), 1j * _FIRM)
        self._optimise(Objective(0.0, 0j, 0j, 0j, True, boundary.MARGIN, 0.0, accuracy, enough=enough), batch)
        return batch

    def outline(self, inside: Point) -> Boundary:
        """The slice through a point that keeps the limits."""
        return self.boundaries([inside])[0]

    def boundaries(self, inside: Sequence[Point]) -> list[Boundary]:
        """The slices through points that keep the limits."""
        vm_pu = np.array([point.vm_pu for point in inside], np.float64)
        starts = np.array([self._checked(point.x) for point in inside], ndmin=2)
        span_mva = max(abs(complex((self._own.high - self._own.low).sum())), 1e-3)
        slices = entry.Slices.of(vm_pu, starts, span_mva)
        self._optimise(_INTERIOR, entry.NO_BATCH, slices)
        return [
            Boundary(point.vm_pu, slices.point[first:last].copy(), slices.x[first:last].copy())
            for point, (first, last) in zip(inside, pairwise(slices.first.tolist()), strict=True)
        ]

    def _nearest(
        self, reference: Floats, start: Floats, target: complex, price: complex, vm_pu: float, losses: float
    ) -> Point:
        batch = entry.Batch.of(self._checked(reference), np.array([vm_pu], np.float64), start, 1, target, price)
        self._optimise(Objective(0.0, 0j, 0j, 0j, False, 0.0, ALLOWANCE, ACCURACY_MVA, losses=losses), batch)
        return self.solve(batch.x[0], float(vm_pu))

    def _optimise(self, objective: Objective, batch: entry.Batch, slices: entry.Slices = entry.NO_SLICES) -> None:
        if len(batch.vm) or len(slices.vm):
            work, polygon = _memory(threading.get_ident(), self._sizes)
            entry.optimise(self._model, self.grid.feeders, work, polygon, objective, batch, slices)

    def _checked(self, x: Floats) -> Floats:
        """The kernel checks no bounds, and would compile anew for an array of another layout."""
        if x.shape != self._units.low.shape:
            raise ValueError(f"{x.size} variables were given to a solver of {self._units.low.size}.")
        return np.ascontiguousarray(x, np.float64)
