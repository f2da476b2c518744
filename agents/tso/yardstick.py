"""What a plan will really cost, which decides whether a tap or a shunt is worth moving.

A region is a polygon inside the truth, and its edge of greatest export moves with the DSO's losses. The LP counts the
gap to the baseline as curtailment, though a DSO on that edge is asked for Q alone and curtails nothing. That does no
harm among plans at one voltage. But it outweighs all that a tap can save in Q, and after a move
the LP would buy Q to bring the voltage back up.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flexloop.agents.tso.flexibility import Flexibility
from flexloop.agents.tso.model import Situation
from flexloop.agents.tso.resources import AS_INJECTION
from flexloop.arrays import Complexes
from flexloop.dispatch.problem import Plan

_MOVED_MW = 1e-3


class EdgeYardstick:
    """In its `resources`, the DSOs that export all they have can do so without a gap."""

    def __init__(self, situation: Situation, regions: Mapping[str, Flexibility], plan: Plan) -> None:
        given = situation.problem.resources
        vm_pu, halfspaces, high = np.abs(plan.flow.voltage[given.node]), dict(given.halfspaces), given.high.copy()
        self._at_edge = {}
        for k, region in enumerate(regions[name] for name in situation.dsos):
            if not len(region.costs) and region.exports_all(vm_pu[k]):
                self._at_edge[k], high.real[k] = region, given.baseline.real[k]
            rows = region.with_edge_moved_out() if k in self._at_edge else region.halfspaces
            halfspaces[k] = np.concatenate([rows, region.cuts]) * AS_INJECTION
        self.resources = replace(given, high=high, halfspaces=halfspaces, pieces={})

    def cost(self, plan: Plan) -> float:
        return self.resources.cost(self._delivered(plan), plan.flow)

    def moves_only_q(self, plan: Plan) -> bool:
        return bool((np.abs((self._delivered(plan) - self.resources.baseline).real) < _MOVED_MW).all())

    def _delivered(self, plan: Plan) -> Complexes:
        injection, vm_pu = plan.injection.copy(), np.abs(plan.flow.voltage[self.resources.node])
        for k, region in self._at_edge.items():
            if region.is_near_baseline(-injection[k]) and region.is_uncurtailed(-injection[k], vm_pu[k]):
                injection.real[k] = self.resources.baseline.real[k]
        return injection
