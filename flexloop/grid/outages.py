"""N-1 security: the outages of one topology, and the grid's state after each."""

import copy
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow, LostSource, Outage, PowerFlow
from flexloop.grid.security import Security, TemporaryLimits
from flexloop.grid.tables import Net, numbers, occupied, with_switching
from flexloop.grid.units import Units

UNLIMITED = 1e9  # tolerances


class Remedy(NamedTuple):
    """A cure by names: how much more each party injects, where controls go, and the excess that is left."""

    moves: dict[str, complex]
    controls: dict[str, float]
    excess: float


@dataclass(frozen=True)
class Screening:
    """The states after the outages. Arrays have a row for each, and a column for each monitored quantity."""

    flows: list[Flow | None]
    magnitude: Floats
    excess: Floats  # in tolerances; far below 0 in the row of an outage that leaves no power flow solution

    @property
    def collapsed(self) -> Bools:
        return np.array([flow is None for flow in self.flows], np.bool_)

    @property
    def insecure(self) -> Bools:
        return np.asarray(self.collapsed | (self.excess > 1).any(axis=1))

    def beyond(self, ceiling: Floats) -> Floats:
        return np.asarray(self.magnitude - ceiling)


class Outages:
    """Those of the listed branches and units that are in service.

    One that would cut off load, generation or one of the DSOs' `terminals` is `left_out`, and so is a slack's. The
    limits count in tolerances. What is above `permanent` may last for `duration_s`.
    """

    def __init__(self, net: Net, network: Network, terminals: Collection[int], security: Security) -> None:
        listed = network.branches if security.outages == "all" else security.outages
        self.each, self.left_out = branch_outages(net, network, terminals, listed)
        units = Units.of(net).position if security.outages != "all" else {}
        for name in dict.fromkeys(name for name in listed if name in units or name in network.machines.position):
            if (k := network.machines.position.get(name)) is not None and network.machines.node[k] in network.slack:
                self.left_out.append(name)
            elif k is not None or network.unit_node[units[name]] >= 0:
                self.each.append(_of_unit(net, network, name, units.get(name, -1)))
        self.unit = np.array([one.source.unit if one.source else -1 for one in self.each], np.int64)
        self._security, self._temporary = security, TemporaryLimits.of(net, security)
        self._set_limits(network)

    def on(self, network: Network) -> "Outages":
        """For the same network with other circuits attached."""
        twin = copy.copy(self)
        twin._set_limits(network)  # noqa: SLF001
        return twin

    def _set_limits(self, network: Network) -> None:
        """A DSO's grid has limits on its loadings alone, and never lower ones than before the outage."""
        monitored, security, voltages = network.monitored, self._security, slice(len(network.monitored.nodes))
        rating = np.full(len(monitored.floor), max(security.rating or 1, 1))
        self.duration_s = np.full(len(rating), security.duration_s or np.inf)
        own = slice(voltages.stop, monitored.own)
        rating[own], self.duration_s[own] = (one[network.end_branch] for one in self._temporary)
        self.floor = np.full(len(rating), -UNLIMITED)
        self.ceiling = np.where(monitored.is_voltage, UNLIMITED, rating * monitored.ceiling)
        for after, before, given in (
            (self.floor, monitored.floor, security.min_vm_pu),
            (self.ceiling, monitored.ceiling, security.max_vm_pu),
        ):
            after[voltages] = given / VOLTAGE_TOLERANCE_PU if given else before[voltages]
        self.permanent = np.where(monitored.is_voltage, self.ceiling, np.minimum(self.ceiling, monitored.ceiling))
        self.duration_s[self.permanent >= self.ceiling] = np.inf

    @property
    def need_cures(self) -> bool:
        return bool((self.permanent < self.ceiling).any())

    def lost(self, injection: Complexes) -> Complexes:
        """What each takes away of the injections of all units."""
        return np.append(injection, 0)[self.unit]

    def screen(
        self,
        power_flow: PowerFlow,
        before: Flow,
        bias: Floats | float = 0.0,
        dependent: Complexes | None = None,
        only: Ints | None = None,
        units: Complexes | None = None,
    ) -> Screening:
        """Solves the outages in AC, at the injections of the state `before`. `bias` is added to the magnitudes.

        `units` has the injection of each, for the outages of units.
        """
        only = np.arange(len(self.each)) if only is None else only
        chosen = [self.each[k] for k in only]
        flows = power_flow.after_each(chosen, before, dependent, None if units is None else self.lost(units)[only])
        voltages = np.array([(flow or before).voltage for flow in flows]).reshape(len(flows), len(before.voltage))
        magnitude = power_flow.network.monitored.magnitudes(voltages) + bias
        excess = np.maximum(magnitude - self.ceiling, self.floor - magnitude)
        for k, (outage, flow) in enumerate(zip(chosen, flows, strict=True)):
            gone = outage.idle if flow else slice(None)
            magnitude[k, gone], excess[k, gone] = 0, -UNLIMITED
        return Screening(flows, magnitude, excess)


def branch_outages(
    net: Net, network: Network, terminals: Collection[int], listed: Collection[str]
) -> tuple[list[Outage], list[str]]:
    """Those that can be tried, and those that cut something off. Of parallel systems, one is lost."""
    needed, listed = network.bus_node[occupied(net) | np.isin(network.buses, list(terminals))], set(listed)
    systems = [*numbers(net.line, "parallel", 1.0), *numbers(net.trafo, "parallel", 1.0), *[1.0] * len(net.trafo3w)]
    each, left_out = [], []
    for branch, name in enumerate(network.branches):
        if name not in listed or not len(links := np.flatnonzero(network.links.branch == branch)):
            continue
        if systems[branch] > 1:
            each.append(Outage(name, links, 1 / systems[branch], links[:0], links[:0]))
        elif np.isin(cut_off := _cut_off(network, links), needed).any():
            left_out.append(name)
        else:
            each.append(_whole(network, name, links, cut_off))
    return each, left_out


def _of_unit(net: Net, network: Network, name: str, unit: int) -> Outage:
    changes, none = {}, np.empty(0, np.int64)
    if (k := network.machines.position.get(name)) is not None:
        without = Network.of(with_switching(net, {name: False}))
        changes = {key: getattr(without, key) for key in ("pv", "pv_q_range", "generation", "slack_weight")}
    node = network.unit_node[unit] if k is None else network.machines.node[k]
    return Outage(name, none, 1.0, none, none, LostSource(unit, int(node), changes))


def _whole(network: Network, name: str, own: Ints, cut_off: Ints) -> Outage:
    """What it cuts off is dead, so no limit holds there."""
    links, nodes = network.links, network.monitored.nodes
    lost = np.union1d(own, np.flatnonzero(np.isin(links.start, cut_off)))
    idle = np.append(np.isin(nodes, cut_off), np.isin(network.end_branch, links.branch[lost]))
    return Outage(name, lost, 1.0, cut_off, np.flatnonzero(idle))


def _cut_off(network: Network, lost: Ints) -> Ints:
    """The nodes that no slack reaches without these links."""
    start, end = np.delete(network.links.start, lost), np.delete(network.links.end, lost)
    graph = sp.csr_array((np.ones(len(start)), (start, end)), shape=(network.size, network.size))
    island = connected_components(graph, directed=False)[1]
    return np.flatnonzero(~np.isin(island, island[network.slack]))
