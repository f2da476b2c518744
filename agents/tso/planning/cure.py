"""After a trip, the cure goes out first. The grid is made secure again once that has arrived."""

from dataclasses import dataclass, replace

import numpy as np

from flexloop.dispatch.cures import Curer
from flexloop.dispatch.limits import OUTAGE_ACCURACY, Cure
from flexloop.dispatch.problem import Plan, Planner, Problem

_BISECTIONS = 5


@dataclass(frozen=True)
class CureFirst:
    """Gives the quickest cure, if the overloads have a stated time and it ends them within that."""

    planner: Planner

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        if not (problem.means and problem.point):
            return self.planner(problem, deadline)
        curer, resources = Curer(problem, problem.injection, problem.point), problem.resources

        def within(seconds: float, allowed: float = OUTAGE_ACCURACY) -> Cure | None:
            cure = curer.find(0, deadline, seconds=seconds)
            return cure if cure and cure.worst <= allowed else None

        if not (np.isfinite(seconds := curer.seconds(0)) and (cure := within(seconds, 1))):
            return self.planner(problem, deadline)
        too_short_s = problem.means.delay_s.min(initial=seconds)
        for _ in range(_BISECTIONS * bool(resources.ramps)):
            if quicker := within(middle_s := (too_short_s + seconds) / 2):
                cure, seconds = quicker, middle_s
            else:
                too_short_s = middle_s
        if not (point := problem.solve(cure.injection, cure.setting, problem.point)):
            return self.planner(problem, deadline)
        delay_s = problem.means.delay_s[cure.injection != problem.injection].max(initial=0)
        plan = Plan(problem, cure.injection, point, 1, evenly=True, is_hurried=True, cure_s=seconds)
        return replace(plan, within_s=max(seconds - delay_s, 0)) if resources.ramps else plan
