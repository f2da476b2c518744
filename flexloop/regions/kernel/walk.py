"""Tracing the outline of one slice, anticlockwise in the (P, Q) plane.

Four directions give a first polygon. Each chord is then tested from both sides: by going furthest along its normal,
which finds what bulges out, and by going outward on the line through its middle, which finds what caves in.
"""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.regions.kernel import flow
from flexloop.regions.kernel.fleet import Fleet
from flexloop.regions.kernel.flow import Circuit
from flexloop.regions.kernel.jit import compiled, merged, plain
from flexloop.regions.kernel.plane import along
from flexloop.regions.kernel.steer import steer
from flexloop.regions.kernel.work import Goal, Work, copy, evaluate, flow_tolerance

MAX_POINTS = 128
MARGIN = 0.2  # tolerances that traced points aim to stay inside the limits, so that they can be delivered again
_OVER = 0.02  # the excess with which a point that has not converged still counts
_BULGE = 6e-3  # of the slice's size: what may be left out beyond a chord
_AWAY_FROM_EXPORT = 2.0  # times as much on the other sides, where no curtailment hangs on it
DENT = 7e-4  # of the slice's size: how far the outline may cave in unseen
_LONG = 0.25  # of the size
_ON_LINE = 100.0
# The two shallow directions end at the corners of the edge without curtailment, where the TSO mostly works.
_SEEDS = (1 + 1j, -1 + 0.15j, -1 - 0.15j, 1 - 1j)


class Outline(NamedTuple):
    """A ring of points, linked both ways."""

    point: Complexes
    normal: Complexes  # in which the point is furthest; 0 for a point on a concave stretch
    x: Floats
    following: Ints
    preceding: Ints
    done: Ints  # whether the chord to the following point needs no further test


def allocate(variables: int) -> Outline:
    point, normal = np.empty((2, MAX_POINTS), np.complex128)
    following, preceding, done = np.empty((3, MAX_POINTS), np.int64)
    return Outline(point, normal, np.empty((MAX_POINTS, variables)), following, preceding, done)


@compiled
def _outward(vm: float, normal: complex, through: complex, price: float, accuracy: float, futile: float) -> Goal:
    """The goal of going furthest along `normal`: on the line through a point, if leaving that has a price."""
    return Goal(vm, normal, through * normal.conjugate(), 1j * price, True, MARGIN, 0.0, accuracy, futile, np.inf)


@merged
def trace(circuit: Circuit, fleet: Fleet, work: Work, outline: Outline, vm: float, span: float) -> int:
    """Traces from `work.x`, which must keep the limits. `span` is a rough size in MVA. Returns a point of the ring."""
    copy(work.x, outline.x[0])
    evaluate(circuit, fleet, work, vm, 1e-6)
    outline.point[0] = flow.draw(circuit, work.state)
    for k in range(len(_SEEDS)):
        normal = _SEEDS[k] * (1 / abs(_SEEDS[k]))
        goal = _outward(vm, normal, 0j, 0.0, 0.25 * _BULGE * span, -np.inf)
        if steer(circuit, fleet, work, goal, evaluate(circuit, fleet, work, vm, flow_tolerance(goal))) > _OVER:
            copy(outline.x[max(k - 1, 0)], work.x)
            evaluate(circuit, fleet, work, vm, flow_tolerance(goal))
        _store(outline, k, flow.draw(circuit, work.state), normal, work.x)
        _link(outline, k, (k + 1) % len(_SEEDS))
    size = 0.35 * (abs(outline.point[0] - outline.point[2]) + abs(outline.point[1] - outline.point[3]))
    count, a, passed = plain(len(_SEEDS)), plain(0), 0
    while count < MAX_POINTS and passed < count:
        if not outline.done[a] and _split_chord(circuit, fleet, work, outline, vm, max(size, 0.02 * span), a, count):
            count, a, passed = count + 1, outline.preceding[count], 0
        else:
            outline.done[a] = 1
            a, passed = outline.following[a], passed + 1
    return a


@compiled
def _store(outline: Outline, k: int, point: complex, normal: complex, x: Floats) -> None:
    outline.point[k], outline.normal[k] = point, normal
    copy(x, outline.x[k])


@compiled
def _link(outline: Outline, a: int, b: int) -> None:
    outline.following[a], outline.preceding[b], outline.done[a] = b, a, 0


@compiled
def _insert_furthest(outline: Outline, a: int, new: int, accuracy: float) -> None:
    """Links a furthest point in after `a`. Neighbours that it shows to be local optima go, or the ring would fold."""
    b = outline.following[a]
    while outline.preceding[a] != b and _is_overtaken(outline, a, outline.preceding[a], new, accuracy):
        a = outline.preceding[a]
    while outline.following[b] != a and _is_overtaken(outline, b, outline.following[b], new, accuracy):
        b = outline.following[b]
    _link(outline, a, new)
    _link(outline, new, b)


@compiled
def _is_overtaken(outline: Outline, k: int, beyond: int, new: int, accuracy: float) -> bool:
    onward = outline.point[new] - outline.point[k]
    if outline.normal[k] != 0:
        return along(onward, outline.normal[k]) > accuracy
    return along(onward, outline.point[k] - outline.point[beyond]) < 0


@compiled
def _room_beyond(outline: Outline, a: int, b: int, normal: complex, length: float) -> float:
    """The height of the triangle between a chord and the supporting lines at its ends."""
    turn_a, turn_b = normal * outline.normal[a].conjugate(), outline.normal[b] * normal.conjugate()
    if turn_a.imag <= 0 or turn_b.imag <= 0:
        return 0.0
    sine = (turn_a * turn_b).imag
    return float(length * turn_a.imag * turn_b.imag / sine) if sine > 0 else np.inf


@compiled
def _go_between(circuit: Circuit, fleet: Fleet, work: Work, outline: Outline, a: int, b: int, goal: Goal) -> float:
    for j in range(len(work.x)):
        work.x[j] = 0.5 * (outline.x[a, j] + outline.x[b, j])
    return evaluate(circuit, fleet, work, goal.vm, flow_tolerance(goal))


@merged
def _split_chord(
    circuit: Circuit, fleet: Fleet, work: Work, outline: Outline, vm: float, size: float, a: int, new: int
) -> bool:
    """Stores a point as `new` between `a` and its follower, if the outline leaves their chord."""
    b = outline.following[a]
    chord, middle = outline.point[b] - outline.point[a], 0.5 * (outline.point[a] + outline.point[b])
    length, bulge, dent = abs(chord), _BULGE * size, DENT * size
    if length <= 2 * bulge:
        return False
    normal = chord * (-1j / length)
    accuracy = 0.5 * bulge
    if normal.real > -0.5:
        bulge *= _AWAY_FROM_EXPORT
    # Over a dent the tangent lies inside the chord. Only a shaped unit can hide a bulge from the first LP.
    furthest = _outward(vm, normal, middle, 0.0, accuracy, -np.inf if len(fleet.shaped) else 0.0)
    probe = _outward(vm, normal, middle, _ON_LINE, dent, -np.inf)
    excess = _go_between(circuit, fleet, work, outline, a, b, furthest)
    # The mean of the ends' setpoints often shows at once that the chord can be delivered.
    reached = excess <= 0 and along(flow.draw(circuit, work.state) - middle, normal) >= -dent
    if _room_beyond(outline, a, b, normal, length) > bulge:
        excess = steer(circuit, fleet, work, furthest, excess)
        point = flow.draw(circuit, work.state)
        if excess <= _OVER and along(point - middle, normal) > 0.5 * bulge:
            _store(outline, new, point, normal, work.x)
            _insert_furthest(outline, a, new, accuracy)
            return True
        if not reached:
            excess = _go_between(circuit, fleet, work, outline, a, b, probe)
    if reached or steer(circuit, fleet, work, probe, excess) > _OVER:
        return False
    point = flow.draw(circuit, work.state)
    depth = along(middle - point, normal)
    # A long chord can cross the outline, with a dent under one half and none at its middle.
    settled = length < _LONG * size and -0.5 * bulge < depth < 0.5 * dent
    if settled or abs(along(point - middle, chord)) > 0.4 * length * length:
        return False
    _store(outline, new, point, 0j, work.x)
    _link(outline, a, new)
    _link(outline, new, b)
    # A smooth dent is a quarter as deep under half the chord.
    outline.done[a] = outline.done[new] = length < 2 * _LONG * size and 0 < depth < 4 * dent
    return True
