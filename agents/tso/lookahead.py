"""A program over the horizon gives the batteries a new schedule, and the interval is dispatched on that."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from flexloop.agents.dso.offers import shifted
from flexloop.agents.messages import Measurement, Offer, PlantSetpoints, Setpoint
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.controller import Addressee, Order
from flexloop.agents.tso.flexibility import Flexibility
from flexloop.agents.tso.model import Situation
from flexloop.agents.tso.outlooks import Outlooks
from flexloop.agents.tso.setpoints import SHORT_MVA
from flexloop.arrays import Complexes
from flexloop.dispatch.highs import Model, SolverError
from flexloop.dispatch.horizon import Coupling, Stage, Trajectory, plan_ahead
from flexloop.dispatch.problem import Plan, Problem
from flexloop.grid.powerflow import Flow

_MOVED_MW = 1e-3
_SAME_MW = 5e-3

Regions = Mapping[str, Flexibility]
Situate = Callable[[Measurement, Regions], Situation]
Solve = Callable[[Situation, Regions], tuple[Situation, Plan]]  # gives the situation with the limits that it kept


@dataclass(frozen=True)
class Schedule:
    """The present interval's moves of the batteries."""

    plants_mw: dict[str, float] = field(default_factory=dict)  # the p_mw of the HV units that move
    batteries_mw: dict[str, dict[str, float]] = field(default_factory=dict)  # by DSO
    draws: dict[str, complex] = field(default_factory=dict)  # what those add to each DSO's baseline
    relief_mw: dict[str, float] = field(default_factory=dict)

    def region_shift(self, dso: str) -> complex:
        return self.draws.get(dso, 0j) - self.relief_mw.get(dso, 0.0)

    def added_to(self, order: Order) -> Order:
        if isinstance(order, Setpoint):
            moves = self.batteries_mw.get(order.dso)
            return order.model_copy(update={"batteries_mw": moves}) if moves else order
        moved = {name: (p_mw, order.setpoints.get(name, (None, None))[1]) for name, p_mw in self.plants_mw.items()}
        return PlantSetpoints(setpoints=order.setpoints | moved, controls=order.controls) if moved else order


@dataclass(frozen=True)
class Outcome:
    situation: Situation
    regions: Regions
    plan: Plan
    schedule: Schedule = field(default_factory=Schedule)


class LookAhead:
    """One decision. `situate` and `solve` are how the controller dispatches a single interval."""

    def __init__(
        self,
        outlooks: Outlooks,
        measurement: Measurement,
        offers: Mapping[str, Offer],
        regions: Regions,
        settings: ControllerSettings,
        situate: Situate,
        solve: Solve,
    ) -> None:
        self._outlooks, self._measurement, self._offers, self._regions = outlooks, measurement, offers, regions
        self._settings, self._situate, self._solve = settings, situate, solve

    def decide(self, solver: Model) -> Outcome:
        """The program is solved again at the dispatch that its first solution led to, if that moves a battery."""
        deadline = time.perf_counter() + self._settings.time_limit_s
        if not self._outlooks.batteries:
            return self._dispatch(Schedule())
        convex = {name: replace(region, pieces=[]) for name, region in self._regions.items()}
        present = self._situate(self._held_to(Schedule()), convex)
        problems, coupling = self._outlooks.problems(present), self._outlooks.coupling()
        stages = _stages(problems, [one.resources.baseline for one in problems], present.flow)
        if not (first := _planned(stages, coupling, solver, deadline)):
            return self._dispatch(Schedule())
        now, *later = first.injections
        outcome = self._dispatch(self._schedule(now))
        if outcome.schedule == Schedule():
            return outcome
        stages = [_at_dispatch(present, problems[0], now, outcome), *_stages(problems[1:], later, present.flow)]
        second = _planned(stages, coupling, solver, deadline)
        if second and np.abs(second.injections[0] - now)[len(present.names) :].max() >= _SAME_MW:
            outcome = self._dispatch(self._schedule(second.injections[0]))
        # The dispatch takes the batteries as given, so its own prices miss what they cost.
        return (
            outcome if first.marginal is None else replace(outcome, plan=replace(outcome.plan, marginal=first.marginal))
        )

    def _schedule(self, injection: Complexes) -> Schedule:
        outlooks, schedule, draws = self._outlooks, Schedule(), defaultdict[str, complex](complex)
        reliefs, moves = np.split(
            injection.real[-len(outlooks.batteries) - len(outlooks.relieved) :], [len(outlooks.relieved)]
        )
        for one, injected_mw in zip(outlooks.batteries, moves.tolist(), strict=True):
            name, move_mw = one.battery.name, -injected_mw / one.gain
            if abs(move_mw) < _MOVED_MW:
                continue
            if one.dso is None:
                schedule.plants_mw[name] = outlooks.scheduled_mw(name) - move_mw * outlooks.sign(name)
            else:
                schedule.batteries_mw.setdefault(one.dso, {})[name] = move_mw
                draws[one.dso] += move_mw * complex(one.gain, one.battery.gain[1])
        relief_mw = {dso: size for dso, size in zip(outlooks.relieved, reliefs.tolist(), strict=True) if dso in draws}
        return replace(schedule, draws=dict(draws), relief_mw=relief_mw)

    def _held_to(self, schedule: Schedule) -> Measurement:
        """The HV grid's timed units keep only their Q to give."""
        p_mw = {name: self._outlooks.scheduled_mw(name) for name in self._outlooks.timed} | schedule.plants_mw
        return self._measurement.model_copy(update={"p_limits_mw": {name: (p, p) for name, p in p_mw.items()}})

    def _dispatch(self, schedule: Schedule) -> Outcome:
        regions = {**self._regions, **{dso: self._moved_region(dso, schedule) for dso in schedule.draws}}
        situation, plan = self._solve(self._situate(self._held_to(schedule), regions), regions)
        return Outcome(situation, regions, plan, schedule)

    def _moved_region(self, dso: str, schedule: Schedule) -> Flexibility:
        """The baseline and the costs move with the batteries. The region stays behind by what they relieve."""
        offer, shift, known = self._offers[dso], schedule.region_shift(dso), self._regions[dso]
        whole = shifted(offer, schedule.draws[dso])
        moved = shifted(offer, shift).model_copy(update={"baseline": whole.baseline, "costs": whole.costs})
        region = Flexibility.of(moved, self._settings, self._measurement.dsos[dso].vm_pu) or known
        return replace(region, cuts=known.cuts + np.outer(known.cuts[:, :2] @ [shift.real, shift.imag], [0, 0, 0, 1]))


def _planned(stages: list[Stage], coupling: Coupling, solver: Model, deadline: float) -> Trajectory | None:
    try:
        return plan_ahead(stages, coupling, solver, deadline) if stages else None
    except SolverError:
        return None


def _stages(problems: Iterable[Problem], injections: Iterable[Complexes], near: Flow | None) -> list[Stage]:
    """They end before an interval for which no state of the grid is found."""
    stages = []
    for problem, injection in zip(problems, injections, strict=False):
        if not (state := (injection, flow) if (flow := problem.flow(injection, near)) else problem.solvable()):
            break
        stages.append(Stage(problem, *state))
    return stages


def _at_dispatch(present: Situation, problem: Problem, solution: Complexes, outcome: Outcome) -> Stage:
    """The present stage in the dispatched state. Q stays there, as one linear step would overrate what more can do."""
    plan, solved, count = outcome.plan, outcome.situation.problem, len(present.names)
    injection, resources = solution.copy(), problem.resources
    injection[:count] = plan.injection - solved.resources.baseline + resources.baseline[:count]
    injection[: len(present.dsos)] -= [outcome.schedule.relief_mw.get(dso, 0.0) for dso in present.dsos]
    low, high = (bound.real + 1j * injection.imag for bound in (resources.low, resources.high))
    held = replace(resources, low=low, high=high)
    return Stage(
        replace(problem.at(plan.setting), resources=held, floor=solved.floor, ceiling=solved.ceiling),
        injection,
        plan.flow,
    )


def same_batteries(orders: Iterable[Order], standing: Mapping[Addressee, Order]) -> bool:
    """Whether the orders move the DSOs' batteries as the standing ones do, but for less than anyone is held to."""
    for order in (order for order in orders if isinstance(order, Setpoint)):
        new, old = (
            order.batteries_mw,
            last.batteries_mw if isinstance(last := standing.get(order.dso), Setpoint) else {},
        )
        if any(abs(new.get(name, 0) - old.get(name, 0)) > SHORT_MVA for name in new | old):
            return False
    return True
