"""The planner that all others wrap: successive linear programs, each checked in the controller's own AC model."""

from dataclasses import dataclass, replace

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.curative import BindingCures
from flexloop.dispatch.cures import Curer
from flexloop.dispatch.highs import Model, SolverError, SolverTimeoutError
from flexloop.dispatch.limits import ACCURACY, OUTAGE_ACCURACY, OperatingPoint
from flexloop.dispatch.marginal import Marginal
from flexloop.dispatch.problem import LIMIT_PENALTY, Plan, Problem
from flexloop.dispatch.program import Program, Solution, watched_machines
from flexloop.dispatch.security import Contingencies
from flexloop.dispatch.trust import TrustRegions
from flexloop.grid.powerflow import COLLAPSED_PU
from flexloop.grid.sensitivities import magnitudes, paid_losses_mw

MAX_LINEARISATIONS = 60
_MAX_GUESSES = 10
_SCREENED = 1, 3  # linearisations after which all outages are solved, besides the last
_CURED = 3
_LENIENT = 0.01
_COST_ACCURACY = 5e-4  # share of the cost by which the program may be wrong about it


@dataclass(frozen=True)
class Slp:
    """The cheapest dispatch within the limits, or else the one that breaks them least. Taps and shunts stay."""

    model: Model

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        if plan := idle(problem, problem.setting, deadline):
            return plan
        if not (start := problem.solvable() or self._approach(problem, deadline)):
            raise SolverError("The power flow does not converge, even with all flexibility used.")
        plan = self._iterate(problem, *start, deadline)
        if plan.cut_short or plan.worst[0] <= ACCURACY or (plan.worst[1:] <= OUTAGE_ACCURACY).all():
            return plan
        # Many outages that cannot be secured can together outweigh a limit of the grid as it is.
        lenient = replace(problem, outage_penalty=_LENIENT * problem.outage_penalty)
        try:
            second = self._iterate(lenient, plan.injection, plan.point, deadline)
        except SolverError:
            return plan
        chosen = second if second.worst[0] < plan.worst[0] - ACCURACY else plan
        return replace(chosen, linearisations=plan.linearisations + second.linearisations)

    def _approach(self, problem: Problem, deadline: float) -> tuple[Complexes, OperatingPoint] | None:
        """Linearises where the power flow is not solved. The first program is much like a DC optimal power flow."""
        program, resources, injection = Program(problem, self.model), problem.resources, problem.resources.baseline
        point, trust = problem.guess(injection, problem.setting, None), TrustRegions(problem, problem.setting)
        for _ in range(_MAX_GUESSES):
            solution = program.solve(injection, point, *trust.around(injection, point.setting), None, deadline)
            trust.record(solution.injection - injection, solution.setting - point.setting)
            point = problem.guess(injection := resources.clip(solution.injection), solution.setting, solution.voltage)
            if solved := problem.solve(injection, point.setting, point):
                return injection, solved
            if (
                not COLLAPSED_PU
                < np.abs(point.flow.voltage).min()
                <= np.abs(point.flow.voltage).max()
                < 1 / COLLAPSED_PU
            ):
                break
        return None

    def _iterate(self, problem: Problem, injection: Complexes, point: OperatingPoint, deadline: float) -> Plan:
        point = point.with_cures(None)
        program, outages = Program(problem, self.model), Contingencies(problem, injection, point)
        cures = BindingCures(problem, injection, point, deadline) if problem.means else None
        trust, plans = TrustRegions(problem, point.setting), list[Plan]()
        for count in range(1, MAX_LINEARISATIONS + 1):
            try:
                limited = trust.around(injection, point.setting)
                solution = program.solve(injection, point, *limited, outages, deadline, cures=cures)
            except SolverError as error:
                if not plans:
                    raise
                late = isinstance(error, SolverTimeoutError)
                return replace(_best(plans, cures), linearisations=count, cut_short="time limit" if late else None)
            move = solution.injection - injection, solution.setting - point.setting
            if (reached := problem.solve(solution.injection, solution.setting, point)) is None:
                trust.narrow(*move)
                continue
            is_held_back = trust.record(*move)
            before = Plan(problem, injection, point, 0)
            plan = Plan(problem, injection := solution.injection, point := reached, count)
            holds = outages.follow(injection, point) and _was_right(solution, plan, before)
            holds = (not cures or cures.follow(solution.values, injection, point)) and holds
            holds = holds and not (is_held_back and _gain(before, plan) > _COST_ACCURACY * plan.turnover)
            if count > 1 and abs(before.cost - solution.objective) < _COST_ACCURACY * plan.turnover:
                trust.narrow(*move)  # nothing is left to gain, and short steps are predicted well
            # The first moves are the large ones, which bring other outages near.
            if (holds or count in _SCREENED) and outages.screen(injection, point, whole=count > 1 or holds):
                holds = False
            if (holds or count == 1) and cures and cures.screen():
                holds = False
            plans = [plan] if holds else [*plans, _light(plan)]
            if holds or self.model.timed_out:
                break
        if not plans:
            raise SolverError("No dispatch was found for which the power flow converges.")
        best = _best(plans, cures)
        best = replace(best, linearisations=count, cut_short="time limit" if self.model.timed_out else None)
        return replace(best, marginal=program.marginal(deadline))


def _gain(before: Plan, plan: Plan) -> float:
    """Without the outages, which have not all been solved."""
    penalty = LIMIT_PENALTY * plan.problem.resources.highest_price
    return before.cost - plan.cost + penalty * max(before.broken - plan.broken, 0.0) * (plan.broken > 0)


def _best(plans: list[Plan], cures: BindingCures | None) -> Plan:
    if cures:  # finding them takes too long for all
        plans = [replace(plan, point=cures.of(plan.injection, plan.point)) for plan in plans[-_CURED:]]
    return min(plans, key=lambda plan: plan.cost + _light(plan).penalty) if plans[1:] else plans[0]


def _light(plan: Plan) -> Plan:
    """Without its states after outages, which take a hundred MB on a large grid."""
    return replace(plan, point=replace(plan.point, _solved={}))


def idle(problem: Problem, setting: Floats, deadline: float) -> Plan | None:
    """No dispatch at all, if the HV grid can live with that, and every DSO at little cost."""
    resources, able = problem.resources, len(problem.resources.node) or problem.controls
    if (able and problem.must_act) or not (point := problem.solve(resources.baseline, setting, problem.point)):
        return None
    injection, vm_pu = resources.baseline.copy(), np.abs(point.flow.voltage[resources.node])
    for k, bid in resources.bids.items():
        if (released := bid.left_alone(vm_pu[k])) is None:
            return None
        injection[k] = released
    if (injection != resources.baseline).any() and not (point := problem.solve(injection, setting, point)):
        return None
    if able and not problem.limits.hold(point):
        return None
    if problem.means and not (point := Curer(problem, injection, point).is_curable(deadline)):
        return None
    return Plan(problem, injection, point, 0, marginal=Marginal(np.zeros(point.flow.network.size, np.complex128)))


def _was_right(solution: Solution, plan: Plan, before: Plan) -> bool:
    """Whether the program predicted the limits that matter, the voltages that regions saw, and the cost."""
    problem, flow = plan.problem, plan.point.flow
    resources, magnitude, (floor, ceiling) = problem.resources, magnitudes(flow), problem.limits.bounds[:, 0]
    error = np.abs(magnitude - solution.predicted)
    matters = solution.binding | (np.maximum(floor - magnitude, magnitude - ceiling) > ACCURACY)
    has_region = np.zeros(flow.network.size, np.bool_)
    has_region[resources.node[list(resources.bids)]] = True
    at_regions = np.flatnonzero(has_region[flow.network.monitored.nodes])
    if (error[matters] > 0.8 * ACCURACY).any() or (error[at_regions] > 2 * ACCURACY).any():
        return False
    if len(found := plan.point.machines):
        excess, tolerance = problem.limits.machine_excess(plan.point), flow.network.machines.tolerance
        error = np.abs(found - solution.machines) * watched_machines(problem) / tolerance
        if ((error > 0.8 * ACCURACY) & (excess + error > 0)).any():
            return False
    missed = problem.loss_price and problem.loss_price * abs(paid_losses_mw(flow) - solution.losses_mw)
    if costs := resources.redispatch:
        powers = costs.powers(plan.injection, found)
        missed += np.abs(costs.costs(powers) - costs.costs(costs.powers(plan.injection, solution.machines))).sum()
        # A chord is about half as long as the step that led to it.
        missed += costs.curves.square @ ((powers - costs.powers(before.injection, before.point.machines)) / 4) ** 2
    return not missed or bool(missed <= _COST_ACCURACY * plan.turnover)
