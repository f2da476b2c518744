"""Geometry of outlines and faces in the (P, Q) plane. The arrays are so short that numpy's overhead would dominate."""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.regions.kernel.jit import entry_point, inlined

_PARALLEL = 1e-9
_FACING = -0.2  # least cosine between a point's outward normal and a face that may cut it off


class Section(NamedTuple):
    """Some faces of a polytope at one voltage: `along(s, normal[f]) + tilt[f] * vm <= offset[f]` for f in `faces`."""

    faces: Ints
    normal: Complexes
    tilt: Floats
    offset: Floats
    vm: float


@inlined
def along(z: complex, axis: complex) -> float:
    return z.real * axis.real + z.imag * axis.imag


@inlined
def _reach(section: Section, f: int) -> float:
    return float(section.offset[f] - section.tilt[f] * section.vm)


@inlined
def _unit(z: complex) -> complex:
    return z * (1 / (float(along(z, z) ** 0.5) + 1e-12))


@entry_point
def exclude(section: Section, ring: Complexes, tolerance: float) -> None:
    """Moves faces inward until no point of an outline lies deeper inside than `tolerance`.

    The deepest point goes first, and takes the nearest face with it. That cuts a dent along its tangent.
    """
    while True:
        deepest, cut = tolerance, -1
        for k in range(len(ring)):
            outward = -0.5j * (_unit(ring[(k + 1) % len(ring)] - ring[k]) + _unit(ring[k] - ring[k - 1]))
            depth, nearest = np.inf, -1
            for f in section.faces:
                own = _reach(section, f) - along(ring[k], section.normal[f])
                # In a thin region the nearest face may be the opposite side's.
                if own < depth and along(outward, section.normal[f]) >= _FACING:
                    depth, nearest = own, f
            if nearest >= 0 and depth > deepest:
                deepest, cut = depth, nearest
        if cut < 0:
            return
        section.offset[cut] -= deepest


@entry_point
def edges(section: Section, middles: Complexes, lengths: Floats) -> None:
    """Writes the middle and the length of each face's edge of the section. One that has none gets a length of 0."""
    for k, f in enumerate(section.faces):
        low, high = -np.inf, np.inf
        for other in section.faces:
            turn = section.normal[other] * section.normal[f].conjugate()
            room = _reach(section, other) - _reach(section, f) * turn.real
            if turn.imag > _PARALLEL:
                high = min(high, room / turn.imag)
            elif turn.imag < -_PARALLEL:
                low = max(low, room / turn.imag)
            elif room < -_PARALLEL:
                high = -np.inf
        lengths[k] = high - low if high > low else 0.0
        middles[k] = section.normal[f] * complex(_reach(section, f), 0.5 * (low + high))


@entry_point
def cross(ring: Complexes, x: Floats, through: Complexes, normal: Complexes, found: Floats) -> None:
    """Writes `x` of the ring's points, interpolated to where each line leaves the ring or comes nearest to it."""
    for line in range(len(through)):
        a, b, share, nearest = 0, 0, 0.0, np.inf
        for k in range(len(ring)):
            following = (k + 1) % len(ring)
            before = ((ring[k] - through[line]) * normal[line].conjugate()).imag
            after = ((ring[following] - through[line]) * normal[line].conjugate()).imag
            if before <= 0 < after:
                a, b, share = k, following, before / (before - after)
                break
            if abs(before) < nearest:
                a, b, nearest = k, k, abs(before)
        for j in range(x.shape[1]):
            found[line, j] = x[a, j] + share * (x[b, j] - x[a, j])


def warm_up() -> None:
    """Compiles or loads all of the above, which a first region may not need and a later one does."""
    point, value = np.ones(1, np.complex128), np.zeros(1)
    section = Section(np.zeros(1, np.int64), point, value, value.copy(), 1.0)
    exclude(section, point, 1.0)
    edges(section, point.copy(), value.copy())
    cross(point, np.zeros((1, 1)), point, point, np.zeros((1, 1)))
