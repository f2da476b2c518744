"""Successive linear programs, each checked in the controller's own AC model."""

import time
from dataclasses import replace

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.highs import Model, SolverError, SolverTimeoutError
from flexloop.dispatch.limits import LIMIT_PENALTY
from flexloop.dispatch.problem import OUTAGE_PENALTY, OwnControls, Plan, Problem
from flexloop.dispatch.program import Program, Solution
from flexloop.dispatch.security import OUTAGE_ACCURACY, Contingencies
from flexloop.grid.powerflow import Flow

ACCURACY = 0.05  # in tolerances: 0.00005 pu, or 0.025 % of loading
MAX_LINEARISATIONS = 15
_SHRINK = 0.35
_LENIENT = 0.01
_NEAR = 0.05  # of each resource's range
_EXTRA_COST, _SMALL_MW = 0.005, 0.03  # what staying near may cost: a share, and the price of so much curtailment


def optimise(problem: Problem, injection: Complexes, flow: Flow | None, model: Model, seconds: float) -> Plan:
    """The cheapest dispatch within the limits, or else the one that breaks them least, starting from a state.

    Taps and shunts stay at the problem's setting. Raises SolverError if there is no dispatch to give.
    """
    deadline = time.perf_counter() + seconds
    if not (start := (injection, flow) if flow else problem.solvable()):
        raise SolverError("The power flow does not converge, even with all flexibility used.")
    plan = _iterate(problem, *start, model, deadline)
    if plan.timed_out or plan.excess <= ACCURACY or plan.outage_excess <= OUTAGE_ACCURACY:
        return plan
    # Many outages that cannot be secured can together outweigh a limit of the grid as it is.
    lenient = replace(problem.at(plan.setting), outage_penalty=_LENIENT * problem.outage_penalty)
    try:
        second = _iterate(lenient, plan.injection, plan.flow, model, deadline)
    except SolverError:
        return plan
    chosen = second if second.excess < plan.excess - ACCURACY else plan
    return replace(chosen, linearisations=plan.linearisations + second.linearisations)


def _iterate(problem: Problem, injection: Complexes, flow: Flow, model: Model, deadline: float) -> Plan:
    program, trust, outages = Program(problem, model), _TrustRegions(problem), Contingencies(problem, flow, injection)
    best, least = None, np.inf
    for count in range(1, MAX_LINEARISATIONS + 1):
        low, high, own = trust.around(injection, problem.controls)
        try:
            solution = program.solve(flow, injection, low, high, deadline, outages, own)
        except SolverError as error:
            if best is None:
                raise
            return replace(best, linearisations=count, timed_out=isinstance(error, SolverTimeoutError))
        moved, move = problem.at(solution.setting), (solution.injection - injection, solution.setting - problem.setting)
        if (reached := moved.flow(solution.injection, flow)) is None:
            trust.halve(*move)
            continue
        trust.record(*move)
        problem, injection, flow = moved, solution.injection, reached
        plan, holds = _checked(problem, solution, flow, outages, count)
        if holds:
            return replace(plan, marginal=program.marginal(deadline))
        if (value := _merit(problem, plan)) < least:
            best, least = plan, value
        if solution.timed_out:
            break
    if best is None:
        raise SolverError("No dispatch was found for which the power flow converges.")
    return replace(best, linearisations=count, timed_out=model.timed_out, marginal=program.marginal(deadline))


def _checked(problem: Problem, solution: Solution, flow: Flow, outages: Contingencies, count: int) -> tuple[Plan, bool]:
    """A solution as the AC model sees it, and whether its program was right."""
    excess = problem.excess(flow)
    holds = outages.follow(problem, flow, solution.injection) and _forecast_holds(problem, solution, flow, excess)
    broken = np.maximum(excess - ACCURACY, 0).sum()
    if problem.controls:
        beyond = np.maximum(problem.controls.q_excess(flow), 0)
        holds &= bool((np.abs(beyond - solution.q_excess) <= ACCURACY).all())
        broken += np.maximum(beyond - ACCURACY, 0).sum()
    return Plan(
        injection=solution.injection,
        flow=flow,
        excess=float(excess.max(initial=-np.inf)),
        binding=tuple(solution.binding.tolist()),
        linearisations=count,
        timed_out=solution.timed_out,
        setting=problem.setting,
        outage_excess=outages.excess,
        penalty=float(LIMIT_PENALTY * broken + OUTAGE_PENALTY * outages.total_excess),
    ), holds


def _merit(problem: Problem, plan: Plan) -> float:
    """The program's objective in the AC model."""
    moves = problem.controls.cost(plan.setting) if problem.controls else 0.0
    return (problem.resources.cost(plan.injection, plan.flow) + moves) / problem.resources.highest_price + plan.penalty


def stay_near(problem: Problem, best: Plan, last: Complexes, model: Model, seconds: float) -> Plan:
    """A plan close to the last one, if that is about as good as the best; or else the best.

    Many plans cost nearly the same, so the optimum can jump. Where setpoints arrive one by one, the grid passes
    through mixtures of the old plan and the new, and those of plans far apart break limits.
    """
    resources = problem.resources
    last, reach = resources.clip(last), _NEAR * (resources.high - resources.low)
    low, high = (resources.clip(last + side * reach) for side in (-1, 1))
    narrowed = replace(problem.at(best.setting), resources=replace(resources, low=low, high=high))
    if np.allclose(narrowed.resources.clip(best.injection), best.injection):
        return best
    try:
        near = optimise(narrowed, last, narrowed.flow(last, best.flow), model, seconds)
    except SolverError:
        return best
    vm_pu, power = np.abs(near.flow.voltage[resources.node]), near.injection
    outside = [
        rows[:, :3] @ [power[k].real, power[k].imag, vm_pu[k]] - rows[:, 3] for k, rows in resources.halfspaces.items()
    ]
    allowed = (1 + _EXTRA_COST) * resources.cost(best.injection, best.flow) + _SMALL_MW * resources.lowest_price
    holds = near.excess <= max(best.excess, 0) + ACCURACY and all((rows < _SMALL_MW).all() for rows in outside)
    holds &= near.outage_excess <= max(best.outage_excess, 0) + OUTAGE_ACCURACY
    chosen = near if holds and resources.cost(power, near.flow) <= allowed and not near.timed_out else best
    return replace(chosen, linearisations=best.linearisations + near.linearisations, marginal=best.marginal)


def _forecast_holds(problem: Problem, solution: Solution, flow: Flow, excess: Floats) -> bool:
    """Whether the linear model was right about the limits that matter, and about the voltages that regions saw."""
    monitored, resources = flow.network.monitored, problem.resources
    error = np.abs(np.abs(monitored.matrix @ flow.voltage) - solution.forecast)
    matters = excess > ACCURACY
    matters[solution.binding] = True
    has_region = np.zeros(flow.network.size, np.bool_)
    has_region[resources.node[resources.with_region]] = True
    at_regions = np.flatnonzero(has_region[monitored.nodes])
    return bool((error[matters] <= 0.8 * ACCURACY).all() and (error[at_regions] <= 2 * ACCURACY).all())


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

    def __init__(self, problem: Problem) -> None:
        self._powers, self._settings = _TrustRegion(problem.resources.low, problem.resources.high), None
        if own := problem.controls:
            low, high = np.where(own.controls.stepped, own.setting, [own.low, own.high]).astype(np.complex128)
            self._settings = _TrustRegion(low, high)

    def around(self, injection: Complexes, own: OwnControls | None) -> tuple[Complexes, Complexes, OwnControls | None]:
        if own and self._settings:
            low, high = self._settings.around(own.setting.astype(np.complex128))
            own = replace(own, low=low.real, high=high.real)
        return *self._powers.around(injection), own

    def record(self, move: Complexes, change: Floats) -> None:
        self._powers.record(move)
        if self._settings:
            self._settings.record(change.astype(np.complex128))

    def halve(self, move: Complexes, change: Floats) -> None:
        if move.any():
            self._powers.halve(move)
        if self._settings and change.any():
            self._settings.halve(change.astype(np.complex128))
