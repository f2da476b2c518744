"""Keeping the limits of a grid at given port voltages, with the TSO's planner."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from flexloop.agents.dso.stakes import Stakes
from flexloop.agents.messages import Setpoint
from flexloop.agents.tso.planning.setpoints import held, to_region
from flexloop.arrays import Complexes
from flexloop.dispatch.highs import Model, SolverError
from flexloop.dispatch.limits import ACCURACY, Limits, OperatingPoint
from flexloop.dispatch.problem import Problem
from flexloop.dispatch.resources import Resources
from flexloop.dispatch.slp import Slp
from flexloop.grid.prices import UnitPrices
from flexloop.grid.shadow_prices import Row
from flexloop.grid.units import Capability
from flexloop.regions.meshed_grid import NO_CONTROLS, FedGrid


@dataclass(frozen=True)
class Kept:
    """The injections that keep the limits at the least cost from the wanted ones, or else break them least."""

    injection: Complexes
    excess: float = 0.0  # over 0 if they break a limit
    cost: float = 0.0
    orders: dict[str, Setpoint] = field(default_factory=dict)  # for the regions below, without their batteries
    limit_rows: Callable[[], list[Row]] = list

    @property
    def rank(self) -> tuple[float, float]:
        return max(self.excess, 0.0), self.cost


@dataclass(frozen=True)
class OwnLimits:
    """`grid` has the units of the `stakes` behind its own. Those of the `ordered` follow an order from above."""

    grid: FedGrid
    limits: Limits
    prices: UnitPrices
    stakes: Stakes
    names: Sequence[str]  # of its own units
    ordered: Collection[str] = ()

    def keep(self, own: Capability, wanted: Complexes, model: Model) -> Kept:
        """A region counts whole, as it does for the TSO, and not by its steps."""
        grid = self.grid
        point = OperatingPoint(grid.topology, NO_CONTROLS, flow) if (flow := grid.solve(wanted)) else None
        if point and self.limits.hold(point):
            return Kept(wanted)
        capability = replace(self.stakes.behind(own), baseline=wanted)
        is_movable = (grid.unit_node >= 0) & (capability.high != capability.low)
        bids, last_units, draws = {}, [], []
        for stake, span in self.stakes.spans(len(own.baseline)):
            if stake.bid and grid.unit_node[span.start] >= 0:
                name, is_movable[span] = stake.place.dso, False
                draws.append(stake.without_batteries(wanted[span]))
                bids[name] = stake.bid.around(draws[-1]) if name in self.ordered else stake.bid
                last_units.append(span.stop - 1)
        units = np.flatnonzero(is_movable)
        movable, places = capability.take(units), np.append(last_units, units).astype(np.int64)
        prices = self.stakes.prices_behind(self.prices).take(units)
        resources = Resources.of(grid.unit_node[places], list(bids.values()), movable, prices)
        start = np.append(draws, movable.baseline)
        background = grid.total(wanted) - grid.network.gather(resources.node, start)
        problem = Problem(grid.topology, background, resources, self.limits, start, point, loss_price=prices.losses)
        problem = replace(problem, followers=grid.network.followers(wanted))
        try:
            plan = Slp(model)(problem, np.inf)
        except SolverError:
            return Kept(wanted, np.inf, np.inf)
        injection, (has_p, has_q) = wanted.copy(), held(plan)
        injection[last_units] += (plan.injection - start)[: len(bids)]
        injection[units] = movable.clip(plan.injection[len(bids) :])
        orders = {name: to_region(name, plan, k, has_p[k], has_q[k]) for k, name in enumerate(bids)}
        names = [*self.names, *(stake.place.dso for stake in self.stakes.each for _ in range(stake.place.units))]
        rows = partial(plan.limit_rows, [names[k] for k in places])
        return Kept(injection, float(plan.worst[0] - 2 * ACCURACY), plan.cost, orders, rows)
