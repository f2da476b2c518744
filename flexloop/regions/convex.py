"""Convex forms of a region: the hull of its slices, and that hull with faces moved inward."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull

from flexloop._arrays import Complexes, Floats, Ints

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

    def faces_of(self, slab: int) -> Ints:
        return np.flatnonzero((self.first <= slab) & (self.last > slab))

    def exclude(self, slab: int, vm_pu: float, ring: Complexes, tolerance: float) -> None:
        """Moves the slab's faces inward until no point of an outline lies deeper inside than `tolerance`.

        The deepest point goes first, and takes the nearest face with it. That cuts a dent along its tangent.
        """
        faces = self.faces_of(slab)
        normals = _as_rows(self.normal[faces]).T
        depth = self.offset_at(vm_pu)[faces] - _as_rows(ring) @ normals
        # In a thin region the nearest face may be the opposite side's.
        depth[_as_rows(_outward(ring)) @ normals < -0.2] = np.inf
        nearest = depth.min(axis=1, initial=np.inf)
        depth = depth[(nearest > tolerance) & (nearest < np.inf)]
        while len(depth):
            nearest = depth.min(axis=1)
            if nearest[point := nearest.argmax()] <= tolerance:
                break
            face = depth[point].argmin()
            self.offset[faces[face]] -= nearest[point]
            depth[:, face] -= nearest[point]

    def edges(self, slab: int, vm_pu: float) -> tuple[Ints, Complexes, Floats]:
        """The slab's faces that bound the cross-section at a voltage, with the middles and lengths of their edges."""
        faces = self.faces_of(slab)
        normal, offset = self.normal[faces], self.offset_at(vm_pu)[faces]
        turn = normal * normal[:, None].conj()
        room = offset - offset[:, None] * turn.real
        with np.errstate(divide="ignore", invalid="ignore"):
            end = room / turn.imag
        high = np.where(turn.imag > 1e-9, end, np.inf).min(axis=1)
        low = np.where(turn.imag < -1e-9, end, -np.inf).max(axis=1)
        covered = ((np.abs(turn.imag) <= 1e-9) & (room < -1e-9)).any(axis=1)
        seen = (high > low) & ~covered
        return faces[seen], (normal * (offset + 0.5j * (low + high)))[seen], (high - low)[seen]

    def keep(self, point: complex, vm_pu: float) -> None:
        """Moves faces outward as far as needed to hold a point."""
        needed = along(np.asarray(point), self.normal) + self.tilt * vm_pu + 0.1 * THICKNESS_MVA
        self.offset = np.maximum(self.offset, needed)


def area(ring: Complexes) -> float:
    return float(0.5 * np.vdot(ring, _turned(ring, 1)).imag)


def _with_area(ring: Complexes) -> Complexes:
    is_thin = area(ring) <= THICKNESS_MVA * (np.abs(ring - ring[0]).max() + THICKNESS_MVA)
    return (ring[:, None] + _CORNERS).ravel() if is_thin else ring


def _outward(ring: Complexes) -> Complexes:
    """The mean outward normal of the two edges at each point, of length 1 on a straight stretch and 0 at a spike."""
    edge = _turned(ring, 1) - ring
    edge /= np.abs(edge) + 1e-12
    return -0.5j * (edge + _turned(edge, -1))


def _as_rows(points: Complexes) -> Floats:
    return points.view(np.float64).reshape(-1, 2)


def _turned(ring: Complexes, places: int) -> Complexes:
    """np.roll, at a tenth of its overhead."""
    return np.concatenate([ring[places:], ring[:places]])
