"""Meeting a setpoint, with the traced outlines as a second starting point."""

from collections.abc import Sequence

import numpy as np

from flexloop._arrays import Floats
from flexloop.regions.operator import ACCURACY_MVA, Operator, Point, Ring


def deliver(operator: Operator, rings: Sequence[Ring], p_mw: float | None, q_mvar: float, vm_pu: float) -> Point:
    """The operating point that comes nearest to a setpoint within the grid's limits, with least curtailment.

    On a concave stretch the problem has local optima, and the way from the baseline can end in one that falls short
    of the outline. The search is then repeated from the outline itself.
    """
    first = operator.deliver(p_mw, q_mvar, vm_pu)
    target = complex(first.draw.real if p_mw is None else p_mw, q_mvar)
    miss = target - first.draw
    if p_mw is None or not rings or not abs(miss) > 2 * ACCURACY_MVA:
        return first
    second = operator.deliver(p_mw, q_mvar, vm_pu, _on_outline(rings, target, miss / abs(miss), vm_pu))
    return second if second.feasible and abs(target - second.draw) < abs(miss) else first


def _on_outline(rings: Sequence[Ring], target: complex, normal: complex, vm_pu: float) -> Floats:
    place = float(np.interp(vm_pu, [ring.vm_pu for ring in rings], np.arange(len(rings))))
    below, above = rings[int(np.floor(place))], rings[int(np.ceil(place))]
    return (1 - place % 1) * below.towards(target, normal) + place % 1 * above.towards(target, normal)
