"""Finding a cure for an outage in a given state: moves that end its overloads in time, verified in AC."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.controls import Steps, add_steps
from flexloop.dispatch.cured_case import CuredCase
from flexloop.dispatch.grid_limits import BROKEN, NEAR, CaseLimits, LimitRows
from flexloop.dispatch.halfspaces import HalfspaceRows, keep_in_halfspaces, link_voltages
from flexloop.dispatch.highs import Model, SolverError, solve_adding_rows
from flexloop.dispatch.limits import OUTAGE_ACCURACY, Cure, OperatingPoint
from flexloop.dispatch.means import Reach
from flexloop.dispatch.moves import add_moves
from flexloop.dispatch.problem import OUTAGE_PENALTY, Problem
from flexloop.dispatch.resources import Resources
from flexloop.dispatch.trust import TrustRegion
from flexloop.grid.prices import UnitPrices
from flexloop.grid.sensitivities import magnitudes

# In units of the highest price. An outage is unlikely, so these only keep a cure small.
_PER_MW, _PER_MVAR, _PER_STEP = 1e-5, 3e-6, 3e-5
_AIM = 4.0  # tolerances within the limits, so that a first cure holds in AC and still does after a small change
_MAX_ROUNDS, _OTHERS = 12, 3
_AT_ONCE = 4  # steps of a tap


class Curer:
    """For one state of a problem. Case 0 is the grid as it is."""

    def __init__(self, problem: Problem, injection: Complexes, point: OperatingPoint) -> None:
        assert problem.means
        self.problem, self.means, self.injection, self.point = problem, problem.means, injection, point
        self._reaches: dict[float, Reach] = {}

    @cached_property
    def resources(self) -> Resources:
        """As a cure sees them: from where they stand, and nearly free."""
        own, ones = self.problem.resources, np.ones(len(self.injection))
        bids = {k: replace(bid, costs=bid.costs[:0], pieces=[]) for k, bid in own.bids.items()}
        prices = UnitPrices(_PER_MW * ones, _PER_MW * ones, _PER_MVAR * ones)
        return replace(own, baseline=self.injection, prices=prices, bids=bids, redispatch=None, least_unit=1.0)

    @cached_property
    def _halfspaces(self) -> HalfspaceRows:
        return HalfspaceRows(self.resources)

    def halfspaces(self) -> HalfspaceRows:
        return self._halfspaces.afresh()

    def _overloads(self, case: int) -> Floats:
        (flow,) = self.point.after([case]) if case else [self.point.flow]
        return np.asarray(magnitudes(flow or self.point.flow) - self.problem.limits.lasting[1, case])

    def seconds(self, case: int) -> float:
        """The shortest time that any of its overloads may last."""
        outages = self.problem.topology.outages
        assert outages
        return float(outages.duration_s[self._overloads(case) > OUTAGE_ACCURACY].min(initial=np.inf))

    def reach(self, seconds: float) -> Reach:
        if seconds not in self._reaches:
            self._reaches[seconds] = self.means.reach(self.problem.resources, seconds)
        return self._reaches[seconds]

    def tried(self, case: int, injection: Complexes, setting: Floats) -> Cure | None:
        """None if the grid collapses."""
        problem, point = self.problem, self.point
        (first,) = point.after([case]) if case else [point.flow]
        if not first:
            return None
        power_flow, before = problem.topology.power_flow(setting), point.flow
        held_pu = np.abs(power_flow.network.held_voltage) - np.abs(before.network.held_voltage)
        total = before.injection + before.network.gather(problem.resources.node, injection - self.injection)
        if first.outage:
            start = replace(before, voltage=first.voltage, injection=total, setpoint_pu=before.setpoint_pu + held_pu)
            (flow,) = power_flow.after_each([first.outage], start, lost=problem.lost(injection, [case]))
        else:
            flow = power_flow.solve(total, first.voltage, None, before.followers)
        if not flow:
            return None
        magnitude, (floor, ceiling) = magnitudes(flow), problem.limits.lasting[:, case]
        excess = np.maximum(floor - magnitude, magnitude - ceiling)
        return Cure(injection, setting, flow, magnitudes(first) - magnitude, excess)

    def like(self, case: int, moves: tuple[Complexes, Floats], reach: Reach) -> Cure | None:
        """The moves of another cure, as far as they can be made here."""
        (low, high), setting = reach.around(self.injection), self.point.setting
        injection = np.clip((self.injection + moves[0]).view(np.float64), low.view(np.float64), high.view(np.float64))
        if (own := self.problem.controls) and reach.has_controls:
            setting = np.clip(setting + moves[1], np.minimum(own.low, setting), np.maximum(own.high, setting))
        return self.tried(case, injection.view(np.complex128), setting)

    def is_in_regions(self, cure: Cure) -> bool:
        return self._halfspaces.hold((self.injection, self.point.flow), (cure.injection, cure.flow))

    def find(self, case: int, deadline: float, enough: float = OUTAGE_ACCURACY, seconds: float = np.inf) -> Cure | None:
        """One that is good `enough`, or else the best. Those of earlier states and of other outages are tried first."""
        reach, known = self.reach(min(seconds, self.seconds(case))), self.means.moves
        for other in dict.fromkeys([*[case] * (case in known), *list(reversed(known))[:_OTHERS]]):
            cure = self.like(case, known[other], reach)
            if cure and cure.worst <= enough and self.is_in_regions(cure) and self._is_safe(case, cure):
                return cure
        if not (start := self.tried(case, self.injection, self.point.setting)):
            return None
        best = self._search(case, start, reach._replace(has_controls=False), deadline, enough)
        if best.worst > enough and reach.has_controls and self.problem.controls:
            steered = self._search(case, best, reach, deadline, enough)
            best = steered if self._is_safe(case, steered) else best
        self.remember(case, best)
        return best

    def _is_safe(self, case: int, cure: Cure) -> bool:
        """Controls move at once, and must break no further limit while the units are still where they were."""
        if not self.resources.ramps or (cure.setting == self.point.setting).all():
            return True
        before = self.tried(case, self.injection, self.point.setting)
        early = self.tried(case, self.injection, cure.setting)
        if not (before and early) or (self.is_in_regions(before) and not self.is_in_regions(early)):
            return False
        floor, ceiling = self.problem.limits.bounds[:, case]
        now, then = (
            np.maximum(floor - magnitudes(one.flow), magnitudes(one.flow) - ceiling) for one in (before, early)
        )
        return bool((then <= np.maximum(now, 0) + OUTAGE_ACCURACY).all())

    def remember(self, case: int, cure: Cure) -> None:
        self.means.moves.pop(case, None)
        self.means.moves[case] = cure.injection - self.injection, cure.setting - self.point.setting

    def _search(self, case: int, best: Cure, reach: Reach, deadline: float, enough: float) -> Cure:
        model, rows, halfspaces, cure = self.means.model, LimitRows(), self.halfspaces(), best
        trust = TrustRegion(*reach.around(self.injection))
        for count in range(_MAX_ROUNDS):
            model.clear()
            steps = self.steps(model, cure, _AT_ONCE) if reach.has_controls else None
            cured = self.case(model, case, cure, *trust.around(cure.injection), steps, 0.0 if count else _AIM)
            try:
                values = self._solved(model, cured, rows, halfspaces, deadline)
            except SolverError:
                break
            injection, setting = cured.moves.injection(values), steps.setting(values) if steps else cure.setting
            if not (reached := self.tried(case, injection, setting)):
                trust.narrow(injection - cure.injection)
                continue
            trust.record(injection - cure.injection)
            is_stuck = count > 0 and abs(reached.worst - cure.worst) < OUTAGE_ACCURACY
            best, cure = min(reached, best, key=lambda one: max(one.worst, enough)), reached
            if is_stuck or (reached.worst <= enough and self.is_in_regions(reached)):
                break
        return best

    def _solved(
        self, model: Model, case: CuredCase, rows: LimitRows, halfspaces: HalfspaceRows, deadline: float
    ) -> Floats:
        lazy, _ = keep_cured(model, case, rows, halfspaces, OUTAGE_PENALTY)
        values = solve_adding_rows(model, lazy, deadline)
        if (steps := case.steps) and steps.own.controls.stepped[steps.free].any():
            return steps.make_whole(model, values, lambda: solve_adding_rows(model, lazy, deadline))
        return values

    def steps(self, model: Model, cure: Cure, at_once: int) -> Steps | None:
        """Taps and shunts go so many steps from the cure's setting at most."""
        if not (own := self.problem.controls):
            return None
        reach = np.where(own.controls.stepped, at_once, np.inf)
        low, high = np.clip([cure.setting - reach, cure.setting + reach], own.low, own.high)
        free = replace(own, present=self.point.setting, low=low, high=high, price=np.full(own.price.shape, _PER_STEP))
        return add_steps(model, free, cure.setting, 1.0)

    def case(
        self, model: Model, case: int, cure: Cure, low: Complexes, high: Complexes, steps: Steps | None, aim: float = 0
    ) -> CuredCase:
        resources, (floor, ceiling) = self.resources, self.problem.limits.lasting[:, case]
        node = np.where(np.arange(len(low)) == self.problem.lost_resource(case), -1, resources.node)
        moves, inside = add_moves(model, resources, low, high), aim * ~cure.flow.network.monitored.is_voltage
        return CuredCase(cure.flow, cure.injection, moves, floor, ceiling - inside, steps, node)

    def in_need(self) -> list[tuple[int, int]]:
        """The cases with an overload that only a temporary limit allows, the gravest first, each with its worst one."""
        limits, point = self.problem.limits, self.point
        over = np.where(limits.lasting[1] < limits.bounds[1], point.magnitude - limits.lasting[1], -np.inf)
        over[point.collapsed] = -np.inf
        worst = over.max(axis=1, initial=-np.inf)
        return [(k, int(over[k].argmax())) for k in np.argsort(-worst, kind="stable").tolist() if worst[k] > 0]

    def with_cures(self, deadline: float, known: Iterable[tuple[int, Cure]] = ()) -> OperatingPoint:
        cures = dict(known)
        for case, _ in self.in_need():
            if case not in cures and (cure := self.find(case, deadline)):
                cures[case] = cure
        return self.point.with_cures(cures)

    def is_curable(self, deadline: float) -> OperatingPoint | None:
        """The point with its cures, unless one is lacking."""
        cures = {}
        for case, _ in self.in_need():
            if not ((cure := self.find(case, deadline)) and cure.worst <= OUTAGE_ACCURACY):
                return None
            cures[case] = cure
        return self.point.with_cures(cures)


def keep_cured(
    model: Model, case: CuredCase, rows: LimitRows, halfspaces: HalfspaceRows, penalty: float
) -> tuple[list[Callable[[Floats], bool]], CaseLimits]:
    """The regions at the voltages after the cure, and the permanent limits."""
    rows.extend(case, case.phasors, 0.0, -NEAR)
    limits = CaseLimits(model, case, rows, penalty)
    return [
        keep_in_halfspaces(model, case, link_voltages(model, case), halfspaces),
        lambda values: limits.extend(case.predict(values), limits.allowed(values), BROKEN),
    ], limits
