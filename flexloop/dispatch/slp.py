"""The planner that all others wrap: successive linear programs, each checked in the controller's own AC model."""

from dataclasses import dataclass, replace

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.highs import Model, SolverError, SolverTimeoutError
from flexloop.dispatch.limits import ACCURACY, OUTAGE_ACCURACY, OperatingPoint
from flexloop.dispatch.problem import OwnControls, Plan, Problem
from flexloop.dispatch.program import Program, Solution
from flexloop.dispatch.security import Contingencies
from flexloop.grid.sensitivities import losses_mw, magnitudes

MAX_LINEARISATIONS = 15
_SCREENED = 1, 3  # linearisations after which all outages are solved, besides the last
_SHRINK = 0.35
_LENIENT = 0.01
_COST_ACCURACY = 5e-4  # share of the cost by which the program may be wrong about the losses


@dataclass(frozen=True)
class Slp:
    """The cheapest dispatch within the limits, or else the one that breaks them least. Taps and shunts stay."""

    model: Model

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        if idle := _idle(problem):
            return idle
        if not (start := problem.solvable()):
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

    def _iterate(self, problem: Problem, injection: Complexes, point: OperatingPoint, deadline: float) -> Plan:
        program, outages = Program(problem, self.model), Contingencies(problem, injection, point)
        trust, plans = _TrustRegions(problem, point.setting), list[Plan]()
        for count in range(1, MAX_LINEARISATIONS + 1):
            try:
                solution = program.solve(injection, point, *trust.around(injection, point.setting), outages, deadline)
            except SolverError as error:
                if not plans:
                    raise
                late = isinstance(error, SolverTimeoutError)
                return replace(_best(plans), linearisations=count, cut_short="time limit" if late else None)
            move = solution.injection - injection, solution.setting - point.setting
            if (reached := problem.solve(solution.injection, solution.setting, point)) is None:
                trust.halve(*move)
                continue
            trust.record(*move)
            plans.append(plan := Plan(problem, injection := solution.injection, point := reached, count))
            holds = outages.follow(injection, point) and _was_right(solution, plan)
            # The first moves are the large ones, which bring other outages near.
            if (holds or count in _SCREENED) and outages.screen(injection, point, is_final=holds):
                holds = False
            plans = [plan] if holds else plans
            if holds or self.model.timed_out:
                break
        if not plans:
            raise SolverError("No dispatch was found for which the power flow converges.")
        best = _best(plans)
        best = replace(best, linearisations=count, cut_short="time limit" if self.model.timed_out else None)
        return replace(best, marginal=program.marginal(deadline))


def _best(plans: list[Plan]) -> Plan:
    return min(plans, key=lambda plan: plan.cost + plan.penalty) if plans[1:] else plans[0]


def _idle(problem: Problem) -> Plan | None:
    """No dispatch at all, if the HV grid and every DSO can live with that, and no losses are to be saved."""
    resources, able = problem.resources, len(problem.resources.node) or problem.controls
    if (able and problem.loss_price) or not (
        point := problem.solve(resources.baseline, problem.setting, problem.point)
    ):
        return None
    vm_pu = np.abs(point.flow.voltage[resources.node])
    bearable = (bid.bears_baseline(vm_pu[k]) for k, bid in resources.bids.items())
    if able and not (problem.limits.hold(point) and all(bearable)):
        return None
    return Plan(problem, resources.baseline, point, 0, marginal=np.zeros(point.flow.network.size, np.complex128))


def _was_right(solution: Solution, plan: Plan) -> bool:
    """Whether the program predicted the limits that matter, the voltages that regions saw, and the losses."""
    problem, flow = plan.problem, plan.point.flow
    resources, magnitude, (floor, ceiling) = problem.resources, magnitudes(flow), problem.limits.bounds[:, 0]
    error = np.abs(magnitude - solution.predicted)
    matters = solution.binding | (np.maximum(floor - magnitude, magnitude - ceiling) > ACCURACY)
    has_region = np.zeros(flow.network.size, np.bool_)
    has_region[resources.node[resources.with_region]] = True
    at_regions = np.flatnonzero(has_region[flow.network.monitored.nodes])
    if (error[matters] > 0.8 * ACCURACY).any() or (error[at_regions] > 2 * ACCURACY).any():
        return False
    if problem.controls and (np.abs(problem.controls.q_excess(flow) - solution.q_excess) > ACCURACY).any():
        return False
    missed_mw = problem.loss_price and abs(losses_mw(flow.network, flow.voltage) - solution.losses_mw)
    return not missed_mw or problem.loss_price * missed_mw <= _COST_ACCURACY * plan.cost


class _TrustRegion:
    """A move limit for each P and Q. It shrinks only for those that swing to and fro, which ends any cycle."""

    def __init__(self, low: Complexes, high: Complexes) -> None:
        self._low, self._high = low, high
        self._radius = np.full(2 * len(low), np.inf)
        self._last = np.zeros(2 * len(low))

    def around(self, injection: Complexes) -> tuple[Complexes, Complexes]:
        centre = injection.view(np.float64)
        low, high = self._low.view(np.float64), self._high.view(np.float64)
        corners = np.clip([centre - self._radius, centre + self._radius], low, high).view(np.complex128)
        return corners[0], corners[1]

    def record(self, move: Complexes) -> None:
        step = move.view(np.float64)
        swings = (step * self._last < 0) & (np.abs(step) > 0.2 * np.minimum(self._radius, np.abs(self._last)))
        self._radius[swings] = _SHRINK * np.abs(step[swings])
        self._last = np.where(np.abs(step) > 1e-6, step, self._last)

    def halve(self, move: Complexes) -> None:
        self._radius = np.minimum(self._radius, 0.5 * np.abs(move).max())


class _TrustRegions:
    """One for the resources, and one for the voltage setpoints. It holds taps and shunts where they are."""

    def __init__(self, problem: Problem, setting: Floats) -> None:
        self._own, self._powers = problem.controls, _TrustRegion(problem.resources.low, problem.resources.high)
        own = problem.controls
        bounds = np.where(own.controls.stepped, setting, [own.low, own.high]) if own else np.empty((2, 0))
        self._settings = _TrustRegion(*bounds.astype(np.complex128))

    def around(self, injection: Complexes, setting: Floats) -> tuple[Complexes, Complexes, OwnControls | None]:
        low, high = self._settings.around(setting.astype(np.complex128))
        return *self._powers.around(injection), self._own and replace(self._own, low=low.real, high=high.real)

    def record(self, move: Complexes, change: Floats) -> None:
        self._powers.record(move)
        self._settings.record(change.astype(np.complex128))

    def halve(self, move: Complexes, change: Floats) -> None:
        if move.any():
            self._powers.halve(move)
        if change.any():
            self._settings.halve(change.astype(np.complex128))
