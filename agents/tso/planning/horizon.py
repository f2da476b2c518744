"""Model predictive control (MPC): a program over the horizon moves the storages, and a plan follows them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from flexloop.dispatch.highs import Model, SolverError, SolverTimeoutError
from flexloop.dispatch.horizon import Period, Storages, plan_ahead
from flexloop.dispatch.problem import Plan, Planner, Problem
from flexloop.dispatch.resources import Resources
from flexloop.regions.mv_solver import ACCURACY_MVA

# Tolerances inside a limit at which a later interval aims, at most. Its boxes overrate what Q can do, and room that was
# not made in time cannot be made up for.
_RESERVE = 2.0


@dataclass(frozen=True)
class RollingHorizon:
    """`later` gives the problems of the intervals after one.

    The first plan leaves the storages on their schedule, so there is one to send whenever the time runs out.
    """

    planner: Planner
    model: Model
    storages: Storages
    later: Callable[[Problem], Iterable[Problem]]

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        plan, storages, node = self.planner(problem, deadline), self.storages, problem.resources.node
        if plan.cut_short:
            return plan
        convex = replace(plan.as_start(problem), resources=_around(plan, problem.resources), limits=plan.problem.limits)
        problems = [convex, *map(_with_reserve, self.later(plan.as_start(problem)))]
        if not problem.must_act:  # no storage is to be moved for the losses of a sound grid
            problems = [replace(one, loss_price=0.0) if _is_sound(one) else one for one in problems]
        periods = [Period.of(one, t, storages, node) for t, one in enumerate(problems)]
        try:
            now, prices = plan_ahead(periods, storages, self.model, deadline)
            if np.abs(moves_mw := -now.real[periods[0].storages]).max() < ACCURACY_MVA:
                return plan
            shift = np.zeros(len(node), np.complex128)
            np.subtract.at(shift, storages.owner, moves_mw * (1 + 1j * storages.q_per_mw))
            shift[storages.relieved] += now.real[periods[0].reliefs]
            moved = self.planner(replace(problem, resources=problem.resources.shifted(shift)), deadline)
        except SolverError as error:
            return replace(plan, cut_short="time limit" if isinstance(error, SolverTimeoutError) else "failed")
        count = plan.linearisations + 1 + moved.linearisations
        return replace(moved, storages_mw=moves_mw, marginal_ahead=prices, linearisations=count)


def _around(plan: Plan, resources: Resources) -> Resources:
    """An idle DSO may lie a hair outside its polygon. To mend that, the program would pay any price for voltage."""
    resources, vm_pu = resources.convex(), np.abs(plan.point.flow.voltage[resources.node])
    bids = {k: bid.taking_in(plan.injection.item(k), vm_pu.item(k)) for k, bid in resources.bids.items()}
    return replace(resources, bids=bids)


def _is_sound(problem: Problem) -> bool:
    at_baseline = problem.point and np.array_equal(problem.injection, problem.resources.baseline)
    return bool(at_baseline and problem.point and problem.limits.hold(problem.point))


def _with_reserve(problem: Problem) -> Problem:
    """It starts at the baseline. A limit that holds there gets no reserve, so a sound grid is left alone."""
    if not problem.point:
        return problem
    limits = problem.limits
    return replace(
        problem, limits=replace(limits, margin=limits.margin + limits.beyond(problem.point).clip(0, _RESERVE))
    )
