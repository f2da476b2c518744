"""Convex forms of a region: the hull of its slices, and that hull with faces moved inward."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.regions.kernel.plane import Section

THICKNESS_MVA = 1e-3  # given to slices that are a point or a line, which have no hull
_CORNERS = 0.5 * THICKNESS_MVA * np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])


def along(z: Complexes, axis: Complexes) -> Floats:
    """The scalar product of points in the plane."""
    return z.real * axis.real + z.imag * axis.imag


def as_complex(points: Floats | Sequence[Sequence[float]]) -> Complexes:
    """P + jQ for each row (P, Q)."""
    return np.array(points, np.float64).reshape(-1, 2).view(np.complex128).ravel()


@dataclass
class Polytope:
    """Faces `along(s, normal) + tilt * vm <= offset` with unit normals, between the first and last of `levels`.

    A face spans the levels from `first` to `last`. A slab is the space between two neighbouring levels.
    """

    levels: Floats
    normal: Complexes
    tilt: Floats
    offset: Floats
    first: Ints
    last: Ints

    @classmethod
    def around(cls, levels: Sequence[float], rings: Sequence[Complexes]) -> "Polytope":
        """The convex hull of outlines at the given voltages."""
        order = np.argsort(levels)
        heights, rings = np.asarray(levels, np.float64)[order], [_with_area(rings[k]) for k in order]
        if len(rings) == 1:
            prism = cls.around([heights[0], heights[0] + 1], [rings[0], rings[0]])
            flat = np.zeros(len(prism.tilt))
            return cls(heights.repeat(2), prism.normal, flat, prism.offset_at(heights[0]), prism.first, prism.last)
        level = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
        points = np.concatenate(rings)
        # Qhull's tolerances assume that all axes have a like scale.
        centre, middle = points.mean(), heights.mean()
        stretch = np.abs(points - centre).max() / (heights[-1] - middle)
        cloud = np.column_stack([(points - centre).real, (points - centre).imag, (heights[level] - middle) * stretch])
        hull = ConvexHull(cloud, qhull_options="Q12")
        spanned = level[hull.simplices]
        first, last = spanned.min(axis=1), spanned.max(axis=1)
        sides = first < last
        equations = hull.equations[sides] / np.hypot(*hull.equations[sides, :2].T)[:, None]
        normal, tilt = equations[:, 0] + 1j * equations[:, 1], equations[:, 2] * stretch
        offset = along(np.asarray(centre), normal) + tilt * middle - equations[:, 3]
        return cls(heights, normal, tilt, offset, first[sides], last[sides])

    def halfspaces(self) -> tuple[Floats, Floats]:
        a = np.column_stack([self.normal.real, self.normal.imag, self.tilt])
        return np.vstack([a, [[0, 0, 1], [0, 0, -1]]]), np.append(self.offset, [self.levels[-1], -self.levels[0]])

    def offset_at(self, vm_pu: float) -> Floats:
        return self.offset - self.tilt * vm_pu

    def section(self, slab: int, vm_pu: float) -> Section:
        """The slab's faces at a voltage. Moving one moves it here."""
        faces = ((self.first <= slab) & (self.last > slab)).nonzero()[0]
        return Section(faces, self.normal, self.tilt, self.offset, float(vm_pu))

    def keep(self, point: complex, vm_pu: float) -> None:
        """Moves faces outward as far as needed to hold a point."""
        needed = along(np.asarray(point), self.normal) + self.tilt * vm_pu + 0.1 * THICKNESS_MVA
        self.offset = np.maximum(self.offset, needed)


def area(ring: Complexes) -> float:
    return float(0.5 * (np.vdot(ring[:-1], ring[1:]) + np.vdot(ring[-1:], ring[:1])).imag)


def _with_area(ring: Complexes) -> Complexes:
    is_thin = area(ring) <= THICKNESS_MVA * (np.abs(ring - ring[0]).max() + THICKNESS_MVA)
    return (ring[:, None] + _CORNERS).ravel() if is_thin else ring
