"""The variables that every case of an interval shares, and their cost: how far each resource leaves its baseline."""

from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.highs import Model
from flexloop.dispatch.resources import Resources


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


def lift_move_limits(model: Model, moves: Moves) -> None:
    """Gives the free columns the resources' own bounds."""
    lower, upper = _bounds(moves.resources, moves.resources.low, moves.resources.high)
    place = moves.free - moves.rise.min(initial=model.columns)
    model.set_bounds(moves.free, lower[place], upper[place])


def _bounds(resources: Resources, low: Complexes, high: Complexes) -> tuple[Floats, Floats]:
    least, most = low - resources.baseline, high - resources.baseline
    lower = np.maximum(np.concatenate([least.real, least.imag, -most.real, -most.imag]), 0)
    return lower, np.maximum(np.concatenate([most.real, most.imag, -least.real, -least.imag]), 0)


def add_moves(model: Model, resources: Resources, low: Complexes, high: Complexes) -> Moves:
    """low <= x <= high, at the cost price · |x - baseline|, in units of the highest price."""
    price, (lower, upper) = resources.prices, _bounds(resources, low, high)
    costs = np.concatenate([price.rise, price.q, price.fall, price.q]) / resources.highest_price
    columns = model.add_columns(costs, lower, upper)
    (rise, fall), (kind, resource) = columns.reshape(2, 2, -1), upper.reshape(4, -1).nonzero()
    return Moves(resources, rise, fall, columns[upper != 0], resource, np.array([1, 1j, -1, -1j])[kind])
