"""When taps and shunts move: only where whole steps prove, in the AC model, to be worth their price."""

import time
from dataclasses import replace
from typing import Protocol

import numpy as np

from flexloop.dispatch.highs import Model, SolverError
from flexloop.dispatch.optimise import optimise
from flexloop.dispatch.problem import OwnControls, Plan, Problem, Resources
from flexloop.dispatch.program import Program, Solution
from flexloop.dispatch.security import Contingencies

_MAX_ROUNDS = 4
_NEAR = 10.0  # tolerances; an outage further from every limit has no say in the choice of steps
# A dead band, in shares of the dispatch's cost. Where much is curtailed, the best positions wander with every change
# of the wind, for savings that are large against a move's price and gone in the next interval.
_PER_STEP, _PER_ROUND = 0.0002, 0.001


class Yardstick(Protocol):
    """The resources on which steps are chosen, and the hourly cost by which the plans are then compared."""

    resources: Resources

    def cost(self, plan: Plan) -> float: ...


def take_steps(problem: Problem, plan: Plan, yardstick: Yardstick, model: Model, seconds: float) -> Plan:
    """`plan` is the best with the taps and shunts where they are. Gives that, or a better one in which they move."""
    deadline, count = time.perf_counter() + seconds, plan.linearisations
    for _ in range(_MAX_ROUNDS):
        try:
            if plan.timed_out or not (moved := _with_steps(problem.at(plan.setting), plan, yardstick, model, deadline)):
                break
        except SolverError:
            break
        plan, count = moved, count + 1 + moved.linearisations
    return replace(plan, linearisations=count)


def _with_steps(problem: Problem, plan: Plan, yardstick: Yardstick, model: Model, deadline: float) -> Plan | None:
    """One program chooses the positions, and the loop of LPs finds the dispatch that goes with them."""
    assert problem.controls
    own, unit = problem.controls, problem.resources.highest_price
    stepped, cost = own.controls.stepped, yardstick.cost(plan)

    def merit(one: Plan) -> float:
        return yardstick.cost(one) + own.cost(one.setting) + unit * one.penalty

    to_beat = merit(plan) - _PER_ROUND * cost
    if to_beat <= own.price[stepped & (own.low < own.high)].min(initial=np.inf):
        return None
    cutoff = np.inf if plan.penalty else to_beat / unit
    dearer = replace(own, price=own.price + _PER_STEP * cost * stepped, cutoff=cutoff)
    chosen = _choose(replace(problem, resources=yardstick.resources), plan, dearer, model, deadline)
    if chosen.objective > cutoff or np.array_equal(chosen.setting[stepped], plan.setting[stepped]):
        return None
    problem = problem.at(chosen.setting)
    start = problem.flow(chosen.injection, plan.flow)
    moved = optimise(problem, chosen.injection, start, model, deadline - time.perf_counter())
    return moved if merit(moved) < to_beat and not moved.timed_out else None


def _choose(problem: Problem, plan: Plan, own: OwnControls, model: Model, deadline: float) -> Solution:
    outages, resources = Contingencies(problem, plan.flow, plan.injection, _NEAR), problem.resources
    return Program(problem, model).solve(
        plan.flow, plan.injection, resources.low, resources.high, deadline, outages, own
    )
