"""The variables that every case of an interval shares, and their cost: how far each resource leaves its baseline."""

from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.dispatch.highs import Model
from flexloop.dispatch.problem import Resources


@dataclass(frozen=True)
class Moves:
    """Each P and Q is its baseline plus a rise less a fall. The columns have a row for P and a row for Q."""

    resources: Resources
    rise: Ints
    fall: Ints

    def injection(self, values: Floats) -> Complexes:
        p, q = values[self.rise] - values[self.fall]
        return np.asarray(self.resources.baseline + p + 1j * q)


def add_moves(model: Model, resources: Resources, low: Complexes, high: Complexes) -> Moves:
    """low <= x <= high, at the cost price · |x - baseline|, in units of the highest price."""
    price = p_then_q(resources.price) / resources.highest_price
    least, most = p_then_q(low - resources.baseline), p_then_q(high - resources.baseline)
    rise = model.add_columns(price, np.maximum(least, 0), np.maximum(most, 0))
    fall = model.add_columns(price, np.maximum(-most, 0), np.maximum(-least, 0))
    return Moves(resources, rise.reshape(2, -1), fall.reshape(2, -1))


def p_then_q(power: Complexes) -> Floats:
    return np.concatenate([power.real, power.imag], axis=-1)
