"""Why the built-in controller plans again. Nothing here has a memory or an effect."""

from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto
from typing import Any

import numpy as np
from pydantic import BaseModel

from flexloop.agents.messages import Measurement, Offer
from flexloop.agents.tso.estimation.kalman import SIGMAS
from flexloop.agents.tso.estimation.model import StateEstimate
from flexloop.agents.tso.planning.setpoints import SHORT_MVA
from flexloop.agents.tso.policy.controller import Cause, ControllerInput
from flexloop.arrays import Floats
from flexloop.dispatch.limits import GOOD_ENOUGH, Limits
from flexloop.dispatch.problem import BINDS, Plan

_WORTH_RELEASING = 0.5  # tolerances by which a binding limit may turn out to have room


# Of P and Q by party, where they are not 0. None if they are not known.
MarginalPrices = dict[str, tuple[float, float]] | None


class Reason(Enum):
    INTERVAL = auto()
    NEWS = auto()  # a disturbance, offers, a contact lost or found, or a corrected model
    WORSE = auto()  # such news, and the grid is worse than planned
    NOT_FOLLOWED = auto()  # the grid is worse than planned, and nothing but a missed setpoint explains that


class Expectation(BaseModel):
    """What the last decision rested on, and what it expected."""

    measurement: Measurement
    offers: dict[str, int]  # their sequences
    worst: list[float] = []  # by case, at least 0; empty if there was no plan
    moves: dict[str, tuple[float, float]] = {}  # from the baseline, by resource
    vm_pu: list[float] = []  # 0 for a bus without supply
    loading_percent: list[float] = []
    marginal: MarginalPrices = None
    limits: list[dict[str, Any]] = []  # rows of the run's table
    shaping: list[int] = []  # under noise: the limits that it was brought to
    learnt: list[float] = []  # the model's lasting error at those
    baselines_mw: dict[str, float] = {}  # and the DSOs'
    ways: list[float] = []  # the sign of each control's last move since a switching
    is_hurried: bool = False
    cured_ms: int | None = None  # when its cure is to have arrived


def why_plan(
    given: ControllerInput, state: StateEstimate, margin: Floats, last: Expectation | None, plan: Plan | None
) -> Reason | None:
    """`plan` is the last one, if it is of this interval and this topology. `margin` is what a new one would get."""
    if last is None or Cause.INTERVAL in given.cause:
        return Reason.INTERVAL
    shows_orders = given.settled and given.measurement.sequence != last.measurement.sequence
    renewed = [offer for name, offer in given.offers.items() if offer.sequence != last.offers.get(name)]
    refined = given.settled and any(offer.equivalent for offer in renewed)
    if _cure_is_overdue(given, last):
        return Reason.NEWS
    if not (given.cause or shows_orders or refined):
        return None
    limits = state.limits(np.minimum(margin, plan.problem.limits.margin) if plan else margin)
    if plan and state.point:
        limits = replace(limits, rated=plan.problem.limits.rated)
        state = replace(state, point=state.point.with_cures(plan.point.cures))
    worst = _worst(state, limits)
    if given.dispatches_left == 1 and _worst(state, state.limits()).max() <= 1:  # the last one is kept for a violation
        return None
    misled, has_room = _corrections(plan, limits) if plan and shows_orders else (False, False)
    planned = last.worst if len(last.worst) == len(worst) else np.inf
    expected = np.array(0.0 if renewed else planned)  # new offers may do what the old ones could not
    if (shows_orders or refined) and (worst > expected + GOOD_ENOUGH).any():
        return Reason.WORSE if given.cause or misled else Reason.NOT_FOLLOWED
    return Reason.NEWS if given.cause or misled or has_room or refined or (last.is_hurried and shows_orders) else None


def _cure_is_overdue(given: ControllerInput, last: Expectation) -> bool:
    """The allowance runs on, so late units are not waited for. Clusters are, as nothing shows where they are."""
    readings = given.measurement.dsos
    if (
        last.cured_ms is None
        or given.settled
        or any(readings[name].moving for name in given.equivalents.keys() & readings.keys())
    ):
        return False
    return last.cured_ms <= given.measurement.time_ms


def _worst(state: StateEstimate, limits: Limits) -> Floats:
    """By case, and beyond what noise explains."""
    if not (state.point and state.measurement.converged):
        return np.full(limits.rated.shape[1], np.inf)
    return limits.worst(state.point, SIGMAS * state.error.scatter)


def _corrections(plan: Plan, limits: Limits) -> tuple[bool, bool]:
    """By the model as it is corrected now: whether the plan breaks a limit, and whether a binding one has room."""
    planned, corrected = plan.excess, replace(plan.problem.limits, bias=limits.bias).excess(plan.point)
    has_room = plan.linearisations and (corrected < planned - _WORTH_RELEASING)[planned > -BINDS].any()
    return bool((corrected > np.maximum(planned, 0) + GOOD_ENOUGH).any()), bool(has_room)


def only_noise_is_new(
    given: ControllerInput, state: StateEstimate, margin: Floats, last: Expectation, power_error: float
) -> bool:
    """Whether an earlier interval's plan is to stay, which the meters' new errors would only shake."""
    now, then, baselines = given.measurement, last.measurement, baselines_mw(given.offers)
    if (
        not (last.shaping and given.settled and now.converged and state.point)
        or last.is_hurried
        or now.forecast
        or now.outlook
        or given.equivalents
    ):
        return False
    if _circumstances(now) != _circumstances(then) or baselines.keys() != last.baselines_mw.keys():
        return False
    old, new = (np.array([*(one.units | one.available).values()]) for one in (then, now))
    if not np.allclose(new, old, 2 * SIGMAS * power_error, SHORT_MVA):  # each reading has an error of its own
        return False
    if not np.allclose([*baselines.values()], [*last.baselines_mw.values()], power_error, SHORT_MVA):
        return False
    deviation, scatter = state.error.deviation, state.error.scatter
    if state.error.lasting and last.learnt:
        since = np.abs(state.error.lasting.mean[last.shaping] - last.learnt)
        if (since > np.maximum(deviation[last.shaping], _WORTH_RELEASING)).any():
            return False
    if (state.limits().machine_excess(state.point) > GOOD_ENOUGH).any():
        return False
    excess = state.limits(margin).excess(state.point).max(axis=0)
    safe = excess <= GOOD_ENOUGH + SIGMAS * np.hypot(deviation / 2, scatter)  # half of the margin may seem used up
    return bool(safe.all() and (excess > -_WORTH_RELEASING - SIGMAS * np.hypot(deviation, scatter))[last.shaping].all())


def baselines_mw(offers: Mapping[str, Offer]) -> dict[str, float]:
    return {name: offer.baseline.p_mw for name, offer in offers.items() if offer.baseline and offer.halfspaces}


def _circumstances(one: Measurement) -> object:
    lapsed = one.lapsed or any(reading.lapsed for reading in one.dsos.values())
    return one.units.keys(), one.out_of_service, one.in_service, one.silent, one.p_limits_mw, lapsed
