"""The HV power flow beside lightsim2grid's and pandapower's, on the grid of simbench-day and on one of 2,869 buses.

flexloop and lightsim2grid get the same admittances, injections, flat start and tolerance. flexloop keeps its order of
pivots between solves. lightsim2grid's solver, called from Python, finds its own anew, in about a third of its time.
pandapower is timed as a user calls it, with its conversion and its result tables.
"""

import copy
import time

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import scipy.sparse as sp
from lightsim2grid.algorithm import NRSing_KLU

from benchmarks.grids import congested_study
from flexloop.grid.network import Network
from flexloop.grid.powerflow import MAX_ITERATIONS, TOLERANCE_MVA, PowerFlow
from flexloop.grid.start import flat_start
from flexloop.grid.units import Units
from flexloop.inputs.grids.prepare import prepared

ROUNDS = 7


def lightsim(network, injection):
    """A function that gives the node voltages by lightsim2grid's Newton-Raphson solver on KLU."""
    solver, admittance, start = NRSing_KLU(), sp.csc_matrix(network.admittance), flat_start(network)
    start[network.pv] *= np.abs(network.held_voltage[network.pv] / start[network.pv])
    pq = np.setdiff1d(np.arange(network.size), np.append(network.slack, network.pv))
    weights = np.isin(np.arange(network.size), network.slack) / len(network.slack)
    given = admittance, start, injection + network.generation, network.slack, weights, network.pv, pq

    def solve():
        solver.solve(*given, MAX_ITERATIONS, TOLERANCE_MVA)
        return solver.get_V()

    return solve


def milliseconds(solvers):
    """Each one's median CPU time. They take turns, so that all meet the same machine."""
    times = np.zeros((ROUNDS, len(solvers)))
    for row in times:
        for k, solve in enumerate(solvers):
            count, started = 0, time.thread_time()
            while (spent := time.thread_time() - started) < 0.03:
                solve()
                count += 1
            row[k] = 1000 * spent / count
    return np.median(times, axis=0)


def compare(net):
    network, units = Network.of(net), Units.of(net)
    injection = network.fixed_injection + network.gather(network.unit_node, units.power * units.sign)
    power_flow = PowerFlow(network)
    solvers = [
        lambda: power_flow.solve(injection).voltage,
        lightsim(network, injection),
        lambda: pp.runpp(net, init="dc", lightsim2grid=False, tolerance_mva=TOLERANCE_MVA / net.sn_mva),
    ]
    voltage, by_lightsim, _ = (solve() for solve in solvers)
    gaps = np.abs(voltage - by_lightsim).max(), np.nanmax(np.abs(network.bus_vm_pu(voltage) - net.res_bus.vm_pu))
    own, *peers = milliseconds(solvers)
    return [
        (
            f"HV power flow, {network.size:,} nodes: times as fast as {name}",
            peer / own,
            np.nan,
            f"{own:.2f} ms against {peer:.2f} ms; voltages within {gap:.0e} pu",
        )
        for name, peer, gap in zip(("lightsim2grid", "pandapower"), peers, gaps, strict=True)
    ]


def measure():
    return [*compare(copy.deepcopy(congested_study().inputs.parts.tso)), *compare(prepared(pn.case2869pegase()))]
