"""Plans for resources that take time: a violation is ended by as many as can help, and the cheapest take over."""

from dataclasses import dataclass, replace

import numpy as np

from flexloop.dispatch.highs import SolverError
from flexloop.dispatch.problem import Plan, Planner, Problem

_BISECTIONS = 5
_WORTH_S = 1.0  # of a violation's time


@dataclass(frozen=True)
class InTime:
    """Says within what time a plan is reached. In a violation it gives the quickest plan that is as good."""

    planner: Planner

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        plan = self.planner(problem, deadline)
        if not (problem.resources.ramps and plan.linearisations):
            return plan
        best = replace(plan, within_s=problem.resources.seconds_for(problem.injection, plan.injection))
        if plan.cut_short or (problem.point and problem.limits.worst(problem.point)[0] <= 1):
            return best
        too_short_s, tried_s, count = 0.0, 0.0, plan.linearisations
        for _ in range(_BISECTIONS + 1):
            if best.within_s - too_short_s < _WORTH_S:
                break
            resources = problem.resources.within(problem.injection, tried_s)
            try:
                quick = self.planner(replace(problem, resources=resources), deadline)
            except SolverError:
                break
            count += quick.linearisations
            is_as_good = (quick.worst <= np.maximum(plan.worst, 0) + problem.limits.accuracy)[0]
            if is_as_good and quick.linearisations and not quick.cut_short:
                best = replace(quick, within_s=tried_s, is_hurried=True, marginal=plan.marginal)
            else:
                too_short_s = tried_s
            tried_s = (too_short_s + best.within_s) / 2
        return replace(best, linearisations=count)
