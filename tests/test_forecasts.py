"""Forecasts: their errors, the dispatch that rests on them, and the margins for a risk."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import flexloop
from benchmarks import risk as benchmark
from flexloop.agents.clock import Clock
from flexloop.grid.forecasts import ForecastErrors, Forecasts
from flexloop.inputs.grids.prepare import prepared
from flexloop.physical.unit_states import UnitStates
from tests import chain, ring
from tests.grids import joint_grid
from tests.test_errors import Listener, assert_within_limits

ONCE = {"controller.max_iterations": 1, "forecast.correlation_s": 0}


def tight_chain():
    """The wind park has room to either side, and the lines take 43 of the 50 MW that the grid exports."""
    net = chain.chain(wind_mw=33.0, rating_ka=0.11)
    net.sgen.loc[0, "sn_mva"] = 50.0
    return net


def own_forecast(folder, wind_mw, start="2000-01-01"):
    times = pd.date_range(start, periods=len(wind_mw), freq="15min")
    pd.DataFrame({"sgen.0.p_mw": wind_mw}, times).to_csv(folder / "forecast.csv", index_label="time")
    return {"forecast.profiles.file": "forecast.csv", "time.steps": len(wind_mw)}


def test_errors_have_the_stated_size_and_correlations_and_grow_with_the_lead():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110))
    pp.create_sgens(net, [0] * 5, [50, 5, 50, 0, 99], sn_mva=[100, 10, 100, 100, 100], type=["WP", "WP", *["PV"] * 3])
    pp.create_load(net, 0, 20, 5)
    errors = ForecastErrors(sgens=0.05, loads=0.03, correlation=0.6, correlation_s=1800, doubling_s=7200, seed=3)
    states = UnitStates(prepared(net), None, Clock(900_000), forecasts=Forecasts(errors))
    now, later = np.zeros((2, 3000, 6), complex)
    for step in range(len(now)):
        states.advance(step)
        now[step], later[step] = states.expected(0), states.expected(8)
    assert now.real[:, [0, 1, 2, 5]].std(axis=0) == pytest.approx([5, 0.5, 5, 0.6], rel=0.06)
    assert now.real[:, [0, 1, 2, 5]].mean(axis=0) == pytest.approx([50, 5, 50, 20], rel=0.01)
    assert later.real[:, 0].std() == pytest.approx(10, rel=0.06)
    assert np.corrcoef(now.real[:, [0, 1, 2, 5]].T)[0] == pytest.approx([1, 0.6, 0, 0], abs=0.07)
    lagged = [np.corrcoef(now.real[lag:, 0], now.real[:-lag, 0])[0, 1] for lag in (1, 2, 6)]
    assert lagged == pytest.approx(np.exp([-0.5, -1, -3]), abs=0.07)
    assert not now[:, 3].any()
    assert now.real[:, 4].max() == 100
    assert np.allclose(now.imag[:, 5], now.real[:, 5] / 4)


def test_new_fields_stay_off_the_wire_without_forecasts(tmp_path):
    listener = Listener()
    chain.run(tmp_path, controller=listener, **{"errors.power": 0.01})
    measurement, offers = listener.heard[0]
    sent = {*measurement.model_dump(), *measurement.model_dump()["dsos"]["bus2"]}
    assert not sent & {"forecast", "baseline"}
    assert "spreads" not in offers["bus2"].model_dump()


def test_first_dispatch_knows_the_forecast_and_nothing_of_the_truth(tmp_path):
    def with_truth(wind_mw, **keys):
        net = tight_chain()
        net.sgen.loc[0, "p_mw"] = wind_mw
        return chain.run(tmp_path, net=net, **{"prices.plant": {"sgen.0": {"p_per_mwh": 500}}}, **keys)

    asked = [with_truth(33.0).table("setpoints").set_index("target").p_mw]
    for wind_mw, violated in ((20.0, False), (40.0, True)):
        run = with_truth(wind_mw, **own_forecast(tmp_path, [33.0]), **ONCE)
        asked.append(run.table("setpoints").set_index("target").p_mw)
        assert (run.steps.violated[0], run.steps.iterations[0]) == (violated, 1)
    assert asked[0].notna().any()
    for other in asked[1:]:
        pd.testing.assert_series_equal(other, asked[0], atol=0.02)


def test_empty_schedule_is_the_one_dispatch(tmp_path):
    steps = chain.run(tmp_path, net=tight_chain(), **own_forecast(tmp_path, [10.0]), **ONCE).steps
    assert (steps.violated[0], steps.iterations[0], steps.curtailed_mw[0]) == (True, 1, 0)


def test_further_dispatches_clear_and_release_what_the_forecast_got_wrong(tmp_path):
    exact_mw = chain.run(tmp_path, net=tight_chain()).steps.curtailed_mw[0]
    keys = own_forecast(tmp_path, [10.0, 45.0, 30.0, 50.0, 33.0]) | {"forecast.sgens": 0.1, "forecast.loads": 0.1}
    run = chain.run(tmp_path, net=tight_chain(), **keys)
    assert run.steps.violation_s.sum() == 0
    assert run.steps.curtailed_mw.tolist() == pytest.approx([exact_mw] * 5, abs=0.2)
    assert_within_limits(run, 3)


def test_regions_rest_on_forecasts_and_show_no_unit(tmp_path):
    listener = Listener()
    run = chain.run(tmp_path, controller=listener, **{"forecast.sgens": 0.05, "time.steps": 60}, **ONCE)
    offers = [offers["bus2"] for _, offers in listener.heard]
    errors_mw = [offer.baseline.p_mw for offer in offers] - run.table("dsos").query("dso == 'bus2'").p_mw
    (spread,) = offers[0].spreads
    assert (spread.factor, spread.common_mw) == ("sgen.PV", pytest.approx(3 * 0.25 * 0.7**0.5))
    assert errors_mw.std() == pytest.approx(np.hypot(spread.common_mw, spread.own_mw), rel=0.25)


def test_region_shrinks_by_the_q_that_the_errors_can_take(tmp_path):
    """With a power factor's triangle, Q falls with P. The most Q on offer is missed about as often as the risk."""

    class Greedy:
        def decide(self, measurement, offers):
            outline = offers["bus2"].slices[len(offers["bus2"].slices) // 2]
            return [flexloop.agents.Setpoint(dso="bus2", q_mvar=max(q_mvar for _, q_mvar in outline.boundary))]

    def missed(**keys):
        keys |= {"forecast.sgens": 0.08, "flexibility.sgens.shape": "triangle", "time.steps": 60} | ONCE
        dsos = chain.run(tmp_path, controller=Greedy(), **keys).table("dsos").query("dso == 'bus2'")
        return (dsos.setpoint_q_mvar - dsos.q_mvar > 0.01).sum()

    assert missed() > 20
    assert 2 <= missed(**{"controller.risk": 0.1}) <= 11


def test_risk_keeps_its_word_and_curtails_less_than_a_fixed_margin(tmp_path):
    scenario, span = benchmark.small_scenario(tmp_path, 200), {"time.steps": 200}
    plain, hedged = (benchmark.run(scenario, tmp_path, span, keys) for keys in ({}, {"risk": 0.1}))
    found = benchmark.figures(hedged)
    assert benchmark.figures(plain)["violated"] > 50
    assert benchmark.keeps_its_word(found, 0.1)
    margins = benchmark.fixed_margin(plain, found["violated"] / 200)
    fixed = [benchmark.figures(path) for path in (plain, benchmark.run(scenario, tmp_path, span, margins))]
    assert found["mwh"] < benchmark.as_safe_mwh(fixed, found["violated"])


def test_fixed_margin_keeps_the_grid_that_far_inside(tmp_path):
    steps = chain.run(tmp_path, net=joint_grid(), controller=None, **{"controller.margin_percent": 5}).steps
    assert steps.hv_max_loading_percent[0] == pytest.approx(95, abs=0.3)
    steps = chain.run(tmp_path, net=joint_grid(), **{"controller.margin_pu": 0.005}).steps
    assert (steps.hv_max_vm_pu[0], steps.status[0]) == (pytest.approx(1.055, abs=0.0005), "cleared")


def test_risk_covers_the_limits_after_outages(tmp_path):
    net = ring.ring_grid(wind_mw=80)
    pp.create_sgen(net, 3, 30.0, sn_mva=60.0, controllable=False)
    net.sgen.loc[net.sgen.index[:-1], "controllable"] = True
    keys = {"security.outages": "all", "controller.controls": ["taps"], "forecast.sgens": 0.08, "time.steps": 40} | ONCE
    assert chain.run(tmp_path, net=net, **keys).steps.insecure.sum() > 12
    assert 1 <= chain.run(tmp_path, net=net, **keys, **{"controller.risk": 0.1}).steps.insecure.sum() <= 8


def test_spread_of_a_forecast_file_is_learnt_from_its_past(tmp_path):
    listener, errors_mw = Listener(), 2.0 * np.random.default_rng(0).choice([-1, 1], 60)
    chain.run(tmp_path, net=tight_chain(), controller=listener, **own_forecast(tmp_path, 33 + errors_mw), **ONCE)
    forecasts = [measurement.forecast for measurement, _ in listener.heard]
    assert [one.units["sgen.0"][0] for one in forecasts] == pytest.approx(33 + errors_mw)
    spreads = [one.spreads["sgen.0"].common_mw for one in forecasts]
    assert (spreads[0], spreads[-1]) == pytest.approx((5, 2), rel=0.1)


def test_faulty_forecast_file_is_refused_under_its_key(tmp_path):
    keys = own_forecast(tmp_path, [30.0, 31.0, 32.0])
    with pytest.raises(flexloop.InputError, match=r"forecast\.profiles: .*covers 2000-01-01 00:00:00 to .*00:45:00"):
        chain.run(tmp_path, **keys | {"time.steps": 4})
    run = chain.run(tmp_path, **keys)
    own_forecast(tmp_path, [30.0, 31.0, 33.0])
    with pytest.raises(flexloop.InputError, match="begun with other inputs"):
        flexloop.run(out=run.path, resume=True)
    own_forecast(tmp_path, [30.0, None, 33.0])
    with pytest.raises(flexloop.InputError, match=r"forecast\.profiles: .*forecast\.csv"):
        chain.run(tmp_path, **keys)
