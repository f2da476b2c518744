"""The outlooks of the HV grid and of the DSOs, as the stages of a program over the horizon."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from flexloop.agents.clock import Clock
from flexloop.agents.messages import Battery, Measurement, Offer, Outlook, Prospect
from flexloop.agents.tso.flexibility import Flexibility
from flexloop.agents.tso.model import Situation, TsoModel
from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.horizon import Coupling
from flexloop.dispatch.problem import Problem, Resources
from flexloop.grid.storages import decay, with_p_limits

_MAX_BATTERIES = 16  # of one DSO; a peer's further ones stay on their schedule
_GAINS = 0.5, 2.0  # a battery's MW at its HV bus, as far as it is believed
# Tolerances inside the limits at which later intervals aim. Their boxes overrate what Q can do, and room that was
# not made in time cannot be made up for.
_RESERVE = 2.0

_Entry = TypeVar("_Entry")


class _Box(NamedTuple):
    """A resource that starts from no injection."""

    node: int
    low: complex
    high: complex
    price: complex
    fall_price: float


@dataclass(frozen=True)
class Placed:
    """A battery at its node. `age` is the number of intervals by which its outlook is old."""

    dso: str | None
    battery: Battery
    node: int
    age: int

    @property
    def gain(self) -> float:
        return min(max(self.battery.gain[0], _GAINS[0]), _GAINS[1])

    def series(self, values: Sequence[float], count: int) -> Floats:
        return np.array([_at(values, t + self.age, 0.0) for t in range(count)])


class Outlooks:
    """All that one decision knows of the horizon. Batteries of those who are `stuck` or offer no region stay put."""

    def __init__(
        self,
        model: TsoModel,
        clock: Clock,
        measurement: Measurement,
        offers: Mapping[str, Offer],
        regions: Mapping[str, Flexibility],
        stuck: Collection[str],
    ) -> None:
        self._model, self._measurement, self._regions, self._stuck = model, measurement, regions, stuck
        self._hours, self._hv = clock.interval_ms / 3.6e6, measurement.outlook or Outlook()
        self.count = max(map(len, self._hv.units.values()), default=clock.in_view(clock.step(measurement.time_ms)))
        now, units, unit_node = clock.step(measurement.time_ms), model.units, model.network.unit_node
        self._dsos = {
            name: (offer.outlook, max(now - clock.step(offer.time_ms), 0))
            for name, offer in offers.items()
            if offer.outlook and name in measurement.dsos and model.node[name] >= 0
        }
        known = [one for one in self._hv.batteries if one.name in units.position]
        self.timed = [one.name for one in known]
        placed = [Placed(None, one, unit_node[units.position[one.name]], 0) for one in known if one.name not in stuck]
        self.batteries = [one for one in placed if one.node >= 0] + [
            Placed(name, one, model.node[name], age)
            for name, (outlook, age) in self._dsos.items()
            for one in (outlook.batteries[:_MAX_BATTERIES] if name in regions else ())
        ]
        self.relieved = list(dict.fromkeys(one.dso for one in self.batteries if one.dso and one.battery.relief))

    def scheduled_mw(self, unit: str) -> float:
        return self._hv.units[unit][0][0]

    def sign(self, unit: str) -> float:
        return float(self._model.units.sign[self._model.units.position[unit]])

    def coupling(self) -> Coupling:
        placed, count = self.batteries, self.count
        batteries, gain = [one.battery for one in placed], np.array([one.gain for one in placed])

        def table(key: str) -> Floats:
            return np.array([one.series(getattr(one.battery, key), count) for one in placed]).T

        ramps = np.array([[_at(one.battery.ramp_mw, t + one.age - 1, (0, 0)) for one in placed] for t in range(count)])
        behind = np.array([[one.dso == name for one in placed] for name in self.relieved]).reshape(-1, len(placed))
        kept, effective_h = decay(np.array([one.self_discharge_per_h for one in batteries]), self._hours)
        scale = gain * self._hours / effective_h
        return Coupling(
            hours=self._hours,
            holds_energy=np.flatnonzero([bool(one.room_mwh) for one in batteries]),
            spare_mwh=table("spare_mwh") * scale,
            room_mwh=table("room_mwh") * scale,
            owed_mwh=np.array([one.owed_mwh for one in batteries]) * scale,
            efficiency=np.array([one.efficiency for one in batteries]),
            kept=kept,
            ramped=np.flatnonzero([bool(one.ramp_mw) for one in batteries]),
            fall_mw=ramps[..., 0] * gain,
            rise_mw=ramps[..., 1] * gain,
            relief=(table("relief") / gain)[:, None, :] * behind,
        )

    def problems(self, present: Situation) -> list[Problem]:
        """One for each interval. The present one has the true regions, and the later ones take its limits."""
        first = replace(present.problem, resources=_with_boxes(present.problem.resources, self._coupled(0)))
        powers = np.tile(self._model.units.power, (self.count, 1))
        for name, course in self._hv.units.items():
            if (k := self._model.units.position.get(name)) is not None and len(course) == self.count:
                powers[:, k] = np.array(course).view(np.complex128).ravel()
        return [first, *(self._later(t, present.problem, powers[t]) for t in range(1, self.count))]

    def _later(self, t: int, present: Problem, power: Complexes) -> Problem:
        model, network = self._model, present.power_flow.network
        units = model.units
        capability = units.capability(power, model.among(self._measurement.capped))
        timed = np.array([units.position[name] for name in self.timed], np.int64)
        capability = with_p_limits(capability, timed, *[(power.real * units.sign)[timed]] * 2)
        movable = (capability.high != capability.low) & ~model.among(self._stuck) & (network.unit_node >= 0)
        plants = np.flatnonzero(movable)
        resources = model.prices.resources({}, plants, capability, network.unit_node[plants])
        background = network.fixed_injection + network.gather(
            network.unit_node, np.where(movable, 0, capability.baseline)
        )
        boxes = []
        for name in (name for name, node in model.node.items() if name in self._measurement.dsos and node >= 0):
            prospect = self._prospect(name, t)
            background[model.node[name]] -= complex(prospect.p_mw, prospect.q_mvar)
            boxes += self._steps(name, prospect)
        resources = _with_boxes(resources, boxes + self._coupled(t))
        floor, ceiling = present.floor + _RESERVE, present.ceiling - _RESERVE
        return replace(present, background=background, resources=resources, floor=floor, ceiling=ceiling)

    def _prospect(self, dso: str, t: int) -> Prospect:
        """A DSO that gives none is taken to stay as it is."""
        outlook, age = self._dsos.get(dso, (None, 0))
        if outlook and outlook.prospects:
            return _at(outlook.prospects, t + age, outlook.prospects[0])
        if not (region := self._regions.get(dso)):
            return Prospect(p_mw=(reading := self._measurement.dsos[dso]).p_mw, q_mvar=reading.q_mvar)
        draw, more = region.baseline, max((region.high - region.baseline).real, 0)
        reach = [(min(more, abs(draw.real)), self._model.prices.dsos[dso].real)]
        return Prospect(p_mw=draw.real, q_mvar=draw.imag, more=reach, q_reach_mvar=(abs(draw), abs(draw)))

    def _steps(self, dso: str, prospect: Prospect) -> list[_Box]:
        """The MV grid's limits leave it no more Q than they do now."""
        if not (region := self._regions.get(dso)):
            return []
        node, q_price = self._model.node[dso], self._model.prices.dsos[dso].imag
        now = (region.baseline - region.low).imag, (region.high - region.baseline).imag
        less_q, more_q = (max(min(pair), 0) for pair in zip(prospect.q_reach_mvar, now, strict=True))
        return [
            _Box(node, -1j * more_q, 1j * less_q, 1j * q_price, 0.0),
            *(_Box(node, 0j, size, price, price) for size, price in prospect.less),
            *(_Box(node, -size, 0j, price, price) for size, price in prospect.more),
        ]

    def _coupled(self, t: int) -> list[_Box]:
        """The reliefs, and then the batteries."""
        boxes = []
        for dso in self.relieved:
            size, price = self._prospect(dso, t).curtailed
            helps = any(_at(one.battery.relief, t + one.age, 0.0) for one in self.batteries if one.dso == dso)
            boxes.append(_Box(self._model.node[dso], 0j, size * helps, -price, price))
        for one in self.batteries:
            battery, gain = one.battery, one.gain
            less, more = (gain * _at(sizes, t + one.age, 0.0) for sizes in (battery.less_mw, battery.more_mw))
            boxes.append(_Box(one.node, -more, less, battery.less_per_mwh / gain, battery.more_per_mwh / gain))
        return boxes


def _at(values: Sequence[_Entry], t: int, otherwise: _Entry) -> _Entry:
    """The last entry holds beyond the end."""
    return values[min(t, len(values) - 1)] if values else otherwise


def _with_boxes(resources: Resources, boxes: Sequence[_Box]) -> Resources:
    node, low, high, price, fall = np.array(boxes, np.complex128).reshape(-1, 5).T
    return replace(
        resources,
        node=np.append(resources.node, node.real.astype(np.int64)),
        baseline=np.append(resources.baseline, np.zeros(len(node))),
        low=np.append(resources.low, low),
        high=np.append(resources.high, high),
        price=np.append(resources.price, price),
        fall_price=np.append(resources.fall, fall.real),
    )
