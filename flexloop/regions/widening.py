"""A region widened by a tap changer.

A tap position with gain g does to the MV grid what an HV voltage of g × V does. So the union over the positions holds
(P, Q, V) if the fixed-tap region holds (P, Q, g × V) for some g. That union is not convex. But a point that the region
holds over a whole step of voltage is met by some position, and the set of those, swept along V, is convex.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

from flexloop.arrays import Complexes, Floats
from flexloop.regions.convex import THICKNESS_MVA, Polytope
from flexloop.regions.region import Region
from flexloop.regions.slices import Slice

_MVA_PER_PU = 100.0  # Qhull's tolerances assume that all axes have a like scale


def widened(region: Region, gains: Floats, voltages: Sequence[float]) -> Region | None:
    """A convex part of the union, with slices at the given voltages. None if the region is too thin for that.

    `gains` is sorted. The region's cost function must be that with the taps' help already.
    """
    a, b = region.halfspaces
    half_step_pu = 0.5 * np.max(gains[1:] / gains[:-1] - 1) * max(one.vm_pu for one in region.slices)
    try:
        if (corners := _corners(a / [1, 1, _MVA_PER_PU], b - np.abs(a[:, 2]) * half_step_pu)) is None:
            return None
        swept = ConvexHull(np.vstack([corners / [1, 1, gain] for gain in (gains[0], gains[-1])]), qhull_options="Q12")
        sections = {vm: found for vm in voltages if len(found := _section(swept, vm * _MVA_PER_PU))}
    except QhullError:
        return None
    if len(sections) < min(len(voltages), 2):
        return None
    slices = tuple(Slice(vm, np.column_stack([points.real, points.imag])) for vm, points in sections.items())
    return replace(
        region, slices=slices, halfspaces=Polytope.around(list(sections), list(sections.values())).halfspaces()
    )


def _corners(a: Floats, b: Floats) -> Floats | None:
    rows = np.column_stack([a, np.linalg.norm(a, axis=1)])
    centre = linprog([0, 0, 0, -1], rows, b, bounds=(None, None))  # of the largest ball inside
    if not centre.success or centre.x[3] < 10 * THICKNESS_MVA:
        return None
    return np.asarray(HalfspaceIntersection(np.column_stack([a, -b]), centre.x[:3], qhull_options="Q12").intersections)


def _section(hull: ConvexHull, level: float) -> Complexes:
    """Anticlockwise, from where the hull's edges cross the level."""
    start, end = hull.points[hull.simplices.ravel()], hull.points[np.roll(hull.simplices, 1, axis=1).ravel()]
    crossing = (start[:, 2] <= level) & (end[:, 2] > level) | (end[:, 2] <= level) & (start[:, 2] > level)
    start, end = start[crossing], end[crossing]
    if len(start) < 3:
        return np.empty(0, np.complex128)
    points = (start + (end - start) * ((level - start[:, 2]) / (end[:, 2] - start[:, 2]))[:, None])[:, :2]
    return np.asarray(points[ConvexHull(points).vertices] @ [1, 1j])
