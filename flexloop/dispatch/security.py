"""The limits after outages. Each outage is a further case on the same moves, linearised in its own AC state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.case import Case
from flexloop.dispatch.highs import Model
from flexloop.dispatch.limits import BROKEN, CaseLimits, LimitRows
from flexloop.dispatch.outage_cases import OutageCases
from flexloop.dispatch.problem import Problem
from flexloop.grid.outages import UNLIMITED, Screening
from flexloop.grid.powerflow import Flow

OUTAGE_ACCURACY = 0.1  # in tolerances
_NEAR = 5.0  # tolerances
_AT_ONCE = 64


class _State(NamedTuple):
    injection: Complexes
    flow: Flow


class Contingencies:
    """Follows the outages from one linearisation to the next. It leaves out those that begin `within` no limit.

    An outage after which the grid collapses stays linearised where it last did not, or else at less exchange. If there
    is no such state, no dispatch can help, and the outage is left out too.
    """

    def __init__(self, problem: Problem, flow: Flow, injection: Complexes, within: float = np.inf) -> None:
        self._screening = screening = problem.screen(flow)
        self._states: dict[int, _State] = {}
        if screening:
            for k in np.flatnonzero(screening.collapsed | (screening.excess > -within).any(axis=1)).tolist():
                if state := (injection, after) if (after := screening.flows[k]) else problem.solvable(k):
                    self._states[k] = _State(*state)
        self._limits = [problem.limits_after(k) for k in self._states]
        self.rows = LimitRows(at_once=_AT_ONCE)
        self.forecast = np.empty((0, 0))  # each monitored quantity's excess after each outage, by the last program

    def __len__(self) -> int:
        return len(self._states)

    def cases(self, base: Case) -> OutageCases:
        pairs = zip(self._states.values(), self._limits, strict=True)
        return OutageCases([Case(one.flow, one.injection, base.moves, *limits, base.steps) for one, limits in pairs])

    def follow(self, problem: Problem, flow: Flow, injection: Complexes) -> bool:
        """Solves all outages at a new state. Says whether the last program was right about them."""
        if not self._states:
            return True
        self._screening = screening = problem.screen(flow)
        assert screening
        self._states |= {k: _State(injection, after) for k in self._states if (after := screening.flows[k])}
        excess = screening.excess[list(self._states)]
        matters = (excess > OUTAGE_ACCURACY) | (self.forecast > -BROKEN)
        return not self._collapses(screening) and bool((abs(excess - self.forecast)[matters] <= OUTAGE_ACCURACY).all())

    def _collapses(self, screening: Screening) -> int:
        return int(screening.collapsed[list(self._states)].sum())

    @property
    def excess(self) -> float:
        """Over the worst limit after any outage, in tolerances."""
        return self._screening.worst_excess if self._screening else -np.inf

    @property
    def total_excess(self) -> float:
        if not (screening := self._screening):
            return 0.0
        return float(np.maximum(screening.excess - OUTAGE_ACCURACY, 0).sum()) + UNLIMITED * self._collapses(screening)


def keep_secure(model: Model, base: Case, contingencies: Contingencies, penalty: float) -> Callable[[Floats], bool]:
    """The limits after each outage. A limit first gets a row for its worst outage, which relieves most others."""
    cases, shape = contingencies.cases(base), (len(contingencies), len(base.ceiling))
    limits = CaseLimits(model, cases, contingencies.rows, penalty)

    def extend(phasors: Complexes, allowed: Floats, broken: float) -> bool:
        magnitude, allowed = np.abs(phasors), allowed.reshape(shape)
        excess = contingencies.forecast = np.maximum(magnitude - cases.ceiling, cases.floor - magnitude).reshape(shape)
        worst: Ints = (excess - allowed).argmax(axis=0)
        # A limit that cannot be kept after one outage is not relieved for the others.
        chosen = (np.arange(len(excess))[:, None] == worst) | (allowed > BROKEN).any(axis=0)
        return limits.extend(phasors, np.where(chosen, allowed, np.inf).ravel(), broken)

    extend(cases.phasors, np.zeros(shape), -_NEAR)
    return lambda values: extend(cases.forecast(values), limits.allowed(values), BROKEN)
