"""N-1 for the transformers by which a DSO's grid hangs on the one above. Each needs a second at its busbar."""

import copy
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT
from flexloop.grid.network import Network
from flexloop.grid.outages import branch_outages
from flexloop.grid.powerflow import Outage, PowerFlow
from flexloop.grid.security import Security, TemporaryLimits
from flexloop.grid.tables import RATED_BRANCHES, Net, numbers

_PLAINLY = 0.9


class DsoTransformers:
    """A DSO keeps them secure beforehand, so none may go beyond its permanent limit. `below` has terminals' buses."""

    def __init__(self, net: Net, network: Network, security: Security, below: Collection[int] = ()) -> None:
        self._network, links = network, network.links
        feeding = np.flatnonzero(np.isin(links.start, network.slack) & (links.branch >= len(net.line)))
        self._branch, self._busbar, self._admittance = (
            links.branch[feeding],
            links.start[feeding],
            links.weight[feeding],
        )
        names = [network.branches[k] for k in self._branch.tolist()]
        listed = [name for name in names if security.outages == "all" or name in security.outages]
        tried, _ = branch_outages(net, network, below, listed)
        self._place = {name: k for k, name in enumerate(names)}
        self.each = [one for one in tried if one.share < 1 or len(self._beside(one.name)) > 1]
        self.left_out = [name for name in listed if name not in {one.name for one in self.each}]
        self._rating = np.minimum(TemporaryLimits.of(net, security).rating, 1)
        percent = np.zeros(len(net.line)), numbers(net.trafo, "vk_percent"), numbers(net.trafo3w, "vk_hv_percent")
        self._uk = np.concatenate(percent) / 100

    def _beside(self, name: str) -> Ints:
        """With itself."""
        return np.flatnonzero(self._busbar == self._busbar[self._place[name]])

    def _left(self, outage: Outage) -> Ints:
        """The branches that take over its power."""
        group = self._beside(outage.name)
        return self._branch[group if outage.share < 1 else group[group != self._place[outage.name]]]

    @cached_property
    def usable(self) -> Floats:
        """By branch: the share of its limit that leaves room for the power of the one beside it.

        That also lowers its voltage, and so raises its current, by its share of the short-circuit voltage at most.
        """
        usable = np.ones(len(self._network.branches))
        for outage in self.each:
            group, own = self._beside(outage.name), self._place[outage.name]
            kept = 1 - outage.share * self._admittance[own] / self._admittance[group].sum()
            left = self._left(outage)
            usable[left] = np.minimum(usable[left], kept * self._rating[left] * (1 - (1 - kept) * self._uk[left]))
        return usable

    @cached_property
    def _power_flow(self) -> PowerFlow:
        none = np.zeros(self._network.size, np.complex128)
        return PowerFlow(replace(self._network, current_share=none, impedance_share=none))

    def excess(self, voltage: Complexes) -> Floats:
        """After each outage, in tolerances. All nodes keep their power, and the terminals their voltage.

        Where the room that `usable` leaves is plainly enough, that stands for the power flows.
        """
        network, found = self._network, np.full(len(self.each), np.inf)
        bound = network.loading_percent(voltage) / self.usable - _PLAINLY * network.max_loading_percent
        if (worst := bound[self.usable < 1].max(initial=-np.inf)) < 0:
            return np.full(len(self.each), worst / LOADING_TOLERANCE_PERCENT)
        power_flow = self._power_flow.starting_at(voltage)
        before = power_flow.solve(voltage * (network.admittance @ voltage).conj())
        for k, flow in enumerate(power_flow.after_each(self.each, before) if before else ()):
            if flow:
                over = network.loading_percent(flow.voltage) - self._rating * network.max_loading_percent
                found[k] = over[self._left(self.each[k])].max() / LOADING_TOLERANCE_PERCENT
        return found


def with_room(net: Net, security: Security | None) -> Net:
    """A shallow copy of a DSO's net, with the limits that keep its transformers secure."""
    if not security:
        return net
    net, usable = copy.copy(net), DsoTransformers(net, Network.of(net), security).usable
    shares = np.split(usable, np.cumsum([len(net[table]) for table in RATED_BRANCHES]))
    for table, share in zip(RATED_BRANCHES, shares, strict=False):
        if (share < 1).any():
            net[table] = net[table].assign(max_loading_percent=share * numbers(net[table], "max_loading_percent"))
    return net
