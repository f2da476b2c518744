"""Taking the TSO's own controls back once the need has ended."""

from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Floats
from flexloop.dispatch.problem import Plan, Planner, Problem
from flexloop.dispatch.slp import idle


@dataclass(frozen=True)
class BackToRest:
    """For controls that have been moved. To save losses, a plan takes them as far as the limits allow.

    The grid would then need the next plan for that reason alone, and never be left to itself again.
    """

    planner: Planner

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        if not (problem.loss_price and problem.controls) or problem.must_act:
            return self.planner(problem, deadline)
        alone = idle(problem, problem.setting, deadline) or idle(problem, _rest(problem), deadline)
        return alone or self.planner(problem, deadline)


def _rest(problem: Problem) -> Floats:
    """As the net has them, and the automatic taps within their dead bands."""
    assert problem.controls
    controls, low, high = problem.controls.controls, problem.controls.low, problem.controls.high

    def bus_vm_pu(setting: Floats) -> Floats | None:
        point = problem.solve(problem.resources.baseline, setting, problem.point)
        return point.flow.network.bus_vm_pu(point.flow.voltage) if point else None

    start, automatic = controls.initial.copy(), list(controls.regulators)
    start[automatic] = problem.setting[automatic]
    return np.asarray(np.clip(controls.regulated(start, bus_vm_pu), low, high))
