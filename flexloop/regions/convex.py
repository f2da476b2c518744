"""Convex forms of a region: the hull of its slices, and that hull with half-spaces moved inward."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.regions.kernel.plane import Halfspaces

THICKNESS_MVA = 1e-3  # given to slices that are a point or a line, which have no hull
_CORNERS = 0.5 * THICKNESS_MVA * np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])


def along(z: Complexes | complex, axis: Complexes) -> Floats:
    """The scalar product of points in the plane."""
    return z.real * axis.real + z.imag * axis.imag


def as_complex(points: Floats | Sequence[Sequence[float]]) -> Complexes:
    """P + jQ for each row (P, Q)."""
    return np.array(points, np.float64).reshape(-1, 2).view(np.complex128).ravel()


@dataclass
class Polytope:
    """Half-spaces `along(s, normal) + tilt * vm <= offset` with unit normals, between the first and last of `levels`.

    Each bounds the polytope from level `first` to level `last`.
    """

    levels: Floats
    normal: Complexes
    tilt: Floats
    offset: Floats
    first: Ints
    last: Ints

    @classmethod
    def around(cls, levels: Sequence[float], boundaries: Sequence[Complexes]) -> "Polytope":
        """The convex hull of boundaries at the given voltages."""
        order = sorted(range(len(levels)), key=levels.__getitem__)
        heights = np.array([levels[k] for k in order], np.float64)
        boundaries = [_with_area(boundaries[k]) for k in order]
        if len(boundaries) == 1:
            prism = cls.around([heights[0], heights[0] + 1], boundaries * 2)
            flat = np.zeros(len(prism.tilt))
            return cls(heights.repeat(2), prism.normal, flat, prism.offset_at(heights[0]), prism.first, prism.last)
        level = np.arange(len(boundaries)).repeat([len(boundary) for boundary in boundaries])
        points = np.concatenate(boundaries)
        # Qhull's tolerances assume that all axes have a like scale.
        centre, middle = points.sum() / len(points), heights.sum() / len(heights)
        points -= centre
        stretch = np.abs(points).max() / (heights[-1] - middle)
        cloud = np.empty((len(points), 3))
        cloud[:, 0], cloud[:, 1], cloud[:, 2] = points.real, points.imag, (heights[level] - middle) * stretch
        hull = ConvexHull(cloud, qhull_options="Q12")
        first, _, last = np.sort(level[hull.simplices]).T
        sides = first < last
        p, q, vm, constant = hull.equations[sides].T
        length = np.hypot(p, q)
        normal, tilt = (p + 1j * q) / length, vm * stretch / length
        offset = along(centre, normal) + tilt * middle - constant / length
        return cls(heights, normal, tilt, offset, first[sides], last[sides])

    def halfspaces(self) -> tuple[Floats, Floats]:
        """(a, b) with a @ [P, Q, V] <= b."""
        a, b = np.zeros((len(self.tilt) + 2, 3)), np.empty(len(self.tilt) + 2)
        a[:-2, 0], a[:-2, 1], a[:-2, 2], b[:-2] = self.normal.real, self.normal.imag, self.tilt, self.offset
        a[-2:, 2], b[-2:] = (1, -1), (self.levels[-1], -self.levels[0])
        return a, b

    def offset_at(self, vm_pu: float) -> Floats:
        return self.offset - self.tilt * vm_pu

    def for_kernel(self) -> Halfspaces:
        """The same arrays: a half-space that the kernel moves is moved here."""
        return Halfspaces(self.levels, self.normal, self.tilt, self.offset, self.first, self.last)

    def keep(self, point: complex, vm_pu: float) -> None:
        """Moves half-spaces outward as far as needed to hold a point."""
        needed = along(point, self.normal) + self.tilt * vm_pu + 0.1 * THICKNESS_MVA
        self.offset = np.maximum(self.offset, needed)


def area(boundary: Complexes) -> float:
    return float(0.5 * (np.vdot(boundary[:-1], boundary[1:]) + np.vdot(boundary[-1:], boundary[:1])).imag)


def _with_area(boundary: Complexes) -> Complexes:
    is_thin = area(boundary) <= THICKNESS_MVA * (np.abs(boundary - boundary[0]).max() + THICKNESS_MVA)
    return (boundary[:, None] + _CORNERS).ravel() if is_thin else boundary
