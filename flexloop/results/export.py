"""The whole grid in one step's final state."""

from dataclasses import replace

from pandapower.results import reset_results

from flexloop.grid.network import Network
from flexloop.grid.powerflow import PowerFlow
from flexloop.grid.runpp import runpp_from, solve_net
from flexloop.grid.tables import Net
from flexloop.results.folder import RunFolder
from flexloop.results.replay import Replay
from flexloop.results.times import checked


def whole_grid(run: RunFolder, step: int) -> Net:
    """HV and MV as one pandapower net: the profiles' values, and over them setpoints, controls and switching."""
    steps = [checked(run, step)]
    return next(Replay(run).states(steps)).net


def add_results(net: Net) -> bool:
    """Fills the result tables by pandapower's power flow, or empties them if it finds no solution.

    It starts from flexloop's own solution. From elsewhere it may diverge, or end on the PV curve's lower branch.
    """
    network = replace(Network.of(net), remote=None)  # the run has recorded the setpoints that these gens came to
    flow = PowerFlow(network).solve(network.stored_injection - network.generation)
    if (flow and runpp_from(net, network, flow.voltage)) or solve_net(net):
        return True
    reset_results(net)
    return False
