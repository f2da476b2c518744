"""The prices that a program's duals give."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.resources import Resources
from flexloop.grid.opf_costs import WAYS, P
from flexloop.grid.shadow_prices import UNPRICED, Parties, Row, ShadowPrice, limit_rows
from flexloop.regions.mv_solver import ACCURACY_MVA


@dataclass(frozen=True)
class Marginal:
    """Savings are per hour."""

    by_node: Complexes  # of one more MW or Mvar drawn there
    limits: Sequence[ShadowPrice] = ()
    machines: dict[str, float] = field(default_factory=dict)  # of a notch more for a gen's or a slack's bounds
    is_penalised: bool = False  # some limit cannot be kept, so the prices of limits show its penalty

    def rows(self, names: Sequence[str], resources: Resources, injection: Complexes, machines: Floats) -> list[Row]:
        """For the run's table `limits`. `names` has the party of each resource."""
        is_moved = np.abs((injection - resources.baseline).real) > ACCURACY_MVA
        parties = Parties(names, resources.node, *_prices(resources, injection, machines), is_moved)
        rows = limit_rows(self.limits, parties)
        rows += [
            {"element": name, "saving_per_h": saving, "price_per_h": saving} for name, saving in self.machines.items()
        ]
        return [row | UNPRICED for row in rows] if self.is_penalised else rows


def _prices(resources: Resources, injection: Complexes, machines: Floats) -> tuple[Floats, Floats]:
    """Of a MWh more and a MWh less from each resource. A DSO has its usual price."""
    less_and_more = np.array([resources.prices.fall, resources.prices.rise])
    less_and_more[:, list(resources.bids)] = [bid.price.real for bid in resources.bids.values()]
    if costs := resources.redispatch:
        own = (costs.resource >= 0) & (costs.curves.axis == P)
        slopes = WAYS * costs.curves.slopes(costs.powers(injection, machines)) + costs.surcharge
        less_and_more[:, costs.resource[own]] += slopes[:, own]
    return less_and_more[1], less_and_more[0]
