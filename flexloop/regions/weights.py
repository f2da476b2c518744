"""The units' prices as the kernel takes them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from flexloop.arrays import Floats
from flexloop.grid.prices import UnitPrices

_FLAT_Q = 1e-3  # of a Mvar, against 1 for a MW
_LOSSES = 0.99  # of their price. Where curtailing costs just as much, it would otherwise be done for nothing.
_LEAST_Q = 1e-5  # of the cheapest MW; Q that is free would wander


@dataclass(frozen=True)
class Weights:
    """By variable, as shares of the highest price. So whatever the kernel ranks above 1 goes before every unit."""

    rise: Floats
    fall: Floats
    unit: float  # the highest price
    spread: float  # how many times the cheapest MW that is
    losses: float = 0.0

    @classmethod
    def of(cls, prices: UnitPrices) -> "Weights":
        if not len(prices.q):
            return flat(0)
        cheapest, unit = (
            min(prices.rise.min(), prices.fall.min()),
            np.max([prices.rise, prices.fall, prices.q], initial=prices.losses),
        )
        q = np.maximum(prices.q, _LEAST_Q * cheapest)
        rise, fall = (np.column_stack([p, q]).ravel() / unit for p in (prices.rise, prices.fall))
        return cls(rise, fall, float(unit), float(unit / cheapest), float(_LOSSES * prices.losses / unit))


@lru_cache(maxsize=64)
def flat(units: int) -> Weights:
    """For a grid without prices of its own."""
    weights = np.tile([1.0, _FLAT_Q], units)
    return Weights(weights, weights, 1.0, 1.0)
