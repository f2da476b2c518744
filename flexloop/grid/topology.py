"""The TSO's grid in one switching state, with the circuits of the DSOs that have several infeeds."""

import copy
from collections.abc import Collection, Mapping
from functools import cached_property, lru_cache

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.circuits import Circuit, Ties, attach, completed, islands, with_ties
from flexloop.grid.control_sensitivities import ControlSensitivities
from flexloop.grid.controls import Controls
from flexloop.grid.network import Network
from flexloop.grid.outages import Outages
from flexloop.grid.powerflow import Flow, PowerFlow
from flexloop.grid.security import Security
from flexloop.grid.split import Terminals, all_buses
from flexloop.grid.tables import Net, with_switching


class Topology:
    """`switched` puts branches in or out of service; all others are as the net has them.

    `terminals` are the DSOs' buses. `nodes` has the place of each attached circuit's nodes, or -1.
    """

    def __init__(
        self,
        net: Net,
        switched: Mapping[str, float],
        controls: Controls,
        security: Security | None,
        terminals: Collection[int] = (),
    ) -> None:
        self.switched, net = dict(switched), with_switching(net, switched)
        self.network = Network.of(net)  # with the controls as the net has them
        self.base, self.own_nodes = PowerFlow(self.network), self.network.size
        self.sensitivities = ControlSensitivities(net, self.base, controls) if controls else None
        self.outages = Outages(net, self.network, terminals, security) if security else None
        self.nodes: dict[str, Ints] = {}

    def power_flow(self, setting: Floats) -> PowerFlow:
        return self.sensitivities.power_flow(setting) if self.sensitivities else self.base

    def state(self, setting: Floats, own_voltage: Complexes, like: Flow) -> Flow:
        """With these voltages at the own nodes. The attached circuits draw the currents of the other state."""
        own_change = own_voltage - like.voltage[: self.own_nodes]
        change = completed(self.network, own_change, np.zeros(self.own_nodes, np.bool_))
        return self.power_flow(setting).at(like.voltage + change, like)

    def on(self, power_flow: PowerFlow) -> "Topology":
        """For a network that has the same nodes and branches, and may have more."""
        twin = copy.copy(self)
        twin.network, twin.base = power_flow.network, power_flow
        twin.sensitivities = self.sensitivities and self.sensitivities.on(power_flow)
        twin.outages = self.outages and self.outages.on(power_flow.network)
        return twin

    @cached_property
    def islands(self) -> Ints:
        """By own node: a number for the part that only a DSO's grid supplies, or -1."""
        return islands(self.network)

    def attached(self, circuits: Mapping[str, Circuit]) -> "Topology":
        network, nodes = attach(self.network, circuits)
        twin = self.on(PowerFlow(network, completed(network, self.base.start, self.islands >= 0)))
        twin.nodes = nodes
        return twin


class Topologies:
    """Makes them, and keeps the last few, as converting a net takes far longer than attaching circuits."""

    def __init__(self, net: Net, terminals: Terminals, controls: Controls, security: Security | None) -> None:
        self._net, self._controls, self._security = net, controls, security
        self._buses = all_buses(terminals)
        self._own, self._attached = lru_cache(2)(self._convert), lru_cache(4)(self._attach)

    def of(self, switched: Mapping[str, float], circuits: Mapping[str, Circuit] | None = None) -> Topology:
        ties = tuple(tie for circuit in (circuits or {}).values() for tie in circuit.ties)
        own = self._own(tuple(sorted(switched.items())), ties)
        return self._attached(own, tuple(circuits.items())) if circuits else own

    def _convert(self, switched: tuple[tuple[str, float], ...], ties: Ties) -> Topology:
        return Topology(with_ties(self._net, ties), dict(switched), self._controls, self._security, self._buses)

    @staticmethod
    def _attach(own: Topology, circuits: tuple[tuple[str, Circuit], ...]) -> Topology:
        return own.attached(dict(circuits))
