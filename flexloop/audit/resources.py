"""What the central optimum may move in an interval, and what moving costs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flexloop.arrays import Bools, Complexes, Ints
from flexloop.audit.interval import Interval
from flexloop.audit.ownership import Ownership
from flexloop.grid.units import Capability
from flexloop.results.replay import Replay


class NoOptimumError(Exception):
    """Its text says why."""


@dataclass(frozen=True)
class Resources:
    """All units, as injections. Those that are not `movable` stay at their `recorded` power."""

    node: Ints  # -1 for those that take no part
    movable: Bools
    is_sgen: Bools
    recorded: Complexes
    capability: Capability
    price: Complexes  # per MWh (real) and per Mvarh (imaginary)

    @classmethod
    def of(cls, replay: Replay, ownership: Ownership, interval: Interval) -> "Resources":
        """A storage's power is bound to other intervals by its energy, and a device's capability is not known."""
        units = replay.units
        node = np.where(units.is_gen, -1, interval.unit_node)  # the case has the gens
        held = (np.array(units.table, str) == "storage") | interval.is_device
        movable = ownership.controllable & (node >= 0) & ~held
        price = unit_prices(replay, ownership)
        return cls(node, movable, units.is_sgen, interval.state.injection, interval.capability, price)

    def cost_per_h(self, injection: Complexes) -> float:
        change = (injection - self.capability.baseline) * (self.node >= 0)
        return float(self.price.real @ np.abs(change.real) + self.price.imag @ np.abs(change.imag))

    def curtailed_mw(self, injection: Complexes) -> float:
        lost = np.maximum(self.capability.baseline.real - injection.real, 0)
        return float(lost[self.is_sgen & (self.node >= 0)].sum())


def unit_prices(replay: Replay, ownership: Ownership) -> Complexes:
    """An HV plant has its own price, and a DSO's unit that of its DSO."""
    prices = replay.run.scenario["prices"]

    def price(own: dict[str, Any]) -> complex:
        return complex(*(prices[key] if own.get(key) is None else own[key] for key in ("p_per_mwh", "q_per_mvarh")))

    result = np.full(len(replay.units.names), price({}))
    for name, own in prices["dso"].items():
        result[ownership.dsos[name].units] = price(own)
    for name, own in prices["plant"].items():
        result[replay.units.position[name]] = price(own)
    return result
