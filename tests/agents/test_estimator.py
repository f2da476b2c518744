"""The state estimate by itself, on pandapower's measurements of a grid that differs from the model."""

import json

import numpy as np
import pytest
from pydantic_core import to_jsonable_python

from flexloop.grid.limits import VOLTAGE_TOLERANCE_PU
from flexloop.grid.security import Security
from flexloop.grid.tables import with_switching
from flexloop.inputs.grids.inaccuracy import with_wrong_impedances
from tests.support.control_room import hv_ring, in_percent, measured, model_of
from tests.support.grids import solve

NOISE = {"impedance": 0.1, "power": 0.01}


def loading(state, case=0):
    """Of line 2 by the corrected model, and its standard deviation."""
    network, (bias, deviation) = state.point.flow.network, state.by_case[:, case]
    return in_percent(network, state.point.magnitude[case] + bias), in_percent(network, deviation)


def noisy(measurement, rng, power=0.01):
    def off(value):
        return np.multiply(value, 1 + power * rng.normal()).tolist()

    loadings = {name: off(one) for name, one in measurement.loading_percent.items()}
    return measurement.model_copy(
        update={"loading_percent": loadings, "units": {name: off(one) for name, one in measurement.units.items()}}
    )


@pytest.fixture
def truth():
    net = hv_ring()
    net.line.loc[2, "length_km"] *= 0.85
    return net


@pytest.mark.parametrize("errors", [{}, {"impedance": 0.1}], ids=["identity", "filter"])
def test_exact_meters_put_a_wrong_model_right(truth, errors):
    state = model_of(hv_ring(), **errors).estimate(measured(truth), 0)
    assert abs(in_percent(state.point.flow.network, state.error.bias)) > 3
    assert loading(state) == pytest.approx((truth.res_line.loading_percent[2], 0), abs=0.1)


def test_without_a_reading_the_model_stands_and_is_unsure(truth):
    state = model_of(hv_ring(), impedance=0.1).estimate(measured(truth, loading_percent={}), 0)
    drawn = [solve(with_wrong_impedances(hv_ring(), 0.1, seed)).res_line.loading_percent[2] for seed in range(60)]
    assert loading(state)[0] == pytest.approx(solve(hv_ring()).res_line.loading_percent[2], abs=0.1)
    assert loading(state)[1] == pytest.approx(np.std(drawn), rel=0.25)


def test_noise_is_averaged_and_the_stated_deviation_is_the_true_one(truth):
    exact, rng, model = measured(truth), np.random.default_rng(0), model_of(hv_ring(), **NOISE)
    found = np.array([loading(model.estimate(noisy(exact, rng), step)) for step in range(300)])[20:]
    errors = found[:, 0] - exact.loading_percent["line.2"]
    assert errors.std() == pytest.approx(found[:, 1].mean(), rel=0.2)
    assert errors.std() < 0.85 * 0.01 * exact.loading_percent["line.2"]  # better than the line's own meter


def test_a_reading_that_comes_again_in_its_interval_teaches_nothing(truth):
    model, reading = model_of(hv_ring(), **NOISE), noisy(measured(truth), np.random.default_rng(0))
    first, again, later = (loading(model.estimate(reading, step)) for step in (0, 0, 1))
    assert again == first
    assert later[1] < first[1]


@pytest.mark.parametrize("power", [(110, 60), (0, 30)], ids=["reactive power", "calm"])
def test_what_was_learnt_in_one_state_is_as_sure_in_the_next_as_it_says(power):
    """The second state has no readings. Its voltages hang on other impedances than those of the first."""
    errors, deviations = [], []
    for seed in range(20):
        truth, model = with_wrong_impedances(hv_ring(), 0.05, seed), model_of(hv_ring(), impedance=0.05)
        model.estimate(measured(truth), 0)
        truth.sgen.loc[0, ["p_mw", "q_mvar"]] = power
        state = model.estimate(measured(truth, vm_pu={}, loading_percent={}), 1)
        bus = state.point.flow.network.limit_names.index("bus.3")
        found, deviation = VOLTAGE_TOLERANCE_PU * (state.by_case[:, 0, bus] + [state.point.magnitude[0, bus], 0])
        errors.append(found - truth.res_bus.vm_pu[3])
        deviations.append(deviation)
    assert np.linalg.norm(errors) == pytest.approx(np.linalg.norm(deviations), rel=0.35)


def test_a_change_that_noise_cannot_explain_is_believed_at_once(truth):
    model, rng, before = model_of(hv_ring(), **NOISE), np.random.default_rng(0), measured(hv_ring())
    for step in range(30):
        model.estimate(noisy(before, rng), step)
    truth.line.loc[2, "length_km"] *= 0.7
    found, _ = loading(model.estimate(measured(truth), 30))
    assert found == pytest.approx(truth.res_line.loading_percent[2], abs=0.3)


def test_an_error_that_an_outage_makes_irrelevant_is_not_carried_into_it(truth):
    """Without line 1, line 2 carries all of the wind, whatever its impedance."""
    state = model_of(hv_ring(), Security(outages=["line.1"]), impedance=0.1).estimate(measured(truth), 0)
    found, deviation = loading(state, 1)
    assert found == pytest.approx(solve(with_switching(truth, {"line.1": False})).res_line.loading_percent[2], abs=0.3)
    assert deviation < 0.3


def test_a_restored_filter_goes_on_as_the_first_would(truth):
    exact, rng, (first, second) = (
        measured(truth),
        np.random.default_rng(0),
        (model_of(hv_ring(), **NOISE) for _ in "ab"),
    )
    for step in range(3):
        first.estimate(noisy(exact, rng), step)
    second.estimator.restore(json.loads(json.dumps(first.estimator.save(), default=to_jsonable_python)))
    reading = noisy(exact, rng)
    assert loading(second.estimate(reading, 3)) == loading(first.estimate(reading, 3))
