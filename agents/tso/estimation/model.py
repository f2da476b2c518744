"""The controller's own model of the HV grid, run at a measurement."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, repeat

import numpy as np

from flexloop.agents.messages import Measurement, Offer
from flexloop.agents.tso.estimation.kalman import SIGMAS, Estimator, ModelError, Observation
from flexloop.agents.tso.estimation.transit import Attached, Transit
from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.limits import Limits, OperatingPoint
from flexloop.grid.controls import Controls
from flexloop.grid.local_control import Followers
from flexloop.grid.security import Security
from flexloop.grid.split import Terminals, with_one, with_several
from flexloop.grid.tables import RATED, Net, switched_of
from flexloop.grid.topology import Topologies, Topology
from flexloop.grid.units import Units

_CURTAILED_MW = 0.2


@dataclass(frozen=True)
class StateEstimate:
    measurement: Measurement
    seen: tuple[Floats, Floats]  # the voltages and the loadings in the model's order; NaN where there are none
    power: Complexes  # of the units, in pandapower's signs
    available: Complexes
    total: Complexes  # the injection at each node
    setting: Floats  # of the TSO's own controls
    point: OperatingPoint | None  # None if the model has no solution
    error: ModelError
    rated: Limits
    attached: Mapping[str, Attached]  # the DSOs with several infeeds
    followers: Followers | None  # the units on curves that take no orders

    @cached_property
    def by_case(self) -> Floats:
        """The model's bias and its deviation, each by case and monitored quantity.

        They are worked out after each quantity's worst outage, and after any other that may take it to its limit.
        """
        error, point = self.error, self.point
        if not (point and error.lasting and len(point.flows) > 1):
            return np.array([[error.bias], [error.deviation]])
        found = np.array([[error.bias], [error.deviation]]).repeat(len(point.flows), axis=1)
        excess = replace(self.rated, bias=error.bias).excess(point)
        change = np.abs(point.magnitude - point.magnitude[0])
        matters = (excess == excess.max(axis=0)) | (excess > -SIGMAS * error.impedance * change)
        matters &= change > 1  # the others are as they were
        for case in np.flatnonzero(matters.any(axis=1)).tolist():
            if flow := point.flows[case]:
                found[:, case, matters[case]] = error.at(flow, np.flatnonzero(matters[case]))
        return found

    def limits(self, margin: Floats | float = 0.0) -> Limits:
        return replace(self.rated, bias=self.by_case[0], margin=margin, machine_bias=self._machine_bias)

    @cached_property
    def _machine_bias(self) -> Floats | float:
        if not (self.point and (seen := self.measurement.machines)):
            return 0.0
        machines = self.point.flow.network.machines
        measured = np.reshape([seen.get(name, (np.nan, np.nan)) for name in machines.names], (-1, 2))
        return np.asarray(np.nan_to_num(measured - self.point.machines) * (machines.share != 0))


class TsoModel:
    """`node` has that of each DSO with one terminal, in the topology of the last measurement."""

    def __init__(
        self,
        net: Net,
        terminals: Terminals,
        controls: Controls,
        security: Security | None,
        estimator: Estimator,
    ) -> None:
        self.units, self.controls, self.estimator = Units.of(net), controls, estimator
        self._terminals, self.transit = with_one(terminals), Transit(with_several(terminals))
        self._topologies = Topologies(net, terminals, controls, security)
        self._take(self._topologies.of({}))
        self._bus_names = [str(bus) for bus in self.topology.network.buses.tolist()]

    def _take(self, topology: Topology) -> None:
        self.topology, network, self._limits = topology, topology.network, Limits.of(topology)
        self.node = {name: int(network.bus_node[network.bus_position[bus]]) for name, bus in self._terminals.items()}

    def estimate(
        self,
        measurement: Measurement,
        step: int,
        offers: Mapping[str, Offer] | None = None,
        ordered: Mapping[str, list[tuple[float, float]]] | None = None,
    ) -> StateEstimate:
        """`offers` has the last of each DSO, however old. Those in `ordered` have taken these amounts of it since."""
        told = switched_of(measurement.in_service, measurement.out_of_service, measurement.max_i_ka)
        branches = self.topology.network.branches
        switched = {name: value for name, value in told.items() if name.removesuffix(RATED) in branches}
        if (topology := self._topologies.of(switched, self.transit.circuits(offers or {}))) is not self.topology:
            self._take(topology)
        attached = self.transit.attached(topology, offers or {}, ordered or {})
        network, units = self.topology.network, self.units
        power = _powers(measurement.units, units, units.power)
        available = _powers(measurement.available, units, power)
        readings = {name: one for name, one in measurement.dsos.items() if name in self.node}
        node = np.append(network.unit_node, [self.node[name] for name in readings]).astype(np.int64)
        injection = np.append(power * units.sign, [-complex(one.p_mw, one.q_mvar) for one in readings.values()])
        total = network.fixed_injection + network.gather(node, injection)
        seen = _in_order(measurement.vm_pu, self._bus_names), _in_order(measurement.loading_percent, network.branches)
        setting, point = self.controls.setting(measurement.controls, self.controls.initial), None
        error = ModelError(nothing := np.zeros(len(network.monitored.floor)), nothing, nothing)
        if followers := network.followers(available * units.sign):
            followers = followers._replace(counted=injection[followers.unit])
        total, flow = self.transit.solve(topology.power_flow(setting), total, attached, measurement, followers)
        if flow:
            # A DSO's region tells its baseline, unless that is a forecast.
            free = [bool(one.baseline and one.p_mw < one.baseline.p_mw + _CURTAILED_MW) for one in readings.values()]
            infeeds, draws = self.transit.terminals(topology, measurement)
            is_free = np.concatenate([available.real == power.real, free, np.ones(len(draws))]).astype(np.bool_)
            metered = np.append(node, infeeds), np.append(injection, -draws), is_free
            lost = topology.outages.lost(power * units.sign) if topology.outages else None
            point = OperatingPoint(topology, setting, flow, network.machines.ordered(power * units.sign), lost)
            foreign = self.transit.bias(flow, attached, measurement)
            error = self.estimator.estimate(Observation(step, point, seen[0], seen[1], *metered, foreign))
        return StateEstimate(
            measurement, seen, power, available, total, setting, point, error, self._limits, attached, followers
        )

    def among(self, names: Collection[str]) -> Bools:
        """Which units are named."""
        chosen = np.zeros(len(self.units.names) + 1, np.bool_)
        chosen[[self.units.position.get(name, -1) for name in names]] = True
        return chosen[:-1]

    def by_party(self, by_node: Complexes) -> dict[str, tuple[float, float]]:
        """What is not 0 at the nodes of the DSOs and the units."""
        node: Ints = np.append([*self.node.values()], self.topology.network.unit_node).astype(np.int64)
        values = np.where(node >= 0, by_node[node], 0).tolist()
        return {name: (x.real, x.imag) for name, x in zip([*self.node, *self.units.names], values, strict=True) if x}


def _powers(given: Mapping[str, tuple[float, float]], units: Units, otherwise: Complexes) -> Complexes:
    values = np.fromiter(chain.from_iterable(given.values()), np.float64).view(np.complex128)
    if list(given) == units.names:
        return values
    power = np.append(otherwise, 0)  # the last place takes what the model does not know
    power[[units.position.get(name, -1) for name in given]] = values
    return power[:-1]


def _in_order(values: Mapping[str, float], names: Sequence[str]) -> Floats:
    return np.fromiter(map(values.get, names, repeat(np.nan)), np.float64, len(names))
