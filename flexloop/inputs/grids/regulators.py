"""What of a file's voltage regulators depends on its power flow, and is settled once, at the file's own powers."""

from collections.abc import Iterator

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow, PowerFlow
from flexloop.grid.tables import Net, flags, numbers
from flexloop.inputs.grids.no_limit import UNRATED_MVA

# Columns of the gen table that a reader leaves, and that are taken out here.
Q_PERCENT = "q_percent"  # its share among those that regulate one bus; empty to go by their Q ranges
IS_SUSCEPTANCE = "is_susceptance"  # its Q limits are those at 1 pu, and grow with the voltage's square
_Q_LIMITS = ["min_q_mvar", "max_q_mvar"]
_ROUNDS, _SETTLED_PU = 10, 1e-6


def settle_regulators(net: Net, *, is_solved: bool) -> None:
    """Sets compensators' Q limits, and the `vm_pu` of gens that share a bus, unless a stored state has shared it."""
    gen = net.gen
    shares_q, percent = Q_PERCENT in gen and not is_solved, numbers(gen, Q_PERCENT)
    compensators = flags(gen, IS_SUSCEPTANCE) & flags(gen, "in_service")
    gen.drop(columns=[Q_PERCENT, IS_SUSCEPTANCE], errors="ignore", inplace=True)
    if not (shares_q or compensators.any()):
        return
    at_1_pu, last_pu = gen.loc[compensators, _Q_LIMITS].to_numpy(float), np.zeros(len(gen))
    for _ in range(_ROUNDS):
        network = Network.of(net)
        node = np.where(flags(gen, "in_service"), network.bus_node[net.bus.index.get_indexer(gen.bus)], -1)
        groups = list(_groups(network)) if shares_q else []
        if not (groups or compensators.any()):
            return
        if not (flow := PowerFlow(network).solve(network.stored_injection - network.generation)):
            return
        vm_pu = np.where(node >= 0, np.abs(flow.voltage)[node], 1.0)
        gen.loc[compensators, _Q_LIMITS] = at_1_pu * vm_pu[compensators, np.newaxis] ** 2
        for nodes in groups:
            percents = np.array([percent[node == one].sum() for one in nodes])
            for one, setpoint_pu in zip(nodes, _sharing_setpoints(flow, nodes, percents), strict=True):
                gen.loc[node == one, "vm_pu"] = setpoint_pu
        if np.abs(vm_pu - last_pu).max() < _SETTLED_PU:
            return
        last_pu = vm_pu


def _groups(network: Network) -> Iterator[Ints]:
    """The nodes that regulate one bus together."""
    for members in network.remote.members if network.remote else ():
        if members.sum() > 1:
            yield np.flatnonzero(members)


def _sharing_setpoints(flow: Flow, nodes: Ints, percents: Floats) -> Floats:
    """A step towards those at which each gives its share of their Q, as far as its limits allow."""
    network, q_mvar = flow.network, flow.made_up.imag[nodes]
    limits = np.tile([-UNRATED_MVA, UNRATED_MVA], (network.size, 1))
    limits[network.pv] = np.clip(network.pv_q_range, -UNRATED_MVA, UNRATED_MVA)
    low, high = limits[nodes].T
    ranges = np.where(high - low < UNRATED_MVA, high - low, np.nan)
    keys = next(keys for keys in (percents, ranges, np.ones(len(nodes))) if (keys > 0).all())
    # Their sum is piecewise linear in a common level, with a corner wherever one of them reaches a limit.
    levels = np.sort(np.append(low / keys, high / keys))
    sums = np.clip(np.outer(levels, keys), low, high).sum(axis=1)
    wanted = np.clip(np.interp(q_mvar.sum(), sums, levels) * keys, low, high)
    vm_pu = np.abs(flow.voltage[nodes])
    return np.asarray(vm_pu + (wanted - q_mvar) / (vm_pu * np.abs(network.admittance.diagonal()[nodes])))
