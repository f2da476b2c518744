"""Plans for plants that take only a few caps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from flexloop.arrays import Floats
from flexloop.dispatch.highs import SolverError
from flexloop.dispatch.problem import Plan, Planner, Problem
from flexloop.grid.steps import AT_STEP_MW

_MAX_ROUNDS = 6


@dataclass(frozen=True)
class InSteps:
    """`levels_mw` has what each such resource can give.

    Each round tries all at their next lower level. It then leaves the one that this costs most at its next higher
    level, for the others to make up.
    """

    planner: Planner
    levels_mw: Mapping[int, Floats]

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        loose = first = self.planner(problem, deadline)
        raised, plans, count = dict[int, float](), list[Plan](), 0
        for _ in range(_MAX_ROUNDS):
            p_mw, count = loose.injection.real, count + loose.linearisations
            below = {k: own[own <= p_mw[k] + AT_STEP_MW].max(initial=own[0]) for k, own in self.levels_mw.items()}
            k = max(below, key=lambda k: p_mw[k] - below[k])
            if p_mw[k] - below[k] <= AT_STEP_MW:
                plans.append(loose)
                break
            try:
                plans.append(self._pinned(loose, problem, below, deadline))
                count += plans[-1].linearisations
                raised[k] = self.levels_mw[k][self.levels_mw[k] > p_mw[k]].min(initial=self.levels_mw[k][-1])
                loose = self._pinned(loose, problem, raised, deadline)
            except SolverError:
                break
            if loose.cut_short or loose.cost + loose.penalty >= min(one.cost + one.penalty for one in plans):
                break
        best = min(plans or [first], key=lambda plan: plan.cost + plan.penalty)
        return replace(best, linearisations=count, marginal=first.marginal)

    def _pinned(self, start: Plan, problem: Problem, p_mw: Mapping[int, float], deadline: float) -> Plan:
        resources, own = problem.resources, list(p_mw)
        low, high, injection = resources.low.copy(), resources.high.copy(), start.injection.copy()
        low.real[own] = high.real[own] = injection.real[own] = np.array(list(p_mw.values()))
        pinned = replace(problem, resources=replace(resources, low=low, high=high), must_act=True)
        return self.planner(pinned.starting_at(injection, start.point.setting), deadline)
