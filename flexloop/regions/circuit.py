"""Factorising a `Network` for the kernel."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from flexloop.arrays import Complexes, Ints
from flexloop.errors import InputError
from flexloop.grid.network import Network
from flexloop.regions.kernel.flow import Circuit, Triangle


@dataclass(frozen=True)
class Factorised:
    """An MV grid at one tap position."""

    network: Network
    circuit: Circuit
    place: Ints  # of each of the network's nodes in the circuit

    @classmethod
    def of(cls, network: Network) -> "Factorised":
        if len(network.slack) != 1 or len(network.pv):
            raise InputError(
                "A DSO's grid needs exactly one voltage source, the ext_grid at its HV terminal; this one has "
                f"{len(network.slack)} slack buses, and {len(network.pv)} buses held by a gen or an xward."
            )
        slack, admittance = int(network.slack[0]), network.admittance
        free = np.delete(np.arange(network.size), slack)
        # Pivoting on the diagonal keeps one order for rows and columns; minimum degree leaves a tree without fill.
        factors = splu(admittance[free][:, free].tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        place = np.full(network.size, len(free), np.uint32)
        place[free] = factors.perm_c
        diagonal = factors.U.diagonal()
        lower, upper = sp.tril(factors.L, -1, "coo"), sp.triu(factors.U, 1, "coo")
        no_load = np.ones(network.size, np.complex128)
        no_load[place[free]] = factors.solve(-admittance[:, [slack]].toarray()[free, 0])
        slack_row = admittance[[slack]].tocoo()
        order = np.argsort(place)
        dependent = order[: network.size * bool(network.current_share.any() or network.impedance_share.any())]
        gauges = network.monitored.matrix
        first, last = gauges.indptr[:-1], gauges.indptr[1:] - 1
        circuit = Circuit(
            lower=_triangle(lower.col, lower.row, lower.data),
            upper=_triangle(upper.row, upper.col, upper.data / diagonal[upper.row]),
            inverse_diagonal=np.append(1 / diagonal, 0),
            no_load=no_load,
            slack_node=place[slack_row.col],
            slack_admittance=slack_row.data,
            current_share=network.current_share[dependent],
            impedance_share=network.impedance_share[dependent],
            near_node=place[gauges.indices[first]],
            far_node=place[gauges.indices[last]],
            near=gauges.data[first],
            far=(last > first) * gauges.data[last],
            floor=network.monitored.floor,
            ceiling=network.monitored.ceiling,
            voltage_gauges=len(network.monitored.nodes),
        )
        return cls(network, circuit, place)


def _triangle(earlier: Ints, later: Ints, value: Complexes) -> Triangle:
    """Orders the entries by depth in the elimination tree, so that neighbours seldom wait for each other."""
    depth = [0] * (int(later.max(initial=0)) + 1)
    for a, b in sorted(zip(earlier.tolist(), later.tolist(), strict=True)):
        depth[b] = max(depth[b], depth[a] + 1)
    order = np.lexsort((earlier, np.array(depth)[earlier]))
    return Triangle(earlier[order].astype(np.uint32), later[order].astype(np.uint32), value[order])
