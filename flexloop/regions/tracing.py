"""From an MV grid to its region: which slices to trace, and the inner convex form."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from flexloop.regions.convex import THICKNESS_MVA, Polytope, area
from flexloop.regions.kernel import plane
from flexloop.regions.kernel.walk import DENT, MARGIN
from flexloop.regions.mv_solver import Boundary, MvSolver, Point
from flexloop.regions.region import OperatingPoint, Region, Slice, nowhere

MAX_SPACING_PU = 0.02  # between the slices that the inner form rests on
_BISECTIONS = 3
_RESERVE = 3
_LONG_EDGE = 0.15  # of a region's size; shorter faces cannot hide a dent that matters


def trace_region(
    solver: MvSolver, voltages: Sequence[float], vm_pu: float, *, all_slices: bool = False
) -> tuple[Region, list[Boundary]]:
    """The region over the given voltages, with its baseline at `vm_pu`, and the outlines behind it.

    More slices are traced where the given ones are far apart, and near where the region ends. They shape the inner
    form, and are among the region's slices only if `all_slices` is set.
    """
    starts = [_inside(solver, level) for level in _levels(voltages)]
    if not any(start.feasible for start in starts):
        starts += _search_between(solver, starts)
    starts.sort(key=lambda start: start.vm_pu)
    starts += [end for pair in pairwise(starts) if (end := _towards_end(solver, *pair))]
    rings = [solver.outline(start) for start in sorted(starts, key=lambda s: s.vm_pu) if start.feasible]
    boundaries = {ring.vm_pu: np.column_stack([ring.points.real, ring.points.imag]) for ring in rings}
    shown = boundaries if all_slices else voltages
    region = Region(
        slices=tuple(Slice(level, boundaries.get(level, np.empty((0, 2)))) for level in shown),
        halfspaces=_inner_form(solver, rings).halfspaces() if rings else nowhere(),
        baseline=operating_point(solver.solve(solver.baseline, vm_pu)),
        least_bad=None if rings else operating_point(solver.restore_feasibility(solver.baseline, vm_pu)),
    )
    return region, rings


def operating_point(point: Point) -> OperatingPoint | None:
    return None if np.isnan(point.draw) else OperatingPoint(point.draw.real, point.draw.imag, point.vm_pu)


def _inside(solver: MvSolver, vm_pu: float) -> Point:
    """Any point of a slice, or else its least bad one. With the units idle few limits bind, so it starts there."""
    return solver.restore_feasibility(solver.idle, vm_pu, MARGIN)


def _levels(voltages: Sequence[float]) -> list[float]:
    given = sorted(set(voltages))
    levels = given[:1]
    for low, high in pairwise(given):
        levels += np.linspace(low, high, max(int(np.ceil((high - low) / MAX_SPACING_PU - 1e-6)), 1) + 1).tolist()[1:]
    return levels


def _search_between(solver: MvSolver, starts: list[Point]) -> list[Point]:
    """A narrow region can lie between two empty slices: looks on both sides of the least bad one."""
    best, step = min(starts, key=lambda start: start.excess), MAX_SPACING_PU
    for _ in range(_BISECTIONS):
        step /= 2
        near = [level for level in (best.vm_pu - step, best.vm_pu + step) if starts[0].vm_pu < level < starts[-1].vm_pu]
        best = min([best, *(_inside(solver, level) for level in near)], key=lambda p: p.excess)
        if best.feasible:
            return [best]
    return []


def _towards_end(solver: MvSolver, one: Point, other: Point) -> Point | None:
    """Between a filled and an empty slice, a point in a filled one close to where the region ends."""
    if one.feasible == other.feasible:
        return None
    inside, outside, found = (one.vm_pu, other.vm_pu, None) if one.feasible else (other.vm_pu, one.vm_pu, None)
    for _ in range(_BISECTIONS):
        point = _inside(solver, 0.5 * (inside + outside))
        if point.feasible:
            inside, found = point.vm_pu, point
        else:
            outside = point.vm_pu
    return found


def _inner_form(solver: MvSolver, rings: list[Boundary]) -> Polytope:
    polytope = Polytope.around([ring.vm_pu for ring in rings], [ring.points for ring in rings])
    widest = max(rings, key=lambda ring: area(ring.points))
    size = float(np.abs(widest.points - widest.points.mean()).max())
    tolerance = DENT * size + THICKNESS_MVA
    for slab, pair in enumerate(pairwise(rings) if len(rings) > 1 else [(widest, widest)]):
        for ring in pair:
            plane.exclude(polytope.section(slab, ring.vm_pu), ring.points, tolerance)
        if len(rings) > 1:
            _check_between(solver, polytope, slab, pair, _LONG_EDGE * size, tolerance)
    # For what lies between the probes. The export side is convex, and any margin there would be curtailment.
    if area(widest.points) > 50 * _RESERVE * tolerance * size:
        polytope.offset[polytope.normal.real > -0.5] -= _RESERVE * tolerance
    # Cuts from both sides of a thin region could leave nothing.
    centre = solver.solve(widest.x.mean(axis=0), widest.vm_pu)
    polytope.keep(centre.draw if centre.feasible else widest.points[0], widest.vm_pu)
    return polytope


def _check_between(
    solver: MvSolver, polytope: Polytope, slab: int, rings: tuple[Boundary, Boundary], long: float, tolerance: float
) -> None:
    """A face that runs aslant from one slice to the next can pass over a dent that neither slice shows."""
    vm_pu = 0.5 * (rings[0].vm_pu + rings[1].vm_pu)
    section = polytope.section(slab, vm_pu)
    middles, lengths = np.empty(len(section.faces), np.complex128), np.empty(len(section.faces))
    plane.edges(section, middles, lengths)
    faces, middles = section.faces[lengths > long], middles[lengths > long]
    normals = polytope.normal[faces]
    starts = 0.5 * (rings[0].towards(middles, normals) + rings[1].towards(middles, normals))
    depths = solver.probe(middles, normals, vm_pu, starts, tolerance)
    polytope.offset[faces] -= np.where(depths > tolerance, depths, 0.0)
