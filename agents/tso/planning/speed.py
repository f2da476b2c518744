"""Plans for resources that take time: a violation is ended by as many as can help, and the cheapest take over."""

from dataclasses import dataclass, replace

import numpy as np

from flexloop.agents.tso.planning.setpoints import SHORT_MVA
from flexloop.dispatch.halfspaces import HalfspaceRows
from flexloop.dispatch.highs import SolverError
from flexloop.dispatch.limits import ACCURACY, OperatingPoint
from flexloop.dispatch.problem import Plan, Planner, Problem

_BISECTIONS = 5
_WORTH_S = 1.0  # of a violation's time


@dataclass(frozen=True)
class InTime:
    """Says within what time a plan is reached. In a violation it gives the quickest plan that is as good.

    Taps move at once, so they wait where that would break a limit, unless one cannot be kept otherwise.
    """

    planner: Planner

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        if not problem.resources.ramps:
            return self.planner(problem, deadline)
        if (held := _with_taps_held(problem)) is problem:
            plan = self._timed(problem, deadline)
        else:
            plan, held = self._with_taps(problem, held, deadline)
        if plan.cut_short or not plan.linearisations:
            return plan
        if problem.point and problem.limits.worst(problem.point)[0] <= 1:
            return _along_limits(problem, problem.point, plan)
        return self._quickest(held, plan, deadline)

    def _with_taps(self, problem: Problem, held: Problem, deadline: float) -> tuple[Plan, Problem]:
        """The plan, and the one of the two problems that a quicker plan has to keep to."""
        # Each round of taps looks for all cures anew, so with cures the taps are tried only where they are needed.
        free = None if problem.means else self._timed(problem, deadline)
        if free and _taps_may_lead(problem, free):
            return free, held
        plan = self._timed(held, deadline)
        if not free and plan.linearisations and (plan.within_s < _WORTH_S or plan.violated.any()):
            free = self._timed(problem, deadline)
        if not (free and plan.linearisations):
            return plan, held
        count = plan.linearisations + free.linearisations
        if not free.cut_short and (_taps_may_lead(problem, free) or free.violated.sum() < plan.violated.sum()):
            return replace(free, linearisations=count), problem
        # The taps get another chance once the units have arrived.
        moved_mw = float(np.abs((plan.injection - problem.injection).real).max())
        return replace(plan, linearisations=count, is_hurried=moved_mw > SHORT_MVA and not problem.means), held

    def _timed(self, problem: Problem, deadline: float) -> Plan:
        plan = self.planner(problem, deadline)
        seconds = problem.resources.seconds_for(problem.injection, plan.injection)
        return replace(plan, within_s=seconds) if plan.linearisations else plan

    def _quickest(self, problem: Problem, plan: Plan, deadline: float) -> Plan:
        """Only the grid as it is counts here. The plan that follows sees to the outages."""
        best, too_short_s, tried_s, count = plan, 0.0, 0.0, plan.linearisations
        intact = problem.without_outages()
        for _ in range(_BISECTIONS + 1):
            if best.within_s - too_short_s < _WORTH_S:
                break
            resources = problem.resources.within(problem.injection, tried_s)
            if intact is not problem:  # none goes back from what the outages need
                resources = resources.between(problem.injection, plan.injection)
            try:
                quick = self.planner(replace(intact, resources=resources, must_act=True), deadline)
            except SolverError:
                break
            count += quick.linearisations
            if quick.worst[0] <= max(plan.worst[0], 0) + ACCURACY and not quick.cut_short:
                best = replace(quick, within_s=tried_s, is_hurried=True, marginal=plan.marginal)
            else:
                too_short_s = tried_s
            tried_s = (too_short_s + best.within_s) / 2
        if best is not plan and intact is not problem:
            point = problem.solve(best.injection, best.point.setting, best.point)
            best = replace(best, problem=problem, point=point) if point else plan
        return replace(best, linearisations=count)


def _along_limits(problem: Problem, start: OperatingPoint, plan: Plan) -> Plan:
    """Where a limit binds at both ends of the way, whoever is early or late breaks it. So all arrive together."""
    if plan.within_s < _WORTH_S or not (np.minimum(problem.limits.excess(start)[0], plan.excess[0]) > -1).any():
        return plan
    resources = problem.resources  # a DSO's units may be late on their way back, but a plant would hold up the others
    plants = replace(resources, ramps={k: one for k, one in resources.ramps.items() if k not in resources.bids})
    back_s = plants.seconds_for(plan.injection, problem.injection)
    return replace(plan, within_s=max(plan.within_s, back_s), evenly=True)


def _taps_may_lead(problem: Problem, plan: Plan) -> bool:
    """Whether they and Q take no limit further, the DSOs' too, while P is still where it was."""
    if plan.within_s < _WORTH_S or (plan.point.setting == problem.setting).all():
        return True
    early = problem.injection.real + 1j * plan.injection.imag
    if not (problem.point and (point := problem.solve(early, plan.point.setting, problem.point))):
        return False
    if problem.limits.worst(point)[0] > max(problem.limits.worst(problem.point)[0], 1):
        return False
    rows = HalfspaceRows(problem.resources)
    return rows.hold((problem.injection, problem.point.flow), (early, point.flow))


def _with_taps_held(problem: Problem) -> Problem:
    if not ((own := problem.controls) and own.controls.stepped.any()):
        return problem
    low, high = np.where(own.controls.stepped, problem.setting, [own.low, own.high])
    return replace(problem, controls=replace(own, low=low, high=high))
