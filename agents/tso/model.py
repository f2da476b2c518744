"""The controller's own model of the HV grid, and the dispatch problem that it makes of measurements and regions."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np

from flexloop.agents.messages import Measurement
from flexloop.agents.prices import Prices
from flexloop.agents.tso.estimation import Estimate, Estimator, Metered
from flexloop.agents.tso.flexibility import Flexibility, flat
from flexloop.agents.tso.resources import PriceList
from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.problem import OwnControls, Problem
from flexloop.grid.controls import Controls
from flexloop.grid.network import Network
from flexloop.grid.outages import Security
from flexloop.grid.powerflow import Flow
from flexloop.grid.storages import with_p_limits
from flexloop.grid.tables import Net
from flexloop.grid.topology import Topology
from flexloop.grid.units import Units

_CURTAILED_MW = 0.2
_PAYBACK_H = 1.0  # a move is paid once and saves for long, so it is weighed against so many hours


@dataclass(frozen=True)
class Situation:
    """A problem with its starting point. Its resources are the named DSOs, and then the plants."""

    problem: Problem
    injection: Complexes
    flow: Flow | None
    dsos: list[str]
    plants: Ints  # positions among the model's units
    names: list[str]  # of all resources
    estimate: Estimate | None = None
    margins: Floats | float = 0.0  # by which the problem's limits are tightened
    caps_mw: dict[str, float] = field(default_factory=dict)  # setpoints above the forecasts, which margins count on


class TsoModel:
    def __init__(
        self,
        net: Net,
        terminals: Mapping[str, int],
        prices: Prices,
        controls: Controls,
        security: Security | None,
        interval_h: float,
        estimator: Estimator | None = None,
    ) -> None:
        self.estimator = estimator
        self._estimated: tuple[object, Estimate] | None = None  # with the voltages of its measurement
        self.controls, self._security = controls, security
        self._step_price = prices.of_controls(controls) / max(interval_h, _PAYBACK_H)
        self._net, self._terminals = net, dict(terminals)
        self.units = Units.of(net)
        self.prices = PriceList(net, self.units, terminals, prices)
        self._read: tuple[Measurement, Floats, Floats] | None = None
        self._switch({})
        self._bus_names = [str(bus) for bus in self.network.buses.tolist()]

    @property
    def network(self) -> Network:
        return self._topology.network

    def follow_topology(self, measurement: Measurement) -> None:
        told = dict.fromkeys(measurement.in_service, True) | dict.fromkeys(measurement.out_of_service, False)
        if (
            switched := {name: on for name, on in told.items() if name in self.network.branches}
        ) != self._topology.switched:
            self._switch(switched)

    def _switch(self, switched: dict[str, bool]) -> None:
        self._topology = Topology(self._net, switched, self.controls, self._security)
        network = self._topology.network
        self.node = {name: int(network.bus_node[network.bus_position[bus]]) for name, bus in self._terminals.items()}

    def read(self, measurement: Measurement) -> tuple[Floats, Floats]:
        """The measured voltages and loadings in the model's order; NaN where there are none."""
        if self._read is None or self._read[0] is not measurement:
            vm_pu = _in_order(measurement.vm_pu, self._bus_names)
            self._read = measurement, vm_pu, _in_order(measurement.loading_percent, self.network.branches)
        return self._read[1:]

    def situation(
        self,
        measurement: Measurement,
        offered: Mapping[str, Flexibility],
        stuck: Collection[str],
        under_way: Mapping[str, float],
    ) -> Situation:
        """DSOs that offer nothing, and plants and controls that are stuck, stay as they were measured.

        The other controls count as being where an order that is `under_way` puts them.
        """
        network, units, node = self.network, self.units, self.node
        power = _powers(measurement.units, units, units.power)
        available = _powers(measurement.available, units, power)
        capability = units.capability(available, self.among(measurement.capped))
        limits_mw = measurement.p_limits_mw
        if limits := {units.position[k]: one for k, one in limits_mw.items() if k in units.position}:
            limited = np.array(list(limits))
            least, most = np.sort(np.array(list(limits.values())).T * units.sign[limited], axis=0)
            capability = with_p_limits(capability, limited, least, most)
        movable = ((capability.high != capability.low) | self.among(limits_mw)) & ~self.among(stuck)
        plants = np.flatnonzero((network.unit_node >= 0) & movable)
        readings = {name: measurement.dsos[name] for name in node if name in measurement.dsos}
        drawn = {name: complex(reading.p_mw, reading.q_mvar) for name, reading in readings.items()}
        dsos = [name for name in readings if name in offered and node[name] >= 0]
        nodes = np.append([node[name] for name in dsos], network.unit_node[plants]).astype(np.int64)
        resources = self.prices.resources({name: offered[name] for name in dsos}, plants, capability, nodes)
        injection = np.append([-drawn[name] for name in dsos], (power * units.sign)[plants]).astype(np.complex128)
        total = network.fixed_injection + network.gather(network.unit_node, power * units.sign)
        total -= network.gather(
            np.array([node[name] for name in drawn], np.int64), np.array([*drawn.values()], complex)
        )
        setting = self.controls.setting(measurement.controls, self.controls.initial)
        power_flow = self._topology.power_flow(setting)
        flow = power_flow.solve(total)
        bias, estimate = self._bias(measurement, flow) if flow else (0.0, None)
        background = total - network.gather(resources.node, injection)
        bounds = network.monitored.floor - bias, network.monitored.ceiling - bias
        own = self._own_controls(setting, flow, stuck, under_way)
        problem = Problem(power_flow, background, resources, *bounds, own, self._topology.outages)
        if own and (ordered := problem.at(own.present)) is not problem:
            problem, flow = ordered, ordered.flow(injection, flow)
        return Situation(problem, injection, flow, dsos, plants, [*dsos, *(units.names[k] for k in plants)], estimate)

    def _bias(self, measurement: Measurement, flow: Flow) -> tuple[Floats, Estimate | None]:
        """What makes up for a wrong model."""
        if not self.estimator:
            return flow.network.bias(flow.voltage, *self.read(measurement)), None
        if not self._estimated or self._estimated[0] is not measurement.vm_pu:
            seen, metered = self.read(measurement), self._metered(measurement)
            estimate = self.estimator.estimate(measurement.time_ms, self._topology.switched, flow, seen, metered)
            self._estimated = measurement.vm_pu, estimate
        return self._estimated[1].bias, self._estimated[1]

    def _metered(self, measurement: Measurement) -> Metered:
        """A DSO's region tells its baseline, unless that is a forecast."""
        units, readings = self.units, {name: one for name, one in measurement.dsos.items() if name in self.node}
        power = _powers(measurement.units, units, units.power)
        free = [bool(one.baseline and one.p_mw < one.baseline.p_mw + _CURTAILED_MW) for one in readings.values()]
        return Metered(
            node=np.append(self.network.unit_node, [self.node[name] for name in readings]).astype(np.int64),
            injection=np.append(power * units.sign, [-complex(one.p_mw, one.q_mvar) for one in readings.values()]),
            free=np.append(_powers(measurement.available, units, power).real == power.real, free).astype(np.bool_),
        )

    def among(self, names: Collection[str]) -> Bools:
        """Which units are named."""
        chosen = np.zeros(len(self.units.names) + 1, np.bool_)
        chosen[[self.units.position.get(name, -1) for name in names]] = True
        return chosen[:-1]

    def by_party(self, by_node: Complexes) -> dict[str, tuple[float, float]]:
        """What is not 0 at the nodes of the DSOs and the units."""
        node = np.append([*self.node.values()], self.network.unit_node).astype(np.int64)
        values = np.where(node >= 0, by_node[node], 0).tolist()
        return {name: (x.real, x.imag) for name, x in zip([*self.node, *self.units.names], values, strict=True) if x}

    def outage_excess(self, measurement: Measurement) -> float:
        """Over the worst limit after any outage from the measured state, in tolerances."""
        if not self._security:
            return -np.inf
        situation = self.situation(measurement, {}, (), {})
        return situation.problem.outage_excess(situation.flow) if situation.flow else np.inf

    def _own_controls(
        self, measured: Floats, flow: Flow | None, stuck: Collection[str], under_way: Mapping[str, float]
    ) -> OwnControls | None:
        """A gen that is beyond its Q limits already may stay there, but go no further."""
        if not (steering := self._topology.steering):
            return None
        controls, q_range = self.controls, steering.gen_q_range
        held = np.array([any(one.name in stuck for one in group) for group in controls.elements])
        present = np.where(held, measured, controls.setting(under_way, measured))
        low, high = np.where(held, measured, controls.bounds)
        if flow and len(steering.gen_node):
            q_mvar = flow.gen_q_mvar()[steering.gen_node]
            q_range = np.array([np.minimum(q_range[0], q_mvar), np.maximum(q_range[1], q_mvar)])
        return OwnControls(steering, present, measured, low, high, self._step_price, q_range)


def _powers(given: Mapping[str, tuple[float, float]], units: Units, otherwise: Complexes) -> Complexes:
    if list(given) == units.names:
        return flat(given.values()).view(np.complex128)
    power = np.append(otherwise, 0)  # the last place takes what the model does not know
    power[[units.position.get(name, -1) for name in given]] = flat(given.values()).view(np.complex128)
    return power[:-1]


def _in_order(values: Mapping[str, float], names: Sequence[str]) -> Floats:
    return np.fromiter(map(values.get, names, repeat(np.nan)), np.float64, len(names))
