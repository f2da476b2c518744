"""The kernel's plane geometry, on figures that can be drawn by hand and against Qhull."""

import numpy as np
import pytest
from scipy.spatial import HalfspaceIntersection

import flexloop
from flexloop.regions.convex import Polytope, along, area
from flexloop.regions.kernel import entry, plane
from flexloop.regions.mv_solver import Boundary
from tests.support.grids import mv_grid

SQUARE = np.array([0, 4, 4 + 4j, 4j])
DENTED = np.array([0, 2 + 0.5j, 4, 4 + 4j, 4j])


def test_a_dent_takes_the_nearest_halfspace_and_no_other():
    polytope = Polytope.around([1.0], [DENTED])
    plane.cut_dents(polytope.for_kernel(), DENTED, np.array([0, 5]), 0.01, np.empty(len(polytope.offset), int))
    grid = (np.arange(-0.25, 4.3, 0.1)[:, None] + 1j * np.arange(-0.25, 4.3, 0.1)).ravel()
    inside = (along(grid[:, None], polytope.normal) <= polytope.offset_at(1.0)).all(axis=1)
    assert inside.tolist() == ((abs(grid.real - 2) < 2) & (grid.imag > 0.5) & (grid.imag < 4)).tolist()
    assert area(DENTED) == 15


@pytest.mark.parametrize("seed", range(5))
def test_edges_are_those_that_qhull_finds(seed):
    rng = np.random.default_rng(seed)
    normal, offset, tilt = np.exp(1j * (np.arange(20) + rng.random(20))), rng.uniform(2, 3, 20), rng.random(20)
    halfspaces = plane.Halfspaces(np.array([1.0, 1.04]), normal, tilt, offset, np.zeros(20, int), np.ones(20, int))
    squares, edges = np.concatenate([SQUARE, 2 * SQUARE]) - (2 + 2j), plane.Edges.empty(20)
    count = plane.long_edges(halfspaces, squares, np.array([0, 4, 8]), 0.5, np.empty(20, int), edges)
    found = HalfspaceIntersection(np.c_[normal.real, normal.imag, tilt * 1.02 - offset], np.zeros(2))
    ends = {h: found.intersections[[h in facet for facet in found.dual_facets]] @ [1, 1j] for h in range(20)}
    expected = {h: pair.mean() for h, pair in ends.items() if abs(np.diff(pair)).sum() > 0.5}
    assert dict(zip(edges.halfspace[:count], edges.middle, strict=False)) == pytest.approx(expected)
    on_larger = (squares[edges.points[:count, 2:]] * edges.shares[:count, 2:]).sum(axis=1)
    inside = np.maximum(-edges.middle[:count].real, -edges.middle[:count].imag) < 2
    off_the_line = ((on_larger - edges.middle[:count]) / normal[edges.halfspace[:count]]).imag
    assert off_the_line[inside] == pytest.approx(0, abs=1e-9)


def test_lines_leave_the_boundary_ahead_or_pass_its_nearest_point():
    boundary = Boundary(1.0, SQUARE, np.c_[SQUARE.real, SQUARE.imag])
    found = [boundary.towards(*line).tolist() for line in ((1 + 1j, 1), (1 + 1j, 1j), (9 + 9j, 1 - 1j))]
    assert found == [[4, 1], [1, 4], [4, 4]]


def test_no_region_or_delivery_compiles_anything_beyond_the_warm_up():
    plane.warm_up()
    dso = flexloop.Dso(mv_grid())
    for voltages in ([1], [0.9, 1.0, 1.1]):
        dso.region(voltages)
        dso.deliver(-100, 100, 1)
    functions = plane.cut_dents, plane.long_edges, entry.power_flows, entry.optimise
    assert [len(function.signatures) for function in functions] == [1] * 4
