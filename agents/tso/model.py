"""The controller's own model of the HV grid, and the dispatch problem that it makes of measurements and regions."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from flexloop.agents.messages import Measurement
from flexloop.agents.prices import Prices
from flexloop.agents.tso.flexibility import Flexibility, flat
from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.problem import Problem, Resources
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow, PowerFlow
from flexloop.grid.storages import within_energy
from flexloop.grid.tables import Net, with_switching
from flexloop.grid.units import Capability, Units

_CIRCLE_SIDES = 48  # of the polygon inside an apparent-power circle; it gives away 0.2 % at most
_AS_INJECTION = np.array([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True)
class Situation:
    """A problem with its starting point. Its resources are the named DSOs, and then the plants."""

    problem: Problem
    injection: Complexes
    flow: Flow | None
    dsos: list[str]
    plants: Ints  # positions among the model's units
    names: list[str]  # of all resources


class TsoModel:
    def __init__(self, net: Net, terminals: Mapping[str, int], prices: Prices) -> None:
        self._net, self._terminals = net, dict(terminals)
        self.units = Units.of(net)
        self._unit_price = prices.of_plants(self.units)
        self._dso_price = {name: prices.of_dso(name) for name in terminals}
        self._read: tuple[Measurement, Floats, Floats] | None = None
        self._switch({})
        self._bus_names = [str(bus) for bus in self.network.buses.tolist()]

    @property
    def network(self) -> Network:
        return self._power_flow.network

    def follow_topology(self, measurement: Measurement) -> None:
        told = dict.fromkeys(measurement.in_service, True) | dict.fromkeys(measurement.out_of_service, False)
        if (switched := {name: on for name, on in told.items() if name in self.network.branches}) != self._switched:
            self._switch(switched)

    def _switch(self, switched: dict[str, bool]) -> None:
        network = Network.of(with_switching(self._net, switched))
        self._switched, self._power_flow = switched, PowerFlow(network)
        self._node = {name: int(network.bus_node[network.bus_position[bus]]) for name, bus in self._terminals.items()}
        bus = dict(zip(network.bus_node[::-1].tolist(), network.buses[::-1].tolist(), strict=True))
        self._limit_names = [f"bus.{bus[node]}" for node in network.monitored.nodes.tolist()]
        self._limit_names += [network.branches[k] for k in network.end_branch.tolist()]

    def read(self, measurement: Measurement) -> tuple[Floats, Floats]:
        """The measured voltages and loadings in the model's order; NaN where there are none."""
        if self._read is None or self._read[0] is not measurement:
            vm_pu = _in_order(measurement.vm_pu, self._bus_names)
            self._read = measurement, vm_pu, _in_order(measurement.loading_percent, self.network.branches)
        return self._read[1:]

    def limit_name(self, limit: int) -> str:
        return self._limit_names[limit]

    def situation(
        self, measurement: Measurement, offered: Mapping[str, Flexibility], stuck: Collection[str]
    ) -> Situation:
        """DSOs that offer nothing, and plants that are stuck, stay as they were measured."""
        network, units, node = self.network, self.units, self._node
        power = _powers(measurement.units, units, units.power)
        available = _powers(measurement.available, units, power)
        capability = units.capability(available, _among(units, measurement.capped))
        if limits := {units.position[k]: one for k, one in measurement.p_limits_mw.items() if k in units.position}:
            least, most = np.array(list(limits.values())).T
            capability = within_energy(capability, np.array(list(limits)), least, most)
        movable = (capability.high != capability.low) & ~_among(units, stuck)
        plants = np.flatnonzero((network.unit_node >= 0) & movable)
        readings = {name: measurement.dsos[name] for name in node if name in measurement.dsos}
        drawn = {name: complex(reading.p_mw, reading.q_mvar) for name, reading in readings.items()}
        dsos = [name for name in readings if name in offered and node[name] >= 0]
        resources = self._resources({name: offered[name] for name in dsos}, node, plants, capability.take(plants))
        injection = np.append([-drawn[name] for name in dsos], (power * units.sign)[plants]).astype(np.complex128)
        total = network.fixed_injection + network.gather(network.unit_node, power * units.sign)
        total -= network.gather(
            np.array([node[name] for name in drawn], np.int64), np.array([*drawn.values()], complex)
        )
        flow = self._power_flow.solve(total)
        bias = self._bias(measurement, flow)
        background = total - network.gather(resources.node, injection)
        bounds = network.monitored.floor - bias, network.monitored.ceiling - bias
        problem = Problem(self._power_flow, background, resources, *bounds)
        return Situation(problem, injection, flow, dsos, plants, [*dsos, *(units.names[k] for k in plants)])

    def _resources(
        self, dsos: Mapping[str, Flexibility], node: Mapping[str, int], plants: Ints, capability: Capability
    ) -> Resources:
        offers = list(dsos.values())
        prices = [self._dso_price[name] for name in dsos]
        halfspaces = {k: one.constraints * _AS_INJECTION for k, one in enumerate(offers)}
        for k in np.flatnonzero(np.isfinite(capability.max_q_per_p) | np.isfinite(capability.max_s_mva)).tolist():
            halfspaces[len(offers) + k] = _capability_halfspaces(capability, k)
        return Resources(
            node=np.append([node[name] for name in dsos], self.network.unit_node[plants]).astype(np.int64),
            baseline=np.append([-one.baseline for one in offers], capability.baseline),
            low=np.append([-one.high for one in offers], capability.low),
            high=np.append([-one.low for one in offers], capability.high),
            price=np.append(prices, self._unit_price[plants]),
            halfspaces=halfspaces,
            pieces={k: [_as_injection(piece) for piece in one.pieces] for k, one in enumerate(offers) if one.pieces},
        )

    def _bias(self, measurement: Measurement, flow: Flow | None) -> Floats:
        """What the grid shows beyond the model at the same injections, per limit. It makes up for a wrong model."""
        network = self.network
        if flow is None:
            return np.zeros(len(network.monitored.ceiling))
        vm_pu, loading = self.read(measurement)
        by_node = np.zeros(network.size)
        seen = network.watched & np.isfinite(vm_pu)
        by_node[network.bus_node[seen]] = (vm_pu - network.bus_vm_pu(flow.voltage))[seen] / VOLTAGE_TOLERANCE_PU
        by_branch = (loading - network.loading_percent(flow.voltage)) / LOADING_TOLERANCE_PERCENT
        by_branch[np.isnan(by_branch)] = 0
        return np.append(by_node[network.monitored.nodes], by_branch[network.end_branch])


def _as_injection(corners: Floats) -> Floats:
    return np.column_stack([-corners[:, :2], corners[:, 2:]])


def _powers(given: Mapping[str, tuple[float, float]], units: Units, otherwise: Complexes) -> Complexes:
    if list(given) == units.names:
        return flat(given.values()).view(np.complex128)
    power = np.append(otherwise, 0)  # the last place takes what the model does not know
    power[[units.position.get(name, -1) for name in given]] = flat(given.values()).view(np.complex128)
    return power[:-1]


def _among(units: Units, names: Collection[str]) -> Bools:
    chosen = np.zeros(len(units.names) + 1, np.bool_)
    chosen[[units.position.get(name, -1) for name in names]] = True
    return chosen[:-1]


def _in_order(values: Mapping[str, float], names: Sequence[str]) -> Floats:
    return np.fromiter(map(values.get, names, repeat(np.nan)), np.float64, len(names))


def _capability_halfspaces(capability: Capability, k: int) -> Floats:
    """A plant's power-factor triangle and apparent-power circle."""
    halfspaces = []
    if np.isfinite(slope := capability.max_q_per_p[k]):
        slope *= 1 if capability.low[k].real + capability.high[k].real >= 0 else -1
        halfspaces += [(-slope, 1, 0, 0), (-slope, -1, 0, 0)]
    if np.isfinite(radius := capability.max_s_mva[k]):
        half = np.pi / _CIRCLE_SIDES
        halfspaces += [
            (np.cos(a), np.sin(a), 0, radius * np.cos(half)) for a in half * np.arange(1, 2 * _CIRCLE_SIDES, 2)
        ]
    return np.array(halfspaces, np.float64)
