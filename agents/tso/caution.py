"""The optimiser under a wrong model, noise or forecasts: its margins, and what it makes of a measurement."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexloop.agents.messages import Measurement, Offer, PlantSetpoints, Reading
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.controller import Briefing, Order
from flexloop.agents.tso.estimation import magnitudes
from flexloop.agents.tso.exposure import Source
from flexloop.agents.tso.margins import SIGMAS, fixed_margins, noise_margins, tightened
from flexloop.agents.tso.model import Situation, TsoModel
from flexloop.agents.tso.risk import Planner, RiskKeeper
from flexloop.agents.tso.setpoints import SHORT_MVA
from flexloop.arrays import Bools, Floats
from flexloop.dispatch.problem import Plan, Problem
from flexloop.grid.powerflow import Flow
from flexloop.inputs.grids.inaccuracy import Errors

GOOD_ENOUGH = 0.3  # tolerances by which the grid may be worse than planned before the controller goes again
_WORTH_RELEASING = 0.5  # likewise better
_BINDS = 0.1
_MAX_SPREADS = 200  # of one DSO; a peer's further ones do not count
_STEADY = 1.5  # standard deviations of its margin that a standing plan may seem to have used up
_SAME_POWER = 6.0  # standard deviations between two readings of one power


class Review(NamedTuple):
    """A measured state against the limits less their margins, in tolerances and beyond what noise explains."""

    excess: float
    outage_excess: float
    misled: bool = False  # the model has turned out so wrong that the last plan breaks a limit
    needless: bool = False  # or that it stays well clear of one that shaped it


class Caution:
    def __init__(self, model: TsoModel, settings: ControllerSettings, errors: Errors) -> None:
        self._model, self._settings, self._errors = model, settings, errors
        self._keeper = RiskKeeper(settings.risk) if settings.risk else None

    def situated(self, situation: Situation) -> Situation:
        """With the fixed margins, and those for noise."""
        return tightened(situation, self._fixed() + noise_margins(situation))

    def _fixed(self) -> Floats:
        return fixed_margins(self._model.network, self._settings)

    def hedged(self, situation: Situation, briefing: Briefing, planner: Planner) -> tuple[Situation, Plan]:
        """An interval's first plan under a risk, which then decides the margins for noise too."""
        assert self._keeper
        return self._keeper.plan(situation, self._sources(briefing), self._fixed(), planner)

    def _sources(self, briefing: Briefing) -> Iterator[Source]:
        if not (briefing.is_schedule and (forecast := briefing.measurement.forecast)):
            return
        model, units = self._model, self._model.units
        for name, offer in briefing.offers.items():
            yield Source(name, model.node[name], -1.0, offer.spreads[:_MAX_SPREADS])
        for name, spread in forecast.spreads.items():
            if (k := units.position.get(name)) is not None:
                yield Source(name, model.network.unit_node[k], units.sign[k], [spread])

    def review(self, measurement: Measurement, last: tuple[Situation, Plan] | None) -> Review:
        """`last` is the interval's last plan, if it has one for this topology."""
        present = self.situated(self._model.situation(measurement, {}, (), {}))
        if not (measurement.converged and (flow := present.flow)):
            return Review(np.inf, -np.inf)
        if last and self._keeper:
            present = tightened(present, np.minimum(present.margins, last[0].margins))
        problem, noise = present.problem, SIGMAS * present.estimate.scatter if present.estimate else 0.0
        outage_excess = screening.worst_excess if (screening := problem.screen(flow)) else -np.inf
        if screening and not screening.collapsed.any():
            outage_excess = float((screening.excess - noise).max(initial=-np.inf))
        review = Review(float((problem.excess(flow) - noise).max(initial=-np.inf)), outage_excess)
        if not (last and last[0].estimate and present.estimate):
            return review
        (situation, plan), middle = last, (problem.floor + problem.ceiling) / 2
        planned = tightness(situation.problem.at(plan.setting), plan.flow)
        worse = np.sign(magnitudes(plan.flow) - middle) * (present.estimate.bias - last[0].estimate.bias)
        return review._replace(
            misled=bool((planned + worse > np.maximum(planned, 0) + GOOD_ENOUGH).any()),
            needless=bool(plan.linearisations and (worse[planned > -_BINDS] < -_WORTH_RELEASING).any()),
        )

    def shaping(self, situation: Situation, plan: Plan) -> list[int]:
        """The monitored quantities that a plan has brought to their limits."""
        tight = tightness(situation.problem.at(plan.setting), plan.flow) > -_BINDS
        return np.flatnonzero(tight).tolist() if self._errors.is_noisy and plan.linearisations else []

    def is_steady(
        self, briefing: Briefing, basis: Measurement, baselines: Mapping[str, float], shaping: list[int]
    ) -> bool:
        """Whether nothing but the noise has changed since a plan, which the meters' new errors would only shake."""
        now = briefing.measurement
        if not (shaping and briefing.settled and now.converged) or now.forecast or now.outlook:
            return False
        if _circumstances(now) != _circumstances(basis) or baselines.keys() != baselines_mw(briefing.offers).keys():
            return False
        old, new = (np.array([*(one.units | one.available).values()]).ravel() for one in (basis, now))
        before, after = np.array([[*baselines.values()], [*baselines_mw(briefing.offers).values()]])
        power = self._errors.power
        if not (_near(old, new, _SAME_POWER * power).all() and _near(before, after, power).all()):
            return False
        present = self.situated(self._model.situation(now, {}, (), {}))
        if not (present.flow and (estimate := present.estimate)):
            return False
        tight, spread = tightness(present.problem, present.flow), np.hypot(estimate.deviation, estimate.scatter)
        safe = tight <= GOOD_ENOUGH + np.hypot(_STEADY * estimate.deviation, SIGMAS * estimate.scatter)
        return bool(safe.all() and (tight > -_WORTH_RELEASING - SIGMAS * spread)[shaping].all())

    def as_ordered(self, measurement: Measurement, orders: Iterable[Order]) -> Measurement:
        """With each power at its setpoint where noise explains the difference."""
        units, dsos = dict(measurement.units), dict(measurement.dsos)
        for order in orders:
            if isinstance(order, PlantSetpoints):
                units |= {
                    name: self._snapped(units[name], own) for name, own in order.setpoints.items() if name in units
                }
            elif reading := dsos.get(order.dso):
                p_mw, q_mvar = self._snapped((reading.p_mw, reading.q_mvar), (order.p_mw, order.q_mvar))
                dsos[order.dso] = Reading(p_mw=p_mw, q_mvar=q_mvar, vm_pu=reading.vm_pu)
        return measurement.model_copy(update={"units": units, "dsos": dsos})

    def _snapped(self, seen: tuple[float, float], asked: tuple[float | None, float | None]) -> tuple[float, float]:
        p_mw, q_mvar = (
            wanted if wanted is not None and abs(found - wanted) < SIGMAS * self._errors.power * abs(wanted) else found
            for found, wanted in zip(seen, asked, strict=True)
        )
        return p_mw, q_mvar


def tightness(problem: Problem, flow: Flow) -> Floats:
    """Each quantity's excess, as the grid is or after its worst outage."""
    excess, screening = problem.excess(flow), problem.screen(flow)
    return np.maximum(excess, screening.excess.max(axis=0, initial=-np.inf)) if screening else excess


def without_margins(situation: Situation, plan: Plan) -> Plan:
    """A plan that cannot keep its margins may still keep the limits."""
    if max(plan.excess, plan.outage_excess) <= 1 or not np.any(situation.margins):
        return plan
    problem = tightened(situation, 0 * np.asarray(situation.margins)).problem.at(plan.setting)
    return replace(plan, excess=float(problem.excess(plan.flow).max()), outage_excess=problem.outage_excess(plan.flow))


def baselines_mw(offers: Mapping[str, Offer]) -> dict[str, float]:
    return {name: offer.baseline.p_mw for name, offer in offers.items() if offer.baseline and offer.halfspaces}


def _circumstances(one: Measurement) -> object:
    lapsed = one.lapsed or any(reading.lapsed for reading in one.dsos.values())
    return one.units.keys(), one.out_of_service, one.in_service, one.silent, one.p_limits_mw, lapsed


def _near(one: Floats, other: Floats, share: float) -> Bools:
    return np.asarray(np.abs(one - other) <= share * np.abs(one) + SHORT_MVA)
