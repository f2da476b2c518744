"""Model predictive control (MPC): a program over the horizon moves the storages, and a plan follows them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from flexloop.agents.tso.planning.setpoints import MOVED_MVA
from flexloop.arrays import Complexes
from flexloop.dispatch.highs import Model, SolverError, SolverTimeoutError
from flexloop.dispatch.horizon import Period, Storages, plan_ahead
from flexloop.dispatch.problem import Plan, Planner, Problem

_ROUNDS = 2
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
        convex = replace(plan.as_start(problem), resources=problem.resources.convex(), limits=plan.problem.limits)
        problems = [convex, *map(_with_reserve, () if plan.cut_short else self.later(plan.as_start(problem)))]
        periods = [Period.of(one, t, storages, node) for t, one in enumerate(problems)]
        marginal, moves_mw = None, np.zeros(len(storages.owner))
        try:
            for _ in range(0 if plan.cut_short else _ROUNDS):
                (now, *later), prices = plan_ahead(periods, storages, self.model, deadline)
                if np.abs(now.real[periods[0].storages] + moves_mw).max() < MOVED_MVA:
                    break
                marginal, moves_mw = prices if marginal is None else marginal, -now.real[periods[0].storages]
                shift = np.zeros(len(node), np.complex128)
                np.subtract.at(shift, storages.owner, moves_mw * (1 + 1j * storages.q_per_mw))
                shift[storages.relieved] += now.real[periods[0].reliefs]
                moved = self.planner(replace(problem, resources=problem.resources.shifted(shift)), deadline)
                count = plan.linearisations + 1 + moved.linearisations
                plan = replace(moved, storages_mw=moves_mw, marginal_ahead=marginal, linearisations=count)
                starts = zip(periods[1:], later, strict=False)
                periods = [_as_planned(periods[0], now, plan, shift), *(one.starting_at(at) for one, at in starts)]
        except SolverError as error:
            return replace(plan, cut_short="time limit" if isinstance(error, SolverTimeoutError) else "failed")
        return plan


def _with_reserve(problem: Problem) -> Problem:
    """It starts at the baseline. A limit that holds there gets no reserve, so a sound grid is left alone."""
    if not problem.point:
        return problem
    limits = problem.limits
    return replace(
        problem, limits=replace(limits, margin=limits.margin + limits.beyond(problem.point).clip(0, _RESERVE))
    )


def _as_planned(period: Period, solution: Complexes, plan: Plan, shift: Complexes) -> Period:
    """The present period at a plan. Q stays there, as one linear step would overrate what more of it can do."""
    injection, resources = np.append(plan.injection - shift, solution[len(shift) :]), period.problem.resources
    held = replace(
        resources, low=resources.low.real + 1j * injection.imag, high=resources.high.real + 1j * injection.imag
    )
    planned = replace(period.problem, resources=held, limits=plan.problem.limits, injection=injection, point=plan.point)
    return period._replace(problem=planned)
