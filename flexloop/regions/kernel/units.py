"""The flexible units of a grid, as box-bounded variables.

Unit k has the variables x[2k] = P and x[2k + 1] = u in [0, 1], with Q = Qmin(P) + u (Qmax(P) - Qmin(P)). So a
power-factor triangle or an apparent-power circle is a box too, and its shape is one more curvature for the successive
linearisation.
"""

from typing import NamedTuple

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.regions.kernel.jit import compiled, inlined, plain, unsigned
from flexloop.regions.kernel.vectors import copy

# Where a shape leaves no Q range, u would have no gradient and never find the side that pays once P moves.
_LEAST_WIDTH = 1e-3
_SECANT = 0.1  # of the P range, at most


class FlexibleUnits(NamedTuple):
    """In the order of their nodes, so that those of one feeder are neighbours."""

    node: Ints
    first: Ints  # the first unit at or after each of `Feeders.first_node`
    low: Floats  # of x
    high: Floats
    min_q: Floats
    max_q: Floats
    max_q_per_p: Floats
    max_s: Floats
    is_tied: Bools  # whether Q is `q_per_p` times P
    q_per_p: Floats
    q_curve: Floats  # points of P, the least Q and the most Q; NaN or empty without one
    shaped: Ints  # the units whose capability is no rectangle
    fixed_injection: Complexes  # of all else, per node
    rise: Floats  # by variable: the price of a MW or Mvar above the reference, at most 1
    fall: Floats  # likewise below it


@inlined
def _q_at(units: FlexibleUnits, k: int, p: float, u: float) -> float:
    if units.is_tied[k]:
        return float(units.q_per_p[k] * p)
    reach = max(units.max_s[k] * units.max_s[k] - p * p, 0.0) ** 0.5
    reach = min(reach, units.max_q_per_p[k] * max(abs(p), 1e-12))
    least, most, low, high = -reach, reach, units.min_q[k], units.max_q[k]
    if units.q_curve.shape[1] and units.q_curve[k, 0, 0] == units.q_curve[k, 0, 0]:
        least, most = (
            max(least, _on_curve(units.q_curve, k, plain(1), p)),
            min(most, _on_curve(units.q_curve, k, plain(2), p)),
        )
    return float((1 - u) * min(max(least, low), high) + u * max(min(most, high), low))


@compiled
def _on_curve(curves: Floats, k: int, side: int, p: float) -> float:
    q = curves[k, 0, side]
    for i in range(1, curves.shape[1]):
        left, right = curves[k, i - 1, 0], curves[k, i, 0]
        if p > left and right > left:
            q += (curves[k, i, side] - curves[k, i - 1, side]) * (min(p, right) - left) / (right - left)
    return float(q)


@inlined
def inject(units: FlexibleUnits, x: Floats, injection: Complexes) -> None:
    """Writes the complex power that is injected at every node."""
    copy(units.fixed_injection, injection)
    for k in range(len(units.node)):
        injection[units.node[k]] += complex(x[2 * k], units.min_q[k] + x[2 * k + 1] * (units.max_q[k] - units.min_q[k]))
    for k in units.shaped:
        in_rectangle = units.min_q[k] + x[2 * k + 1] * (units.max_q[k] - units.min_q[k])
        injection[units.node[k]] += complex(0.0, _q_at(units, k, x[2 * k], x[2 * k + 1]) - in_rectangle)


@inlined
def q_slopes(units: FlexibleUnits, x: Floats, move_limit: Floats, slope: Floats) -> None:
    """Writes ∂Q/∂x. By P it is a secant, since a circle's tangent ends up vertical."""
    for k in range(len(units.node)):
        slope[2 * k], slope[2 * k + 1] = 0.0, units.max_q[k] - units.min_q[k]
    for k in units.shaped:
        j = 2 * k
        step = min(0.5 * move_limit[j], _SECANT * (units.high[j] - units.low[j]))
        left, right = max(x[j] - step, units.low[j]), min(x[j] + step, units.high[j])
        if right > left:
            slope[j] = (_q_at(units, k, right, x[j + 1]) - _q_at(units, k, left, x[j + 1])) / (right - left)
        slope[j + 1] = max(_q_at(units, k, x[j], 1.0) - _q_at(units, k, x[j], 0.0), _LEAST_WIDTH * slope[j + 1])


@inlined
def chain_rule(node: Ints, slope: Floats, by_node: Complexes, by_variable: Floats, first: int, last: int) -> None:
    """Turns ∂/∂p + j ∂/∂q by node into a gradient by the variables of the units from `first` up to `last`."""
    for k in range(first, last):
        gradient, p, u = by_node[node[unsigned(k)]], unsigned(2 * k), unsigned(2 * k + 1)
        by_variable[p] = gradient.real + gradient.imag * slope[p]
        by_variable[u] = gradient.imag * slope[u]


@inlined
def pending_q(units: FlexibleUnits, slope: Floats, step: Floats) -> float:
    """A rough Mvar figure for units that have just moved u where their Q range is nil: their P may follow next."""
    total = 0.0
    for k in units.shaped:
        width = units.max_q[k] - units.min_q[k]
        if slope[2 * k + 1] <= _LEAST_WIDTH * width:
            total += abs(step[2 * k + 1]) * width
    return total
