"""The kernel's plane geometry, on figures that can be drawn by hand and against Qhull."""

import numpy as np
import pytest
from scipy.spatial import HalfspaceIntersection

import flexloop
from flexloop.regions.convex import Polytope, along, area
from flexloop.regions.kernel import entry, plane
from tests.grids import mv_grid

SQUARE = np.array([0, 4, 4 + 4j, 4j])
DENTED = np.array([0, 2 + 0.5j, 4, 4 + 4j, 4j])


def test_a_dent_takes_the_nearest_face_and_no_other():
    polytope = Polytope.around([1.0], [DENTED])
    plane.exclude(polytope.section(0, 1.0), DENTED, 0.01)
    grid = (np.arange(-0.25, 4.3, 0.1)[:, None] + 1j * np.arange(-0.25, 4.3, 0.1)).ravel()
    inside = (along(grid[:, None], polytope.normal) <= polytope.offset_at(1.0)).all(axis=1)
    assert inside.tolist() == ((abs(grid.real - 2) < 2) & (grid.imag > 0.5) & (grid.imag < 4)).tolist()
    assert area(DENTED) == 15


@pytest.mark.parametrize("seed", range(5))
def test_edges_are_those_that_qhull_finds(seed):
    rng = np.random.default_rng(seed)
    normal, offset, tilt = np.exp(1j * (np.arange(20) + rng.random(20))), rng.uniform(2, 3, 20), rng.random(20)
    middles, lengths = np.empty(20, complex), np.empty(20)
    plane.edges(plane.Section(np.arange(20), normal, tilt, offset, 1.02), middles, lengths)
    found = HalfspaceIntersection(np.c_[normal.real, normal.imag, tilt * 1.02 - offset], np.zeros(2))
    for face in range(20):
        ends = found.intersections[[face in faces for faces in found.dual_facets]] @ [1, 1j]
        assert lengths[face] == pytest.approx(abs(np.diff(ends)).sum())
        assert not len(ends) or middles[face] == pytest.approx(ends.mean())


def test_lines_leave_the_ring_ahead_or_pass_its_nearest_point():
    found = np.empty((3, 2))
    through, normal = np.array([1 + 1j, 1 + 1j, 9 + 9j]), np.array([1, 1j, 1 - 1j])
    plane.cross(SQUARE, np.c_[SQUARE.real, SQUARE.imag], through, normal, found)
    assert found.tolist() == [[4, 1], [1, 4], [4, 4]]


def test_no_region_or_delivery_compiles_anything_beyond_the_warm_up():
    plane.warm_up()
    dso = flexloop.Dso(mv_grid())
    for voltages in ([1], [0.9, 1.0, 1.1]):
        dso.region(voltages)
        dso.deliver(-100, 100, 1)
    functions = plane.exclude, plane.edges, plane.cross, entry.sweep, entry.reach, entry.trace
    assert [len(function.signatures) for function in functions] == [1] * 6
