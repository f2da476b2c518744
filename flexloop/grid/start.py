"""The voltages from which a power flow starts."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import spsolve

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.network import Links, Network


def flat_start(network: Network) -> Complexes:
    """The voltages that came with the net, if they fit its powers; or else those of the grid without load."""
    idle, stored = _without_load(network), _stored(network)
    return stored if stored is not None and _misfit(network, stored) < 0.5 * _misfit(network, idle) else idle


def under_load(network: Network, idle: Complexes, p_mw: Floats) -> Complexes:
    """Turned by the angles of a DC power flow. From `idle`, Newton's method may not get to a heavily loaded state."""
    links, none = network.links, np.zeros(network.size)
    return np.asarray(idle * np.exp(1j * _potential(links, np.zeros(len(links.start)), network.slack, none, p_mw)))


def _without_load(network: Network) -> Complexes:
    """Angles by a DC power flow, and magnitudes likewise from ratios and setpoints.

    A ratio or phase shift in a mesh thus spreads round its loop. Left across one short line, it makes Newton's method
    diverge, as does a vector group's 150° from a true flat start.
    """
    links, held = network.links, network.held_voltage
    angle = _angles_along_a_tree(network)
    left_over = np.angle(links.ratio * np.exp(1j * (angle[links.end] - angle[links.start])))
    angle += _potential(links, left_over, network.slack, np.zeros(network.size))
    holding = np.append(network.slack, network.pv)
    level = _potential(links, np.log(np.abs(links.ratio)), holding, np.log(np.abs(held)))
    voltage = np.exp(level + 1j * angle)
    voltage[network.slack] = held[network.slack]
    return np.asarray(voltage, np.complex128)


def _angles_along_a_tree(network: Network) -> Floats:
    """Takes up whole vector groups, so that what is left across any branch lies within ±180°."""
    links, root = network.links, network.size  # a node that is added above the slacks
    starts, ends = np.append(links.start, np.full(len(network.slack), root)), np.append(links.end, network.slack)
    turns = np.append(-np.angle(links.ratio), np.angle(network.held_voltage[network.slack]))
    pairs = zip(np.append(starts, ends).tolist(), np.append(ends, starts).tolist(), strict=True)
    turn = dict(zip(pairs, np.append(turns, -turns).tolist(), strict=True))
    graph = sp.csr_matrix((np.ones(len(starts)), (starts, ends)), shape=(root + 1, root + 1))
    order, parent = (part.tolist() for part in breadth_first_order(graph, root, directed=False))
    angle = [0.0] * (root + 1)
    for node in order[1:]:
        angle[node] = angle[parent[node]] + turn[parent[node], node]
    return np.array(angle[:root])


def _potential(links: Links, drop: Floats, fixed: Ints, given: Floats, fed: Floats | float = 0.0) -> Floats:
    """The x, `given` at the fixed nodes, at which the flows weight × (x_start - x_end - drop) carry what is `fed`."""
    size, count = len(given), len(drop)
    x, free = np.zeros(size), np.setdiff1d(np.arange(size), fixed)
    x[fixed] = given[fixed]
    if len(free):
        cells = np.tile(np.arange(count), 2), np.append(links.start, links.end)
        incidence = sp.csc_array((np.repeat([1.0, -1.0], count), cells), shape=(count, size))
        weighted = incidence[:, free].T @ sp.diags_array(links.weight)
        x[free] = spsolve(
            (weighted @ incidence[:, free]).tocsc(),
            weighted @ (drop - incidence @ x) + np.broadcast_to(fed, size)[free],
        )
    return x


def _stored(network: Network) -> Complexes | None:
    """Completed at the nodes that have none, and each island turned to today's slack."""
    voltage, slack = network.stored_voltage.copy(), network.slack
    if np.isnan(voltage[slack]).any():
        return None
    island = connected_components(network.admittance != 0, directed=False)[1]
    turn = np.zeros(network.size)
    turn[island[slack[::-1]]] = np.angle(network.held_voltage[slack] / voltage[slack])[::-1]
    voltage *= np.exp(1j * turn[island])
    voltage[slack] = network.held_voltage[slack]
    voltage[network.pv] = np.abs(network.held_voltage[network.pv]) * np.exp(1j * np.angle(voltage[network.pv]))
    if len(inner := np.flatnonzero(np.isnan(voltage))):
        rows = network.admittance[inner]
        voltage[inner] = spsolve(rows[:, inner].tocsc(), -(rows @ np.nan_to_num(voltage)))
    return voltage if np.isfinite(voltage).all() else None


def _misfit(network: Network, voltage: Complexes) -> float:
    """The sum of the power mismatches, with the units at the net's own powers."""
    miss = voltage * np.conj(network.admittance @ voltage) - network.stored_injection
    miss[network.pv], miss[network.slack] = miss[network.pv].real, 0
    return float(np.abs(miss).sum())
