"""Tracing the boundary of one slice, anticlockwise in the (P, Q) plane.

The support points in four directions give a first polygon. Each chord is then tested from both sides: by the support
point along its normal, which finds what bulges out, and by going outward on the line through its middle, which finds
what caves in.
"""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.regions.kernel.jit import compiled, inlined, merged, plain
from flexloop.regions.kernel.plane import along
from flexloop.regions.kernel.powerflow import draw
from flexloop.regions.kernel.scratch import table
from flexloop.regions.kernel.sensitivities import Feeders
from flexloop.regions.kernel.slp import optimise
from flexloop.regions.kernel.vectors import copy
from flexloop.regions.kernel.workspace import Model, Objective, Workspace, evaluate, flow_tolerance

MAX_POINTS = 128
MARGIN = 0.2  # tolerances that traced points aim to stay inside the limits, so that they can be delivered again
_OVER = 0.02  # the excess with which a point that has not converged still counts
BULGE = 6e-3  # of the slice's size: what may be left out beyond a chord
_AWAY_FROM_EXPORT = 1.5  # times as much on the other sides, where no curtailment hangs on it
DENT = 7e-4  # of the slice's size: how far the boundary may cave in unseen
_CORNER = 3e-4  # of the span: the accuracy of the first points, in whose shallow directions Q counts for little
_LONG = 0.25  # of the size
_ON_LINE = 100.0
# The two shallow directions end at the corners of the edge without curtailment, where the TSO mostly works.
FIRST_DIRECTIONS = (1 + 1j, -1 + 0.15j, -1 - 0.15j, 1 - 1j)


class Polygon(NamedTuple):
    """Boundary points in the order in which they were found, linked both ways round."""

    point: Complexes
    normal: Complexes  # of which it is the support point; 0 for a point on a concave stretch
    x: Floats
    voltage: Complexes
    following: Ints
    preceding: Ints
    done: Ints  # whether the chord to the following point needs no further test


def allocate(nodes: int, variables: int) -> Polygon:
    point, normal = np.empty((2, MAX_POINTS), np.complex128)
    x, voltage = table("x", MAX_POINTS, variables, np.float64), table("voltages", MAX_POINTS, nodes, np.complex128)
    return Polygon(point, normal, x, voltage, *np.empty((3, MAX_POINTS), np.int64))


@inlined
def _outward(vm: float, normal: complex, through: complex, price: float, accuracy: float, cutoff: float) -> Objective:
    """Going furthest along `normal`: on the line through a point, if leaving that has a price."""
    return Objective(
        vm, normal, through * normal.conjugate(), 1j * price, True, MARGIN, 0.0, accuracy, cutoff, np.inf, 0.0
    )


@merged
def trace(model: Model, feeders: Feeders, work: Workspace, polygon: Polygon, vm: float, span: float) -> int:
    """Traces from the iterate, which must keep the limits, and returns a point of the polygon.

    `span` is a rough size in MVA.
    """
    x, state, corners = work.iterate.x, work.state, plain(len(FIRST_DIRECTIONS))
    copy(x, polygon.x[corners])
    for k in range(corners):
        normal = FIRST_DIRECTIONS[k] * (1 / abs(FIRST_DIRECTIONS[k]))
        objective = _outward(vm, normal, 0j, 0.0, _CORNER * span, -np.inf)
        excess = evaluate(model, state, x, vm, flow_tolerance(objective))
        if optimise(model, feeders, work, objective, excess) > _OVER:
            copy(polygon.x[k - 1 if k else corners], x)
            evaluate(model, state, x, vm, flow_tolerance(objective))
        _store(polygon, k, draw(model.circuit, state), normal, x, state.voltage)
        _link(polygon, k, (k + 1) % corners)
    size = max(
        0.35 * (abs(polygon.point[0] - polygon.point[2]) + abs(polygon.point[1] - polygon.point[3])), 0.02 * span
    )
    count, a, passed = corners, plain(0), 0
    while count < MAX_POINTS and passed < count:
        if not polygon.done[a] and _split_chord(model, feeders, work, polygon, vm, size, a, count):
            count, a, passed = count + 1, polygon.preceding[count], 0
        else:
            polygon.done[a] = 1
            a, passed = polygon.following[a], passed + 1
    return a


@compiled
def _store(polygon: Polygon, k: int, point: complex, normal: complex, x: Floats, voltage: Complexes) -> None:
    polygon.point[k], polygon.normal[k] = point, normal
    copy(x, polygon.x[k])
    copy(voltage, polygon.voltage[k])


@compiled
def _link(polygon: Polygon, a: int, b: int) -> None:
    polygon.following[a], polygon.preceding[b], polygon.done[a] = b, a, 0


@compiled
def _insert_support_point(polygon: Polygon, a: int, new: int, accuracy: float) -> None:
    """Links it in after `a`. Neighbours that it shows to be local optima go, or the polygon would fold."""
    b = polygon.following[a]
    while polygon.preceding[a] != b and _is_overtaken(polygon, a, polygon.preceding[a], new, accuracy):
        a = polygon.preceding[a]
    while polygon.following[b] != a and _is_overtaken(polygon, b, polygon.following[b], new, accuracy):
        b = polygon.following[b]
    _link(polygon, a, new)
    _link(polygon, new, b)


@compiled
def _is_overtaken(polygon: Polygon, k: int, beyond: int, new: int, accuracy: float) -> bool:
    onward = polygon.point[new] - polygon.point[k]
    if polygon.normal[k] != 0:
        return along(onward, polygon.normal[k]) > accuracy
    return along(onward, polygon.point[k] - polygon.point[beyond]) < 0


@compiled
def _room_beyond(polygon: Polygon, a: int, b: int, normal: complex, length: float) -> float:
    """The height of the triangle between a chord and the supporting lines at its ends."""
    turn_a, turn_b = normal * polygon.normal[a].conjugate(), polygon.normal[b] * normal.conjugate()
    if turn_a.imag <= 0 or turn_b.imag <= 0:
        return 0.0
    sine = (turn_a * turn_b).imag
    return float(length * turn_a.imag * turn_b.imag / sine) if sine > 0 else np.inf


@compiled
def _interpolate(polygon: Polygon, a: int, b: int, x: Floats, voltage: Complexes) -> None:
    for j in range(len(x)):
        x[j] = 0.5 * (polygon.x[a, j] + polygon.x[b, j])
    for i in range(len(voltage)):
        voltage[i] = 0.5 * (polygon.voltage[a, i] + polygon.voltage[b, i])


@merged
def _split_chord(
    model: Model, feeders: Feeders, work: Workspace, polygon: Polygon, vm: float, size: float, a: int, new: int
) -> bool:
    """Stores a point as `new` between `a` and its follower, if the boundary leaves their chord."""
    x, state, b = work.iterate.x, work.state, polygon.following[a]
    chord, middle = polygon.point[b] - polygon.point[a], 0.5 * (polygon.point[a] + polygon.point[b])
    length, bulge, dent = abs(chord), BULGE * size, DENT * size
    if length <= 2 * bulge:
        return False
    normal = chord * (-1j / length)
    accuracy = 0.5 * bulge
    if normal.real > -0.5:
        bulge *= _AWAY_FROM_EXPORT
    # Over a dent the tangent lies inside the chord.
    support = _outward(vm, normal, middle, 0.0, accuracy, 0.0)
    probe = _outward(vm, normal, middle, _ON_LINE, dent, -np.inf)
    _interpolate(polygon, a, b, x, state.voltage)
    excess = evaluate(model, state, x, vm, flow_tolerance(support))
    # The mean of the ends' setpoints often shows at once that the chord can be delivered.
    reached = excess <= 0 and along(draw(model.circuit, state) - middle, normal) >= -dent
    if _room_beyond(polygon, a, b, normal, length) > bulge:
        excess = optimise(model, feeders, work, support, excess)
        point = draw(model.circuit, state)
        if excess <= _OVER and along(point - middle, normal) > 0.5 * bulge:
            _store(polygon, new, point, normal, x, state.voltage)
            _insert_support_point(polygon, a, new, accuracy)
            return True
        if not reached:
            _interpolate(polygon, a, b, x, state.voltage)
            excess = evaluate(model, state, x, vm, flow_tolerance(probe))
    if reached or optimise(model, feeders, work, probe, excess) > _OVER:
        return False
    point = draw(model.circuit, state)
    depth = along(middle - point, normal)
    # A long chord can cross the boundary, with a dent under one half and none at its middle.
    settled = length < _LONG * size and -0.5 * bulge < depth < 0.5 * dent
    if settled or abs(along(point - middle, chord)) > 0.4 * length * length:
        return False
    _store(polygon, new, point, 0j, x, state.voltage)
    _link(polygon, a, new)
    _link(polygon, new, b)
    # A smooth dent is a quarter as deep under half the chord.
    polygon.done[a] = polygon.done[new] = length < 2 * _LONG * size and 0 < depth < 4 * dent
    return True
