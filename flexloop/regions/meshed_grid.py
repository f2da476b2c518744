"""The grid of a DSO with several infeeds. Its terminals' voltage phasors are given, and are 0 without supply."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.errors import InputError
from flexloop.grid.circuits import Circuit
from flexloop.grid.controls import Controls
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow, PowerFlow
from flexloop.grid.tables import Net, flags
from flexloop.grid.taps import TapControl
from flexloop.grid.topology import Topology
from flexloop.regions.tapped_grid import TappedGrid, Taps

NO_CONTROLS: Floats = np.empty(0)
_REMEMBERED = 32  # switching states, tap positions and solutions


def terminal_buses(net: Net) -> list[int]:
    return list(dict.fromkeys(net.ext_grid.bus[flags(net.ext_grid, "in_service")].tolist()))


def has_several_infeeds(net: Net) -> bool:
    """Terminals that switches join are one."""
    return len(terminal_buses(net)) > 1 and len(Network.of(net).slack) > 1


class Wiring:
    """The grid in one switching state and at one tap position. `order` has the network's nodes as the circuit's."""

    def __init__(self, net: Net) -> None:
        self.topology, buses = Topology(net, {}, Controls(), None), terminal_buses(net)
        self.network = network = self.topology.network
        terminals = network.bus_node[[network.bus_position[bus] for bus in buses]]
        if len(network.pv) or sorted(terminals) != network.slack.tolist():
            raise InputError(
                "A DSO's grid has no voltage source but the ext_grids at its HV terminals, which no switch may join. "
                f"This one has {len(buses)} terminals, {len(network.slack)} slack buses, and {len(network.pv)} buses "
                "held by a gen or an xward."
            )
        self.order = order = np.append(terminals, np.setdiff1d(np.arange(network.size), terminals))
        self.place, monitored = np.argsort(order), network.monitored
        currents, shares = ~monitored.is_voltage, np.array([network.current_share, network.impedance_share])
        limits = monitored.matrix[currents][:, order], monitored.floor[currents], monitored.ceiling[currents]
        self.circuit = Circuit(tuple(buses), network.admittance[order][:, order], *limits, 0, shares[:, order])
        self.supplied = lru_cache(None)(self._supplied)

    def _supplied(self, terminals: tuple[bool, ...]) -> PowerFlow:
        """In its network, the buses and units that these terminals do not feed have no node."""
        network, part, power_flow = self.network, self.circuit.part, self.topology.power_flow(NO_CONTROLS)
        live: Bools = np.append(np.isin(part, part[np.flatnonzero(terminals)])[self.place], False)
        if live[:-1].all():
            return power_flow
        bus_node, unit_node = (np.where(live[node], node, -1) for node in (network.bus_node, network.unit_node))
        fixed = network.fixed_injection * live[:-1]
        return power_flow.on(replace(network, bus_node=bus_node, unit_node=unit_node, fixed_injection=fixed))

    @cached_property
    def idle_terminals(self) -> Complexes:
        """Voltages near 1 pu at which no power passes through the grid, whatever its vector groups."""
        circuit, count = self.circuit, len(self.circuit.buses)
        through, part = (circuit.admittance[:count] @ circuit.no_load), circuit.part[:count]
        first = np.unique(part, return_index=True)[1]
        voltage, others = np.ones(count, np.complex128), np.setdiff1d(np.arange(count), first)
        voltage[others] = np.linalg.solve(through[np.ix_(others, others)], -through[np.ix_(others, first)].sum(axis=1))
        return np.asarray(voltage / np.abs(voltage))


@dataclass(frozen=True)
class FedGrid:
    """The grid at given terminal voltages."""

    wiring: Wiring
    terminals: Complexes
    _solved: dict[bytes, Flow | None] = field(
        default_factory=dict
    )  # operator, meters and judge ask for the same states

    @cached_property
    def topology(self) -> Topology:
        wiring, live = self.wiring, self.terminals != 0
        start = wiring.circuit.no_load @ np.where(live, self.terminals, wiring.idle_terminals)
        return wiring.topology.on(wiring.supplied(tuple(live.tolist())).starting_at(start[wiring.place]))

    @property
    def network(self) -> Network:
        return self.topology.network

    def solve(self, injection: Complexes) -> Flow | None:
        """`injection` is that of the units."""
        if (key := injection.tobytes()) not in self._solved:
            if len(self._solved) >= _REMEMBERED:
                self._solved.clear()
            total = self.network.fixed_injection + self.network.gather(self.network.unit_node, injection)
            self._solved[key] = self.topology.power_flow(NO_CONTROLS).solve(total)
        return self._solved[key]

    def draws(self, flow: Flow) -> Complexes:
        """At each terminal."""
        order = self.wiring.order
        return np.asarray(self.wiring.circuit.draws(flow.voltage[order], flow.injection[order]) * (self.terminals != 0))


class MeshedGrid(TappedGrid):
    def __init__(self, net: Net, control: TapControl | None = None) -> None:
        super().__init__(net, Network.of(net), control)
        self._wirings = lru_cache(_REMEMBERED)(lambda _, taps: Wiring(self.net_at(taps)))
        self._fed: FedGrid | None = None

    def wiring(self, taps: Taps) -> Wiring:
        return self._wirings(frozenset(self.switched.items()), taps)

    def fed(self, taps: Taps, terminals: Complexes) -> FedGrid:
        last, wiring = self._fed, self.wiring(taps)
        self._fed = (
            last if last and last.wiring is wiring and last.terminals is terminals else FedGrid(wiring, terminals)
        )
        return self._fed

    def feeders(self) -> Ints:
        """The terminal that is nearest to each unit."""
        wiring = self.wiring(self.initial_taps)
        return np.asarray(np.abs(wiring.circuit.no_load).argmax(axis=1)[wiring.place[wiring.network.unit_node]])

    def settle(self, taps: Taps, injection: Complexes, terminals: Complexes) -> Taps:
        """Steps the tap changers until each busbar is within its dead band, or they can do no more."""
        tried = {taps}
        while self.tap_changers and (flow := self.fed(taps, terminals).solve(injection)):
            if (moved := self._step(taps, flow.network, flow.voltage)) in tried:
                break
            tried.add(taps := moved)
        return taps
