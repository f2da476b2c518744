"""What the machines among a problem's resources give, and what the plants with a cost curve cost."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.opf_costs import LOSS_MARGIN, WAYS, CostCurves, clearing_price, without_gain
from flexloop.grid.opf_costs import P as P_AXIS

_TIE_BREAK = 2e-4  # of a plant's marginal cost; equal plants would otherwise swap their power


@dataclass(frozen=True)
class Orders:
    """For each of a network's machines: its place among the resources, or -1 and what it stays at."""

    resource: Ints
    standing: Floats  # as `Machines.ordered`

    def at(self, injection: Complexes) -> Floats:
        ordered, moves = self.standing.copy(), self.resource >= 0
        ordered[moves, 0] = injection.real[self.resource[moves]]
        return ordered


@dataclass(frozen=True)
class Redispatch:
    """Each curve is that of a `machine`, or else of a `resource`. It counts from the `schedule`.

    `reach` and `surcharge` have a row for less than the schedule, and one for more.
    """

    curves: CostCurves
    machine: Ints
    resource: Ints
    schedule: Floats
    reach: Floats
    surcharge: Floats

    @classmethod
    def at_cost(
        cls, curves: CostCurves, machine: Ints, resource: Ints, schedule: Floats, reach: Floats, energy_price: float
    ) -> "Redispatch":
        surcharge = _TIE_BREAK * np.abs(curves.slopes(schedule))
        return cls(curves.beyond(energy_price), machine, resource, schedule, reach, surcharge)

    def without_trade(self, energy_price: float, unstated: Collection[str]) -> "Redispatch":
        """A plant that is scheduled far out of merit has its reasons. Moving it towards merit earns nothing.

        Nor is it worth a trade with the slacks whose cost is `unstated` to save a few losses.
        """
        slopes, is_p = self.curves.slopes(self.schedule), self.curves.axis == P_AXIS
        burns = is_p & (self.resource >= 0) & (slopes + energy_price > 0)
        market = clearing_price(slopes, self.reach * burns, 0.0) or 0.0
        price = WAYS * (slopes - market)
        margin = LOSS_MARGIN * abs(market + energy_price)
        surcharge = np.where(
            is_p & (price < -margin), without_gain(price, market + energy_price) - price, self.surcharge
        )
        is_unstated = is_p & np.isin(self.curves.names, list(unstated))
        return replace(self, surcharge=np.where(is_unstated, margin - price, surcharge))

    def powers(self, injection: Complexes, machines: Floats) -> Floats:
        """What each curve is of."""
        of_resources = np.append(injection, 0).view(np.float64).reshape(-1, 2)[self.resource, self.curves.axis]
        return np.where(
            self.machine >= 0, np.pad(machines, [(0, 1), (0, 0)])[self.machine, self.curves.axis], of_resources
        )

    def costs(self, powers: Floats) -> Floats:
        """Per hour, for a power of each or for rows of them."""
        move, (less, more) = powers - self.schedule, self.surcharge
        own = self.curves.cost(powers) - self.curves.cost(self.schedule)
        return np.asarray(own + np.where(move > 0, more, -less) * move)

    @property
    def highest_price(self) -> float:
        ends = self.schedule + WAYS * self.reach
        return float(max(np.abs(self.curves.slopes(end)).max(initial=0) for end in ends))
