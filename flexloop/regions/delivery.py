"""Meeting a setpoint, with the traced boundaries as a second starting point."""

from collections.abc import Iterator, Sequence

import numpy as np

from flexloop.arrays import Floats
from flexloop.regions.mv_solver import ACCURACY_MVA, Boundary, MvSolver, Point


def deliver(solver: MvSolver, boundaries: Sequence[Boundary], p_mw: float | None, q_mvar: float, vm_pu: float) -> Point:
    """The operating point that comes nearest to a setpoint within the grid's limits, at the least cost.

    On a concave stretch the problem has local optima, and the way from the baseline can end in one that falls short
    of the boundary. The search is then repeated from the boundary itself.
    """
    best = solver.deliver(p_mw, q_mvar, vm_pu)
    if (
        p_mw is None
        or not boundaries
        or not best.solved
        or (solver.q_follows_p and abs(best.draw.real - p_mw) <= 2 * ACCURACY_MVA)
    ):
        return best
    target = complex(p_mw, q_mvar)
    for start in _on_boundary(boundaries, target, target - best.draw, vm_pu):
        miss = abs(target - best.draw)
        if miss <= 2 * ACCURACY_MVA:
            break
        other = solver.deliver(p_mw, q_mvar, vm_pu, start)
        if other.feasible and abs(target - other.draw) < miss:
            best = other
    return best


def _on_boundary(boundaries: Sequence[Boundary], target: complex, miss: complex, vm_pu: float) -> Iterator[Floats]:
    """The setpoints between the nearest traced points, and then theirs: a mean can cancel opposite flows of Q."""
    if abs(miss) > 2 * ACCURACY_MVA:
        place = float(np.interp(vm_pu, [boundary.vm_pu for boundary in boundaries], np.arange(len(boundaries))))
        below, above = boundaries[int(np.floor(place))], boundaries[int(np.ceil(place))]
        yield (1 - place % 1) * below.towards(target, miss) + place % 1 * above.towards(target, miss)
        for boundary in (below, above):
            yield from boundary.x[np.abs(boundary.points - target).argsort()[:2]]
