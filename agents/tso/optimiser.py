"""The built-in controller: an optimal dispatch on the DSOs' regions, and another where the grid ended off plan."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from pydantic import BaseModel

from flexloop.agents.clock import Clock
from flexloop.agents.messages import Measurement, Offer, PlantSetpoints
from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso import setpoints
from flexloop.agents.tso.caution import GOOD_ENOUGH, Caution, Review, baselines_mw, without_margins
from flexloop.agents.tso.controller import Briefing, Cause, Controller, Decision, Order
from flexloop.agents.tso.estimation import Estimator
from flexloop.agents.tso.flexibility import Flexibility
from flexloop.agents.tso.lookahead import LookAhead, Outcome, Regions, Schedule, same_batteries
from flexloop.agents.tso.model import Situation, TsoModel
from flexloop.agents.tso.outlooks import Outlooks
from flexloop.agents.tso.planning import best_plan
from flexloop.agents.tso.policy import conditions
from flexloop.agents.tso.risk import with_caps
from flexloop.agents.tso.schedule import as_forecast
from flexloop.agents.tso.setpoints import SHORT_MVA
from flexloop.dispatch.highs import Model, SolverError, SolverTimeoutError
from flexloop.dispatch.problem import Plan
from flexloop.grid.controls import Controls
from flexloop.grid.outages import Security
from flexloop.grid.tables import Net
from flexloop.inputs.grids.inaccuracy import Errors

_HOPELESS = 1e9


@dataclass
class _Interval:
    """The controller's work in one interval, and what it has learnt in it."""

    step: int
    dispatched: bool = False
    firm: bool = False  # after a miss, no DSO's P is left free
    stuck: set[str] = field(default_factory=set)  # plants and controls that did not follow their setpoints
    regions: dict[str, tuple[Offer, Flexibility | None]] = field(default_factory=dict)
    planned: tuple[Situation, Plan] | None = None  # the last one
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
    shaping: list[int] = []  # under noise: the limits that it was brought to
    baselines_mw: dict[str, float] = {}  # and then the DSOs'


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
        errors: Errors | None = None,
    ) -> None:
        self._clock, self._settings, self._dsos = clock, settings, list(terminals)
        controls, errors = Controls.of(net, settings.controls), errors or Errors()
        estimator = Estimator(errors, clock) if errors.mislead_controller else None
        self._model = TsoModel(net, terminals, prices, controls, security, clock.interval_ms / 3.6e6, estimator)
        cautious = estimator or settings.risk or settings.margin_percent or settings.margin_pu
        self._caution = Caution(self._model, settings, errors) if cautious else None
        self._solver = Model()
        self._last: _Expectation | None = None
        self._interval = _Interval(-1)
        self._lagging = False  # whether setpoints have been seen to take time

    def watch(self, briefing: Briefing) -> None:
        if (step := self._clock.step(briefing.time_ms)) != self._interval.step:
            self._interval = _Interval(step)
        measurement, network = briefing.measurement, self._model.network
        self._model.follow_topology(measurement)
        if self._model.network is not network:
            self._interval.planned = None
        if self._model.estimator:  # it learns from every measurement
            self._model.situation(measurement, {}, (), {})
        if briefing.settled:
            self._compare(measurement)
        elif not self._lagging:
            self._lagging = any(measurement.time_ms > order.time_ms for order in briefing.standing.values())

    def decide(self, briefing: Briefing) -> Decision | None:
        self.watch(briefing)
        if self._stands(briefing):
            return Decision() if briefing.cause else None
        if self._last is None or Cause.INTERVAL in briefing.cause:
            return Decision(self._dispatch(as_forecast(briefing) if briefing.is_schedule else briefing))
        if not (briefing.cause or briefing.settled):
            return None
        last, measurement = self._last, briefing.measurement
        excess, outage_excess, misled, needless = self._review(measurement)
        fresh = any(offer.sequence != last.offers.get(name) for name, offer in briefing.offers.items())
        is_new = measurement.sequence != last.measurement.sequence
        shortfall = (
            max(excess, outage_excess) if fresh else max(excess - last.excess, outage_excess - last.outage_excess)
        )
        missed = briefing.settled and is_new and shortfall > GOOD_ENOUGH
        has_news = briefing.cause or (briefing.settled and is_new and (misled or needless))
        # The second half of the interval's dispatches is kept for violations.
        spare = briefing.dispatches_left > self._settings.max_iterations // 2
        if not ((has_news or missed) and (spare or max(excess, outage_excess) > 1)):
            return None
        if missed and not (briefing.cause or misled):
            self._learn(briefing)
        orders = self._dispatch(briefing)
        same = setpoints.change_nothing(orders, briefing.standing) and same_batteries(orders, briefing.standing)
        return Decision() if has_news and not missed and same else Decision(orders)

    def _stands(self, briefing: Briefing) -> bool:
        """Whether an earlier interval's plan is to stay, as only the noise is new."""
        last, notes = self._last, self._interval.notes
        if not (self._caution and last) or self._interval.planned:
            return False
        if stands := self._caution.is_steady(briefing, last.measurement, last.baselines_mw, last.shaping):
            notes |= {"status": "cleared", "binding": self._names_of(last.shaping)}
        return stands

    def _review(self, measurement: Measurement) -> Review:
        if self._caution:
            return self._caution.review(measurement, self._interval.planned)
        if not measurement.converged:
            return Review(np.inf, -np.inf)
        return Review(
            self._model.network.excess(*self._model.read(measurement)), self._model.outage_excess(measurement)
        )

    def report(self, step: int) -> dict[str, Any]:
        """The marginal prices are those of the plan that stands."""
        notes = self._interval.notes if step == self._interval.step else {}
        return notes | {"marginal": self._last.marginal if self._last else {}}

    def save(self) -> dict[str, Any]:
        state = {"last": self._last and self._last.model_dump(mode="json"), "lagging": self._lagging}
        return state | {"estimator": self._model.estimator.save()} if self._model.estimator else state

    def restore(self, state: dict[str, Any]) -> None:
        self._last, self._lagging = state["last"] and _Expectation.model_validate(state["last"]), state["lagging"]
        if self._model.estimator:
            self._model.estimator.restore(state["estimator"])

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
        if self._caution:
            measurement = self._caution.as_ordered(measurement, briefing.standing.values())
        for order in (order for to, order in briefing.standing.items() if to in briefing.confirmed):
            if isinstance(order, PlantSetpoints):
                interval.stuck |= setpoints.not_followed(order, measurement)
            elif order.q_mvar is not None and (reading := measurement.dsos.get(order.dso)):
                offer, region = interval.regions.get(order.dso, (None, None))
                delivered = complex(reading.p_mw, reading.q_mvar)
                asked = complex(delivered.real if order.p_mw is None else order.p_mw, order.q_mvar)
                if offer and region and abs(asked - delivered) > SHORT_MVA:
                    shift = interval.schedule.region_shift(order.dso)
                    interval.regions[order.dso] = offer, region.without(asked - shift, delivered - shift)

    def _regions(self, briefing: Briefing) -> dict[str, Flexibility]:
        known, readings = self._interval.regions, briefing.measurement.dsos
        for name, offer in briefing.offers.items():
            if name not in known or known[name][0] is not offer:
                vm_pu = readings[name].vm_pu if name in readings else 1.0
                known[name] = offer, Flexibility.of(offer, self._settings, vm_pu)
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
        if self._caution and (shaping := self._caution.shaping(situation, plan)):
            basis.shaping, basis.baselines_mw = shaping, baselines_mw(briefing.offers)
        orders = self._orders(briefing, situation, regions, plan)
        orders += [setpoints.as_measured(name, measurement) for name in self._dsos if name in measurement.silent]
        orders = [one for one in map(interval.schedule.added_to, orders) if not setpoints.is_needless(one, briefing)]
        interval.dispatched |= bool(orders)
        return orders

    def _orders(self, briefing: Briefing, situation: Situation, regions: Regions, plan: Plan) -> list[Order]:
        interval = self._interval
        orders: list[Order] = [setpoints.to_plants(situation, plan, self._model.units, briefing, interval.stuck)]
        firm = interval.firm and bool(plan.linearisations)
        orders += [setpoints.to_dso(name, situation, plan, regions.get(name), firm=firm) for name in briefing.offers]
        return [with_caps(order, situation) for order in orders]

    def _outcome(self, briefing: Briefing) -> Outcome:
        measurement, regions = briefing.measurement, self._regions(briefing)
        stuck, under_way = {*self._interval.stuck, *measurement.silent}, setpoints.controls_under_way(briefing)

        def situate(measurement: Measurement, regions: Regions) -> Situation:
            situation = self._model.situation(measurement, regions, stuck, under_way)
            self._interval.notes["dsos_inflexible"] = len(self._dsos) - len(situation.dsos)
            return self._caution.situated(situation) if self._caution else situation

        solve = partial(self._plan, briefing)
        if self._settings.horizon == 1:
            situation, plan = solve(situate(measurement, regions), regions)
            return Outcome(situation, regions, plan)
        outlooks = Outlooks(self._model, self._clock, measurement, briefing.offers, regions, stuck)
        ahead = LookAhead(outlooks, measurement, briefing.offers, regions, self._settings, situate, solve)
        return ahead.decide(self._solver)

    def _expect(self, basis: _Expectation, situation: Situation, plan: Plan) -> None:
        network, voltage, notes = plan.flow.network, plan.flow.voltage, self._interval.notes
        moves = (plan.injection - situation.problem.resources.baseline).tolist()
        basis.moves = {name: (move.real, move.imag) for name, move in zip(situation.names, moves, strict=True) if move}
        basis.excess, basis.outage_excess = max(plan.excess, 0.0), max(plan.outage_excess, 0.0)
        basis.vm_pu = np.fmax(network.bus_vm_pu(voltage), 0).tolist()
        basis.loading_percent = network.loading_percent(voltage).tolist()
        basis.marginal = {} if plan.marginal is None else self._model.by_party(plan.marginal)
        self._last, self._interval.planned = basis, (situation, plan)
        notes["linearisations"] += plan.linearisations
        if notes.get("status") != "time limit":
            notes["status"] = _status(without_margins(situation, plan))
        notes["binding"] = self._names_of(plan.binding)

    def _names_of(self, limits: Iterable[int]) -> list[str]:
        return sorted({self._model.network.limit_names[limit] for limit in limits})

    def _plan(self, briefing: Briefing, situation: Situation, regions: Regions) -> tuple[Situation, Plan]:
        def planner(situation: Situation) -> tuple[Plan, list[Order]]:
            plan = self._best_plan(situation, regions)
            return plan, self._orders(briefing, situation, regions, plan)

        if self._caution and self._settings.risk and Cause.INTERVAL in briefing.cause:
            return self._caution.hedged(situation, briefing, planner)
        return situation, self._best_plan(situation, regions)

    def _best_plan(self, situation: Situation, regions: Regions) -> Plan:
        moves = None
        if self._lagging and self._last and self._last.moves:
            moves = np.array([complex(*self._last.moves.get(name, (0, 0))) for name in situation.names], np.complex128)
        seconds, firm = self._settings.time_limit_s, self._interval.firm
        return best_plan(situation, regions, self._solver, seconds, firm=firm, last_moves=moves)


def _status(plan: Plan) -> str:
    if plan.timed_out:
        return "time limit"
    if plan.excess > 1:
        return "not clearable"
    if plan.outage_excess > 1:
        return "not securable"
    return "cleared" if plan.linearisations else "idle"
