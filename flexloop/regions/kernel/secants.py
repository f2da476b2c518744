"""How the LP of least cost sees a unit that is no rectangle: its Q limit runs along a secant.

Its optimum lies between the units' corners, where chords that lead one way only would stall.
"""

import numpy as np

from flexloop.regions.kernel.jit import compiled, inlined
from flexloop.regions.kernel.units import LEAST_WIDTH, FlexibleUnits, q_range
from flexloop.regions.kernel.workspace import Iterate, Linearisation

_SECANT = 0.1  # of a unit's range of P, to either side; a circle's tangent ends up vertical
_FIRST_MOVE = 0.4  # of that range, on a circle
GROW = 1.6  # of a move limit that holds a unit back, where the optimum is no vertex


@compiled
def draw_secants(units: FlexibleUnits, iterate: Iterate, linear: Linearisation, is_first_step: bool) -> None:
    """Writes ∂Q/∂x. On a circle the LP would load one unit after the other, so the move limits follow the steps."""
    x, move_limit = iterate.x, iterate.move_limit
    for k in units.shaped:
        j = 2 * k
        if units.max_s[k] < np.inf:
            move_limit[j] *= _FIRST_MOVE if is_first_step else GROW if _is_held(iterate, j) else 1 / GROW
        linear.low[j], linear.high[j] = units.low[j], units.high[j]
        step = min(0.5 * move_limit[j], _SECANT * (units.high[j] - units.low[j]))
        left, right = max(x[j] - step, units.low[j]), min(x[j] + step, units.high[j])
        if right > left:
            linear.slope[j] = (_q_at(units, k, right, x[j + 1]) - _q_at(units, k, left, x[j + 1])) / (right - left)
        least, most = q_range(units, k, x[j])
        linear.slope[j + 1] = max(most - least, LEAST_WIDTH * (units.max_q[k] - units.min_q[k]))


@inlined
def _q_at(units: FlexibleUnits, k: int, p: float, u: float) -> float:
    least, most = q_range(units, k, p)
    return least + u * (most - least)


@inlined
def _is_held(iterate: Iterate, j: int) -> bool:
    return bool(abs(iterate.step[j]) > 0.99 * iterate.move_limit[j])
