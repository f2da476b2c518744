"""Staying close to the last plan, where setpoints arrive one by one.

Many plans cost nearly the same, so the optimum can jump. The grid passes through mixtures of the old plan and the new,
and those of plans far apart break limits.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from flexloop.agents.tso.planning.setpoints import SHORT_MVA
from flexloop.dispatch.highs import SolverError
from flexloop.dispatch.problem import Plan, Planner, Problem

_NEAR = 0.05  # of each resource's range
_EXTRA_COST = 0.005  # the share of the cost that staying near may add, besides the price of `SHORT_MVA`


@dataclass(frozen=True)
class NearLastPlan:
    """`moves` has the last plan's, from the baselines and by resource."""

    planner: Planner
    moves: Mapping[str, tuple[float, float]]

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        best, resources = self.planner(problem, deadline), problem.resources
        last = resources.clip(resources.baseline + [complex(*self.moves.get(name, (0, 0))) for name in resources.names])
        low, high = (resources.clip(last + side * _NEAR * (resources.high - resources.low)) for side in (-1, 1))
        narrowed, setting = replace(resources, low=low, high=high), best.point.setting
        if best.cut_short or not best.linearisations or np.allclose(narrowed.clip(best.injection), best.injection):
            return best
        if own := problem.controls:
            low, high = np.where(own.controls.stepped, setting, [own.low, own.high])
            own = replace(own, low=low, high=high)
        try:
            near = self.planner(replace(problem, resources=narrowed, controls=own).starting_at(last, setting), deadline)
        except SolverError:
            return best
        near = replace(near, problem=problem)
        chosen = near if _is_as_good(near, best) else best
        return replace(chosen, linearisations=best.linearisations + near.linearisations, marginal=best.marginal)


def _is_as_good(near: Plan, best: Plan) -> bool:
    resources, power = best.problem.resources, near.injection
    points = np.column_stack([power.real, power.imag, np.abs(near.point.flow.voltage[resources.node])])
    return bool(
        not near.cut_short
        and near.cost <= best.cost + _EXTRA_COST * best.turnover + SHORT_MVA * resources.lowest_price.real
        and (near.worst <= np.maximum(best.worst, 0) + best.problem.limits.accuracy).all()
        and all((rows @ [*points[k], -1] < SHORT_MVA).all() for k, rows in resources.halfspaces.items())
    )
