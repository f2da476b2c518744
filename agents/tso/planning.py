"""The best plan for one interval's situation."""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flexloop.agents.tso.flexibility import Flexibility
from flexloop.agents.tso.model import Situation
from flexloop.agents.tso.yardstick import EdgeYardstick
from flexloop.arrays import Complexes
from flexloop.dispatch.highs import Model, SolverError
from flexloop.dispatch.optimise import ACCURACY, optimise, stay_near
from flexloop.dispatch.problem import Plan, Problem
from flexloop.dispatch.security import OUTAGE_ACCURACY
from flexloop.dispatch.stepping import take_steps


def best_plan(
    situation: Situation,
    regions: Mapping[str, Flexibility],
    solver: Model,
    seconds: float,
    *,
    firm: bool,
    last_moves: Complexes | None = None,
) -> Plan:
    """With `firm`, every DSO will be held to a P. It stays near `last_moves` where that costs little.

    Raises SolverError if there is no plan to give.
    """
    if idle := _baseline_plan(situation, regions):
        return idle
    problem, deadline = situation.problem, time.perf_counter() + seconds
    plan = optimise(problem, situation.injection, situation.flow, solver, seconds)
    if problem.controls and problem.controls.controls.stepped.any():
        plan = _with_steps(problem, plan, EdgeYardstick(situation, regions, plan), solver, deadline, firm=firm)
    if last_moves is None or plan.timed_out:
        return plan
    return stay_near(problem, plan, problem.resources.baseline + last_moves, solver, deadline - time.perf_counter())


def _with_steps(
    problem: Problem, plan: Plan, yardstick: EdgeYardstick, solver: Model, deadline: float, *, firm: bool
) -> Plan:
    """A plan that then needs no P is made again on the yardstick, to get only the Q that is really needed."""
    plan = take_steps(problem, plan, yardstick, solver, deadline - time.perf_counter())
    if firm or problem.resources.pieces or plan.timed_out or not yardstick.moves_only_q(plan):
        return plan
    problem = replace(problem.at(plan.setting), resources=yardstick.resources)
    try:
        again = optimise(problem, plan.injection, plan.flow, solver, deadline - time.perf_counter())
    except SolverError:
        return plan
    better = again.penalty <= plan.penalty and not again.timed_out and yardstick.cost(again) < yardstick.cost(plan)
    return replace(again if better else plan, linearisations=plan.linearisations + again.linearisations)


def _baseline_plan(situation: Situation, regions: Mapping[str, Flexibility]) -> Plan | None:
    """No dispatch at all, if the HV grid and every DSO can live with that."""
    problem = situation.problem
    baseline = problem.resources.baseline
    if (flow := problem.flow(baseline, situation.flow)) is None:
        return None
    excess = float(problem.excess(flow).max(initial=-np.inf))
    vm_pu = np.abs(flow.voltage[problem.resources.node])
    bearable = excess <= ACCURACY and all(
        regions[name].bears_baseline(vm_pu[k]) for k, name in enumerate(situation.dsos)
    )
    powerless = not (len(baseline) or problem.controls)
    if not (bearable or powerless) or (
        (outage_excess := problem.outage_excess(flow)) > OUTAGE_ACCURACY and not powerless
    ):
        return None
    free = np.zeros(flow.network.size, np.complex128)
    return Plan(baseline, flow, excess, (), 0, setting=problem.setting, outage_excess=outage_excess, marginal=free)
