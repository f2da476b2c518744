"""The built-in controller: estimate, trigger, plan, send."""

import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flexloop.agents.clock import Clock, milliseconds
from flexloop.agents.messages import Offer, PlantSetpoints
from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.estimation.kalman import SIGMAS, Estimator, KalmanFilter
from flexloop.agents.tso.estimation.model import StateEstimate, TsoModel
from flexloop.agents.tso.margins.chance import ChanceConstraint, samples_for
from flexloop.agents.tso.margins.monte_carlo import ForecastSamples, sources_of
from flexloop.agents.tso.margins.security import error_margin, fixed_margin
from flexloop.agents.tso.margins.shapes import with_price_of_giving_way
from flexloop.agents.tso.planning import clusters, setpoints
from flexloop.agents.tso.planning.cure import CureFirst
from flexloop.agents.tso.planning.curves import OnCurves
from flexloop.agents.tso.planning.horizon import RollingHorizon
from flexloop.agents.tso.planning.near import NearLastPlan
from flexloop.agents.tso.planning.outlooks import Outlooks
from flexloop.agents.tso.planning.problems import PAYBACK_H, Delays, ProblemBuilder
from flexloop.agents.tso.planning.rest import BackToRest
from flexloop.agents.tso.planning.speed import InTime
from flexloop.agents.tso.planning.steps import InSteps
from flexloop.agents.tso.planning.taps import WithTaps
from flexloop.agents.tso.policy.controller import Cause, Controller, ControllerInput, Decision
from flexloop.agents.tso.policy.forecasts import as_forecast
from flexloop.agents.tso.policy.policy import conditions, has_tripped, is_moving
from flexloop.agents.tso.trigger import Expectation, MarginalPrices, Reason, baselines_mw, only_noise_is_new, why_plan
from flexloop.arrays import Floats
from flexloop.dispatch.highs import Model, SolverError, SolverTimeoutError
from flexloop.dispatch.problem import BINDS, Plan, Planner, Problem
from flexloop.dispatch.resources import Bid
from flexloop.dispatch.slp import Slp
from flexloop.grid.controls import Controls
from flexloop.grid.security import Security
from flexloop.grid.split import Terminals
from flexloop.grid.tables import Net
from flexloop.inputs.grids.inaccuracy import Errors
from flexloop.regions.mv_solver import ACCURACY_MVA


@dataclass
class _Interval:
    """The controller's work in one interval, and what it has learnt in it."""

    step: int
    dispatched: bool = False
    firm: bool = False  # after a miss, no DSO's P is left free
    stuck: set[str] = field(default_factory=set)  # plants and controls that did not follow their setpoints
    bids: dict[str, tuple[Offer, Bid | None]] = field(default_factory=dict)
    plan: Plan | None = None  # the last one, while its topology holds
    prices: dict[int, MarginalPrices] = field(default_factory=dict)  # from each time on
    notes: dict[str, Any] = field(default_factory=lambda: {"linearisations": 0})


class Optimiser(Controller):
    """Sees regions and measurements, never an MV grid. Its net must have its limits and flexibility filled in.

    Setpoints are absolute, and come from a model that is run at the measured injections. So a measurement that
    does not show the last setpoints yet leads to the same ones, and never to a second correction.
    """

    def __init__(
        self,
        net: Net,
        terminals: Terminals,
        clock: Clock,
        settings: ControllerSettings,
        prices: Prices,
        security: Security | None = None,
        errors: Errors | None = None,
        delay_s: Delays = lambda _: 0.0,
    ) -> None:
        self._clock, self._settings, self._errors = clock, settings, errors or Errors()
        self._hours, controls = clock.interval_ms / 3.6e6, Controls.of(net, settings.controls)
        estimator = KalmanFilter(self._errors, self._hours) if self._errors.mislead_controller else Estimator()
        self._model = TsoModel(net, terminals, controls, security, estimator)
        self._builder, self._solver = ProblemBuilder(net, self._model, settings, prices, self._hours, delay_s), Model()
        self._last: Expectation | None = None
        self._dsos = len(terminals)
        self._interval = _Interval(-1)
        self._lagging = False  # whether setpoints have been seen to take time

    def decide(self, given: ControllerInput) -> Decision | None:
        state = self._estimate(given)
        given = clusters.without_outdated(given, state)
        last, interval, margin = self._last, self._interval, self._margin(state)
        if last and not interval.plan and only_noise_is_new(given, state, margin, last, self._errors.power):
            interval.notes |= {"status": "cleared", "binding": self._names_of(last.shaping), "limits": last.limits}
            return Decision() if given.cause else None
        if not (reason := why_plan(given, state, margin, last, interval.plan)):
            return None
        if reason is Reason.NOT_FOLLOWED:
            self._learn(given)
        if given.is_schedule:
            state = self._run_model(given := as_forecast(given))
        try:
            plan, storages_mw = self._plan(given, state, reason)
        except SolverError as error:
            interval.notes["status"] = "time limit" if isinstance(error, SolverTimeoutError) else "failed"
            self._last, interval.prices[given.time_ms] = self._basis(given), None
            return Decision()
        self._expect(given, state, plan)
        if plan.is_present:
            return Decision([])
        orders = setpoints.orders_for(plan, given, self._model.units, storages_mw, interval.stuck, firm=interval.firm)
        interval.dispatched |= bool(orders)
        needless = reason is Reason.NEWS and setpoints.change_nothing(orders, given.standing)
        return Decision([] if needless else orders)

    def watch(self, given: ControllerInput) -> None:
        self._estimate(given)

    def _run_model(self, given: ControllerInput) -> StateEstimate:
        step = self._clock.step(given.measurement.time_ms)
        return self._model.estimate(given.measurement, step, given.equivalents, clusters.followed(given))

    def _estimate(self, given: ControllerInput) -> StateEstimate:
        if (step := self._clock.step(given.time_ms)) != self._interval.step:
            self._interval = self._begin(step)
        state, plan = self._run_model(given), self._interval.plan
        if plan and plan.problem.topology is not self._model.topology:
            self._interval.plan = None
        if given.settled:
            self._compare(state)
        else:
            self._lagging |= is_moving(given.measurement)
            self._lagging |= any(given.measurement.time_ms > order.time_ms for order in given.standing.values())
        return state

    def _begin(self, step: int) -> _Interval:
        """The last plan's prices stand until there is a new one."""
        return _Interval(step, prices={step * self._clock.interval_ms: self._last.marginal if self._last else {}})

    def _margin(self, state: StateEstimate) -> Floats:
        return np.asarray(fixed_margin(self._model.topology.network, self._settings) + error_margin(state))

    def _plan(
        self, given: ControllerInput, state: StateEstimate, reason: Reason
    ) -> tuple[Plan, dict[str, dict[str, float]]]:
        """Gives the storages' moves too, by owner and by name."""
        deadline, measurement = time.perf_counter() + self._settings.time_limit_s, given.measurement
        bids, stuck = self._bids(given), {*self._interval.stuck, *measurement.silent}
        outlooks = Outlooks(self._builder, self._clock, state, given.offers, bids, stuck)
        p_limits_mw = measurement.p_limits_mw | {name: (p, p) for name, p in outlooks.scheduled_mw.items()}
        limits, under_way = state.limits(self._margin(state)), setpoints.controls_under_way(given)
        problem = self._builder.problem(state, limits, bids, given.offers, p_limits_mw, stuck, under_way)
        if given.is_schedule and measurement.forecast:
            problem = with_price_of_giving_way(problem, self._model.units, measurement.forecast.spreads)
        # Without a dispatch, the DSOs have gone elsewhere by themselves.
        if reason is Reason.NOT_FOLLOWED and not self._interval.dispatched:
            problem = replace(problem, must_act=True)
        self._interval.notes["dsos_inflexible"] = (
            self._dsos - len(problem.resources.bids) - len(problem.resources.clusters)
        )
        planner, storages = self._planner(given, state, problem), outlooks.virtual_storages(problem.resources)
        if storages:
            planner = RollingHorizon(planner, self._solver, outlooks.block(storages, problem.resources), outlooks.later)
        if reason is not Reason.INTERVAL and given.settled and not given.cause:
            planner = clusters.UnlessAsGood(planner)
        if (
            (last := self._last)
            and not given.is_schedule
            and (last.cured_ms is not None or has_tripped(last.measurement, measurement))
        ):
            planner = CureFirst(planner)
        plan, moves_mw = planner(problem, deadline), defaultdict[str, dict[str, float]](dict)
        for one, move_mw in zip(storages, plan.storages_mw.tolist(), strict=False):
            if abs(move_mw) >= ACCURACY_MVA:
                moves_mw[one.party][one.battery.name] = move_mw / one.gain
        return plan, moves_mw

    def _planner(self, given: ControllerInput, state: StateEstimate, problem: Problem) -> Planner:
        """For one interval. Taps wait for the measurement after a schedule, and a step back has to pay at once."""
        ways, lasts = self._ways(given), not given.is_schedule or given.dispatches_left == 1
        planner: Planner = WithTaps(Slp(self._solver), self._solver, ways, max(PAYBACK_H / self._hours, 1), lasts)
        planner = OnCurves(planner)
        if ways.any():
            planner = BackToRest(planner)
        if self._lagging and self._last and self._last.moves:
            planner = NearLastPlan(planner, self._last.moves | clusters.moves(state))
        if levels_mw := self._builder.levels_mw(problem.resources):
            planner = InSteps(planner, levels_mw)
        if (risk := self._settings.risk) and Cause.INTERVAL in given.cause:
            samples = ForecastSamples(sources_of(given, self._model), samples_for(risk), self._model.units)
            least = fixed_margin(self._model.topology.network, self._settings)
            planner = ChanceConstraint(planner, risk, samples, state.error, least)
        return InTime(planner)

    def _ways(self, given: ControllerInput) -> Floats:
        """Those of the controls' last moves, unless there has been a switching since."""
        if (last := self._last) and last.ways and conditions(last.measurement)[1:] == conditions(given.measurement)[1:]:
            return np.array(last.ways)
        return np.zeros(len(self._model.controls))

    def _bids(self, given: ControllerInput) -> dict[str, Bid]:
        known, readings = self._interval.bids, given.measurement.dsos
        for name, offer in given.offers.items():
            if name not in known or known[name][0] is not offer:
                known[name] = offer, self._builder.bid(offer, readings[name].vm_pu if name in readings else 1.0)
        return {name: bid for name in given.offers if (bid := known[name][1])}

    def _learn(self, given: ControllerInput) -> None:
        """For the rest of the interval, cuts off what DSOs and plants were asked for and did not deliver.

        Only an order that is in force, under the conditions for which it was made, can have been refused.
        """
        interval, measurement, noise = self._interval, given.measurement, SIGMAS * self._errors.power
        interval.firm = True
        if not self._last or conditions(measurement) != conditions(self._last.measurement):
            return
        planned = interval.plan.problem.resources if interval.plan else None
        for order in (order for to, order in given.standing.items() if to in given.confirmed):
            if isinstance(order, PlantSetpoints):
                for name in order.setpoints.keys() & measurement.units.keys():
                    seen = measurement.units[name]
                    size_mva = np.abs([seen, measurement.available.get(name, seen)]).max()
                    if setpoints.shortfall(order.setpoints[name], seen, noise, size_mva):
                        interval.stuck.add(name)
                interval.stuck |= setpoints.off_position(order.controls, measurement.controls)
            elif planned and order.dso in planned.names and (reading := measurement.dsos.get(order.dso)):
                offer, bid = interval.bids[order.dso]
                asked, seen = (order.p_mw, order.q_mvar), (reading.p_mw, reading.q_mvar)
                if bid and (gap := setpoints.shortfall(asked, seen, noise, abs(bid.high - bid.low))):
                    by_storages = planned.baseline.item(planned.names.index(order.dso)) - bid.baseline
                    delivered = -complex(reading.p_mw, reading.q_mvar) - by_storages
                    interval.bids[order.dso] = offer, bid.without(delivered - gap, delivered)

    def _basis(self, given: ControllerInput) -> Expectation:
        offers = {name: offer.sequence for name, offer in given.offers.items()}
        return Expectation(measurement=given.measurement, offers=offers, ways=self._ways(given).tolist())

    def _expect(self, given: ControllerInput, state: StateEstimate, plan: Plan) -> None:
        basis, notes = self._basis(given), self._interval.notes
        resources, flow = plan.problem.resources, plan.point.flow
        moves = zip(resources.names, (plan.injection - resources.baseline).tolist(), strict=True)
        basis.moves = {party: (move.real, move.imag) for party, move in moves if move}
        basis.worst, basis.is_hurried = plan.worst.clip(0).tolist(), plan.is_hurried
        basis.cured_ms = None if plan.cure_s is None else given.measurement.time_ms + milliseconds(plan.cure_s)
        basis.vm_pu = np.fmax(flow.network.bus_vm_pu(flow.voltage), 0).tolist()
        basis.loading_percent = flow.network.loading_percent(flow.voltage).tolist()
        if marginal := plan.marginal_ahead or plan.marginal:
            prices = marginal.by_node
            basis.marginal = self._model.by_party(prices) | clusters.mean_prices(plan, state, prices)
        self._interval.prices[given.time_ms] = basis.marginal
        if own := plan.problem.controls:
            steps = plan.point.setting - own.present
            basis.ways = np.where(steps, np.sign(steps), basis.ways).tolist()
        binds = (plan.excess > -BINDS) & bool(plan.linearisations)
        if self._errors.is_noisy:
            basis.shaping, basis.baselines_mw = np.flatnonzero(binds.any(axis=0)).tolist(), baselines_mw(given.offers)
            basis.learnt = state.error.lasting.mean[basis.shaping].tolist() if state.error.lasting else []
        self._last, self._interval.plan = basis, plan
        notes["linearisations"] += plan.linearisations
        notes["status"] = "time limit" if notes.get("status") == "time limit" else plan.status
        notes["binding"] = self._names_of(np.flatnonzero(binds[0])) + _binding_slacks(plan)

    def _compare(self, state: StateEstimate) -> None:
        """Notes how far the grid ended from the interval's first plan."""
        last, notes, measurement = self._last, self._interval.notes, state.measurement
        if not last or measurement.sequence == last.measurement.sequence or "vm_error_pu" in notes:
            return
        # Where the profiles have moved on since the plan, the difference is not the model's.
        comparable = self._interval.dispatched and last.vm_pu and measurement.converged and not measurement.silent
        if comparable and conditions(measurement) == conditions(last.measurement):
            vm_pu, loading = state.seen
            notes["vm_error_pu"] = float(np.fmax.reduce(np.abs(vm_pu - last.vm_pu), initial=0))
            notes["loading_error_percent"] = float(np.fmax.reduce(np.abs(loading - last.loading_percent), initial=0))

    def _names_of(self, limits: Iterable[int]) -> list[str]:
        return sorted({self._model.topology.network.limit_names[limit] for limit in limits})

    def report(self, step: int) -> dict[str, Any]:
        interval = self._interval if step == self._interval.step else self._begin(step)
        if (plan := interval.plan) and self._last:
            self._last.limits = interval.notes["limits"] = plan.limit_rows(clusters.parties(plan.problem.resources))
        return interval.notes | {"prices": list(interval.prices.items())}

    def save(self) -> dict[str, Any]:
        model = {"estimator": self._model.estimator.save(), "transit": self._model.transit.save()}
        return {"last": self._last, "lagging": self._lagging} | model

    def restore(self, state: dict[str, Any]) -> None:
        self._last, self._lagging = state["last"] and Expectation.model_validate(state["last"]), state["lagging"]
        self._model.estimator.restore(state["estimator"])
        self._model.transit.restore(state["transit"])


def _binding_slacks(plan: Plan) -> list[str]:
    """And the gens at a bound of their Q. One that is ordered to a bound of its P is no limit of the grid."""
    machines, excess = plan.point.flow.network.machines, plan.problem.limits.machine_excess(plan.point)
    if not (plan.linearisations and len(excess)):
        return []
    return [machines.names[k] for k in np.flatnonzero(((excess > -BINDS) & (machines.share != 0)).any(axis=1))]
