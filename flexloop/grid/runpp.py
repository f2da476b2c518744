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
    return runpp(net, **start_at(flat_start(network)[network.bus_node]), **options)


def start_at(voltage: Complexes) -> dict[str, list[float]]:
    """By bus. As arrays, these options fail with any trafo3w or xward."""
    return {"init_vm_pu": np.abs(voltage).tolist(), "init_va_degree": np.angle(voltage, deg=True).tolist()}


def runpp(net: Net, max_iteration: int = MAX_ITERATIONS, **options: Any) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a diverging iteration warns of singular matrices and overflows
            # pandapower's numba code takes 6 s to compile in every process. Its own solver is the one to judge.
            pp.runpp(net, max_iteration=max_iteration, numba=False, lightsim2grid=False, **options)
    except pp.LoadflowNotConverged:
        return False
    return bool(net.res_bus.vm_pu.min() > COLLAPSED_PU)
