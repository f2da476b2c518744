"""Tracing an MV grid that has its LV grids: each is one unit behind an equivalent impedance.

The units of an LV grid then move in fixed shares. Every point is brought within the limits of the full grid. Those that
lose much by that are pushed outward there, and so are the two corners of the export side. Where the corners show the
equivalent to be poor, the full grid is traced.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network
from flexloop.grid.prices import UnitPrices
from flexloop.grid.units import Capability
from flexloop.regions.circuit import Factorised
from flexloop.regions.convex import along
from flexloop.regions.envelope import size_of
from flexloop.regions.kernel.boundary import BULGE, DENT, FIRST_DIRECTIONS
from flexloop.regions.mv_solver import ALLOWANCE, Boundary, MvSolver, Point
from flexloop.regions.outlines import outlines

_LV_KV = 1.0
_STEEP = 100.0  # Mvar per MW; such a triangle is as good as none
_TINY_MW = 1e-12
_REPAIRS = 4
_EXPORT_SIDE = np.array([one / abs(one) for one in FIRST_DIRECTIONS if one.real < 0])
_WORTH_LUMPING = 200  # units; fewer are traced as fast one by one


def traced(solver: MvSolver, inside: Sequence[Point]) -> list[Boundary]:
    """The slices through points that keep the limits."""
    found: dict[float, Boundary | None] = {}
    if len(solver.baseline) > 2 * _WORTH_LUMPING and (lumped := _Lumped.of(solver)):
        starts = [one for one in lumped.solver.interior([point.vm_pu for point in inside]) if one.feasible]
        at = {point.vm_pu: point for point in inside}
        found = {one.vm_pu: _in_full(solver, lumped, at[one.vm_pu], one) for one in outlines(lumped.solver, starts)}
    others = iter(outlines(solver, [point for point in inside if not found.get(point.vm_pu)]))
    return [found.get(point.vm_pu) or next(others) for point in inside]


def _in_full(solver: MvSolver, lumped: "_Lumped", inside: Point, rough: Boundary) -> Boundary | None:
    room, vm_pu = ALLOWANCE - solver.solve_with_excesses(inside.x, inside.vm_pu)[1], inside.vm_pu
    kept = [_repaired(solver, lumped, inside, room, solver.variables(one)) for one in lumped.spread(rough.x)]
    if not all(point.feasible for point in kept):
        return None
    points, x, size = np.array([one.draw for one in kept]), np.array([one.x for one in kept]), size_of(rough.points)
    normal = -1j * np.exp(1j * np.angle(np.roll(rough.points, -1) - np.roll(rough.points, 1)))
    corners = along(points[:, None], _EXPORT_SIDE).argmax(axis=0)
    normal[corners] = _EXPORT_SIDE
    short = np.union1d(corners, np.flatnonzero(along(rough.points - points, normal) > BULGE * size))
    pushed = solver.push(points[short], normal[short], np.full(len(short), vm_pu), x[short], DENT / 2 * size, np.inf)
    gains = (pushed.excess <= ALLOWANCE) & (along(pushed.draw - points[short], normal[short]) > 0)
    points[short[gains]], x[short[gains]] = pushed.draw[gains], pushed.x[gains]
    is_poor = along(points - rough.points, normal)[corners].max() > BULGE * size
    return None if is_poor else Boundary(vm_pu, points, x)


def _repaired(solver: MvSolver, lumped: "_Lumped", inside: Point, room: Floats, x: Floats) -> Point:
    """Each LV grid or feeder that breaks a limit takes its own units so far towards the point inside as it must."""
    for _ in range(_REPAIRS):
        point, over = solver.solve_with_excesses(x, inside.vm_pu)
        if point.feasible:
            return point
        if not point.solved:
            break
        kept, broken = np.ones(lumped.parts + 1), over > ALLOWANCE
        np.minimum.at(kept, lumped.part_of_limit[broken], room[broken] / (room + over + ALLOWANCE)[broken])
        x = inside.x + kept[lumped.parts_of_unit].min(axis=0).repeat(2) * (x - inside.x)
    return solver.restore_feasibility(x, inside.vm_pu)


class _Lumped:
    """`grid` has the number of each node's LV grid, or -1. `root` has the LV busbars."""

    @classmethod
    def of(cls, solver: MvSolver) -> "_Lumped | None":
        network, capability, topology = solver.grid.network, solver.capability, solver.grid.topology
        zone, (one, other) = topology.partition.zone[topology.place], network.admittance.nonzero()
        moves = (capability.high != capability.low) & (network.unit_node >= 0)
        shaped = moves & (np.isfinite(capability.q_per_p) | capability.has_curve)
        doors = np.unique(one[zone[one] != zone[other]])
        simple = np.flatnonzero((np.bincount(zone[doors], minlength=zone.max() + 1) == 1) & (np.bincount(zone) > 2))
        simple = np.intersect1d(simple, zone[network.bus_node[(network.bus_kv <= _LV_KV) & network.watched]])
        simple = np.setdiff1d(simple, zone[np.append(network.unit_node[shaped], network.slack)])
        root = doors[np.isin(zone[doors], simple)]
        number = np.full(zone.max() + 1, -1)
        number[zone[root]] = np.arange(len(root))
        grid = number[zone]
        members = moves & (grid[network.unit_node] >= 0)
        return cls(solver, grid, root, members) if members.sum() - len(root) >= _WORTH_LUMPING else None

    def __init__(self, full: MvSolver, grid: Ints, root: Ints, members: Bools) -> None:
        self._own, self._members, self._count = full.capability.take(members), members, len(root)
        self._baseline, self._grid_of = full.capability.baseline, grid[full.grid.network.unit_node[members]]
        own = self._own
        least, most = own.q_range(own.baseline.real)
        sums = Capability.boxes(*map(self._sum, (own.baseline, own.low.real + 1j * least, own.high.real + 1j * most)))
        # Below its knee, a unit's Q narrows with P. All reach their knees together, so that the sum has one too.
        knee = np.clip(np.maximum(-least, most) / own.max_q_per_p.clip(1e-6, _STEEP), own.low.real, own.baseline.real)
        self._stages = np.array([own.low.real, knee, own.baseline.real, own.high.real])
        slopes = np.maximum(-sums.low.imag, sums.high.imag) / (np.abs(self._sum(knee + 0j)) + _TINY_MW)
        narrows = (
            (slopes < _STEEP / 2) & (sums.low.real >= 0) & (slopes * sums.baseline.real >= np.abs(sums.baseline.imag))
        )
        self._sums = replace(sums, max_q_per_p=np.where(narrows, slopes, np.inf))
        network, capability = self._network(full, grid, root), full.capability.followed_by(self._sums)
        self.solver = MvSolver(Factorised.of(network), capability, full.all_prices and self._prices(full.all_prices))
        self._find_parts(full, grid)

    def _find_parts(self, full: MvSolver, grid: Ints) -> None:
        """A limit belongs to an LV grid, a feeder, or else the whole, which is the last part. A unit is in all."""
        topology = full.grid.topology
        feeder, grid, place = topology.partition.feeder, grid[topology.order], full.unit_place
        self.parts = self._count + len(topology.partition.source)
        feeder = np.minimum(self._count + feeder, self.parts)
        part = np.where(grid >= 0, grid, feeder)
        self.part_of_limit = np.append(part, np.minimum(part[topology.near_node], part[topology.far_node]))
        self.parts_of_unit = np.array([part[place], feeder[place], np.full(len(place), self.parts)])

    def _prices(self, prices: UnitPrices) -> UnitPrices:
        """An LV grid asks the mean of its units' prices."""
        own, grid, count = prices.take(self._members), self._grid_of, self._count
        units = np.bincount(grid, minlength=count).clip(1)
        rise, fall, q = (np.bincount(grid, one, count) / units for one in (own.rise, own.fall, own.q))
        return prices.followed_by(UnitPrices(rise, fall, q))

    def _sum(self, values: Complexes) -> Complexes:
        total = np.zeros(self._count, np.complex128)
        np.add.at(total, self._grid_of, values)
        return total

    def spread(self, x: Floats) -> list[Complexes]:
        """The injections of all units. Each goes the same share of each stage and of its Q range as its LV grid."""
        widths, found = np.diff(self._stages, axis=0), []
        ends = np.array([self._sum(one + 0j).real for one in self._stages])
        for one in x:
            injection, lumps = np.split(self.solver.injection(one), [len(self._baseline)])
            gone = ((lumps.real - ends[:-1]) / (np.diff(ends, axis=0) + _TINY_MW)).clip(0, 1)
            p_mw = self._stages[0] + (gone[:, self._grid_of] * widths).sum(axis=0)
            (least, most), (low, high) = self._own.q_range(p_mw), self._sums.q_range(lumps.real)
            share = (lumps.imag - low) / (high - low + _TINY_MW)
            injection[self._members] = p_mw + 1j * (least + share[self._grid_of] * (most - least))
            found.append(injection)
        return found

    def _network(self, full: MvSolver, grid: Ints, root: Ints) -> Network:
        """Fixed power stands at the busbars. Each new node has the highest voltage in its LV grid at full output."""
        network, own, topology, count = full.grid.network, self._own, full.grid.topology, len(root)
        is_inner = grid >= 0
        is_inner[root] = False
        inner, kept, node = np.flatnonzero(is_inner), np.flatnonzero(~is_inner), network.unit_node
        size, place = len(kept) + count, np.append(np.cumsum(~is_inner) - 1, -1)
        place[inner], ends = place[root][grid[inner]], np.arange(len(kept), size)
        merged = sp.csr_array((np.ones(network.size), (np.arange(network.size), place[:-1])), (network.size, size))
        reach = np.abs(own.high - own.low) + 0j
        currents = [
            network.gather(node[self._members], reach / self._sum(reach)[self._grid_of]),
            (network.fixed_injection + network.gather(node, self._baseline * ~self._members)).conj(),
        ]
        per_mva, rise = splu(network.admittance[inner][:, inner].tocsc()).solve(np.array(currents).T[inner]).T
        highest = (per_mva * self._sums.high.conj()[grid[inner]] + rise).real
        order = np.lexsort((highest, grid[inner]))
        worst = order[np.searchsorted(grid[inner][order], np.arange(count), side="right") - 1]
        limits = VOLTAGE_TOLERANCE_PU * np.array([topology.floor, topology.ceiling])[:, topology.place]
        limits[:, inner] -= rise.real
        low, high = np.append(limits[:, kept], limits[:, inner[worst]], axis=1)
        np.maximum.at(low, place[inner], limits[0, inner])
        np.minimum.at(high, place[inner], limits[1, inner])
        impedance = np.where(per_mva[worst] != 0, per_mva[worst], 1 / network.admittance.diagonal()[root])
        across = sp.csr_array((np.repeat([1, -1], count), (np.tile(np.arange(count), 2), np.append(place[root], ends))))
        outside = abs(network.end_loading) @ is_inner == 0
        return replace(
            network,
            admittance=sp.csr_array(
                merged.T @ network.admittance @ merged + across.T @ sp.diags_array(1 / impedance) @ across
            ),
            slack=place[network.slack],
            held_voltage=np.ones(size, np.complex128),
            fixed_injection=network.fixed_injection @ merged,
            current_share=np.append(network.current_share[kept], np.zeros(count)),
            impedance_share=np.append(network.impedance_share[kept], np.zeros(count)),
            bus_node=np.arange(size),
            bus_min_vm_pu=low,
            bus_max_vm_pu=high,
            end_loading=sp.csr_array(network.end_loading[outside] @ merged).sorted_indices(),
            end_branch=network.end_branch[outside],
            end_node=place[network.end_node[outside]],
            unit_node=np.append(np.where(self._members, -1, place[node]), ends),
        )
