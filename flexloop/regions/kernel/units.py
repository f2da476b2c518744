"""The flexible units of a grid, as box-bounded variables.

Unit k has the variables x[2k] = P and x[2k + 1] = u in [0, 1], with Q = Qmin(P) + u (Qmax(P) - Qmin(P)). So a
power-factor triangle or an apparent-power circle is a box too.
"""

from typing import NamedTuple

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.regions.kernel.jit import compiled, inlined, plain, unsigned
from flexloop.regions.kernel.vectors import copy

# Where a shape leaves no Q range, u would have no gradient and never find the side that pays once P moves.
LEAST_WIDTH = 1e-3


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
def q_range(units: FlexibleUnits, k: int, p: float) -> tuple[float, float]:
    if units.is_tied[k]:
        return units.q_per_p[k] * p, units.q_per_p[k] * p
    reach = units.max_q_per_p[k] * max(abs(p), 1e-12)
    if units.max_s[k] < np.inf:
        reach = min(reach, max(units.max_s[k] * units.max_s[k] - p * p, 0.0) ** 0.5)
    least, most, low, high = -reach, reach, units.min_q[k], units.max_q[k]
    if units.q_curve.shape[1] and units.q_curve[k, 0, 0] == units.q_curve[k, 0, 0]:
        least = max(least, _on_curve(units.q_curve, k, plain(1), p))
        most = min(most, _on_curve(units.q_curve, k, plain(2), p))
    return min(max(least, low), high), max(min(most, high), low)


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
        least, most = q_range(units, k, x[2 * k])
        below, above = least - units.min_q[k], most - units.max_q[k]
        injection[units.node[k]] += complex(0.0, below + x[2 * k + 1] * (above - below))


@inlined
def chain_rule(node: Ints, slope: Floats, by_node: Complexes, by_variable: Floats, first: int, last: int) -> None:
    """Turns ∂/∂p + j ∂/∂q by node into a gradient by the variables of the units from `first` up to `last`."""
    for k in range(first, last):
        gradient, p, u = by_node[node[unsigned(k)]], unsigned(2 * k), unsigned(2 * k + 1)
        by_variable[p] = gradient.real + gradient.imag * slope[p]
        by_variable[u] = gradient.imag * slope[u]
