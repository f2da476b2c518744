"""Tracing the outline of one slice, anticlockwise in the (P, Q) plane.

Four directions give a first polygon. Each chord is then tested from both sides: by going furthest along its normal,
which finds what bulges out, and by going outward on the line through its middle, which finds what caves in.
"""

from typing import NamedTuple

import numpy as np

from flexloop._arrays import Complexes, Floats, Ints
from flexloop.regions.kernel import flow
from flexloop.regions.kernel.fleet import Fleet
from flexloop.regions.kernel.flow import Circuit
from flexloop.regions.kernel.jit import compiled, plain
from flexloop.regions.kernel.steer import Goal, Work, copy, evaluate, flow_tolerance, steer

MAX_POINTS = 96
MARGIN = 0.1  # tolerances that traced points aim to stay inside the limits, so that they can be delivered again
_BULGE = 3e-3  # of the slice's size: what may be left out beyond a chord
DENT = 4e-4  # of the slice's size: how far the outline may cave in unseen
_ON_LINE = 100.0
# The two shallow directions end at the corners of the edge without curtailment, where the TSO mostly works.
_SEEDS = (1 + 1j, -1 + 0.15j, -1 - 0.15j, 1 - 1j)


class Outline(NamedTuple):
    """A ring of points, linked by `following`."""

    point: Complexes
    normal: Complexes  # in which the point is furthest; 0 for a point on a concave stretch
    x: Floats
    following: Ints
    done: Ints  # whether the chord to the following point needs no further test


def allocate(variables: int) -> Outline:
    point, normal = np.empty((2, MAX_POINTS), np.complex128)
    following, done = np.empty((2, MAX_POINTS), np.int64)
    return Outline(point, normal, np.empty((MAX_POINTS, variables)), following, done)


@compiled
def _along(z: complex, axis: complex) -> float:
    return z.real * axis.real + z.imag * axis.imag


@compiled
def _outward(vm: float, normal: complex, through: complex, price: float, accuracy: float) -> Goal:
    """The goal of going furthest along `normal`: on the line through a point, if leaving that has a price."""
    return Goal(vm, normal, through * normal.conjugate(), 1j * price, True, MARGIN, 0.0, accuracy)


@compiled
def trace(circuit: Circuit, fleet: Fleet, work: Work, outline: Outline, vm: float, span: float) -> int:
    """Traces from `work.x`, which must keep the limits. `span` is a rough size in MVA. Returns the point count."""
    copy(work.x, outline.x[0])
    evaluate(circuit, fleet, work, vm, 1e-6)
    outline.point[0] = flow.draw(circuit, work.state)
    for k in range(len(_SEEDS)):
        normal = _SEEDS[k] * (1 / abs(_SEEDS[k]))
        goal = _outward(vm, normal, 0j, 0.0, 0.5 * _BULGE * span)
        if steer(circuit, fleet, work, goal, evaluate(circuit, fleet, work, vm, flow_tolerance(goal))) > MARGIN:
            copy(outline.x[max(k - 1, 0)], work.x)
            evaluate(circuit, fleet, work, vm, flow_tolerance(goal))
        _store(outline, k, flow.draw(circuit, work.state), normal, work.x, (k + 1) % len(_SEEDS))
    size = 0.35 * (abs(outline.point[0] - outline.point[2]) + abs(outline.point[1] - outline.point[3]))
    count, a = plain(len(_SEEDS)), plain(0)
    while count < MAX_POINTS:
        if not outline.done[a] and _split_chord(circuit, fleet, work, outline, vm, max(size, 0.02 * span), a, count):
            count += 1
        else:
            a = outline.following[a]
            if a == 0:
                break
    return count


@compiled
def _store(outline: Outline, k: int, point: complex, normal: complex, x: Floats, following: int) -> None:
    outline.point[k], outline.normal[k], outline.following[k], outline.done[k] = point, normal, following, 0
    copy(x, outline.x[k])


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


@compiled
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
    furthest, probe = _outward(vm, normal, middle, 0.0, 0.5 * bulge), _outward(vm, normal, middle, _ON_LINE, dent)
    excess = _go_between(circuit, fleet, work, outline, a, b, furthest)
    # The mean of the ends' setpoints often shows at once that the chord can be delivered.
    reached = excess <= 0 and _along(flow.draw(circuit, work.state) - middle, normal) >= -dent
    if _room_beyond(outline, a, b, normal, length) > bulge:
        excess = steer(circuit, fleet, work, furthest, excess)
        point = flow.draw(circuit, work.state)
        if excess <= MARGIN and _along(point - middle, normal) > 0.5 * bulge:
            _store(outline, new, point, normal, work.x, b)
            outline.following[a] = new
            return True
        if not reached:
            excess = _go_between(circuit, fleet, work, outline, a, b, probe)
    if reached or steer(circuit, fleet, work, probe, excess) > MARGIN:
        return False
    point = flow.draw(circuit, work.state)
    depth = _along(middle - point, normal)
    if -0.5 * bulge < depth < 0.5 * dent or abs(_along(point - middle, chord)) > 0.4 * length * length:
        return False
    _store(outline, new, point, 0j, work.x, b)
    # A smooth dent is a quarter as deep under half the chord.
    outline.following[a], outline.done[a], outline.done[new] = new, 0 < depth < 4 * dent, 0 < depth < 4 * dent
    return True
