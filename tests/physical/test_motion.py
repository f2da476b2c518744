"""Ramps and lags in continuous time, against pandapower, the closed forms and EPRI's model of an IEEE 1547 unit."""

import shutil

import numpy as np
import opender
import pandapower as pp
import pytest
from scipy.optimize import brentq

from flexloop.grid.intertemporal import IntertemporalUnits
from flexloop.grid.units import Units
from flexloop.physical.motion import Motion
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from tests.support import cascade
from tests.support.chain import chain, run, series, switch
from tests.support.feeder import Q_OF_U, agrees
from tests.support.grids import solve, write_scenario
from tests.support.processes import assert_same_results

TRIP = {"events": [switch(100)]}


def only_the_park():
    net = chain()
    net.sgen["controllable"], net.trafo["tap_changer_type"] = net.sgen.index == 0, None
    net.sgen.loc[0, ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = 0, 40, 0, 0
    return net


def needed_mw(percent, net=None):
    """By how much the park must come down for line 0 alone to carry that much."""
    net = net or only_the_park()
    net.line.loc[1, "in_service"] = False

    def overload(mw):
        net.sgen.loc[0, "p_mw"] = 40 - mw
        return solve(net).res_line.loading_percent[0] - percent

    return brentq(overload, 0, 40, xtol=0.002)


def course(motion, told, times_s):
    motion.aim(np.array([told]), 0)
    return [motion.advance(round(1000 * one)) or motion.position.item() for one in times_s]


def test_step_responses_are_those_of_opender():
    """Its P limit crosses the rating in 15 s, and its Q reaches 90 % of a step in 5 s."""
    der, seen = opender.DER_PV(), []
    opender.DER.t_s, settings = 0.05, der.der_file
    settings.AP_LIMIT_ENABLE = settings.CONST_Q_MODE_ENABLE = True
    settings.AP_LIMIT, settings.CONST_Q, settings.NP_INV_DELAY = 0.8, 0, 0
    der.update_der_input(p_dc_pu=0.8, v_pu=1.0, f=60)
    der.run()
    settings.AP_LIMIT, settings.CONST_Q = 0.3, -0.3
    for _ in range(200):
        der.run()
        seen.append(complex(der.p_out_pu, der.q_out_pu))
    times_s, start = 0.05 * np.arange(1, 201), np.array([0.8 + 0j])
    ramping = course(Motion(np.array([1 / 15]), 0.0, start, np.ones(1)), 0.3 + 0j, times_s)
    lagging = course(Motion(np.array([np.inf]), 5 / np.log(10), start, np.ones(1)), 0.8 - 0.3j, times_s)
    assert np.real(ramping) == pytest.approx(np.real(seen), abs=0.01)
    assert np.imag(lagging) == pytest.approx(np.imag(seen), abs=0.01)


def test_times_and_energies_follow_a_ramp(tmp_path):
    result = run(tmp_path, "[flexibility.type.WP]\nramp_percent_per_min = 30", only_the_park(), **TRIP)
    summary, whole_mw = result.summary, result.steps.curtailed_mw[0]
    assert summary["violation_s"] == pytest.approx(needed_mw(100.5) / 0.2, rel=0.01)
    assert summary["curtailed_mwh"] == pytest.approx(whole_mw * (800 - whole_mw / 0.2 / 2) / 3600, rel=1e-4)
    assert (result.steps.iterations[0], result.steps.repeats[0], agrees(result)) == (1, 0, True)


def test_times_and_energies_follow_a_lag(tmp_path):
    result = run(tmp_path, "[response]\ntime_constant_s = 10", only_the_park(), **TRIP)
    summary, whole_mw = result.summary, result.steps.curtailed_mw[0]
    assert summary["violation_s"] == pytest.approx(-10 * np.log(1 - needed_mw(100.5) / whole_mw), rel=0.02)
    assert summary["curtailed_mwh"] == pytest.approx(whole_mw * (800 - 10) / 3600, rel=1e-3)


def test_a_ramp_holds_in_the_first_interval_and_goes_on_in_the_next(tmp_path):
    result = run(tmp_path, "[time]\nsteps = 2\n[flexibility.type.WP]\nramp_mw_per_min = 0.5", only_the_park(), **TRIP)
    assert result.steps.curtailed_mw[0] == pytest.approx(0.5 * 800 / 60, abs=0.01)
    assert result.steps.violated.tolist() == [True, False]
    assert result.summary["max_time_to_clear_s"] == pytest.approx(needed_mw(100.5) * 120, rel=0.01)


def test_a_profile_is_not_slowed_and_a_cap_that_stands_holds_it(tmp_path):
    net = only_the_park()
    net.line.loc[1, "in_service"] = False
    toml, wind = "[flexibility.type.WP]\nramp_percent_per_min = 30", series({"sgen.0.p_mw": [10, 28, 35, 40, 5]})
    steps = run(tmp_path, toml, net, wind).steps
    assert (steps.violation_s > 0).tolist() == [False, False, True, False, False]
    assert steps.curtailed_mwh[[0, 1, 4]].tolist() == [0, 0, 0]


def three_parks():
    """The first is the cheapest."""
    net = only_the_park()
    for _ in range(2):
        pp.create_sgen(net, 3, 13.0, sn_mva=40, type="WP", controllable=True, min_q_mvar=0, max_q_mvar=0)
    net.sgen.loc[0, "p_mw"] = 14.0
    return net


def test_a_move_is_shared_while_time_matters_and_then_left_to_the_cheapest(tmp_path):
    toml = '[flexibility.type.WP]\nramp_mw_per_min = 6\n[prices.plant."sgen.0"]\np_per_mwh = 20'
    result = run(tmp_path, toml, three_parks(), **TRIP)
    assert result.summary["violation_s"] == pytest.approx(needed_mw(100.5) / 0.3, rel=0.15)
    assert result.summary["violation_s"] == result.summary["max_time_to_clear_s"]
    assert result.table("grid").unit[0].tolist() == ["sgen.0"]


def test_dsos_that_have_helped_are_let_go_once_the_cheapest_has_taken_over(tmp_path):
    """Loads that can be shed act at once, but only the wrong way. Nor are they to make up for PV on its way back."""
    toml = "[flexibility.sgens]\nramp_percent_per_min = 20\n[prices.type.WP]\np_per_mwh = 20"
    plain_s = run(tmp_path, toml, **TRIP).summary["violation_s"]
    result = run(tmp_path, toml, **TRIP | {"flexibility.loads.min_p_share": 0})
    dsos, summary = result.table("dsos"), result.summary
    assert (dsos.curtailed_mwh.min() > 0.01, dsos.curtailed_mw.max() < 0.001) == (True, True)
    assert (summary["violation_s"], summary["shed_mwh"]) == (
        pytest.approx(plain_s, rel=0.02),
        pytest.approx(0, abs=1e-3),
    )
    assert solve(whole_grid(result, 0)).res_line.loading_percent[0] == pytest.approx(100, abs=0.1)


def test_a_dso_shares_it_among_its_units(tmp_path):
    net = chain(wind_mw=36)
    net.sgen["controllable"], net.sgen["min_p_share"] = net.sgen.index > 0, 0.0
    result = run(tmp_path, "[flexibility.type.PV]\nramp_mw_per_min = 1", net, **TRIP)
    alone_s = 60 * min(result.steps.curtailed_mw[0], 4)
    assert 10 * result.steps.curtailed_mw[0] * 0.8 < result.summary["breach_s"] < 0.35 * alone_s
    assert (result.summary["verdict"], agrees(result)) == ("violated for a time", True)


@pytest.mark.parametrize("method", ["lp", "pro-rata", "feedback"])
def test_no_controller_takes_a_unit_on_its_way_for_a_failed_one(tmp_path, method):
    keys = TRIP | {"controller.method": method, "links.delay_s": 0.5}
    prompt = run(tmp_path, **keys).steps
    steps = run(
        tmp_path, "[response]\ntime_constant_s = 3\n[flexibility.sgens]\nramp_percent_per_min = 20", **keys
    ).steps
    assert (steps.violated[0], len(steps.silent[0]), steps.repeats[0]) == (False, 0, 0)
    assert steps.curtailed_mw[0] == pytest.approx(prompt.curtailed_mw[0], rel=0.05)


def test_units_two_levels_down_take_their_time(tmp_path):
    net = cascade.three_levels(ehv_ka=0.05)
    prompt = cascade.run(tmp_path, net).steps
    result = cascade.run(tmp_path / "b", net, **{"flexibility.sgens.ramp_percent_per_min": 30})
    assert (5 < result.summary["violation_s"] < 200, result.steps.violated[0], agrees(result)) == (True, False, True)
    assert result.steps.curtailed_mw[0] == pytest.approx(prompt.curtailed_mw[0], rel=0.03)


def test_a_run_is_resumed_in_the_middle_of_a_ramp(tmp_path):
    toml = f"""
        time = {{ steps = 4, interval_s = 20 }}
        response.time_constant_s = 4
        record = {{ flush_s = 0, report = false }}
        flexibility.sgens = {{ ramp_percent_per_min = 10, q_of_u = {Q_OF_U} }}
    """
    scenario = write_scenario(tmp_path, chain())
    scenario.write_text(toml.replace("    ", "") + scenario.read_text())
    study = prepare(load_scenario(scenario, {"events": [switch(5)]}))

    def break_off(row):
        if row["step"] == 1:
            shutil.copytree(tmp_path / "whole", tmp_path / "broken")

    whole = execute(study, tmp_path / "whole", watch=break_off)
    assert whole.steps.curtailed_mw.diff()[2] > 0.5
    assert_same_results(execute(study, tmp_path / "broken", resume=True), whole)


def test_the_controller_is_not_blind_while_a_dso_ramps_down_for_its_own_limits_at_the_start(tmp_path):
    net = chain(rating_ka=0.12)
    net.sgen.loc[1:, ["p_mw", "sn_mva"]] = 7.0
    slow = "[flexibility.type.PV]\nramp_percent_per_min = 1\n[prices.type.PV]\np_per_mwh = 200"
    summary = run(tmp_path, slow, net).summary
    assert summary["mv_violation_s"] > 300
    assert summary["violation_s"] < 1


@pytest.mark.parametrize(("percent_per_min", "tied"), [(6, [0]), (7, [])])
def test_only_a_unit_that_needs_more_than_an_interval_for_its_range_is_left_to_the_horizon(percent_per_min, tied):
    net = only_the_park()
    net.sgen["ramp_mw_per_min"] = 40 * percent_per_min / 100
    assert IntertemporalUnits(net, Units.of(net), hours=0.25).unit.tolist() == tied


def test_ramps_that_take_next_to_no_time_clear_the_grid(tmp_path):
    net = chain()
    net.sgen["controllable"], net.sgen["min_p_share"] = net.sgen.index > 0, 0.0
    result = run(tmp_path, "[flexibility.type.PV]\nramp_percent_per_min = 1e6", net, **TRIP)
    assert (result.steps.violated.any(), result.summary["violation_s"] < 0.1) == (False, True)
