"""When taps and shunts move: only where whole steps prove, in the AC model, to be worth their price."""

from dataclasses import dataclass, replace

import numpy as np

from flexloop.arrays import Floats
from flexloop.dispatch.highs import Model, SolverError, SolverTimeoutError
from flexloop.dispatch.problem import Plan, Planner, Problem
from flexloop.dispatch.program import Program
from flexloop.dispatch.security import Contingencies

_MAX_ROUNDS, _AT_ONCE = 8, 2  # a round moves each control by so many steps at most, as its effect is not linear
# What a step must save beyond its price, in shares of the cost. Where much is curtailed, the best positions wander with
# every change of the wind, for savings that are large against that price and gone in the next interval.
_DEAD_BAND, _BACK = 5e-4, 5e-3


@dataclass(frozen=True)
class WithTaps:
    """Moves the taps and shunts round by round, and has `planner` find the dispatch that goes with each setting.

    `ways` has the sign of each control's last move. A step back has the wider dead band, and `back_price` times the
    price. On a problem that does not `last`, they move only for a limit that cannot be kept otherwise.
    """

    planner: Planner
    model: Model
    ways: Floats
    back_price: float = 1.0
    lasts: bool = True

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        if not ((own := problem.controls) and (own.controls.stepped & (own.low < own.high)).any()):
            return self.planner(problem, deadline)
        convex = replace(problem, resources=problem.resources.convex())
        plan = self.planner(convex, deadline)
        for _ in range(_MAX_ROUNDS):
            try:
                if plan.cut_short or not (moved := self._round(plan, deadline)):
                    break
            except SolverError as error:
                plan = replace(plan, cut_short="time limit" if isinstance(error, SolverTimeoutError) else None)
                break
            plan = replace(moved, problem=convex, linearisations=plan.linearisations + 1 + moved.linearisations)
        if convex.resources is problem.resources or plan.cut_short:
            return plan
        whole = self.planner(plan.as_start(problem), deadline)
        return replace(whole, linearisations=plan.linearisations + whole.linearisations)

    def _round(self, plan: Plan, deadline: float) -> Plan | None:
        """A plan at other positions, if it is better by more than the dead band."""
        if not ((own := plan.problem.controls) and plan.linearisations and (self.lasts or plan.violated.any())):
            return None
        back = (self.ways == [[-1], [1]]) & own.controls.stepped
        price = np.where(back, self.back_price * own.price + _BACK * plan.turnover, own.price)
        dearer = replace(own, price=price + _DEAD_BAND * plan.turnover * own.controls.stepped)
        plan = replace(plan, problem=replace(plan.problem, controls=dearer))
        if not (chosen := self._choose(plan, deadline)):
            return None
        if (moved := self.planner(chosen, deadline)).cost + moved.penalty < plan.cost + plan.penalty:
            return moved
        return replace(plan, cut_short=moved.cut_short) if moved.cut_short else None

    def _choose(self, plan: Plan, deadline: float) -> Problem | None:
        """One program chooses the positions. None if it leaves them, or expects nothing of them."""
        problem, setting, cutoff = plan.as_start(plan.problem), plan.point.setting, plan.cost + plan.penalty
        own, resources = problem.controls, problem.resources
        assert own
        stepped = own.controls.stepped
        if plan.turnover + plan.penalty <= own.price[:, stepped].min():
            return None
        reach, cutoff = np.where(stepped, _AT_ONCE, np.inf), np.inf if plan.penalty else cutoff
        near = replace(own, low=np.maximum(own.low, setting - reach), high=np.minimum(own.high, setting + reach))
        outages = Contingencies(problem, plan.injection, plan.point, at_least=0)
        chosen = Program(problem, self.model).solve(
            plan.injection, plan.point, resources.low, resources.high, near, outages, deadline, cutoff
        )
        if chosen.objective > cutoff or (chosen.setting == setting)[stepped].all():
            return None
        moved = problem.starting_at(chosen.injection, chosen.setting)
        return moved if moved.point else None
