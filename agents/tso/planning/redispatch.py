"""The machines and the cost curves of a problem."""

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.plants import Orders, Redispatch
from flexloop.dispatch.problem import Problem
from flexloop.grid.machines import Machines
from flexloop.grid.opf_costs import CostCurves
from flexloop.grid.units import Units


def orders_of(machines: Machines, injection: Complexes, place: Ints) -> Orders:
    """`injection` is that of all units, and `place` has their positions among the resources, or -1."""
    return Orders(np.append(place, -1)[machines.unit], machines.ordered(injection))


def redispatch_of(problem: Problem, curves: CostCurves, units: Units, place: Ints, energy_price: float) -> Redispatch:
    """For the curves of those whose power the plan can change. A slack's schedule is what it gives at the baselines."""
    machines, resources = problem.topology.network.machines, problem.resources
    assert resources.orders
    machine = np.array([machines.position.get(name, -1) for name in curves.names], np.int64)
    resource = np.append(place, -1)[[units.position.get(name, -1) for name in curves.names]]
    is_shared = np.pad(machines.share, [(0, 1), (0, 0)])[machine, curves.axis] != 0
    kept = is_shared | (resource >= 0)
    curves, machine, resource, is_shared = curves.take(kept), machine[kept], resource[kept], is_shared[kept]
    none = np.zeros((2, len(curves)))
    powers = Redispatch(curves, machine, resource, none[0], none, none).powers
    schedule = powers(resources.baseline, _scheduled(problem))
    low, high = (powers(end, resources.orders.at(end)) for end in (resources.low, resources.high))
    far = np.abs(resources.high - resources.low).sum() + np.abs(problem.background).sum()
    low = np.where(is_shared, np.maximum(powers(resources.low, machines.low), schedule - far), low)
    high = np.where(is_shared, np.minimum(powers(resources.high, machines.high), schedule + far), high)
    reach = np.maximum([schedule - low, high - schedule], 0)
    return Redispatch.at_cost(curves, machine, resource, schedule, reach, energy_price)


def _scheduled(problem: Problem) -> Floats:
    """Where the grid collapses at the baselines, the slacks count from what is nearest to nothing."""
    machines, resources = problem.topology.network.machines, problem.resources
    assert resources.orders
    if point := problem.starting_at(resources.baseline).point:
        return point.machines
    ordered = resources.orders.at(resources.baseline)
    return np.where(machines.share != 0, np.clip(ordered, machines.low, machines.high), ordered)
