"""Keeping the limits of a grid at given port voltages, with the TSO's planner."""

from dataclasses import replace

import numpy as np

from flexloop.arrays import Complexes
from flexloop.dispatch.highs import Model, SolverError
from flexloop.dispatch.limits import ACCURACY, Limits, OperatingPoint
from flexloop.dispatch.problem import Problem
from flexloop.dispatch.resources import Resources
from flexloop.dispatch.slp import Slp
from flexloop.grid.prices import UnitPrices
from flexloop.grid.units import Capability
from flexloop.regions.meshed_grid import NO_CONTROLS, FedGrid


def within_limits(
    grid: FedGrid, capability: Capability, wanted: Complexes, prices: UnitPrices, limits: Limits, model: Model
) -> tuple[Complexes, float]:
    """The injections that keep the limits at the least cost from the wanted ones, or break them least.

    With them comes their excess, which is over 0 if they break one.
    """
    point = OperatingPoint(grid.topology, NO_CONTROLS, flow) if (flow := grid.solve(wanted)) else None
    if point and limits.hold(point):
        return wanted, 0.0
    own, network = np.flatnonzero((grid.unit_node >= 0) & (capability.high != capability.low)), grid.network
    movable = replace(capability, baseline=wanted).take(own)
    resources = Resources.of_units(grid.unit_node[own], movable, prices.take(own))
    background = grid.total(wanted) - network.gather(resources.node, resources.baseline)
    try:
        plan = Slp(model)(Problem(grid.topology, background, resources, limits, resources.baseline, point), np.inf)
    except SolverError:
        return wanted, np.inf
    injection = wanted.copy()
    injection[own] = movable.clip(plan.injection)
    return injection, float(plan.worst[0] - 2 * ACCURACY)
