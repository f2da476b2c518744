"""The inner convex form of a region: the hull of its slices, with half-spaces moved inward over concave stretches."""

from itertools import accumulate

import numpy as np

from flexloop.regions.convex import THICKNESS_MVA, Polytope, area
from flexloop.regions.kernel import plane
from flexloop.regions.kernel.boundary import DENT
from flexloop.regions.mv_solver import Boundary, MvSolver

_RESERVE = 3  # tolerances
_LONG_EDGE = 0.15  # of a region's size; shorter edges cannot hide a dent that matters


def inner_form(solver: MvSolver, boundaries: list[Boundary]) -> Polytope:
    """From boundaries in the order of their voltages."""
    polytope = Polytope.around([one.vm_pu for one in boundaries], [one.points for one in boundaries])
    largest, widest = max(((area(one.points), one) for one in boundaries), key=lambda pair: pair[0])
    size = float(np.abs(widest.points - widest.points.sum() / len(widest.points)).max())
    tolerance = DENT * size + THICKNESS_MVA
    _cut_dents(solver, polytope, boundaries, _LONG_EDGE * size, tolerance)
    # For what lies between the probes. The export side is convex, and any margin there would be curtailment.
    if largest > 50 * _RESERVE * tolerance * size:
        polytope.offset[polytope.normal.real > -0.5] -= _RESERVE * tolerance
    # Cuts from both sides of a thin region could leave nothing.
    centre = solver.solve(widest.x.sum(axis=0) / len(widest.x), widest.vm_pu)
    polytope.keep(centre.draw if centre.feasible else widest.points[0], widest.vm_pu)
    return polytope


def _cut_dents(solver: MvSolver, polytope: Polytope, boundaries: list[Boundary], long: float, tolerance: float) -> None:
    """First those that the slices show. A facet that runs aslant between two can pass over another, so it is probed."""
    halfspaces, scratch = polytope.for_kernel(), np.empty(len(polytope.offset), np.int64)
    points = np.concatenate([one.points for one in boundaries])
    first = np.array([0, *accumulate(len(one.points) for one in boundaries)])
    plane.cut_dents(halfspaces, points, first, tolerance, scratch)
    edges = plane.Edges.empty(int((polytope.last - polytope.first).sum()))
    if count := plane.long_edges(halfspaces, points, first, long, scratch, edges):
        probed, x = edges.halfspace[:count], np.concatenate([one.x for one in boundaries])
        starts = np.einsum("ek,ekj->ej", 0.5 * edges.shares[:count], x[edges.points[:count]])
        depths = solver.probe(edges.middle[:count], polytope.normal[probed], edges.vm[:count], starts, tolerance)
        np.minimum.at(polytope.offset, probed, polytope.offset[probed] - np.where(depths > tolerance, depths, 0.0))
