"""The DSOs with several infeeds in the controller's model: their equivalents, brought to what is measured."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from flexloop.agents.equivalents import circuit_of, complexes, draws_of, injection_of, voltage_of
from flexloop.agents.messages import Equivalent, Measurement, Offer
from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.circuits import Circuit
from flexloop.grid.local_control import Followers
from flexloop.grid.powerflow import Flow, PowerFlow
from flexloop.grid.sensitivities import magnitudes
from flexloop.grid.topology import Topology
from flexloop.regions.mv_solver import ACCURACY_MVA

_ROUNDS = 4
# By which an injection at the terminals must change their draws. What a part of the HV grid draws through a DSO alone
# is its own balance, and no correction changes that.
_LEAST_EFFECT = 0.05


class Attached(NamedTuple):
    """An offer in one topology. `taken` has the amount of each cluster as it is now, and in draws."""

    offer: Offer
    equivalent: Equivalent
    circuit: Circuit
    nodes: Ints
    taken: Complexes

    @property
    def cluster_nodes(self) -> Ints:
        return self.nodes[[one.node for one in self.equivalent.clusters]]


class Transit:
    """`buses` has the terminals of each such DSO."""

    def __init__(self, buses: Mapping[str, list[int]]) -> None:
        self.buses = buses
        self._circuits: dict[str, tuple[Equivalent, Circuit]] = {}
        self._biases: dict[str, tuple[list[int], list[float]]] = {}  # after the numbers of an offer and its equivalent

    def circuits(self, offers: Mapping[str, Offer]) -> dict[str, Circuit]:
        found = {}
        for name in (name for name in self.buses if name in offers):
            if equivalent := offers[name].equivalent:
                if self._circuits.get(name, [None])[0] is not equivalent:
                    self._circuits[name] = equivalent, circuit_of(equivalent)
                found[name] = self._circuits[name][1]
        return found

    def attached(
        self, topology: Topology, offers: Mapping[str, Offer], ordered: Mapping[str, list[tuple[float, float]]]
    ) -> dict[str, Attached]:
        """`ordered` has the amounts of those who have followed a setpoint since their offer."""
        found = {}
        for name, nodes in topology.nodes.items():
            equivalent = offers[name].equivalent
            assert equivalent
            taken = complexes(ordered.get(name) or [one.taken for one in equivalent.clusters])
            found[name] = Attached(offers[name], equivalent, self._circuits[name][1], nodes, taken)
        return found

    def terminals(self, topology: Topology, measurement: Measurement) -> tuple[Ints, Complexes]:
        """The node and the draw of each terminal that is measured."""
        network, readings = topology.network, measurement.dsos
        measured = {name: buses for name, buses in self.buses.items() if name in readings and readings[name].infeeds}
        node = network.bus_node[[network.bus_position[bus] for buses in measured.values() for bus in buses]]
        return node, draws_of(one for name in measured for one in readings[name].infeeds)

    def solve(
        self,
        power_flow: PowerFlow,
        total: Complexes,
        attached: Mapping[str, Attached],
        measurement: Measurement,
        followers: Followers | None,
    ) -> tuple[Complexes, Flow | None]:
        """Adds the DSOs to the `total` of all other injections, and solves that.

        Injections at the terminals make up for what an equivalent draws less than is measured. So the HV grid is in
        the measured state, however old an offer is. Without any offer, they are all that is known of a DSO.
        """
        network, metered = power_flow.network, []
        for name, buses in self.buses.items():
            infeeds = measurement.dsos[name].infeeds if name in measurement.dsos else []
            if own := attached.get(name):
                injection = injection_of(own.equivalent, own.taken)
                total = total + network.gather(own.nodes, injection)
                metered += [(own, draws_of(infeeds) + injection[: len(buses)])] if infeeds else []
            elif infeeds:
                total = total - network.gather(
                    network.bus_node[[network.bus_position[k] for k in buses]], draws_of(infeeds)
                )
        flow = power_flow.solve(total, None, None, followers)
        if not metered:
            return total, flow
        node = np.concatenate([own.nodes[: len(draw)] for own, draw in metered])
        live, added = np.flatnonzero(node >= 0), np.zeros(len(node), np.complex128)
        for _ in range(_ROUNDS):
            if not flow:
                break
            miss = np.concatenate([_inflow(own, flow.voltage, flow.voltage) - draw for own, draw in metered]) - added
            if np.abs(miss[live]).max(initial=0) < ACCURACY_MVA:
                break
            step = _correction(flow, [own for own, _ in metered], node, live, miss)
            if np.abs(step).max() < ACCURACY_MVA:
                break
            added[live] += step
            total = total + network.gather(node[live], step)
            flow = power_flow.solve(total, flow.voltage, None, followers)
        return total, flow

    def bias(self, flow: Flow, attached: Mapping[str, Attached], measurement: Measurement) -> Floats:
        """What the DSOs' limits show beyond the model. An offer tells that for the state that it was made in."""
        if not attached:
            return np.empty(0)
        first, magnitude, found = flow.network.monitored.own, magnitudes(flow), list[float]()
        for name, own in attached.items():
            count, offer = len(own.circuit.floor), own.offer
            if self._biases.get(name, [None])[0] != (numbers := [offer.sequence, own.equivalent.number]):
                is_now = (
                    offer.time_ms == measurement.time_ms and name in measurement.dsos and measurement.dsos[name].infeeds
                )
                gap = np.abs(own.circuit.monitored @ voltage_of(own.equivalent)) - magnitude[first : first + count]
                self._biases[name] = numbers, (gap if is_now else 0 * gap).tolist()
            found, first = found + self._biases[name][1], first + count
        return np.array(found)

    def save(self) -> dict[str, Any]:
        return dict(self._biases)

    def restore(self, state: dict[str, Any]) -> None:
        self._biases = {name: (numbers, bias) for name, (numbers, bias) in state.items()}


def _inflow(own: Attached, voltage: Complexes, driving: Complexes) -> Complexes:
    """v conj(Y u) at the terminals, for voltages by node, or for rows of them."""
    count, live = len(own.circuit.buses), own.nodes >= 0
    current = (own.circuit.admittance[:count] @ (driving[..., own.nodes] * live).T).T
    return np.asarray(voltage[..., own.nodes[:count]] * current.conj())


def _correction(flow: Flow, dsos: list[Attached], node: Ints, live: Ints, miss: Complexes) -> Complexes:
    """A Newton step for the injections at the live terminals, which also change what flows into the equivalents."""
    unit = np.zeros((len(live), 2, flow.network.size), np.complex128)
    unit[np.arange(len(live)), :, node[live]] = 1, 1j
    change, v = flow.response(unit.reshape(2 * len(live), -1)), flow.voltage
    drawn = np.hstack([_inflow(own, change, v) + _inflow(own, v, change) for own in dsos])[:, live]
    left, effect, right = np.linalg.svd(np.eye(2 * len(live)) - np.ascontiguousarray(drawn).view(np.float64).T)
    along = np.divide(
        left.T @ miss[live].view(np.float64), effect, out=np.zeros(len(effect)), where=effect > _LEAST_EFFECT
    )
    return np.asarray((right.T @ along).view(np.complex128))
