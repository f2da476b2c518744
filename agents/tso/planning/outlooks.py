"""The outlooks of the HV grid and of the DSOs, as the virtual storages and the later problems of a horizon."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.equivalents import injection_of
from flexloop.agents.messages import Battery, Offer, Outlook, Prospect
from flexloop.agents.tso.estimation.model import StateEstimate
from flexloop.agents.tso.estimation.transit import Attached
from flexloop.agents.tso.planning.clusters import box_of, cluster_name
from flexloop.agents.tso.planning.problems import ProblemBuilder
from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.horizon import Storages
from flexloop.dispatch.problem import Problem
from flexloop.dispatch.resources import Bid, Resources
from flexloop.grid.prices import UnitPrices
from flexloop.grid.storages import decay, with_p_limits

_MAX_STORAGES = 16  # of one DSO; a peer's further ones stay on their schedule
_GAINS = 0.5, 2.0  # a storage's MW at its HV bus, as far as it is believed

_Entry = TypeVar("_Entry")


@dataclass(frozen=True)
class VirtualStorage:
    party: str  # a DSO, or the HV unit that it is
    owner: str  # the resource that it moves: that party, or one of its clusters
    battery: Battery
    age: int  # of its outlook, in intervals

    @property
    def gain(self) -> float:
        return min(max(self.battery.gain[0], _GAINS[0]), _GAINS[1])


class Outlooks:
    """All that one decision knows of the horizon. Those who are `stuck`, or have no bid, do not move."""

    def __init__(
        self,
        builder: ProblemBuilder,
        clock: Clock,
        state: StateEstimate,
        offers: Mapping[str, Offer],
        bids: Mapping[str, Bid],
        stuck: Collection[str],
    ) -> None:
        self._builder, self._state, self._bids, self._stuck = builder, state, bids, stuck
        self._measurement = measurement = state.measurement
        self._hours, looks_ahead = clock.interval_ms / 3.6e6, builder.settings.horizon > 1
        self._hv = measurement.outlook or Outlook()
        now, known = clock.step(measurement.time_ms), builder.model.units.position
        self._count = max(map(len, self._hv.units.values()), default=clock.in_view(now)) if looks_ahead else 1
        self._dsos = {
            name: (offer.outlook, max(now - clock.step(offer.time_ms), 0))
            for name, offer in offers.items()
            if offer.outlook
        }
        # With a horizon, the HV grid's intertemporal units keep only their Q to give.
        self.scheduled_mw = {
            one.name: self._hv.units[one.name][0][0] for one in self._hv.batteries if one.name in known and looks_ahead
        }

    def virtual_storages(self, resources: Resources) -> list[VirtualStorage]:
        found = [VirtualStorage(one.name, one.name, one, 0) for one in self._hv.batteries]
        for name, (outlook, age) in self._dsos.items():
            found += [
                VirtualStorage(name, name if one.cluster is None else cluster_name(name, one.cluster), one, age)
                for one in outlook.batteries[:_MAX_STORAGES]
            ]
        return [one for one in found if one.owner in resources.names]

    def block(self, storages: Sequence[VirtualStorage], resources: Resources) -> Storages:
        batteries, periods = [one.battery for one in storages], range(self._count)
        gain, owners = np.array([one.gain for one in storages]), [one.owner for one in storages]

        def each(key: str) -> Floats:
            return np.array([getattr(one, key) for one in batteries])

        def table(key: str) -> Floats:
            return np.array([[_at(getattr(one.battery, key), t + one.age, 0.0) for one in storages] for t in periods])

        ramps = np.array([[_at(one.battery.ramp_mw, t + one.age - 1, (0, 0)) for one in storages] for t in periods])
        relieved = list(dict.fromkeys(one.owner for one in storages if one.battery.relief and one.owner in self._dsos))
        curtailed = np.reshape(
            [self._prospect(dso, t).curtailed for t in periods for dso in relieved], (len(periods), -1, 2)
        )
        kept, effective_h = decay(each("self_discharge_per_h"), self._hours)
        scale = gain * self._hours / effective_h
        return Storages(
            hours=self._hours,
            owner=np.array([resources.names.index(name) for name in owners]),
            q_per_mw=each("gain")[:, 1] / gain,
            less_mw=table("less_mw") * gain,
            more_mw=table("more_mw") * gain,
            less_price=each("less_per_mwh") / gain,
            more_price=each("more_per_mwh") / gain,
            holds_energy=np.flatnonzero([bool(one.room_mwh) for one in batteries]),
            spare_mwh=table("spare_mwh") * scale,
            room_mwh=table("room_mwh") * scale,
            owed_mwh=each("owed_mwh") * scale,
            efficiency=each("efficiency"),
            kept=kept,
            ramped=np.flatnonzero([bool(one.ramp_mw) for one in batteries]),
            fall_mw=ramps[..., 0] * gain,
            rise_mw=ramps[..., 1] * gain,
            relieved=np.array([resources.names.index(name) for name in relieved], np.int64),
            curtailed_mw=curtailed[..., 0],
            curtailed_price=curtailed[..., 1],
            relief=(table("relief") / gain)[:, None, :] * (np.array(relieved, str)[:, None] == owners),
        )

    def later(self, present: Problem) -> Iterator[Problem]:
        """With the present one's limits and setting. Each starts at its baseline."""
        units = self._builder.model.units
        powers = np.tile(units.power, (self._count, 1))
        for name, trajectory in self._hv.units.items():
            if (k := units.position.get(name)) is not None and len(trajectory) == self._count:
                powers[:, k] = np.array(trajectory).view(np.complex128).ravel()
        return (self._problem(t, present, powers[t]) for t in range(1, self._count))

    def _problem(self, t: int, present: Problem, power: Complexes) -> Problem:
        model, network = self._builder.model, present.topology.network
        capability = model.units.capability_at(power, model.among(self._measurement.capped))
        held = np.flatnonzero(model.among(self.scheduled_mw))
        capability = with_p_limits(capability, held, *[(power.real * model.units.sign)[held]] * 2)
        movable = (capability.high != capability.low) & ~model.among(self._stuck) & (network.unit_node >= 0)
        fixed = np.where(movable, 0, capability.baseline)
        background, boxes = network.fixed_injection + network.gather(network.unit_node, fixed), []
        for name in (name for name, node in model.node.items() if name in self._measurement.dsos and node >= 0):
            prospect = self._prospect(name, t)
            background[model.node[name]] -= complex(prospect.p_mw, prospect.q_mvar)
            boxes += [(model.node[name], *box) for box in self._boxes(name, prospect)]
        for name, own in self._state.attached.items():
            injection, more = self._below(name, own, t)
            background, boxes = background + network.gather(own.nodes, injection), boxes + more
        node, low, high, price = np.array(boxes, np.complex128).reshape(-1, 4).T
        plants = self._builder.resources({}, np.flatnonzero(movable), capability, capability.baseline)
        resources, _ = plants.with_boxes(
            node.real.astype(int), low, high, UnitPrices(price.real, price.real, price.imag)
        )
        problem = replace(present, background=background, resources=resources)
        problem = replace(problem, followers=network.followers(capability.baseline), means=None)
        problem = self._builder.with_unit_outages(problem, capability.baseline)
        return self._builder.with_cost_curves(problem.starting_at(resources.baseline))

    def _below(self, dso: str, own: Attached, t: int) -> tuple[Complexes, list[tuple[int, complex, complex, complex]]]:
        """What an equivalent's nodes inject, and their boxes. One without prospects is taken to stay as it is."""
        outlook, age = self._dsos.get(dso, (Outlook(), 0))
        injection, clusters = injection_of(own.equivalent), own.equivalent.clusters
        boxes = [] if outlook.by_node else [(one.node, *box_of(one)) for one in clusters]
        q_price = min((one.price[1] for one in clusters if one.size[1]), default=0.0)
        for node, prospects in outlook.by_node.items():
            prospect = _at(prospects, t + age, Prospect(p_mw=0, q_mvar=0))
            injection[node] -= complex(prospect.p_mw, prospect.q_mvar)
            boxes += [(node, *box) for box in _steps(prospect, *prospect.q_reach_mvar, q_price)]
        movable = dso not in self._stuck
        return injection, [(own.nodes.item(box[0]), *box[1:]) for box in boxes if movable and own.nodes[box[0]] >= 0]

    def _prospect(self, dso: str, t: int) -> Prospect:
        """A DSO that gives none is taken to stay as it is."""
        outlook, age = self._dsos.get(dso, (None, 0))
        if outlook and outlook.prospects:
            return _at(outlook.prospects, t + age, outlook.prospects[0])
        if not (bid := self._bids.get(dso)):
            return Prospect(p_mw=(reading := self._measurement.dsos[dso]).p_mw, q_mvar=reading.q_mvar)
        draw, more = -bid.baseline, max((bid.baseline - bid.low).real, 0)
        reach = [(min(more, abs(draw.real)), bid.price.real)]
        return Prospect(p_mw=draw.real, q_mvar=draw.imag, more=reach, q_reach_mvar=(abs(draw), abs(draw)))

    def _boxes(self, dso: str, prospect: Prospect) -> list[tuple[complex, complex, complex]]:
        """The bounds and the price of each step. The MV grid's limits leave it no more Q than they do now."""
        if not (bid := self._bids.get(dso)):
            return []
        now = (bid.high - bid.baseline).imag, (bid.baseline - bid.low).imag
        less_q, more_q = (max(min(pair), 0) for pair in zip(prospect.q_reach_mvar, now, strict=True))
        return _steps(prospect, less_q, more_q, bid.price.imag)


def _steps(prospect: Prospect, less_q: float, more_q: float, q_price: float) -> list[tuple[complex, complex, complex]]:
    return [
        (-1j * more_q, 1j * less_q, 1j * q_price),
        *((0j, size, price) for size, price in prospect.less),
        *((-size, 0j, price) for size, price in prospect.more),
    ]


def _at(values: Sequence[_Entry], t: int, otherwise: _Entry) -> _Entry:
    """The last entry holds beyond the end."""
    return values[min(t, len(values) - 1)] if values else otherwise
