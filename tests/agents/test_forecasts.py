"""Forecasts: their errors, the dispatch that rests on them, and the margins for a risk."""

from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.stats import binom

import flexloop
from benchmarks import risk as benchmark
from flexloop.agents import Setpoint
from flexloop.agents.clock import Clock
from flexloop.grid.forecasts import ForecastErrors, Forecasts
from flexloop.inputs.grids.prepare import prepared
from flexloop.physical.unit_states import UnitStates
from tests.support import chain, ring
from tests.support.controllers import Listener
from tests.support.feeder import final
from tests.support.grids import joint_grid, solve
from tests.support.processes import assert_within_limits

pytestmark = pytest.mark.slow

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
    now, later = np.zeros((2, 2500, 6), complex)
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


def test_first_dispatch_knows_the_forecast_and_nothing_of_the_truth(tmp_path):
    """The first schedule is empty, and is the one dispatch all the same. The others have one forecast."""
    truth = pd.DataFrame({"sgen.0.p_mw": [33.0, 33.0, 20.0, 40.0]}, pd.date_range("2000", periods=4, freq="15min"))
    keys = own_forecast(tmp_path, [10.0, 33.0, 33.0, 33.0]) | {"prices.plant": {"sgen.0": {"p_per_mwh": 500}}}
    run = chain.run(tmp_path, net=tight_chain(), profiles=truth, **keys, **ONCE, **chain.FREE_LOSSES)
    assert run.steps.violated.tolist() == [True, False, False, True]
    assert run.steps.iterations.tolist() == [1] * 4
    assert run.steps.hv_max_loading_percent[1] == pytest.approx(100, abs=0.3)
    curtailed_mw = run.steps.curtailed_mw.tolist()
    assert curtailed_mw == pytest.approx([0, *[curtailed_mw[1]] * 3], abs=0.02)


def test_batteries_are_planned_on_forecasts(tmp_path):
    """The battery is full, and makes room only if it is told of the wind to come."""
    net = chain.add_battery(tight_chain(), 3, soc_percent=100.0, max_e_mwh=2.0)
    truth = pd.DataFrame({"sgen.0.p_mw": [10.0, 33.0]}, pd.date_range("2000", periods=2, freq="15min"))
    keys = {"controller.horizon": 2, "prices.element": {"storage.0": {"p_per_mwh": 5}}}
    told, misled = (
        chain.run(tmp_path, net=net, profiles=truth, **keys, **own_forecast(tmp_path, [10.0, later_mw])).steps
        for later_mw in (33.0, 10.0)
    )
    assert not told.violated.any()
    assert not misled.violated.any()
    assert told.curtailed_mw.sum() < 0.5 < 5 < misled.curtailed_mw.sum()


def test_further_dispatches_clear_and_release_what_the_forecast_got_wrong(tmp_path):
    exact_mw = chain.run(tmp_path, net=tight_chain()).steps.curtailed_mw[0]
    keys = own_forecast(tmp_path, [10.0, 45.0, 30.0, 50.0, 33.0]) | {"forecast.sgens": 0.1, "forecast.loads": 0.1}
    run = chain.run(tmp_path, net=tight_chain(), **keys)
    assert run.steps.violation_s.sum() == 0
    assert run.steps.curtailed_mw.tolist() == pytest.approx([exact_mw] * 5, abs=0.2)
    assert_within_limits(run, 3)


def test_regions_rest_on_forecasts_and_shrink_by_the_q_that_errors_can_take(tmp_path):
    """With a power factor's triangle, Q falls with P. The forecast's own Q would be missed in every other interval."""
    offered = []

    class Greedy:
        def decide(self, measurement, offers):
            offered.append(offer := offers["bus2"])
            return [Setpoint(dso="bus2", q_mvar=max(q_mvar for _, q_mvar in offer.slices[1].boundary))]

    keys = {"forecast.sgens": 0.08, "controller.risk": 0.15, "flexibility.shape": "triangle", "time.steps": 40}
    dsos = chain.run(tmp_path, net=chain.chain(dsos=1), controller=Greedy(), **keys, **ONCE).table("dsos")
    (spread,) = offered[0].spreads
    assert (spread.factor, spread.common_mw) == ("sgen.PV", pytest.approx(3 * 0.4 * 0.7**0.5))
    errors_mw = [offer.baseline.p_mw for offer in offered] - dsos.baseline_p_mw
    # Both bounds are those of sampling: 19 of 20 runs of 40 intervals keep them.
    assert errors_mw.std() == pytest.approx(np.hypot(spread.common_mw, spread.own_mw), rel=1.96 / np.sqrt(2 * 40))
    fewest, most = binom.interval(0.95, 40, 0.15)
    assert fewest <= (dsos.setpoint_q_mvar - dsos.q_mvar > 0.01).sum() <= most


def test_risk_keeps_its_word_and_curtails_less_than_a_fixed_margin(tmp_path):
    """A short form of benchmarks.risk."""
    run = partial(benchmark.run, benchmark.small_scenario(tmp_path, 120), tmp_path, [{}])
    plain, hedged = run({}), benchmark.figures(run({"risk": 0.1}))
    assert benchmark.figures(plain)["violated"] > 30
    assert benchmark.keeps_its_word(hedged, 0.1)
    fixed = run(benchmark.fixed_margin(plain, hedged["violated"] / 120))
    assert hedged["mwh"] < benchmark.as_safe_mwh(map(benchmark.figures, (plain, fixed)), hedged["violated"])


def test_small_risk_keeps_its_word_where_a_park_near_its_rating_gets_a_cap(tmp_path):
    """In these windy hours a cap above the forecast is reached often, so it may not lie beyond the limit."""
    windy = {"time.start": "2026-06-05T12:00:00", "time.steps": 80}
    found = benchmark.figures(benchmark.run(benchmark.small_scenario(tmp_path, 600), tmp_path, [windy], {"risk": 0.01}))
    assert found["binding"] == 80
    assert benchmark.keeps_its_word(found, 0.01)


def full_park():
    """It runs at its rating, and takes its bus 0.006 pu too high."""
    net = chain.chain(rating_ka=1)
    net.sgen["controllable"] = net.sgen.index == 0
    net.bus.loc[3, "max_vm_pu"] = solve(net).res_bus.vm_pu[3] - 0.006
    return net


def scheduled(folder, net, **keys):
    """On a forecast that is 3 MW too low."""
    keys |= ONCE | own_forecast(folder, [37, 37]) | {"forecast.sgens": 0.08, "time.steps": 1}
    return chain.run(folder, net=net, **keys)


def test_a_park_keeps_its_scheduled_q_where_the_wind_is_stronger_than_forecast(tmp_path):
    result = scheduled(tmp_path, full_park(), **{"controller.risk": 0.05})
    ordered_mvar = result.table("setpoints").query("target == 'sgen.0'").q_mvar.item()
    p_mw, q_mvar = final(result).res_sgen.loc[0]
    assert (q_mvar, np.hypot(p_mw, q_mvar)) == pytest.approx((ordered_mvar, 40), abs=0.001)
    assert not result.steps.violated.any()


def test_a_schedule_takes_its_q_where_that_will_cost_no_p(tmp_path):
    net = full_park()
    pp.create_sgen(net, 2, 25.0, sn_mva=50.0, controllable=True)
    result = scheduled(tmp_path, net)
    full_mvar, other_mvar = final(result).res_sgen.q_mvar.iloc[[0, -1]]
    assert (full_mvar, other_mvar < -1, result.steps.curtailed_mwh.sum()) == (0, True, 0)


def test_fixed_margin_keeps_the_grid_that_far_inside(tmp_path):
    row = chain.run(tmp_path, net=joint_grid(), **{"controller.margin_percent": 5, "controller.margin_pu": 0.005}).steps
    assert row.hv_max_loading_percent[0] == pytest.approx(95, abs=0.3)
    assert (row.hv_max_vm_pu[0], row.status[0]) == (pytest.approx(1.055, abs=0.0005), "cleared")


def test_risk_covers_the_limits_after_outages(tmp_path):
    """A unit that cannot be capped may be off by 4.8 MW, which the line that is left takes in full."""
    net = ring.ring_grid(wind_mw=80)
    pp.create_sgen(net, 3, 30.0, sn_mva=60.0, controllable=False)
    net.sgen.loc[net.sgen.index[:-1], "controllable"] = True
    right = pd.DataFrame(
        {"sgen.0.p_mw": 80.0, f"sgen.{net.sgen.index[-1]}.p_mw": 30.0}, pd.date_range("2000", periods=2)
    )
    right.to_csv(tmp_path / "forecast.csv", index_label="time")
    keys = {"security.outages": "all", "forecast.sgens": 0.08, "forecast.profiles.file": "forecast.csv"} | ONCE
    row = chain.run(tmp_path, net=net, **keys, **{"controller.risk": 0.05}).steps.iloc[0]
    rating_mw = 3**0.5 * 110 * 0.42 * row.hv_max_vm_pu
    assert row.outage_max_loading_percent == pytest.approx(100.5 - 100 * 1.645 * 4.8 / rating_mw, abs=1)


def test_spread_of_a_forecast_file_is_learnt_from_its_past(tmp_path):
    listener, errors_mw = Listener(), 2.0 * np.random.default_rng(0).choice([-1, 1], 30)
    chain.run(tmp_path, net=tight_chain(), controller=listener, **own_forecast(tmp_path, 33 + errors_mw), **ONCE)
    forecasts = [measurement.forecast for measurement, _ in listener.heard]
    assert [one.units["sgen.0"][0] for one in forecasts] == pytest.approx(33 + errors_mw)
    spreads = [one.spreads["sgen.0"].common_mw for one in forecasts]
    seen = np.arange(30)  # errors of 2 MW, against a first guess of 5 MW that counts as two
    assert spreads == pytest.approx(np.sqrt((2 * 5**2 + seen * 2**2) / (2 + seen)))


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
