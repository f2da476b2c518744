"""Plants that follow a curve unless they have a setpoint."""

from dataclasses import dataclass, replace

import numpy as np

from flexloop.dispatch.problem import Plan, Planner, Problem
from flexloop.regions.mv_solver import ACCURACY_MVA


@dataclass(frozen=True)
class OnCurves:
    """Such a plant is paid from where its curve would have it. So a plan that moves that P is made once more."""

    planner: Planner

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        plan, resources = self.planner(problem, deadline), problem.resources
        if not (resources.curves and plan.linearisations) or plan.cut_short:
            return plan
        baseline = resources.baseline.copy()
        baseline[resources.curves.unit] = resources.curves.at(np.abs(plan.point.flow.voltage))[0]
        if np.abs((baseline - resources.baseline).real).max() < ACCURACY_MVA:
            return plan
        again = self.planner(replace(problem, resources=replace(resources, baseline=baseline), must_act=True), deadline)
        return replace(plan if again.cut_short else again, linearisations=plan.linearisations + again.linearisations)
