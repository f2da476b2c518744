"""The limits after outages, for a preventive SCOPF. Each outage is a case of its own, on the same moves."""

from collections.abc import Callable

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.case import Case
from flexloop.dispatch.grid_limits import BROKEN, NEAR, CaseLimits, LimitRows
from flexloop.dispatch.highs import Model
from flexloop.dispatch.limits import OUTAGE_ACCURACY, OperatingPoint
from flexloop.dispatch.outage_cases import OutageCases
from flexloop.dispatch.problem import Problem
from flexloop.grid.powerflow import Flow

_AT_ONCE = 64


class Contingencies:
    """Follows the outages from one linearisation to the next. With `only_near`, those that begin far from every limit
    are left out.

    An outage after which the grid collapses stays linearised where it last did not, or else at less exchange. If there
    is no such state, no dispatch can help, and the outage is left out too.
    """

    def __init__(self, problem: Problem, injection: Complexes, point: OperatingPoint, only_near: bool = False) -> None:
        self._limits, self._states = problem.limits, dict[int, tuple[Complexes, Flow]]()  # by case
        near = self._limits.worst(point) > -2 * NEAR if only_near else np.ones(len(point.flows), np.bool_)
        for case in (1 + np.flatnonzero(near[1:])).tolist():
            start = problem.solvable(case) if point.collapsed[case] else (injection, point)
            if start and (flow := start[1].flows[case]):
                self._states[case] = start[0], flow
        self.rows = LimitRows(at_once=_AT_ONCE)
        self.predicted = np.empty((0, 0))  # each monitored quantity's excess after each outage, by the last program

    def __len__(self) -> int:
        return len(self._states)

    def cases(self, base: Case) -> OutageCases:
        (floor, ceiling), states = self._limits.bounds, self._states.items()
        return OutageCases([Case(flow, at, base.moves, floor[k], ceiling[k], base.steps) for k, (at, flow) in states])

    def follow(self, injection: Complexes, point: OperatingPoint) -> bool:
        """Moves on to a new state. Says whether the last program was right about the outages."""
        if not (cases := list(self._states)):
            return True
        self._states |= {case: (injection, flow) for case in cases if (flow := point.flows[case])}
        excess = self._limits.excess(point)[cases]
        matters = (excess > OUTAGE_ACCURACY) | (self.predicted > -BROKEN)
        return not (point.collapsed[cases].any() or (abs(excess - self.predicted)[matters] > OUTAGE_ACCURACY).any())


def keep_secure(model: Model, base: Case, contingencies: Contingencies, penalty: float) -> Callable[[Floats], bool]:
    """The limits after each outage. A limit first gets a row for its worst outage, which relieves most others."""
    cases, shape = contingencies.cases(base), (len(contingencies), len(base.ceiling))
    limits = CaseLimits(model, cases, contingencies.rows, penalty)

    def extend(phasors: Complexes, allowed: Floats, broken: float) -> bool:
        magnitude, allowed = np.abs(phasors), allowed.reshape(shape)
        excess = contingencies.predicted = np.maximum(magnitude - cases.ceiling, cases.floor - magnitude).reshape(shape)
        worst: Ints = (excess - allowed).argmax(axis=0)
        # A limit that cannot be kept after one outage is not relieved for the others.
        chosen = (np.arange(len(excess))[:, None] == worst) | (allowed > BROKEN).any(axis=0)
        return limits.extend(phasors, np.where(chosen, allowed, np.inf).ravel(), broken)

    extend(cases.phasors, np.zeros(shape), -NEAR)
    return lambda values: extend(cases.predict(values), limits.allowed(values), BROKEN)
