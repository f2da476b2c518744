"""The variables that every case of an interval shares, and their cost: how far each resource leaves its baseline."""

from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.highs import Model
from flexloop.dispatch.problem import Resources


@dataclass(frozen=True)
class Moves:
    """Each P and Q is its baseline plus a rise less a fall. The columns have a row for P and a row for Q.

    `free` lists the columns that their bounds do not hold at 0. Each changes its `resource` by its `effect`: ±1 or ±j.
    """

    resources: Resources
    rise: Ints
    fall: Ints
    free: Ints
    resource: Ints
    effect: Complexes

    def injection(self, values: Floats) -> Complexes:
        injection = self.resources.baseline.astype(np.complex128)
        np.add.at(injection, self.resource, self.effect * values[self.free])
        return injection


def add_moves(model: Model, resources: Resources, low: Complexes, high: Complexes) -> Moves:
    """low <= x <= high, at the cost price · |x - baseline|, in units of the highest price."""
    price, least, most = resources.price, low - resources.baseline, high - resources.baseline
    lower = np.maximum(np.concatenate([least.real, least.imag, -most.real, -most.imag]), 0)
    upper = np.maximum(np.concatenate([most.real, most.imag, -least.real, -least.imag]), 0)
    costs = np.concatenate([price.real, price.imag, resources.fall, price.imag]) / resources.highest_price
    columns = model.add_columns(costs, lower, upper)
    (rise, fall), (kind, resource) = columns.reshape(2, 2, -1), upper.reshape(4, -1).nonzero()
    return Moves(resources, rise, fall, columns[upper != 0], resource, np.array([1, 1j, -1, -1j])[kind])
