"""Factorising a `Network` for the kernel."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from flexloop.arrays import Complexes, Ints
from flexloop.errors import InputError
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network
from flexloop.regions.feeders import Partition, branch_ends
from flexloop.regions.kernel.powerflow import Circuit, Factors, Monitored
from flexloop.regions.kernel.sensitivities import Feeders

_DIGIT = 0.1  # what is left of a gradient's error after a refinement


class Topology:
    """What all tap positions of a grid have in common: the order of its nodes, units and factors, and its limits."""

    def __init__(self, network: Network) -> None:
        if len(network.slack) != 1 or len(network.pv):
            raise InputError(
                "A DSO's grid needs exactly one voltage source, the ext_grid at its HV terminal; this one has "
                f"{len(network.slack)} slack buses, and {len(network.pv)} buses held by a gen or an xward."
            )
        self.partition = partition = Partition.of(network)
        self.place, self.order = partition.place, np.argsort(partition.place)
        count = len(partition.source)
        self.first_node = np.append(np.searchsorted(partition.feeder, [*range(count + 1), count]), network.size - 1)
        live = np.flatnonzero(network.unit_node >= 0)
        self.units = live[np.argsort(self.place[network.unit_node[live]], kind="stable")]  # those with supply
        self.unit_place = self.place[network.unit_node[self.units]].astype(np.uint32)
        self.near_node, self.far_node = (self.place[nodes].astype(np.uint32) for nodes in branch_ends(network))
        by_power = network.end_node >= 0
        self.power_node = np.where(by_power, self.place[network.end_node], -1)[: len(by_power) * by_power.any()]
        limits, voltages = network.monitored, len(network.monitored.nodes)
        self.floor = np.append(np.full(network.size, -1e9), limits.floor[voltages:])
        self.ceiling = np.append(np.full(network.size, np.inf), limits.ceiling[voltages:])
        self.floor[self.place[limits.nodes]] = limits.floor[:voltages]
        self.ceiling[self.place[limits.nodes]] = limits.ceiling[:voltages]
        self.earlier, self.later = _factor_entries(network, self.place, int(self.first_node[-2]))
        self.by_feeder = np.argsort(partition.feeder[self.earlier], kind="stable")

    def feeders(self, factors: Factors) -> Feeders:
        partition, nodes = self.partition, len(self.place)
        count = len(partition.source)
        first_entry = np.searchsorted(partition.feeder[self.earlier[self.by_feeder]], [*range(count + 1), count])
        node = np.append(np.arange(nodes), np.minimum(self.near_node, self.far_node))
        zone = 2 * partition.zone[node] + (np.arange(len(node)) >= nodes)
        return Feeders(
            factors=Factors._make(part[self.by_feeder] for part in factors),
            first_entry=first_entry,
            first_node=self.first_node,
            source=partition.source,
            at_slack=partition.at_slack,
            feeder=partition.feeder[node],
            zone=zone.astype(np.uint32),
            zones=2 * int(partition.zone[-1] + 1),
        )


@dataclass(frozen=True)
class Factorised:
    """An MV grid at one tap position."""

    network: Network
    topology: Topology
    circuit: Circuit
    monitored: Monitored
    feeders: Feeders
    fixed_injection: Complexes  # in the circuit's order

    @classmethod
    def of(cls, network: Network, topology: Topology | None = None) -> "Factorised":
        """A topology may be given if its network has the same entries in its matrices, with other values."""
        topology = topology or Topology(network)
        circuit, currents = _circuit(network, topology), network.end_loading
        first, last = currents.indptr[:-1], currents.indptr[1:] - 1
        monitored = Monitored(
            per_pu=1 / VOLTAGE_TOLERANCE_PU,
            near_node=topology.near_node,
            far_node=topology.far_node,
            near=currents.data[first] / LOADING_TOLERANCE_PERCENT,
            far=(last > first) * currents.data[last] / LOADING_TOLERANCE_PERCENT,
            power_node=topology.power_node,
            floor=topology.floor,
            ceiling=topology.ceiling,
        )
        feeders = topology.feeders(circuit.factors)
        return cls(network, topology, circuit, monitored, feeders, network.fixed_injection[topology.order])


def _circuit(network: Network, topology: Topology) -> Circuit:
    entries, slack = network.admittance.tocoo(), network.size - 1
    row, column, value = topology.place[entries.row], topology.place[entries.col], entries.data
    free, to_slack = (row < slack) & (column < slack), (row < slack) & (column == slack)
    # Pivoting on the diagonal keeps the order of rows and columns.
    matrix = sp.csc_array((value[free], (row[free], column[free])), shape=(slack, slack))
    lu = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
    diagonal, earlier, later = lu.U.diagonal(), topology.earlier, topology.later
    lower, upper = np.zeros((2, len(earlier)), np.complex128)
    if len(earlier):
        lower[:] = np.ravel(lu.L[later, earlier])
        upper[:] = np.ravel(lu.U[earlier, later]) / diagonal[earlier]
    drive = np.zeros(slack, np.complex128)
    drive[row[to_slack]] = -value[to_slack]
    dependent = topology.order[: network.size * bool(network.current_share.any() or network.impedance_share.any())]
    gain = 0.0
    if local := network.local:
        steepness = network.gather(network.unit_node[local.unit], local.steepness.astype(np.complex128))[
            topology.order[:slack]
        ]
        no_load = lu.solve(drive)
        gain = float(np.abs(lu.solve(steepness * no_load / np.abs(no_load))).max(initial=0))
    return Circuit(
        factors=Factors(earlier, later, lower, upper),
        inverse_diagonal=np.append(1 / diagonal, 0),
        no_load=np.append(lu.solve(drive), 1),
        slack_node=column[row == slack].astype(np.uint32),
        slack_admittance=value[row == slack],
        current_share=network.current_share[dependent],
        impedance_share=network.impedance_share[dependent],
        damping=2 / (2 + gain),
        rounds=int(np.ceil(np.log(_DIGIT) / np.log(gain / (2 + gain)))) if gain else 1,
    )


def _factor_entries(network: Network, place: Ints, first_busbar: int) -> tuple[Ints, Ints]:
    """Where the factors have entries, fill included.

    They are ordered by depth in the elimination tree, so that neighbours seldom wait for each other. Those between
    busbars are last.
    """
    slack = network.size - 1
    above: list[set[int]] = [set() for _ in range(slack)]
    for one, other in zip(*(place[nodes].tolist() for nodes in network.admittance.nonzero()), strict=True):
        if one < other < slack:
            above[one].add(other)
    depth = [0] * first_busbar + [slack] * (slack - first_busbar)
    for node, nodes in enumerate(above):
        if nodes:
            parent = min(nodes)
            above[parent] |= nodes - {parent}
            depth[parent] = max(depth[parent], depth[node] + 1)
    entries = sorted((depth[node], node, other) for node, nodes in enumerate(above) for other in nodes)
    _, earlier, later = np.array(entries, np.uint32).reshape(-1, 3).T.copy()
    return earlier, later
