"""Geometry of boundaries and half-spaces in the (P, Q) plane. The arrays are so short that numpy would be slow."""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.regions.kernel.jit import entry_point, inlined, shared

_PARALLEL = 1e-9
_FACING = -0.2  # least cosine between a point's outward normal and a half-space that may cut it off


class Halfspaces(NamedTuple):
    """`along(s, normal) + tilt * vm <= offset`, each bounding a polytope from level `first` to level `last`.

    Slab k lies between `levels[k]` and `levels[k + 1]`.
    """

    levels: Floats
    normal: Complexes
    tilt: Floats
    offset: Floats
    first: Ints
    last: Ints


class Edges(NamedTuple):
    """Edges of the cross-sections halfway through the slabs."""

    halfspace: Ints
    vm: Floats
    middle: Complexes
    # For each of the slab's two boundaries, where the normal through the middle leaves it, as a mix of two points.
    points: Ints
    shares: Floats

    @classmethod
    def empty(cls, count: int) -> "Edges":
        halfspace, middle = np.empty(count, np.int64), np.empty(count, np.complex128)
        return cls(halfspace, np.empty(count), middle, np.empty((count, 4), np.int64), np.empty((count, 4)))


@inlined
def along(z: complex, axis: complex) -> float:
    return z.real * axis.real + z.imag * axis.imag


@inlined
def _unit(z: complex) -> complex:
    return z * (1 / (float(along(z, z) ** 0.5) + 1e-12))


@inlined
def _offset_at(halfspaces: Halfspaces, h: int, vm: float) -> float:
    return float(halfspaces.offset[h] - halfspaces.tilt[h] * vm)


@inlined
def _in_slab(halfspaces: Halfspaces, slab: int, found: Ints) -> int:
    count = 0
    for h in range(len(halfspaces.offset)):
        if halfspaces.first[h] <= slab < halfspaces.last[h]:
            found[count] = h
            count += 1
    return count


@inlined
def _exclude(halfspaces: Halfspaces, chosen: Ints, vm: float, boundary: Complexes, tolerance: float) -> None:
    """The deepest point goes first, and takes the nearest half-space with it. That cuts a dent along its tangent."""
    while True:
        deepest, cut = tolerance, -1
        for k, point in enumerate(boundary):
            outward = -0.5j * (_unit(boundary[(k + 1) % len(boundary)] - point) + _unit(point - boundary[k - 1]))
            depth, nearest = np.inf, -1
            for h in chosen:
                own = _offset_at(halfspaces, h, vm) - along(point, halfspaces.normal[h])
                # In a thin region the nearest may be the opposite side's.
                if own < depth and along(outward, halfspaces.normal[h]) >= _FACING:
                    depth, nearest = own, h
            if nearest >= 0 and depth > deepest:
                deepest, cut = depth, nearest
        if cut < 0:
            return
        halfspaces.offset[cut] -= deepest


@inlined
def _edge(halfspaces: Halfspaces, chosen: Ints, vm: float, h: int) -> tuple[complex, float]:
    """The middle and the length of a half-space's edge of a cross-section. Without one the length is negative."""
    low, high, offset = -np.inf, np.inf, _offset_at(halfspaces, h, vm)
    for other in chosen:
        turn = halfspaces.normal[other] * halfspaces.normal[h].conjugate()
        room = _offset_at(halfspaces, other, vm) - offset * turn.real
        if turn.imag > _PARALLEL:
            high = min(high, room / turn.imag)
        elif turn.imag < -_PARALLEL:
            low = max(low, room / turn.imag)
        elif room < -_PARALLEL:
            high = -np.inf
    return halfspaces.normal[h] * complex(offset, 0.5 * (low + high)), high - low


@shared
def crossing(boundary: Complexes, through: complex, direction: complex) -> tuple[int, int, float]:
    """Where a line leaves a boundary, or comes nearest to it: a share of the way from one point to another."""
    closest, nearest = 0, np.inf
    for k in range(len(boundary)):
        following = (k + 1) % len(boundary)
        before = ((boundary[k] - through) * direction.conjugate()).imag
        after = ((boundary[following] - through) * direction.conjugate()).imag
        if before <= 0 < after:
            return k, following, before / (before - after)
        if abs(before) < nearest:
            closest, nearest = k, abs(before)
    return closest, closest, 0.0


@entry_point
def cut_dents(halfspaces: Halfspaces, points: Complexes, first: Ints, tolerance: float, scratch: Ints) -> None:
    """Moves half-spaces inward until no boundary point lies deeper inside than `tolerance`.

    The boundary at level k has the points from `first[k]` up to `first[k + 1]`.
    """
    for slab in range(len(halfspaces.levels) - 1):
        chosen = scratch[: _in_slab(halfspaces, slab, scratch)]
        for level in range(slab, min(slab + 2, len(first) - 1)):
            _exclude(halfspaces, chosen, halfspaces.levels[level], points[first[level] : first[level + 1]], tolerance)


@entry_point
def long_edges(halfspaces: Halfspaces, points: Complexes, first: Ints, least: float, scratch: Ints, out: Edges) -> int:
    """Writes the edges that are longer than `least`, and returns how many they are."""
    count = 0
    for slab in range(len(first) - 2):
        chosen = scratch[: _in_slab(halfspaces, slab, scratch)]
        vm = 0.5 * (halfspaces.levels[slab] + halfspaces.levels[slab + 1])
        for h in chosen:
            middle, length = _edge(halfspaces, chosen, vm, h)
            if length > least:
                out.halfspace[count], out.vm[count], out.middle[count] = h, vm, middle
                for side in range(2):
                    start = first[slab + side]
                    a, b, share = crossing(points[start : first[slab + side + 1]], middle, halfspaces.normal[h])
                    out.points[count, 2 * side], out.points[count, 2 * side + 1] = start + a, start + b
                    out.shares[count, 2 * side], out.shares[count, 2 * side + 1] = 1 - share, share
                count += 1
    return count


@entry_point
def corner_for(boundary: Complexes, point: complex, least: float) -> int:
    """Where in a boundary a point belongs that its nearest edge cuts off by more than `least`; 0 for any other."""
    place, nearest = 0, np.inf
    for k in range(len(boundary)):
        edge = boundary[(k + 1) % len(boundary)] - boundary[k]
        if edge != 0:
            seen = (point - boundary[k]) / edge  # along the edge as a share of it, and to its left
            distance = abs((seen - min(max(seen.real, 0.0), 1.0)) * edge)
            if distance < nearest:
                place, nearest = k + 1 if 0 < seen.real < 1 and seen.imag < 0 and distance > least else 0, distance
    return place


def warm_up() -> None:
    """Compiles or loads all of the above."""
    points, first, value = np.ones(1, np.complex128), np.zeros(1, np.int64), np.zeros(1)
    halfspaces = Halfspaces(value, points, value, value, first, first)
    cut_dents(halfspaces, points, first, 1.0, first)
    long_edges(halfspaces, points, first, 1.0, first, Edges.empty(1))
    corner_for(points, 0j, 1.0)
