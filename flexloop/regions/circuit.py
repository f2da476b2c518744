"""Factorising a `Network` for the kernel."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from flexloop._arrays import Complexes, Ints
from flexloop._errors import InputError
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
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
        if network.size < 2:
            raise InputError("A DSO's grid needs at least one bus that is connected to its ext_grid.")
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
        min_vm, max_vm = network.node_limits
        nodes = np.flatnonzero(np.isfinite(max_vm))
        ends = network.end_loading
        first, last = ends.indptr[:-1], ends.indptr[1:] - 1
        circuit = Circuit(
            lower=_triangle(lower.col, lower.row, lower.data),
            upper=_triangle(upper.row, upper.col, upper.data / diagonal[upper.row]),
            inverse_diagonal=np.append(1 / diagonal, 0),
            no_load=no_load,
            slack_node=place[slack_row.col],
            slack_admittance=slack_row.data,
            current_share=network.current_share[dependent],
            impedance_share=network.impedance_share[dependent],
            near_node=place[np.concatenate([nodes, ends.indices[first]])],
            far_node=place[np.concatenate([nodes, ends.indices[last]])],
            near=np.append(np.full(len(nodes), 1 / VOLTAGE_TOLERANCE_PU), ends.data[first] / LOADING_TOLERANCE_PERCENT),
            far=np.append(np.zeros(len(nodes)), (last > first) * ends.data[last] / LOADING_TOLERANCE_PERCENT),
            floor=np.append(min_vm[nodes] / VOLTAGE_TOLERANCE_PU, np.full(len(first), -1e9)),
            ceiling=np.append(
                max_vm[nodes] / VOLTAGE_TOLERANCE_PU,
                network.max_loading_percent[network.end_branch] / LOADING_TOLERANCE_PERCENT,
            ),
        )
        return cls(network, circuit, place)


def _triangle(earlier: Ints, later: Ints, value: Complexes) -> Triangle:
    """Orders the entries by depth in the elimination tree, so that neighbours seldom wait for each other."""
    depth = [0] * (int(later.max(initial=0)) + 1)
    for a, b in sorted(zip(earlier.tolist(), later.tolist(), strict=True)):
        depth[b] = max(depth[b], depth[a] + 1)
    order = np.lexsort((earlier, np.array(depth)[earlier]))
    return Triangle(earlier[order].astype(np.uint32), later[order].astype(np.uint32), value[order])
