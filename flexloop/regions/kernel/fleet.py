"""The movable units of a grid, as box-bounded variables.

Unit k of m has the variables x[k] = P and x[m + k] = u in [0, 1], its place in the Q range that it has at that P.
So a power-factor triangle or an apparent-power circle is a box too, and its shape is one more curvature for the
successive linearisation.
"""

from typing import NamedTuple

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.regions.kernel.jit import compiled, inlined

# Where a shape leaves no Q range, u would have no gradient and never find the side that pays once P moves.
_LEAST_WIDTH = 1e-3
_SECANT = 0.1  # of the P range, at most


class Fleet(NamedTuple):
    node: Ints
    low: Floats  # of x
    high: Floats
    min_q: Floats
    max_q: Floats
    max_q_per_p: Floats
    max_s: Floats
    shaped: Ints  # the units that are not rectangles
    background: Complexes  # what all else injects, per node


@compiled
def q_range(fleet: Fleet, k: int, p: float) -> tuple[float, float]:
    reach = max(fleet.max_s[k] * fleet.max_s[k] - p * p, 0.0) ** 0.5
    reach = min(reach, fleet.max_q_per_p[k] * max(abs(p), 1e-12))
    low, high = fleet.min_q[k], fleet.max_q[k]
    return min(max(-reach, low), high), max(min(reach, high), low)


@compiled
def _shaped_q(fleet: Fleet, k: int, p: float, u: float) -> float:
    low, high = q_range(fleet, k, p)
    return low + u * (high - low)


@inlined
def inject(fleet: Fleet, x: Floats, q: Floats, injection: Complexes) -> None:
    """Writes the units' Q, and the injection at every node."""
    m = len(fleet.node)
    for k in range(m):
        q[k] = fleet.min_q[k] + x[m + k] * (fleet.max_q[k] - fleet.min_q[k])
    for k in fleet.shaped:
        q[k] = _shaped_q(fleet, k, x[k], x[m + k])
    for i in range(len(injection)):
        injection[i] = fleet.background[i]
    for k in range(m):
        injection[fleet.node[k]] += complex(x[k], q[k])


@inlined
def q_slopes(fleet: Fleet, x: Floats, radius: Floats, slope: Floats) -> None:
    """Writes each unit's ∂Q/∂P and ∂Q/∂u. The first is a secant, since a circle's tangent ends up vertical."""
    m = len(fleet.node)
    for k in range(m):
        slope[k], slope[m + k] = 0.0, fleet.max_q[k] - fleet.min_q[k]
    for k in fleet.shaped:
        step, u = min(0.5 * radius[k], _SECANT * (fleet.high[k] - fleet.low[k])), x[m + k]
        left, right = max(x[k] - step, fleet.low[k]), min(x[k] + step, fleet.high[k])
        if right > left:
            slope[k] = (_shaped_q(fleet, k, right, u) - _shaped_q(fleet, k, left, u)) / (right - left)
        low, high = q_range(fleet, k, x[k])
        slope[m + k] = max(high - low, _LEAST_WIDTH * slope[m + k])


@inlined
def chain(fleet: Fleet, slope: Floats, by_node: Complexes, by_variable: Floats) -> None:
    """Turns a gradient by the nodes' injections into one by x."""
    m = len(fleet.node)
    for k in range(m):
        gradient = by_node[fleet.node[k]]
        by_variable[k] = gradient.real + gradient.imag * slope[k]
        by_variable[m + k] = gradient.imag * slope[m + k]


@inlined
def opened(fleet: Fleet, slope: Floats, step: Floats) -> float:
    """A rough Mvar figure for units that have just chosen a side of no width: the next round may move their P."""
    m, total = len(fleet.node), 0.0
    for k in fleet.shaped:
        width = fleet.max_q[k] - fleet.min_q[k]
        if slope[m + k] <= _LEAST_WIDTH * width:
            total += abs(step[m + k]) * width
    return total
