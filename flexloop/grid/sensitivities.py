"""How the monitored quantities and the losses of a solved state change with the injections and the impedances."""

import numpy as np
import scipy.sparse as sp

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow

_ROWS_AT_ONCE = 256


def magnitudes(flow: Flow) -> Floats:
    """Of the monitored quantities."""
    return np.asarray(np.abs(flow.network.monitored.at(flow.voltage)))


def by_injection(flow: Flow, quantities: Ints, nodes: Ints) -> Complexes:
    """∂/∂p + j ∂/∂q of each of these magnitudes, by the injection at each of these nodes."""
    found = np.empty((len(quantities), len(nodes)), np.complex128)
    monitored = flow.network.monitored
    turn = np.exp(-1j * np.angle(monitored.at(flow.voltage)))
    for first in range(0, len(quantities), _ROWS_AT_ONCE):
        own = quantities[first : first + _ROWS_AT_ONCE]
        found[first : first + len(own)] = flow.gradients(monitored.dense_gradients(flow.voltage, own, turn[own]))[
            :, nodes
        ]
    return found


def by_impedance(flow: Flow, quantities: Ints) -> Floats:
    """Of each of these magnitudes, by the logarithm of each line's and transformer's impedance.

    A branch whose impedance grows by a small share carries that share less. To the rest of the grid, this is an
    injection at each of its ends.
    """
    network, count = flow.network, len(flow.network.branches)
    ends, current = network.links.ends, network.links.currents(flow.voltage)
    power, branch = flow.voltage[ends] * current.conj() * flow.live_share[:, None], network.links.branch
    rated = branch >= 0
    freed = sp.csr_array((power[rated].ravel(), (branch[rated].repeat(2), ends[rated].ravel())), (count, network.size))
    found = (freed.conj() @ by_injection(flow, quantities, np.arange(network.size)).T).real.T
    end = quantities - len(network.monitored.nodes)
    currents = np.flatnonzero((end >= 0) & (quantities < network.monitored.own))
    found[currents, network.end_branch[end[currents]]] -= magnitudes(flow)[quantities[currents]]
    return np.asarray(found)


def losses_mw(network: Network, voltage: Complexes) -> float:
    """In the lines and transformers."""
    return float(np.vdot(voltage, network.branch_admittance @ voltage).real)


def paid_losses_mw(flow: Flow) -> float:
    """With those of the attached circuits."""
    return float(np.vdot(flow.voltage, flow.network.lossy_admittance @ flow.voltage).real)


def loss_weights(network: Network, voltage: Complexes) -> Complexes:
    """A small change dv of the voltages changes the paid losses by Re(w · dv). They are a quadratic form in v."""
    return np.asarray((network.lossy_admittance @ voltage).conj() + voltage.conj() @ network.lossy_admittance)
