"""Putting a net's units on their own curves, which pandapower's power flow knows nothing of."""

from flexloop.arrays import Bools, Complexes
from flexloop.grid.network import Network
from flexloop.grid.powerflow import PowerFlow
from flexloop.grid.tables import Net, copied
from flexloop.grid.units import Units


def on_curves(net: Net, available: Complexes, is_free: Bools | bool) -> Net:
    """A copy, unless no unit follows a curve or there is no steady state. The arrays have an entry for each unit."""
    network, units = Network.of(net), Units.of(net)
    if not (followers := network.followers(available, is_free)):
        return net
    injection = units.power * units.sign
    followers = followers._replace(counted=injection[followers.unit])
    if flow := PowerFlow(network).solve(network.stored_injection - network.generation, None, None, followers):
        units.write(net := copied(net), followers.added_to(injection, flow.voltage))
    return net
