"""Successive linear programs, each checked in the controller's own AC model."""

import time
from dataclasses import replace

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.highs import Model, SolverError, SolverTimeoutError
from flexloop.dispatch.limits import LIMIT_PENALTY
from flexloop.dispatch.problem import Plan, Problem
from flexloop.dispatch.program import Program, Solution
from flexloop.grid.powerflow import Flow

ACCURACY = 0.05  # in tolerances: 0.00005 pu, or 0.025 % of loading
MAX_LINEARISATIONS = 15
_SHRINK = 0.35
_NEAR = 0.05  # of each resource's range
_EXTRA_COST, _SMALL_MW = 0.005, 0.03  # what staying near may cost: a share, and the price of so much curtailment


def optimise(problem: Problem, injection: Complexes, flow: Flow | None, model: Model, seconds: float) -> Plan:
    """The cheapest dispatch within the limits, or else the one that breaks them least, starting from a state.

    Raises SolverError if there is no dispatch to give.
    """
    deadline, resources = time.perf_counter() + seconds, problem.resources
    if flow is None:
        injection, flow = _solvable_start(problem)
    program, trust = Program(problem, model), _TrustRegion(resources.low, resources.high)
    best, least = None, np.inf
    for count in range(1, MAX_LINEARISATIONS + 1):
        try:
            solution = program.solve(flow, injection, *trust.around(injection), deadline)
        except SolverError as error:
            if best is None:
                raise
            return replace(best, linearisations=count, timed_out=isinstance(error, SolverTimeoutError))
        reached = problem.flow(solution.injection, flow)
        if reached is None:
            trust.halve(solution.injection - injection)
            continue
        trust.record(solution.injection - injection)
        injection, flow, excess = solution.injection, reached, problem.excess(reached)
        binding = tuple(solution.binding.tolist())
        plan = Plan(injection, flow, float(excess.max(initial=-np.inf)), binding, count, solution.timed_out)
        if _forecast_holds(problem, solution, flow, excess):
            return plan
        penalty = LIMIT_PENALTY * np.maximum(excess - ACCURACY, 0).sum()
        merit = resources.cost(injection) / resources.highest_price + penalty
        if merit < least:
            best, least = plan, merit
        if solution.timed_out:
            break
    if best is None:
        raise SolverError("No dispatch was found for which the power flow converges.")
    return replace(best, linearisations=count, timed_out=model.timed_out)


def stay_near(problem: Problem, best: Plan, last: Complexes, model: Model, seconds: float) -> Plan:
    """A plan close to the last one, if that is about as good as the best; or else the best.

    Many plans cost nearly the same, so the optimum can jump. Where setpoints arrive one by one, the grid passes
    through mixtures of the old plan and the new, and those of plans far apart break limits.
    """
    resources = problem.resources
    last, reach = _clip(last, resources.low, resources.high), _NEAR * (resources.high - resources.low)
    low, high = (_clip(last + side * reach, resources.low, resources.high) for side in (-1, 1))
    if np.allclose(_clip(best.injection, low, high), best.injection):
        return best
    narrowed = replace(problem, resources=replace(resources, low=low, high=high))
    try:
        near = optimise(narrowed, last, problem.flow(last, best.flow), model, seconds)
    except SolverError:
        return best
    vm_pu, power = np.abs(near.flow.voltage[resources.node]), near.injection
    outside = [
        rows[:, :3] @ [power[k].real, power[k].imag, vm_pu[k]] - rows[:, 3] for k, rows in resources.halfspaces.items()
    ]
    allowed = (1 + _EXTRA_COST) * resources.cost(best.injection) + _SMALL_MW * resources.price.real.min()
    holds = near.excess <= max(best.excess, 0) + ACCURACY and all((rows < _SMALL_MW).all() for rows in outside)
    chosen = near if holds and resources.cost(power) <= allowed and not near.timed_out else best
    return replace(chosen, linearisations=best.linearisations + near.linearisations)


def _solvable_start(problem: Problem) -> tuple[Complexes, Flow]:
    """Where the grid has collapsed: the baseline, drawn ever nearer to no exchange at all."""
    resources = problem.resources
    for share in (1.0, 0.75, 0.5, 0.25, 0.0):
        injection = _clip(share * resources.baseline, resources.low, resources.high)
        if flow := problem.flow(injection):
            return injection, flow
    raise SolverError("The power flow does not converge, even with all flexibility used.")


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


def _clip(power: Complexes, low: Complexes, high: Complexes) -> Complexes:
    return np.clip(power.real, low.real, high.real) + 1j * np.clip(power.imag, low.imag, high.imag)
