"""Why the controller plans again, by itself. A plan has curtailed the wind park until line 2 is at its limit."""

from dataclasses import replace

import numpy as np
import pytest

from flexloop.agents.tso.margins.security import error_margin
from flexloop.agents.tso.policy.controller import Cause, ControllerInput
from flexloop.agents.tso.trigger import Expectation, Reason, only_noise_is_new, why_plan
from flexloop.dispatch.highs import Model
from flexloop.dispatch.slp import Slp
from tests.support.control_room import hv_ring, measured, model_of, wind_problem

RATING_KA = 0.25


@pytest.fixture(scope="module")
def plan():
    return Slp(Model())(wind_problem(hv_ring(110, RATING_KA), 110), np.inf)


def told(measurement, **fields):
    return replace(ControllerInput(0, 2, measurement, {}, Cause.NONE, {}, (), True, 5), **fields)


def reason(plan, more_mw=0.0, length=1.0, sequence=2, worst=0.0, **fields):
    """The park gives so much more than planned, and line 2 is so much longer than in the model."""
    truth = hv_ring(plan.injection[0].real + more_mw, RATING_KA)
    truth.line.loc[2, "length_km"] *= length
    given = told(measured(truth, sequence), **fields)
    last = Expectation(measurement=measured(hv_ring(110, RATING_KA)), offers={}, worst=[worst])
    return why_plan(given, model_of(hv_ring(110, RATING_KA)).estimate(given.measurement, 0), np.zeros(1), last, plan)


@pytest.mark.parametrize(
    ("what", "expected"),
    [
        ({}, None),
        ({"more_mw": 0.05}, None),
        ({"more_mw": -5}, None),
        ({"cause": Cause.INTERVAL}, Reason.INTERVAL),
        ({"cause": Cause.REACH}, Reason.NEWS),
        ({"more_mw": 3}, Reason.NOT_FOLLOWED),
        ({"more_mw": 3, "cause": Cause.DISTURBANCE}, Reason.WORSE),
        ({"length": 0.9}, Reason.WORSE),
        ({"length": 1.1}, Reason.NEWS),
        ({"more_mw": 3, "settled": False}, None),
        ({"more_mw": 3, "sequence": 1}, None),
        ({"more_mw": 3, "worst": 20}, None),
        ({"length": 1.1, "dispatches_left": 1}, None),
        ({"length": 0.9, "dispatches_left": 1}, Reason.WORSE),
    ],
    ids=[
        "as planned",
        "a small miss",
        "less than asked for",
        "a new interval",
        "a lost contact",
        "the park does not follow",
        "a disturbance overloads",
        "the model was too hopeful",
        "the model was too careful",
        "orders are on their way",
        "the measurement that the plan rests on",
        "the plan could do no better",
        "the last dispatch is not spent on savings",
        "but on a violation",
    ],
)
def test_why_plan(plan, what, expected):
    assert reason(plan, **what) is expected


@pytest.mark.parametrize(
    ("now", "stays"),
    [
        ({}, True),
        ({"available": {"sgen.0": (111.0, 0.0)}}, True),
        ({"available": {"sgen.0": (95.0, 0.0)}}, False),
        ({"out_of_service": ["line.3"]}, False),
        ({"lapsed": True}, False),
        ({"loading_percent": {"line.2": 108.0}}, False),
        ({"loading_percent": {"line.2": 85.0}}, False),
    ],
    ids=["the same", "a meter's error", "less wind", "a trip", "a lapsed setpoint", "an overload", "room to spare"],
)
def test_under_noise_a_plan_stays_until_something_real_happens(plan, now, stays):
    net, model = hv_ring(plan.injection[0].real - 2.5, RATING_KA), model_of(hv_ring(110, RATING_KA), power=0.01)
    then = measured(net, available={"sgen.0": (110.0, 0.0)})
    shaping = np.flatnonzero(plan.excess[0] > -0.1).tolist()
    state = model.estimate(reading := then.model_copy(update={"sequence": 2} | now), 1)
    last = Expectation(measurement=then, offers={}, shaping=shaping)
    assert only_noise_is_new(told(reading, cause=Cause.INTERVAL), state, error_margin(state), last, 0.01) is stays
