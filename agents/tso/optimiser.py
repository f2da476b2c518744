"""The TSO's controller: when to decide, and what to send."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydantic import BaseModel

from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.messages import Measurement, Offer, PlantSetpoints, Setpoint, parse_message
from flexloop.agents.settings import ControllerSettings, Prices
from flexloop.agents.tso.flexibility import Flexibility
from flexloop.agents.tso.model import Situation, TsoModel
from flexloop.dispatch.highs import Model, SolverError, SolverTimeoutError
from flexloop.dispatch.optimise import ACCURACY, optimise, stay_near
from flexloop.dispatch.problem import Plan
from flexloop.grid.tables import Net

Order = Setpoint | PlantSetpoints

_GOOD_ENOUGH = 0.3  # tolerances by which the grid may be worse than planned before the controller goes again
_HOPELESS = 1e9
_MOVED_MVA = 1e-3
_SHORT_MVA = 0.05  # a DSO that misses its setpoint by more could not deliver it


@dataclass
class _Interval:
    """The controller's work in one interval."""

    step: int
    decisions: int = 0
    dispatches: int = 0
    linearisations: int = 0
    seconds: float = 0.0
    firm: bool = False  # after a miss, no DSO's P is left free
    stuck: set[str] = field(default_factory=set)  # plants that did not follow their setpoints
    notes: dict[str, Any] = field(default_factory=dict)


class _Decision(BaseModel):
    """What the last decision rested on, and what it expected."""

    measurement: Measurement
    offers: dict[str, int]  # their sequences
    moves: dict[str, tuple[float, float]] = {}  # from the baseline, by resource
    excess: float = _HOPELESS
    vm_pu: list[float] = []  # 0 for a bus without supply
    loading_percent: list[float] = []


class Tso:
    """Sees regions and measurements, never an MV grid. Its net must have its limits and flexibility filled in.

    Setpoints are absolute, and come from a model that is run at the measured injections. So a measurement that
    does not show the last setpoints yet leads to the same ones, and never to a second correction.
    """

    def __init__(
        self, net: Net, terminals: Mapping[str, int], clock: Clock, settings: ControllerSettings, prices: Prices
    ) -> None:
        self._clock, self._settings, self._names = clock, settings, list(terminals)
        self._model, self._solver = TsoModel(net, terminals, prices), Model()
        self._offers: dict[str, Offer] = {}
        self._flexibility: dict[str, Flexibility | None] = {}  # made from the offers when first needed
        self._measurement: Measurement | None = None
        self._last: _Decision | None = None
        self._orders: dict[str | None, Order] = {}  # the last to each DSO, and under None to the plants
        self._sequence = 0
        self._interval = _Interval(-1)
        self._max_age_ms = clock.patience_ms(settings.max_region_age_s)
        self.busy_until_ms = 0
        self._lagging = False  # whether setpoints have been seen to take time

    def receive(self, message: Offer | Measurement) -> None:
        """Keeps a message unless a newer one from its sender has come already."""
        if isinstance(message, Measurement):
            if self._measurement is None or message.sequence > self._measurement.sequence:
                self._measurement = message
        elif message.dso in self._names:
            known = self._offers.get(message.dso)
            if known is None or message.sequence > known.sequence:
                self._offers[message.dso] = message
                self._flexibility.pop(message.dso, None)

    def decide(self, time_ms: int) -> list[Order]:
        """The setpoints that the messages so far call for; often none. Their time is when the computing ends."""
        started = time.perf_counter()
        if (step := self._clock.step(time_ms)) != self._interval.step:
            self._interval = _Interval(step)
            self._flexibility.clear()
        orders: list[Order] = []
        if (measurement := self._measurement) and self._settings.method != "none" and time_ms >= self.busy_until_ms:
            self._model.follow_topology(measurement)
            self._compare(measurement)
            self._lagging |= not self._shows_orders(measurement) and any(
                measurement.time_ms > order.time_ms for order in self._orders.values()
            )
            if self._is_due(measurement) and self._interval.decisions < self._settings.max_iterations:
                orders = self._dispatch(measurement, time_ms)
                if computing := self._settings.computing_s:
                    spent = time.perf_counter() - started if computing == "measured" else computing
                    self.busy_until_ms = time_ms + milliseconds(spent)
                    orders = [order.model_copy(update={"time_ms": self.busy_until_ms}) for order in orders]
        self._interval.seconds += time.perf_counter() - started
        return orders

    def report(self) -> dict[str, Any]:
        """The work in this interval so far, as columns of the run's `steps` table."""
        interval = self._interval
        counts = {"iterations": interval.dispatches, "linearisations": interval.linearisations}
        return counts | {"decision_ms": 1000 * interval.seconds} | interval.notes

    def save(self) -> dict[str, Any]:
        received = [*self._offers.values(), *filter(None, [self._measurement])]
        return {
            "received": [message.model_dump(mode="json") for message in received],
            "orders": [order.model_dump(mode="json") for order in self._orders.values()],
            "last": self._last and self._last.model_dump(mode="json"),
            "sequence": self._sequence,
            "lagging": self._lagging,
            "busy_until_ms": self.busy_until_ms,
        }

    def restore(self, state: dict[str, Any]) -> None:
        for message in map(parse_message, state["received"] + state["orders"]):
            if isinstance(message, Offer | Measurement):
                self.receive(message)
            elif isinstance(message, Setpoint | PlantSetpoints):
                self._orders[getattr(message, "dso", None)] = message
        self._last = state["last"] and _Decision.model_validate(state["last"])
        self._sequence, self.busy_until_ms = state["sequence"], state["busy_until_ms"]
        self._lagging = state["lagging"]

    def _is_due(self, measurement: Measurement) -> bool:
        last, step = self._last, self._clock.step
        if last is None or step(measurement.time_ms) > step(last.measurement.time_ms):
            return True
        if _conditions(measurement) != _conditions(last.measurement):
            return True
        fresh = [name for name, offer in self._offers.items() if offer.sequence != last.offers.get(name)]
        if fresh and len(self._offers) == len(self._names):
            # Regions come one by one; they are worth a decision once all have, with a measurement as new as they are.
            times = [offer.time_ms for offer in self._offers.values()]
            if step(min(times)) == step(max(times)) and measurement.time_ms >= max(times):
                return True
        if measurement.sequence == last.measurement.sequence or not self._shows_orders(measurement):
            return False
        excess = self._model.network.excess(*self._model.read(measurement)) if measurement.converged else np.inf
        if missed := excess > (0.0 if fresh else last.excess) + _GOOD_ENOUGH:
            self._learn(measurement)
        return missed

    def _shows_orders(self, measurement: Measurement) -> bool:
        return all(_applied(measurement, to) in (None, order.sequence) for to, order in self._orders.items())

    def _compare(self, measurement: Measurement) -> None:
        """Notes how far the grid ended from the interval's first plan."""
        last, notes = self._last, self._interval.notes
        if not last or measurement.sequence == last.measurement.sequence or "vm_error_pu" in notes:
            return
        # Where the profiles have moved on since the plan, the difference is not the model's.
        comparable = _conditions(measurement) == _conditions(last.measurement) and self._interval.dispatches
        if comparable and last.vm_pu and measurement.converged and self._shows_orders(measurement):
            vm_pu, loading = self._model.read(measurement)
            notes["vm_error_pu"] = float(np.nanmax(np.abs(vm_pu - last.vm_pu), initial=0))
            notes["loading_error_percent"] = float(np.nanmax(np.abs(loading - last.loading_percent), initial=0))

    def _learn(self, measurement: Measurement) -> None:
        """For the rest of the interval, cuts off what DSOs and plants were asked for and did not deliver."""
        self._interval.firm = True
        if isinstance(plants := self._orders.get(None), PlantSetpoints):
            for name, wanted in plants.setpoints.items():
                pairs = zip(wanted, measurement.units.get(name, wanted), strict=True)
                if any(a is not None and b is not None and abs(a - b) > _SHORT_MVA for a, b in pairs):
                    self._interval.stuck.add(name)
        for name, reading in measurement.dsos.items():
            order, region = self._orders.get(name), self._flexibility.get(name)
            if isinstance(order, Setpoint) and order.q_mvar is not None and region:
                delivered = complex(reading.p_mw, reading.q_mvar)
                asked = complex(delivered.real if order.p_mw is None else order.p_mw, order.q_mvar)
                if abs(asked - delivered) > _SHORT_MVA:
                    self._flexibility[name] = region.without(asked, delivered)

    def _dispatch(self, measurement: Measurement, time_ms: int) -> list[Order]:
        interval = self._interval
        offers = {name: one for name, one in sorted(self._offers.items()) if time_ms - one.time_ms <= self._max_age_ms}
        interval.decisions += 1
        interval.notes["measurement_age_s"] = (time_ms - measurement.time_ms) / 1000
        interval.notes["region_age_s"] = max(((time_ms - one.time_ms) / 1000 for one in offers.values()), default=None)
        for name in offers.keys() - self._flexibility.keys():
            vm_pu = measurement.dsos[name].vm_pu if name in measurement.dsos else 1.0
            self._flexibility[name] = Flexibility.of(offers[name], self._settings, vm_pu)
        regions = {name: region for name in offers if (region := self._flexibility[name])}
        situation = self._model.situation(measurement, regions, interval.stuck)
        interval.notes["dsos_inflexible"] = len(self._names) - len(situation.dsos)
        sequences = {name: offer.sequence for name, offer in self._offers.items()}
        try:
            plan = _baseline_plan(situation, regions) or self._optimise(situation)
        except SolverError as error:
            interval.notes["status"] = "time limit" if isinstance(error, SolverTimeoutError) else "failed"
            self._last = _Decision(measurement=measurement, offers=sequences)
            return []
        network, voltage = self._model.network, plan.flow.voltage
        moves = (plan.injection - situation.problem.resources.baseline).tolist()
        self._last = _Decision(
            measurement=measurement,
            moves={name: (move.real, move.imag) for name, move in zip(situation.names, moves, strict=True) if move},
            offers=sequences,
            excess=max(plan.excess, 0.0),
            vm_pu=np.nan_to_num(network.bus_vm_pu(voltage)).tolist(),
            loading_percent=network.loading_percent(voltage).tolist(),
        )
        interval.linearisations += plan.linearisations
        if interval.notes.get("status") != "time limit":
            interval.notes["status"] = _status(plan)
        interval.notes["binding"] = sorted({self._model.gauge_name(gauge) for gauge in plan.binding})
        interval.notes["cost"] = situation.problem.resources.cost(plan.injection) * self._clock.interval_ms / 3.6e6
        self._sequence += 1
        orders: dict[str | None, Order] = {None: self._plant_order(situation, plan, time_ms)}
        orders |= {name: self._dso_order(name, situation, plan, time_ms) for name in offers}
        orders = {to: order for to, order in orders.items() if not self._is_idle(to, order, measurement)}
        self._orders |= orders
        interval.dispatches += bool(orders)
        return list(orders.values())

    def _optimise(self, situation: Situation) -> Plan:
        problem, deadline = situation.problem, time.perf_counter() + self._settings.time_limit_s
        plan = optimise(problem, situation.injection, situation.flow, self._solver, self._settings.time_limit_s)
        if not (self._lagging and self._last and self._last.moves) or plan.timed_out:
            return plan
        moves = [complex(*self._last.moves.get(name, (0, 0))) for name in situation.names]
        return stay_near(
            problem, plan, problem.resources.baseline + moves, self._solver, deadline - time.perf_counter()
        )

    def _dso_order(self, name: str, situation: Situation, plan: Plan, time_ms: int) -> Setpoint:
        release = Setpoint(time_ms=time_ms, sequence=self._sequence, dso=name)
        if name not in situation.dsos or not (region := self._flexibility[name]):
            return release
        k = situation.dsos.index(name)
        draw, vm_pu = complex(-plan.injection[k]), float(abs(plan.flow.voltage[situation.problem.resources.node[k]]))
        # The region is a polygon inside the truth. Held to its P, a DSO would curtail just to make up the difference.
        free = not (self._interval.firm and plan.linearisations) and region.is_uncurtailed(draw, vm_pu)
        if free and abs(draw.imag - region.baseline.imag) < _MOVED_MVA:
            return release.model_copy(update={"vm_pu": vm_pu})
        return release.model_copy(update={"p_mw": None if free else draw.real, "q_mvar": draw.imag, "vm_pu": vm_pu})

    def _plant_order(self, situation: Situation, plan: Plan, time_ms: int) -> PlantSetpoints:
        units, first = self._model.units, len(situation.dsos)
        changes = (plan.injection - situation.problem.resources.baseline)[first:].tolist()
        powers = (plan.injection[first:] * units.sign[situation.plants]).tolist()
        setpoints = {
            units.names[k]: (_if_moved(power.real, change.real), _if_moved(power.imag, change.imag))
            for k, power, change in zip(situation.plants, powers, changes, strict=True)
            if max(abs(change.real), abs(change.imag)) >= _MOVED_MVA
        }
        if isinstance(last := self._orders.get(None), PlantSetpoints):
            # A stuck plant may only be part of the way there, and a release would undo that.
            setpoints |= {name: one for name, one in last.setpoints.items() if name in self._interval.stuck}
        return PlantSetpoints(time_ms=time_ms, sequence=self._sequence, setpoints=setpoints)

    def _is_idle(self, to: str | None, order: Order, measurement: Measurement) -> bool:
        """A release need not go to someone who is known to be released."""
        last = self._orders.get(to)
        confirmed = last is None or (_releases(last) and _applied(measurement, to) in (None, last.sequence))
        return _releases(order) and confirmed


def _baseline_plan(situation: Situation, regions: Mapping[str, Flexibility]) -> Plan | None:
    """No dispatch at all, if the HV grid and every DSO can live with that."""
    problem = situation.problem
    baseline = problem.resources.baseline
    if (flow := problem.flow(baseline, situation.flow)) is None:
        return None
    excess = float(problem.excess(flow).max(initial=-np.inf))
    vm_pu = np.abs(flow.voltage[problem.resources.node])
    bearable = excess <= ACCURACY and all(
        regions[name].room(regions[name].baseline, vm_pu[k])[regions[name].halfspaces[:, :2].any(axis=1)].min(initial=0)
        > -2 * _SHORT_MVA
        for k, name in enumerate(situation.dsos)
    )
    return Plan(baseline, flow, excess, (), 0) if bearable or not len(baseline) else None


def _status(plan: Plan) -> str:
    if plan.timed_out:
        return "time limit"
    if plan.excess > 1:
        return "not clearable"
    return "cleared" if plan.linearisations else "idle"


def _conditions(measurement: Measurement) -> object:
    """What changes within an interval only through a disturbance."""
    return measurement.units | measurement.available, measurement.out_of_service, measurement.in_service


def _applied(measurement: Measurement, to: str | None) -> int | None:
    if to is None:
        return measurement.applied
    return measurement.dsos[to].applied if to in measurement.dsos else None


def _releases(order: Order) -> bool:
    return not order.setpoints if isinstance(order, PlantSetpoints) else order.p_mw is None and order.q_mvar is None


def _if_moved(value: float, change: float) -> float | None:
    return value if abs(change) >= _MOVED_MVA else None
