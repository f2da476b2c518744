"""The built-in controller: an optimal dispatch on the DSOs' regions, and another where the grid ended off plan."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydantic import BaseModel

from flexloop.agents.clock import Clock
from flexloop.agents.messages import Measurement, PlantSetpoints
from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso import setpoints
from flexloop.agents.tso.controller import Briefing, Cause, Controller, Decision, Order
from flexloop.agents.tso.flexibility import Flexibility
from flexloop.agents.tso.lookahead import LookAhead, Outcome, Regions, Schedule, same_batteries
from flexloop.agents.tso.model import Situation, TsoModel
from flexloop.agents.tso.outlooks import Outlooks
from flexloop.agents.tso.planning import best_plan
from flexloop.agents.tso.policy import conditions
from flexloop.agents.tso.setpoints import SHORT_MVA
from flexloop.dispatch.highs import Model, SolverError, SolverTimeoutError
from flexloop.dispatch.problem import Plan
from flexloop.grid.controls import Controls
from flexloop.grid.outages import Security
from flexloop.grid.tables import Net

_GOOD_ENOUGH = 0.3  # tolerances by which the grid may be worse than planned before the controller goes again
_HOPELESS = 1e9


@dataclass
class _Interval:
    """The controller's work in one interval, and what it has learnt in it."""

    step: int
    dispatched: bool = False
    firm: bool = False  # after a miss, no DSO's P is left free
    stuck: set[str] = field(default_factory=set)  # plants and controls that did not follow their setpoints
    regions: dict[str, tuple[int, Flexibility | None]] = field(default_factory=dict)  # with their offers' sequences
    schedule: Schedule = field(default_factory=Schedule)
    notes: dict[str, Any] = field(default_factory=lambda: {"linearisations": 0})


class _Expectation(BaseModel):
    """What the last decision rested on, and what it expected."""

    measurement: Measurement
    offers: dict[str, int]  # their sequences
    moves: dict[str, tuple[float, float]] = {}  # from the baseline, by resource
    excess: float = _HOPELESS
    outage_excess: float = _HOPELESS
    vm_pu: list[float] = []  # 0 for a bus without supply
    loading_percent: list[float] = []
    marginal: dict[str, tuple[float, float]] = {}  # prices of P and Q by party, where they are not 0


class Optimiser(Controller):
    """Sees regions and measurements, never an MV grid. Its net must have its limits and flexibility filled in.

    Setpoints are absolute, and come from a model that is run at the measured injections. So a measurement that
    does not show the last setpoints yet leads to the same ones, and never to a second correction.
    """

    def __init__(
        self,
        net: Net,
        terminals: Mapping[str, int],
        clock: Clock,
        settings: ControllerSettings,
        prices: Prices,
        security: Security | None = None,
    ) -> None:
        self._clock, self._settings, self._dsos = clock, settings, list(terminals)
        self._model = TsoModel(
            net, terminals, prices, Controls.of(net, settings.controls), security, clock.interval_ms / 3.6e6
        )
        self._solver = Model()
        self._last: _Expectation | None = None
        self._interval = _Interval(-1)
        self._lagging = False  # whether setpoints have been seen to take time

    def watch(self, briefing: Briefing) -> None:
        if (step := self._clock.step(briefing.time_ms)) != self._interval.step:
            self._interval = _Interval(step)
        measurement = briefing.measurement
        self._model.follow_topology(measurement)
        if briefing.settled:
            self._compare(measurement)
        elif not self._lagging:
            self._lagging = any(measurement.time_ms > order.time_ms for order in briefing.standing.values())

    def decide(self, briefing: Briefing) -> Decision | None:
        self.watch(briefing)
        if self._last is None or Cause.INTERVAL in briefing.cause:
            return Decision(self._dispatch(briefing))
        if not (briefing.cause or briefing.settled):
            return None
        last, measurement = self._last, briefing.measurement
        excess = self._model.network.excess(*self._model.read(measurement)) if measurement.converged else np.inf
        fresh = any(offer.sequence != last.offers.get(name) for name, offer in briefing.offers.items())
        is_new = measurement.sequence != last.measurement.sequence
        outage_excess = self._model.outage_excess(measurement) if measurement.converged else -np.inf
        shortfall = (
            max(excess, outage_excess) if fresh else max(excess - last.excess, outage_excess - last.outage_excess)
        )
        missed = briefing.settled and is_new and shortfall > _GOOD_ENOUGH
        # The second half of the interval's dispatches is kept for violations.
        spare = briefing.dispatches_left > self._settings.max_iterations // 2
        if not ((briefing.cause or missed) and (spare or max(excess, outage_excess) > 1)):
            return None
        if missed and not briefing.cause:
            self._learn(briefing)
        orders = self._dispatch(briefing)
        same = setpoints.change_nothing(orders, briefing.standing) and same_batteries(orders, briefing.standing)
        if briefing.cause and not missed and same:
            return Decision()
        return Decision(orders)

    def report(self, step: int) -> dict[str, Any]:
        """The marginal prices are those of the plan that stands."""
        notes = self._interval.notes if step == self._interval.step else {}
        return notes | {"marginal": self._last.marginal if self._last else {}}

    def save(self) -> dict[str, Any]:
        return {"last": self._last and self._last.model_dump(mode="json"), "lagging": self._lagging}

    def restore(self, state: dict[str, Any]) -> None:
        self._last, self._lagging = state["last"] and _Expectation.model_validate(state["last"]), state["lagging"]

    def _compare(self, measurement: Measurement) -> None:
        """Notes how far the grid ended from the interval's first plan."""
        last, notes = self._last, self._interval.notes
        if not last or measurement.sequence == last.measurement.sequence or "vm_error_pu" in notes:
            return
        # Where the profiles have moved on since the plan, the difference is not the model's.
        comparable = self._interval.dispatched and last.vm_pu and measurement.converged and not measurement.silent
        if comparable and conditions(measurement) == conditions(last.measurement):
            vm_pu, loading = self._model.read(measurement)
            notes["vm_error_pu"] = float(np.fmax.reduce(np.abs(vm_pu - last.vm_pu), initial=0))
            notes["loading_error_percent"] = float(np.fmax.reduce(np.abs(loading - last.loading_percent), initial=0))

    def _learn(self, briefing: Briefing) -> None:
        """For the rest of the interval, cuts off what DSOs and plants were asked for and did not deliver.

        Only an order that is in force, under the conditions for which it was made, can have been refused.
        """
        interval, measurement = self._interval, briefing.measurement
        interval.firm = True
        if not self._last or conditions(measurement) != conditions(self._last.measurement):
            return
        for order in (order for to, order in briefing.standing.items() if to in briefing.confirmed):
            if isinstance(order, PlantSetpoints):
                interval.stuck |= setpoints.not_followed(order, measurement)
            elif order.q_mvar is not None and (reading := measurement.dsos.get(order.dso)):
                sequence, region = interval.regions.get(order.dso, (0, None))
                delivered = complex(reading.p_mw, reading.q_mvar)
                asked = complex(delivered.real if order.p_mw is None else order.p_mw, order.q_mvar)
                if region and abs(asked - delivered) > SHORT_MVA:
                    shift = interval.schedule.region_shift(order.dso)
                    interval.regions[order.dso] = sequence, region.without(asked - shift, delivered - shift)

    def _regions(self, briefing: Briefing) -> dict[str, Flexibility]:
        known, readings = self._interval.regions, briefing.measurement.dsos
        for name, offer in briefing.offers.items():
            if name not in known or known[name][0] != offer.sequence:
                vm_pu = readings[name].vm_pu if name in readings else 1.0
                known[name] = offer.sequence, Flexibility.of(offer, self._settings, vm_pu)
        return {name: region for name in briefing.offers if (region := known[name][1])}

    def _dispatch(self, briefing: Briefing) -> list[Order]:
        interval, measurement = self._interval, briefing.measurement
        basis = _Expectation(measurement=measurement, offers={k: one.sequence for k, one in briefing.offers.items()})
        try:
            outcome = self._outcome(briefing)
        except SolverError as error:
            interval.notes["status"] = "time limit" if isinstance(error, SolverTimeoutError) else "failed"
            self._last = basis
            return []
        situation, regions, plan, interval.schedule = outcome.situation, outcome.regions, outcome.plan, outcome.schedule
        self._expect(basis, situation, plan)
        orders: list[Order] = [setpoints.to_plants(situation, plan, self._model.units, briefing, interval.stuck)]
        firm = interval.firm and bool(plan.linearisations)
        orders += [setpoints.to_dso(name, situation, plan, regions.get(name), firm=firm) for name in briefing.offers]
        orders += [setpoints.as_measured(name, measurement) for name in self._dsos if name in measurement.silent]
        orders = [one for one in map(interval.schedule.added_to, orders) if not setpoints.is_needless(one, briefing)]
        interval.dispatched |= bool(orders)
        return orders

    def _outcome(self, briefing: Briefing) -> Outcome:
        measurement, regions = briefing.measurement, self._regions(briefing)
        stuck, under_way = {*self._interval.stuck, *measurement.silent}, setpoints.controls_under_way(briefing)

        def situate(measurement: Measurement, regions: Regions) -> Situation:
            situation = self._model.situation(measurement, regions, stuck, under_way)
            self._interval.notes["dsos_inflexible"] = len(self._dsos) - len(situation.dsos)
            return situation

        if self._settings.horizon == 1:
            situation, plan = self._plan(situate(measurement, regions), regions)
            return Outcome(situation, regions, plan)
        outlooks = Outlooks(self._model, self._clock, measurement, briefing.offers, regions, stuck)
        ahead = LookAhead(outlooks, measurement, briefing.offers, regions, self._settings, situate, self._plan)
        return ahead.decide(self._solver)

    def _expect(self, basis: _Expectation, situation: Situation, plan: Plan) -> None:
        network, voltage, notes = plan.flow.network, plan.flow.voltage, self._interval.notes
        moves = (plan.injection - situation.problem.resources.baseline).tolist()
        basis.moves = {name: (move.real, move.imag) for name, move in zip(situation.names, moves, strict=True) if move}
        basis.excess, basis.outage_excess = max(plan.excess, 0.0), max(plan.outage_excess, 0.0)
        basis.vm_pu = np.fmax(network.bus_vm_pu(voltage), 0).tolist()
        basis.loading_percent = network.loading_percent(voltage).tolist()
        basis.marginal = {} if plan.marginal is None else self._model.by_party(plan.marginal)
        self._last = basis
        notes["linearisations"] += plan.linearisations
        if notes.get("status") != "time limit":
            notes["status"] = _status(plan)
        notes["binding"] = sorted({self._model.network.limit_names[limit] for limit in plan.binding})

    def _plan(self, situation: Situation, regions: Regions) -> tuple[Situation, Plan]:
        moves = None
        if self._lagging and self._last and self._last.moves:
            moves = np.array([complex(*self._last.moves.get(name, (0, 0))) for name in situation.names], np.complex128)
        seconds, firm = self._settings.time_limit_s, self._interval.firm
        return situation, best_plan(situation, regions, self._solver, seconds, firm=firm, last_moves=moves)


def _status(plan: Plan) -> str:
    if plan.timed_out:
        return "time limit"
    if plan.excess > 1:
        return "not clearable"
    if plan.outage_excess > 1:
        return "not securable"
    return "cleared" if plan.linearisations else "idle"
