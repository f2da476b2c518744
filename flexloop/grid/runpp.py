"""pandapower's power flow, from a start at which it converges."""

import warnings
from typing import Any

import numpy as np
import pandapower as pp

from flexloop.arrays import Complexes
from flexloop.grid.network import Network
from flexloop.grid.powerflow import COLLAPSED_PU, MAX_ITERATIONS
from flexloop.grid.start import flat_start
from flexloop.grid.tables import Net


def solve_net(net: Net, **options: Any) -> bool:
    """From the DC power flow's angles. Where a ratio lies across a small impedance, that needs better magnitudes."""
    if runpp(net, init="dc", **options):
        return True
    network = Network.of(net)
    return runpp_from(net, network, flat_start(network), **options)


def runpp_from(net: Net, network: Network, voltage: Complexes, **options: Any) -> bool:
    """From the voltages of the network's nodes. Only as results does pandapower take those of star points too."""
    at_bus, links = voltage[network.bus_node], network.links
    owner, stars = links.branch - (len(network.branches) - len(net.trafo3w)), np.ones(len(net.trafo3w), np.complex128)
    for k in np.unique(owner[(owner >= 0) & (links.branch >= 0)]):
        stars[k] = voltage[np.bincount(np.append(links.start[owner == k], links.end[owner == k])).argmax()]
    inner = {"trafo3w": stars, "xward": at_bus[net.bus.index.get_indexer(net.xward.bus)]}
    for table, start in {"bus": at_bus, **inner}.items():
        infix = "_internal" * (table != "bus")
        values = {f"vm{infix}_pu": np.abs(start), f"va{infix}_degree": np.angle(start, deg=True)}
        net[f"res_{table}"] = net[f"res_{table}"].iloc[:0].reindex(net[table].index).assign(**values)
    return runpp(net, init="results", **options)


def runpp(net: Net, max_iteration: int = MAX_ITERATIONS, **options: Any) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a diverging iteration warns of singular matrices and overflows
            # pandapower's numba code takes 6 s to compile in every process. Its own solver is the one to judge.
            pp.runpp(net, max_iteration=max_iteration, numba=False, lightsim2grid=False, **options)
    except pp.LoadflowNotConverged:
        return False
    return bool(net.res_bus.vm_pu.min() > COLLAPSED_PU)
