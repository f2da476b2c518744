"""Meeting a setpoint, with the traced outlines as a second starting point."""

from collections.abc import Iterator, Sequence

import numpy as np

from flexloop.arrays import Floats
from flexloop.regions.mv_solver import ACCURACY_MVA, Boundary, MvSolver, Point


def deliver(solver: MvSolver, rings: Sequence[Boundary], p_mw: float | None, q_mvar: float, vm_pu: float) -> Point:
    """The operating point that comes nearest to a setpoint within the grid's limits, with least curtailment.

    On a concave stretch the problem has local optima, and the way from the baseline can end in one that falls short
    of the outline. The search is then repeated from the outline itself.
    """
    best = solver.deliver(p_mw, q_mvar, vm_pu)
    if p_mw is None or not rings or np.isnan(best.draw):
        return best
    target = complex(p_mw, q_mvar)
    for start in _on_outline(rings, target, target - best.draw, vm_pu):
        miss = abs(target - best.draw)
        if miss <= 2 * ACCURACY_MVA:
            break
        other = solver.deliver(p_mw, q_mvar, vm_pu, start)
        if other.feasible and abs(target - other.draw) < miss:
            best = other
    return best


def _on_outline(rings: Sequence[Boundary], target: complex, miss: complex, vm_pu: float) -> Iterator[Floats]:
    """The setpoints between the nearest traced points, and then theirs: a mean can cancel opposite flows of Q."""
    if abs(miss) > 2 * ACCURACY_MVA:
        place = float(np.interp(vm_pu, [ring.vm_pu for ring in rings], np.arange(len(rings))))
        below, above = rings[int(np.floor(place))], rings[int(np.ceil(place))]
        line = np.array([target]), np.array([miss])
        yield (1 - place % 1) * below.towards(*line)[0] + place % 1 * above.towards(*line)[0]
        for ring in (below, above):
            yield from ring.x[np.abs(ring.points - target).argsort()[:2]]
