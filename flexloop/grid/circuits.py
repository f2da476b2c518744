"""The grid of a DSO with several infeeds as a nameless circuit, and the TSO's network with such circuits attached."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandapower as pp
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyval
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu, spsolve

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.network import ForeignLimits, Network
from flexloop.grid.outages import UNLIMITED
from flexloop.grid.tables import Net

_TIE_PU = 1e7  # the reactance of a tie: it carries no power, and only shows that a DSO's grid connects two buses
_MAX_ITERATIONS, _SETTLED_PU = 100, 1e-9

Ties = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class Circuit:
    """The first nodes are the terminals, at these `buses`. The limits are `floor <= |monitored @ v| <= ceiling`.

    They count in tolerances, and the first `voltages` of them are voltages.
    """

    buses: tuple[int, ...]
    admittance: sp.csr_array
    monitored: sp.csr_array
    floor: Floats
    ceiling: Floats
    voltages: int
    shares: Complexes  # a row of each node's `current_share`, and one of its `impedance_share`

    @property
    def size(self) -> int:
        return int(self.admittance.shape[0])

    @cached_property
    def part(self) -> Ints:
        """By node, a number for the connected part that it lies in."""
        return np.asarray(connected_components(self.admittance != 0, directed=False)[1])

    @cached_property
    def ties(self) -> Ties:
        own = self.part[: len(self.buses)]
        return tuple(pair for part in np.unique(own) for pair in pairwise(np.array(self.buses)[own == part].tolist()))

    @cached_property
    def impedance(self) -> SuperLU:
        """Between the inner nodes, with the terminals earthed."""
        count = len(self.buses)
        return splu(self.admittance[count:, count:].tocsc())

    @cached_property
    def no_load(self) -> Complexes:
        """Without inner currents, the voltages are this matrix times those at the terminals."""
        count = len(self.buses)
        drive = -self.admittance[count:, :count].toarray()
        return np.vstack([np.eye(count), self.impedance.solve(drive) if len(drive) else drive])

    def response(self, currents: Complexes) -> Complexes:
        """The voltages that each column of currents into the nodes causes, with the terminals earthed."""
        count, change = len(self.buses), np.zeros(currents.shape, np.complex128)
        if currents[count:].size:
            change[count:] = self.impedance.solve(currents[count:])
        return change

    def solve(self, terminals: Complexes, injection: Complexes, dependent: Complexes | None = None) -> Complexes:
        """The voltages of all nodes, by the Z-bus method; NaN if that finds none.

        `dependent` is further injection, with a row each for 1, V and V².
        """
        voltage = idle = self.no_load @ terminals
        for _ in range(_MAX_ITERATIONS):
            factor = 1 + 1j + self.shares[0] * (np.abs(voltage) - 1) + self.shares[1] * (np.abs(voltage) ** 2 - 1)
            power = injection.real * factor.real + 1j * injection.imag * factor.imag
            if dependent is not None:
                power += polyval(np.abs(voltage), dependent, tensor=False)
            current = np.divide(power, voltage, out=np.zeros(self.size, np.complex128), where=voltage != 0).conj()
            last, voltage = voltage, idle + self.response(current[:, None])[:, 0]
            if np.abs(voltage - last).max() < _SETTLED_PU:
                return np.asarray(voltage)
        return np.full(self.size, np.nan, np.complex128)

    def draws(self, voltage: Complexes, injection: Complexes) -> Complexes:
        """At each terminal."""
        count = len(self.buses)
        return np.asarray(voltage[:count] * (self.admittance @ voltage)[:count].conj() - injection[:count])


def ties_of(terminals: Mapping[str, list[int]]) -> Ties:
    """Those of DSOs whose grids connect all their terminals."""
    return tuple(pair for buses in terminals.values() for pair in pairwise(buses))


def with_ties(net: Net, ties: Sequence[tuple[int, int]]) -> Net:
    """A shallow copy in which a bus counts as supplied if it is so through a DSO's grid."""
    if ties:
        net = copy.copy(net)
        net["impedance"] = net.impedance.copy()
        for one, other in ties:
            pp.create_impedance(net, one, other, 0.0, _TIE_PU, 1.0)
    return net


def islands(network: Network) -> Ints:
    """By node: a number for the part that is supplied through ties alone, or -1."""
    links = network.links
    real = links.weight > 10 / _TIE_PU
    graph = sp.csr_array((np.ones(real.sum()), (links.start[real], links.end[real])), shape=(network.size,) * 2)
    part = connected_components(graph, directed=False)[1]
    return np.where(np.isin(part, part[network.slack]), -1, part)


def attach(network: Network, circuits: Mapping[str, Circuit]) -> tuple[Network, dict[str, Ints]]:
    """The network must have their ties. Gives the place of each circuit's nodes too: -1 without supply."""
    nodes, size = {}, network.size
    for name, circuit in circuits.items():
        terminals = network.bus_node[[network.bus_position[bus] for bus in circuit.buses]]
        live = np.isin(circuit.part[len(terminals) :], circuit.part[: len(terminals)][terminals >= 0])
        nodes[name] = np.append(terminals, np.where(live, size + live.cumsum() - 1, -1))
        size += int(live.sum())
    placed = [(circuit, _placement(nodes[name], size)) for name, circuit in circuits.items()]
    own, added = sp.eye_array(network.size, size, format="csr"), size - network.size
    shares = np.hstack([one.shares[:, nodes[name] >= network.size] for name, one in circuits.items()])
    admittance = sp.csr_array(sum(at.T @ one.admittance @ at for one, at in placed))
    joined = replace(
        network,
        admittance=sp.csr_array(own.T @ network.admittance @ own + admittance),
        slack_weight=np.pad(network.slack_weight, (0, added * bool(len(network.slack_weight)))),
        held_voltage=np.append(network.held_voltage, np.ones(added)),
        generation=np.append(network.generation, np.zeros(added)),
        fixed_injection=np.append(network.fixed_injection, np.zeros(added)),
        current_share=np.append(network.current_share, shares[0]),
        impedance_share=np.append(network.impedance_share, shares[1]),
        end_loading=_widened(network.end_loading, size),
        remote=network.remote and replace(network.remote, members=np.pad(network.remote.members, [(0, 0), (0, added)])),
        foreign=_foreign(circuits, nodes, (one.monitored @ at for one, at in placed), admittance),
    )
    return joined, nodes


def completed(network: Network, start: Complexes, unknown: Bools) -> Complexes:
    """A start for the attached network, from that of its own nodes. Where it is `unknown`, nothing is drawn."""
    free = np.append(np.flatnonzero(unknown), np.arange(len(start), network.size))
    voltage = np.append(np.where(unknown, 0, start), np.zeros(network.size - len(start)))
    if len(free):
        rows = network.admittance[free]
        voltage[free] = spsolve(rows[:, free].tocsc(), -(rows @ voltage))
    return np.asarray(voltage, np.complex128)


def _placement(nodes: Ints, size: int) -> sp.csr_array:
    live = np.flatnonzero(nodes >= 0)
    return sp.csr_array((np.ones(len(live)), (live, nodes[live])), shape=(len(nodes), size))


def _widened(matrix: sp.csr_array, size: int) -> sp.csr_array:
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], size))


def _foreign(
    circuits: Mapping[str, Circuit], nodes: Mapping[str, Ints], rows: Iterable[sp.csr_array], admittance: sp.csr_array
) -> ForeignLimits:
    """No limit holds where there is no supply."""
    each = circuits.values()
    dead = np.concatenate([abs(one.monitored) @ (nodes[name] < 0) > 0 for name, one in circuits.items()])
    return ForeignLimits(
        matrix=sp.vstack(list(rows), format="csr"),
        floor=np.where(dead, -UNLIMITED, np.concatenate([one.floor for one in each])),
        ceiling=np.where(dead, UNLIMITED, np.concatenate([one.ceiling for one in each])),
        is_voltage=np.concatenate([np.arange(len(one.floor)) < one.voltages for one in each]),
        names=[f"dso.{name}" for name, one in circuits.items() for _ in one.floor],
        admittance=admittance,
    )


def drift(before: Complexes, after: Complexes) -> Complexes:
    """How the terminals' voltages have changed, but for a turn of them all, which changes nothing in the circuit."""
    return np.asarray(after * np.exp(1j * np.angle(np.vdot(after, before))) - before)
