"""The grid of a DSO with several infeeds. Its terminals' voltage phasors are given, and are 0 without supply."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.errors import InputError
from flexloop.grid.circuits import Circuit
from flexloop.grid.controls import Controls
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow, PowerFlow
from flexloop.grid.security import Security
from flexloop.grid.tables import Net, flags
from flexloop.grid.taps import TapControl, Taps, at_rest
from flexloop.grid.topology import Topologies, Topology
from flexloop.regions.tapped_grid import TappedGrid

NO_CONTROLS: Floats = np.empty(0)
_REMEMBERED = 32  # switching states, tap positions and solutions


def terminal_buses(net: Net) -> list[int]:
    return list(dict.fromkeys(net.ext_grid.bus[flags(net.ext_grid, "in_service")].tolist()))


def has_several_infeeds(net: Net) -> bool:
    """Terminals that switches join are one."""
    return len(terminal_buses(net)) > 1 and len(Network.of(net).slack) > 1


class Wiring:
    """The grid in one switching state and at one tap position. `order` has the network's nodes as the circuit's."""

    def __init__(self, topology: Topology, buses: list[int]) -> None:
        self.topology = topology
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
        rows, voltages = np.argsort(~monitored.is_voltage, kind="stable"), int(monitored.is_voltage.sum())
        limits = monitored.matrix[rows][:, order], monitored.floor[rows], monitored.ceiling[rows]
        shares = np.array([network.current_share, network.impedance_share])[:, order]
        self.circuit = Circuit(tuple(buses), network.admittance[order][:, order], *limits, voltages, shares)
        self.supplied = lru_cache(None)(self._supplied)

    def live(self, terminals: Sequence[bool] | Bools) -> Bools:
        """By node, whether these terminals feed it. A last entry stands for the node -1."""
        part = self.circuit.part
        return np.append(np.isin(part, part[np.flatnonzero(terminals)])[self.place], False)

    def _supplied(self, terminals: tuple[bool, ...]) -> PowerFlow:
        """In its network, the buses and units that these terminals do not feed have no node."""
        network, live, power_flow = self.network, self.live(terminals), self.topology.power_flow(NO_CONTROLS)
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


class FedGrid:
    """The grid at given terminal voltages. Further units may follow its own."""

    def __init__(self, wiring: Wiring, terminals: Complexes) -> None:
        self.wiring, self.terminals, live = wiring, terminals, terminals != 0
        start = wiring.circuit.no_load @ np.where(live, terminals, wiring.idle_terminals)
        self.topology = wiring.topology.on(wiring.supplied(tuple(live.tolist())).starting_at(start[wiring.place]))
        self.network, self.unit_node = self.topology.network, self.topology.network.unit_node
        self._solved: dict[bytes, Flow | None] = {}  # operator, meters and judge ask for the same states

    def with_units(self, nodes: Ints) -> "FedGrid":
        twin = FedGrid(self.wiring, self.terminals)
        twin.unit_node = np.append(self.unit_node, nodes)
        return twin

    @cached_property
    def _live(self) -> Bools:
        return self.wiring.live(self.terminals != 0)

    def nodes_of(self, dso: str, buses: list[int]) -> Ints:
        """Of the circuit that is attached for a DSO below, or else of its buses; -1 without supply."""
        if (nodes := self.topology.nodes.get(dso)) is not None:
            return np.where(self._live[nodes], nodes, -1)
        return self.network.bus_node[[self.network.bus_position[bus] for bus in buses]]

    def total(self, injection: Complexes) -> Complexes:
        """By node, for that of the units."""
        return self.network.fixed_injection + self.network.gather(self.unit_node, injection)

    def solve(self, injection: Complexes, dependent: Complexes | None = None, *, is_free: bool = False) -> Flow | None:
        """`injection` is that of the units. If it `is_free`, those that take orders follow their curves too."""
        followers = self.network.followers(injection, is_free)
        key = (
            injection.tobytes()
            + (b"" if dependent is None else dependent.tobytes())
            + bytes([is_free and bool(followers)])
        )
        if key not in self._solved:
            if len(self._solved) >= _REMEMBERED:
                self._solved.clear()
            self._solved[key] = self.topology.power_flow(NO_CONTROLS).solve(
                self.total(injection), None, dependent, followers
            )
        return self._solved[key]

    def draws(self, flow: Flow) -> Complexes:
        """At each terminal."""
        order = self.wiring.order
        return np.asarray(self.wiring.circuit.draws(flow.voltage[order], flow.injection[order]) * (self.terminals != 0))


class MeshedGrid(TappedGrid):
    def __init__(self, net: Net, control: TapControl | None = None, security: Security | None = None) -> None:
        super().__init__(net, control, security)
        self._buses = terminal_buses(net)
        self._topologies = lru_cache(_REMEMBERED)(lambda _, taps: Topologies(self.net_at(taps), {}, Controls(), None))
        self._wirings = lru_cache(_REMEMBERED)(lambda topology: Wiring(topology, self._buses))
        self._idle = lru_cache(2)(lambda wiring: FedGrid(wiring, wiring.idle_terminals))
        self._fed: FedGrid | None = None

    def wiring(self, taps: Taps, circuits: Mapping[str, Circuit] | None = None) -> Wiring:
        """`circuits` are those of DSOs below."""
        return self._wirings(self._topologies(frozenset(self.switched.items()), taps).of({}, circuits))

    def fed(self, taps: Taps, terminals: Complexes, circuits: Mapping[str, Circuit] | None = None) -> FedGrid:
        last, wiring = self._fed, self.wiring(taps, circuits)
        self._fed = (
            last if last and last.wiring is wiring and last.terminals is terminals else FedGrid(wiring, terminals)
        )
        return self._fed

    def fed_at_idle(self, taps: Taps, circuits: Mapping[str, Circuit]) -> FedGrid:
        """With supply at every terminal."""
        return self._idle(self.wiring(taps, circuits))

    def feeders(self) -> Ints:
        """The terminal that is nearest to each unit."""
        wiring = self.wiring(self.initial_taps)
        return np.asarray(np.abs(wiring.circuit.no_load).argmax(axis=1)[wiring.place[wiring.network.unit_node]])

    def settle(self, taps: Taps, solve: Callable[[Taps], Flow | None]) -> Taps:
        """Where the tap changers come to rest."""

        def bus_vm_pu(taps: Taps) -> Floats | None:
            return flow.network.bus_vm_pu(flow.voltage) if (flow := solve(taps)) else None

        return at_rest(self.tap_changers, taps, bus_vm_pu)
