"""The voltages from which a power flow starts."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from flexloop.arrays import Complexes
from flexloop.grid.network import Network


def flat_start(network: Network) -> Complexes:
    """1 pu, turned by the transformers' phase shifts on the way from a slack: 150° diverges from a true flat start."""
    admittance = network.admittance
    angle = np.full(network.size, np.nan)
    for slack in network.slack:
        if np.isnan(angle[slack]):
            order, parent = breadth_first_order(abs(admittance), slack, directed=False)
            child, angle[slack] = order[1:], np.angle(network.held_voltage[slack])
            if len(child):
                # The mean of an entry's and its mirror's angles is the series admittance's, known to within 180°.
                down, up = -admittance[child, parent[child]], -admittance[parent[child], child]
                series = np.sqrt(down * up)
                series = np.where(series.real - series.imag < 0, -series, series)
                shift = np.where(np.isclose(down, up), 0.0, np.angle(down / series))
                for node, turn in zip(child, shift, strict=True):
                    angle[node] = angle[parent[node]] + turn
    voltage = np.exp(1j * np.nan_to_num(angle))
    voltage[network.slack] = network.held_voltage[network.slack]
    return np.asarray(voltage, np.complex128)
