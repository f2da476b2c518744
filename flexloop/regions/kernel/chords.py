"""How an LP that goes as far as it can sees a unit that is no rectangle: its Q limit runs along one chord.

A tangent would send P past the next corner, and the search would swing round it. So each chord leads to the unit's
best point at the last LP's prices, as in the method of Frank and Wolfe. It goes on while the shape is straight.
"""

import math

from flexloop.regions.kernel.jit import compiled, inlined, plain
from flexloop.regions.kernel.units import LEAST_WIDTH, FlexibleUnits, q_range
from flexloop.regions.kernel.vectors import squared
from flexloop.regions.kernel.workspace import Iterate, Linearisation

_TIE = 1e-9


@inlined
def as_rectangles(units: FlexibleUnits, linear: Linearisation) -> None:
    for k in range(len(units.node)):
        linear.slope[2 * k], linear.slope[2 * k + 1] = 0.0, units.max_q[k] - units.min_q[k]
        linear.worth[2 * k] = linear.worth[2 * k + 1] = 0.0
    for j in range(len(linear.slope)):
        linear.low[j], linear.high[j] = units.low[j], units.high[j]


@inlined
def note_worth(linear: Linearisation, k: int, by_p: float, by_u: float) -> None:
    """From what the LP would gain by each of a unit's variables."""
    by_q = by_u / linear.slope[2 * k + 1] if linear.slope[2 * k + 1] > 0 else 0.0
    linear.worth[2 * k], linear.worth[2 * k + 1] = by_p - by_q * linear.slope[2 * k], by_q


@compiled
def choose_chords(units: FlexibleUnits, iterate: Iterate, linear: Linearisation, is_priced: bool) -> float:
    """Writes ∂Q/∂x and the range of P. Gives what the units that no move limit has held back would yet gain."""
    gain, corner, least, most = 0.0, linear.corners[0], linear.corners[1], linear.corners[2]
    for k in units.shaped:
        j = 2 * k
        p, u, by_p, by_q = iterate.x[j], iterate.x[j + 1], linear.worth[j], linear.worth[j + 1]
        rise, fall = is_priced * units.rise[j], is_priced * units.fall[j]
        u = (
            1.0
            if by_q > is_priced * units.rise[j + 1] + _TIE
            else 0.0
            if by_q < -is_priced * units.fall[j + 1] - _TIE
            else u
        )
        count = _corners(units, iterate, linear, k, u, complex(by_p + fall, by_q * (2 * u - 1)), is_priced)
        best, below, above, first, highest = plain(0), plain(0), plain(0), 0.0, 0.0
        for c in range(count):
            least[c], most[c] = q_range(units, k, corner[c])
            offset = corner[c] - iterate.reference[j]
            value = by_p * corner[c] + by_q * (least[c] + u * (most[c] - least[c])) - max(rise * offset, -fall * offset)
            if c == 0:
                first = highest = value
            elif value > highest + _TIE:
                best, highest = c, value
            if corner[c] < p - _TIE and (below == 0 or corner[c] > corner[below]):
                below = c
            if corner[c] > p + _TIE and (above == 0 or corner[c] < corner[above]):
                above = c
        gain += (highest - first) * (abs(iterate.step[j]) < 0.99 * iterate.move_limit[j])
        _write_chord(units, linear, k, u, best if best else below if below else above, count)
    return gain


@inlined
def _corners(
    units: FlexibleUnits, iterate: Iterate, linear: Linearisation, k: int, u: float, worth: complex, is_priced: bool
) -> int:
    """Writes the present P, and then the others within reach at which the best point may lie. Counts them."""
    j, corner, radius = 2 * k, linear.corners[0], units.max_s[k]
    p, q = iterate.x[j], abs(units.max_q[k] if u > 0.5 else units.min_q[k])
    low, high = max(units.low[j], p - iterate.move_limit[j]), min(units.high[j], p + iterate.move_limit[j])
    side = 1.0 if units.low[j] + units.high[j] >= 0 else -1.0
    corner[0], corner[1], corner[2], corner[3] = p, low, high, side * q / units.max_q_per_p[k]
    count = plain(4)
    if radius < math.inf:
        corner[4] = math.sqrt(max(radius * radius - q * q, 0.0))
        corner[5], corner[6] = -corner[4], radius * worth.real / (math.sqrt(squared(worth)) + _TIE)
        corner[7] = side * radius / math.sqrt(1.0 + units.max_q_per_p[k] ** 2)
        count = plain(8)
    if is_priced:
        corner[count] = iterate.reference[j]
        count += 1
    for i in range(units.q_curve.shape[1]):
        corner[count] = units.q_curve[k, i, 0]
        count += 1
    kept = plain(3)
    for c in range(3, count):
        if low < corner[c] < high:
            corner[kept] = corner[c]
            kept += 1
    return kept


@inlined
def _write_chord(units: FlexibleUnits, linear: Linearisation, k: int, u: float, to: int, count: int) -> None:
    corner, least, most = linear.corners[0], linear.corners[1], linear.corners[2]
    j, run, width = 2 * k, corner[to] - corner[0], units.max_q[k] - units.min_q[k]
    of_least, of_most = ((least[to] - least[0]) / run, (most[to] - most[0]) / run) if to else (0.0, 0.0)
    linear.slope[j], linear.slope[j + 1] = (
        of_least + u * (of_most - of_least),
        max(most[0] - least[0], LEAST_WIDTH * width),
    )
    low = high = corner[0]
    for c in range(1, count):
        away = corner[c] - corner[0]
        off = (1 - u) * abs(least[c] - least[0] - of_least * away) + u * abs(most[c] - most[0] - of_most * away)
        if off <= LEAST_WIDTH * width + _TIE:
            low, high = min(low, corner[c]), max(high, corner[c])
    linear.low[j], linear.high[j] = low, high
