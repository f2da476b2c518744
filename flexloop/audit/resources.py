"""What the central optimum may move in an interval, and what moving costs."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import scipy.sparse as sp

from flexloop.agents.prices import Prices
from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.audit.interval import Interval
from flexloop.audit.ownership import Ownership
from flexloop.grid.local_control import Followers, LocalControl
from flexloop.grid.prices import UnitPrices
from flexloop.grid.storages import Storages
from flexloop.grid.units import Capability, Units
from flexloop.results.replay import Replay


class NoOptimumError(Exception):
    """Its text says why."""


@dataclass(frozen=True)
class Resources:
    """All units, as injections. Those that are not `movable` stay at their `recorded` power."""

    node: Ints  # -1 for those that take no part
    movable: Bools
    is_curtailable: Bools
    recorded: Complexes
    capability: Capability
    prices: UnitPrices
    lossy: sp.csr_array  # the losses are Re(vᴴ lossy v)
    uncontrolled_losses_mw: float
    available_mw: Floats
    followers: Followers | None  # those that stay on their curves, with their recorded power counted

    @classmethod
    def of(
        cls,
        replay: Replay,
        ownership: Ownership,
        interval: Interval,
        prices: UnitPrices | None = None,
        losses_mw: float = 0.0,
    ) -> "Resources":
        """Energy binds storages and shiftable loads to other intervals, and a device's capability is not known."""
        units = replay.units
        node = np.where(units.is_gen, -1, interval.unit_node)  # the case has the gens
        held = (np.array(units.table, str) == "storage") | interval.is_device
        held[Storages.of(replay.net, units).unit] = True
        movable = ownership.controllable & (node >= 0) & ~held
        state, prices = interval.state, prices or unit_prices(replay)
        lossy = interval.case.admittance_of(state.net, np.full(len(ownership.tso.branches), True))
        curtailable = units.is_sgen & ~units.is_machine
        own, local = interval.capability, LocalControl.of(replay.net) if interval.followers else None
        if followers := local.followers(node, own.baseline) if local else None:
            followers = followers._replace(counted=state.injection[followers.unit])
        priced = own.widened(np.where(movable, interval.baseline, own.baseline)) if local else own
        # With all cuts, also those that cut nothing now, the program keeps its form from one interval to the next.
        cuts = {name: (getattr(priced, name), getattr(units, name)) for name in ("max_q_per_p", "max_s_mva")}
        priced = replace(priced, **{name: np.where(np.isinf(now), always, now) for name, (now, always) in cuts.items()})
        powers = state.injection, priced, prices, lossy, losses_mw, own.baseline.real
        return cls(node, movable, curtailable, *powers, followers)

    def cost_per_h(self, injection: Complexes, voltage: Complexes) -> float:
        """Without the units that stay, whose cost is the same on both sides and would make the gap look small."""
        change = (injection - self.capability.baseline) * self.movable
        losses = self.prices.losses * (self.losses_mw(voltage) - self.uncontrolled_losses_mw)
        return float(self.prices.cost(change).sum() + losses)

    def losses_mw(self, voltage: Complexes) -> float:
        return float(np.vdot(voltage, self.lossy @ voltage).real)

    def curtailed_mw(self, injection: Complexes) -> float:
        lost = np.maximum(self.available_mw - injection.real, 0)
        return float(lost[self.is_curtailable & (self.node >= 0)].sum())


def unit_prices(replay: Replay) -> UnitPrices:
    """Of the whole grid's units, each as its own operator prices it."""
    prices = Prices.model_validate(replay.run.scenario["prices"]).resolved(replay.net)
    whole = prices.of_units(replay.net, replay.units)
    for dso, part in ((None, replay.parts.tso), *replay.parts.dsos.items()):
        own = prices.of_units(part, units := Units.of(part), dso)
        known = np.isin(units.names, replay.units.names)
        at = [replay.units.position[name] for name in compress(units.names, known)]
        whole.rise[at], whole.fall[at], whole.q[at] = own.rise[known], own.fall[known], own.q[known]
    return whole
