"""The limits after outages, for a preventive SCOPF. Each outage is a case of its own, on the same moves."""

from collections.abc import Callable, Iterable

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.case import Case
from flexloop.dispatch.grid_limits import BROKEN, NEAR, CaseLimits, LimitRows
from flexloop.dispatch.highs import Model
from flexloop.dispatch.limits import OUTAGE_ACCURACY, OperatingPoint
from flexloop.dispatch.outage_cases import OutageCases
from flexloop.dispatch.problem import BINDS, Problem
from flexloop.grid.powerflow import Flow

_AT_ONCE = 64  # rows
_FEW = 100  # so many outages are watched in any case, as that costs less than a further linearisation


class Contingencies:
    """The outages that are watched from one linearisation to the next: the worst for each limit that is near.

    An outage after which the grid collapses stays linearised where it last did not, or else at less exchange. If there
    is no such state, no dispatch can help, and the outage is left out. The cures that the first state has are taken
    to relieve each limit by as much in any other.
    """

    def __init__(self, problem: Problem, injection: Complexes, point: OperatingPoint, at_least: int = _FEW) -> None:
        self._problem, self._limits, self._bounds = problem, problem.limits, problem.limits.at(point)
        self._states, self._seen = dict[int, tuple[Complexes, Flow]](), set[int]()  # by case
        self.rows = LimitRows(at_once=_AT_ONCE)
        self.needed = np.empty(0, np.int64)  # the keys of the rows that have had a price
        self.predicted = np.empty((0, 0))  # each monitored quantity's excess after each outage, by the last program
        if point.topology.outages and len(excess := self._limits.excess(point)[1:]):
            gravest = np.argsort(-excess.max(axis=1, initial=-np.inf), kind="stable")[:at_least]
            self._watch([*gravest, *_worst(excess), *np.flatnonzero(point.collapsed[1:])], injection, point)

    def _watch(self, outages: Iterable[int], injection: Complexes, point: OperatingPoint) -> bool:
        count = len(self._states)
        for case in sorted({int(k) + 1 for k in outages} - self._seen):
            start = self._problem.solvable(case) if point.collapsed[case] else (injection, point)
            if start and (flow := start[1].flows[case]):
                self._states[case] = start[0], flow
            self._seen.add(case)
        return len(self._states) > count

    def start_like(self, other: Problem, injection: Complexes, point: OperatingPoint) -> None:
        """Takes in the limits that bind at the other problem's start, as they would otherwise take passes to find."""
        assert other.point
        outage, quantity = np.nonzero(other.limits.excess(other.point)[1:] > -BINDS)
        self._watch(outage, injection, point)
        place, monitored = {case: k for k, case in enumerate(self._states)}, point.flow.network.monitored
        phasors = np.zeros((len(place), len(monitored.floor)), np.complex128)
        for case in place.keys() & set(outage + 1):
            flow = other.point.flows[case]
            assert flow
            phasors[place[case]] = monitored.at(flow.voltage)
        own = np.array([place.get(k + 1, -1) for k in outage.tolist()], np.int64)
        own, quantity = own[own >= 0], quantity[own >= 0]
        middle = self._bounds[:, list(place)].mean(axis=0)[own, quantity]
        phasors = phasors[own, quantity]
        self.rows.add(own * len(monitored.floor) + quantity, phasors, np.where(np.abs(phasors) > middle, 1.0, -1.0))

    def __len__(self) -> int:
        return len(self._states)

    def drop_idle_rows(self) -> None:
        """Most rows are near a limit without ever holding a plan back, and each takes time at every state."""
        if self.predicted.size:
            self.rows.keep(np.isin(self.rows.key, self.needed))

    def cases(self, base: Case) -> OutageCases:
        lost = np.array([self._problem.lost_resource(case) for case in self._states], np.int64)
        return OutageCases(base, list(self._states.values()), lost, *self._bounds[:, list(self._states)])

    def follow(self, injection: Complexes, point: OperatingPoint) -> bool:
        """Moves on to a new state. Says whether the last program was right about the outages that it had."""
        if not (cases := list(self._states)):
            return True
        flows, (floor, ceiling) = point.after(cases), self._bounds[:, cases]
        self._states |= {case: (injection, flow) for case, flow in zip(cases, flows, strict=True) if flow}
        excess = np.maximum(floor - (magnitude := point.magnitude_in(flows)), magnitude - ceiling)
        matters = (excess > OUTAGE_ACCURACY) | (self.predicted > -BROKEN)
        return all(flows) and not (abs(excess - self.predicted)[matters] > OUTAGE_ACCURACY).any()

    def screen(self, injection: Complexes, point: OperatingPoint, *, whole: bool) -> bool:
        """Solves all outages, and says whether more have to be watched. That is all that break a limit, if `whole`."""
        if len(self._seen) + 1 >= self._limits.rated.shape[1]:
            return False
        excess = self._limits.excess(point)[1:]
        broken = set(np.flatnonzero(point.collapsed[1:] | (excess > OUTAGE_ACCURACY).any(axis=1)).tolist())
        if not {k + 1 for k in broken} - self._seen:
            return False
        return self._watch([*_worst(excess), *(broken if whole else ())], injection, point)


def _worst(excess: Floats) -> list[int]:
    """The worst outage of each limit that is near."""
    return list(excess[:, excess.max(axis=0) > -NEAR].argmax(axis=0))


def keep_secure(
    model: Model, base: Case, contingencies: Contingencies, penalty: float
) -> tuple[Callable[[Floats], bool], CaseLimits]:
    """The limits after each outage. A limit first gets a row for its worst outage, which relieves most others."""
    contingencies.drop_idle_rows()
    cases, shape = contingencies.cases(base), (len(contingencies), len(base.ceiling))
    limits = CaseLimits(model, cases, contingencies.rows, penalty)

    def extend(phasors: Complexes, allowed: Floats, broken: float) -> bool:
        magnitude, allowed = np.abs(phasors), allowed.reshape(shape)
        excess = contingencies.predicted = np.maximum(magnitude - cases.ceiling, cases.floor - magnitude).reshape(shape)
        worst: Ints = (excess - allowed).argmax(axis=0)
        # A limit that cannot be kept after one outage is not relieved for the others.
        chosen = (np.arange(len(excess))[:, None] == worst) | ((allowed > BROKEN).any(axis=0) & (excess > BROKEN))
        return limits.extend(phasors, np.where(chosen, allowed, np.inf).ravel(), broken)

    extend(cases.phasors, np.zeros(shape), -NEAR)

    def add_broken(values: Floats) -> bool:
        added = extend(cases.predict(values), limits.allowed(values), BROKEN)
        if not added:  # the rows leave out small terms, and it is they that have shaped the solution
            contingencies.needed = np.union1d(contingencies.needed, limits.priced())
            by_rows = limits.by_rows(values).reshape(shape)
            contingencies.predicted = np.where(by_rows > -NEAR, by_rows, contingencies.predicted)
        return added

    return add_broken, limits
